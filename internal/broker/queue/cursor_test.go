package queue

import (
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func TestLocateFindsTheFirstEntryThatWasNotCopied(t *testing.T) {
	t.Parallel()
	q, ctx := newQueues(t), t.Context()
	times := []int64{0} // By sequence.
	for range 4 {
		ack, err := q.broker.Events.Write(&nats.Msg{Subject: broker.EventsPrefix + "live.1"}).Wait(ctx)
		require.NoError(t, err)
		msg, err := q.broker.Events.Get(ctx, ack.Seq)
		require.NoError(t, err)
		times = append(times, msg.Time.UnixNano())
	}
	require.NoError(t, q.broker.Events.SecureDelete(ctx, 3))

	for name, tt := range map[string]struct {
		cursor  *storedpb.Cursor
		savedAt int64
		seq     uint64
		copied  uint32
	}{
		"unchanged":                {cursor: &storedpb.Cursor{Seq: 3, Time: times[2]}, seq: 3},
		"within an entry":          {cursor: &storedpb.Cursor{Seq: 2, Copied: 7, Time: times[2]}, seq: 2, copied: 7},
		"its entry was erased":     {cursor: &storedpb.Cursor{Seq: 4, Time: times[3]}, seq: 4},
		"recreated":                {cursor: &storedpb.Cursor{Seq: 90, Copied: 7, Time: times[1] - 1}, seq: 1},
		"restored and overtaken":   {cursor: &storedpb.Cursor{Seq: 5, Time: times[2] - 1}, seq: 2},
		"restored, nothing new":    {cursor: &storedpb.Cursor{Seq: 90, Time: times[4] + 1}, seq: 5},
		"without a time":           {cursor: &storedpb.Cursor{Seq: 2}, savedAt: times[4], seq: 2},
		"without a time, restored": {cursor: &storedpb.Cursor{Seq: 90}, savedAt: times[1], seq: 2},
	} {
		found, err := q.locate(ctx, tt.cursor, time.Unix(0, tt.savedAt))
		require.NoError(t, err, name)
		require.Equal(t, tt.seq, found.GetSeq(), name)
		require.Equal(t, tt.copied, found.GetCopied(), name)
	}
}
