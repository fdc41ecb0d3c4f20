package eventlog_test

import (
	"bytes"
	"crypto/rand"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func TestLargeBodiesAreCompressedIfThatHelps(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	log, random := brokertest.Log(t, b), make([]byte, 64<<10)
	_, _ = rand.Read(random)
	for name, test := range map[string]struct {
		body       []byte
		compressed bool
	}{
		"small":      {bytes.Repeat([]byte("text"), 1000), false},
		"repetitive": {bytes.Repeat([]byte("text"), 16<<10), true},
		"random":     {random, false},
		"not JSON":   {bytes.Repeat([]byte("text"), 16<<10), false},
	} {
		event := &storedpb.Event{Body: test.body, Size: int64(len(test.body)), Json: name != "not JSON"}
		seq := appendEvent(t, log, tenant, event).Seq
		require.Equal(t, test.body, event.GetBody(), "%s: the caller's event must not change", name)
		raw, err := b.Events.Get(t.Context(), seq)
		require.NoError(t, err)
		require.Equal(t, test.compressed, len(raw.Data) < len(test.body), name)
		entry, err := log.Entry(t.Context(), seq)
		require.NoError(t, err)
		require.Equal(t, test.body, entry.Value.GetEvent().GetBody(), name)

		// An erasure must give the tenant back the bytes that were stored, not those of the original body.
		tombstone := proto.CloneOf(entry.Value.GetEvent())
		tombstone.Body, tombstone.ErasedAt, tombstone.ErasedSeq = nil, 1, seq
		require.NoError(t, log.Erase(t.Context(), tenant, tombstone))
		erased, err := b.Events.GetMsg(t.Context(), seq+1)
		require.NoError(t, err)
		_, freed, _ := broker.ParseErased(erased.Header)
		require.InDelta(t, len(raw.Data), freed, 100, name)
		_, err = log.Entry(t.Context(), seq+1)
		require.NoError(t, err, name)
	}
}
