package eventlog_test

import (
	"bytes"
	"errors"
	"io"
	"testing"
	"testing/iotest"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const tenant id.UID = 5

func appendEvent(t *testing.T, log *eventlog.Log, owner id.UID, event *storedpb.Event) broker.PubAck {
	t.Helper()
	entry := &storedpb.Entry{Kind: &storedpb.Entry_Event{Event: event}}
	ack, err := log.Append(t.Context(), owner, eventlog.Live, event.GetIdempotencyKey(), entry).Wait(t.Context())
	require.NoError(t, err)
	return ack
}

func TestEntriesAreStoredEncrypted(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	log := brokertest.Log(t, b)
	seq := appendEvent(t, log, tenant, &storedpb.Event{Body: []byte("private")}).Seq

	raw, err := b.Events.Get(t.Context(), seq)
	require.NoError(t, err)
	require.NotContains(t, string(raw.Data), "private")
	entry, err := log.Entry(t.Context(), seq)
	require.NoError(t, err)
	require.Equal(t, tenant, entry.Tenant)
	require.Equal(t, "private", string(entry.Value.GetEvent().GetBody()))
}

func TestIdempotencyKeysAreScopedToTheTenant(t *testing.T) {
	t.Parallel()
	log, event := brokertest.Log(t, brokertest.Start(t)), &storedpb.Event{IdempotencyKey: "k"}
	require.Equal(t, broker.PubAck{Seq: 1}, appendEvent(t, log, tenant, event))
	require.Equal(t, broker.PubAck{Seq: 2}, appendEvent(t, log, tenant+1, event))
	require.Equal(t, broker.PubAck{Seq: 1, Duplicate: true}, appendEvent(t, log, tenant, event))
}

func TestEraseLeavesOnlyTheTombstone(t *testing.T) {
	t.Parallel()
	log, ctx := brokertest.Log(t, brokertest.Start(t)), t.Context()
	seq := appendEvent(t, log, tenant, &storedpb.Event{Body: []byte("private"), IdempotencyKey: "k"}).Seq
	require.NoError(t, log.Erase(ctx, tenant, &storedpb.Event{IdempotencyKey: "k", ErasedAt: 1, ErasedSeq: seq}))

	_, err := log.Entry(ctx, seq)
	require.ErrorIs(t, err, broker.ErrNotFound)
	tombstone, err := log.Tombstone(ctx, tenant, seq)
	require.NoError(t, err)
	require.Equal(t, seq, tombstone.Value.GetEvent().GetErasedSeq())
	position, err := log.SkipRemoved(ctx, eventlog.Position{})
	require.NoError(t, err)
	require.Equal(t, eventlog.Position{Events: seq}, position)
}

func TestReaderSetsAsideWhatItCannotDecrypt(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	log, ctx := brokertest.Log(t, b), t.Context()
	_, err := b.Events.Write(&nats.Msg{Subject: broker.EventsPrefix + "live.x", Data: []byte("junk")}).Wait(ctx)
	require.NoError(t, err)
	appendEvent(t, log, tenant, &storedpb.Event{Type: "next"})

	reader := log.ReadEntries(0)
	defer reader.Close()
	for _, want := range []string{"", "next"} {
		msg, err := reader.Next(ctx)
		require.NoError(t, err)
		require.Equal(t, want, msg.Value.GetEvent().GetType())
	}
	count, err := b.CountSetAside(ctx)
	require.NoError(t, err)
	require.EqualValues(t, 1, count)
}

func TestRecordsArePackedIntoFewMessages(t *testing.T) {
	t.Parallel()
	log := brokertest.Log(t, brokertest.Start(t))
	records := make([]*storedpb.Record, 300)
	for i := range records {
		records[i] = &storedpb.Record{Time: int64(i)}
	}
	require.NoError(t, log.Record(t.Context(), tenant, records...))

	info, err := log.Info(t.Context())
	require.NoError(t, err)
	require.EqualValues(t, 2, info.Last.Attempts)
	second, err := log.Records(t.Context(), 2)
	require.NoError(t, err)
	require.Len(t, second.GetRecords(), 44)
	require.EqualValues(t, 256, second.GetRecords()[0].GetTime())
}

func TestPayloadOfSeveralChunksCanBeReadAndDeleted(t *testing.T) {
	t.Parallel()
	log, ctx := brokertest.Log(t, brokertest.Start(t)), t.Context()
	body, event := bytes.Repeat([]byte("0123456789"), 60_000), &storedpb.Event{Object: "large"}
	size, err := log.PutObject(ctx, tenant, "large", "text/plain", iotest.HalfReader(bytes.NewReader(body)))
	require.NoError(t, err)
	require.EqualValues(t, len(body), size)

	payload, err := log.Payload(ctx, tenant, event)
	require.NoError(t, err)
	read, err := io.ReadAll(payload)
	require.NoError(t, errors.Join(err, payload.Close()))
	require.True(t, bytes.Equal(body, read))

	_, err = log.Payload(ctx, tenant+1, event)
	require.ErrorIs(t, err, broker.ErrNotFound)
	require.NoError(t, log.DeleteObject(ctx, tenant, "large"))
	_, err = log.Payload(ctx, tenant, event)
	require.ErrorIs(t, err, broker.ErrNotFound)
}

func TestFailedUploadStoresNothing(t *testing.T) {
	t.Parallel()
	log, broken := brokertest.Log(t, brokertest.Start(t)), errors.New("broken")
	_, err := log.PutObject(t.Context(), tenant, "name", "", iotest.ErrReader(broken))
	require.ErrorIs(t, err, broken)
	_, err = log.Object(t.Context(), tenant, "name")
	require.ErrorIs(t, err, broker.ErrNotFound)
}
