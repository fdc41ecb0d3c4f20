package broker_test

import (
	"fmt"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func eventMsg(n int, msgID string) *nats.Msg {
	msg := &nats.Msg{Subject: broker.EventsPrefix + "live.x", Data: fmt.Append(nil, n), Header: nats.Header{}}
	if msgID != "" {
		msg.Header.Set(jetstream.MsgIDHeader, msgID)
	}
	return msg
}

func TestGroupCommitKeepsTheOrderAndReportsEachSequence(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	writes := make([]*broker.Write, 3*broker.MaxBatch)
	for i := range writes {
		writes[i] = b.Events.Write(eventMsg(i, ""))
	}
	reader := b.Events.Read(broker.EventsPrefix+">", 0, broker.DefaultPrefetch)
	defer reader.Close()
	inBatches := 0
	for i, write := range writes {
		ack, err := write.Wait(t.Context())
		require.NoError(t, err)
		require.Equal(t, broker.PubAck{Seq: uint64(i + 1)}, ack)
		msg, err := reader.Next(t.Context())
		require.NoError(t, err)
		require.Equal(t, fmt.Sprint(i), string(msg.Data()))
		if msg.Headers().Get("Nats-Batch-Id") != "" {
			inBatches++
		}
	}
	require.Positive(t, inBatches, "concurrent writes must share atomic batches")
}

// JetStream rejects a whole batch for one duplicate id, so the writer must fall back to single writes.
func TestDuplicateInAGroupDoesNotFailTheOthers(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	writes := make([]*broker.Write, 200)
	for i := range writes {
		writes[i] = b.Events.Write(eventMsg(i, fmt.Sprint("id-", i/2)))
	}
	for i, write := range writes {
		ack, err := write.Wait(t.Context())
		require.NoError(t, err)
		require.Equal(t, broker.PubAck{Seq: uint64(i/2 + 1), Duplicate: i%2 == 1}, ack)
	}
}

func TestNormalWritesOvertakeLowPriorityOnes(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	var last *broker.Write
	for i := range 20 * broker.MaxBatch {
		last = b.Events.WriteLowPriority(eventMsg(i, ""))
	}
	normal, err := b.Events.Write(eventMsg(0, "")).Wait(t.Context())
	require.NoError(t, err)
	low, err := last.Wait(t.Context())
	require.NoError(t, err)
	require.Less(t, normal.Seq, low.Seq)
}

func TestFailedConditionStoresNothingOfABatch(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	conditional := eventMsg(2, "")
	conditional.Subject += "y"
	conditional.Header.Set(jetstream.ExpectedLastSubjSeqHeader, "7")
	_, err := b.CommitBatch(t.Context(), []*nats.Msg{eventMsg(1, ""), conditional})
	require.ErrorIs(t, broker.ClassifyError(err), broker.ErrConflict)
	_, err = b.Events.Get(t.Context(), 1)
	require.ErrorIs(t, err, broker.ErrNotFound)
}

func TestRepeatedChangeIsRecordedOnce(t *testing.T) {
	t.Parallel()
	b, now, actions := brokertest.Start(t), timestamppb.Now(), []string{"one", "another"}
	for range 2 {
		for _, action := range actions {
			require.NoError(t, b.RecordChange(t.Context(), &pb.Change{Time: now, Action: action}))
		}
	}
	var after uint64
	for _, action := range actions {
		change, seq, err := b.NextChange(t.Context(), "", after)
		require.NoError(t, err)
		require.Equal(t, action, change.GetAction())
		after = seq
	}
	_, _, err := b.NextChange(t.Context(), "", after)
	require.ErrorIs(t, err, broker.ErrNotFound)
}

func TestLastSeqFromLeaderStoresNothing(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	for want := range uint64(3) {
		seq, err := b.Events.LastSeqFromLeader(t.Context(), broker.EventsPrefix+"live.x")
		require.NoError(t, err)
		require.Equal(t, want, seq)
		_, err = b.Events.Write(eventMsg(0, "")).Wait(t.Context())
		require.NoError(t, err)
	}
}
