package queue

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/storedpb"
)

// enqueueOrdered adds one delivery for each subject key to the ordered lane. Its EventSeq is its number, from first.
func enqueueOrdered(t *testing.T, q *Queues, first uint64, keys ...uint64) {
	for i, key := range keys {
		d := newDelivery(time.Now())
		d.Ordered, d.SubjectKey, d.EventSeq = true, key, first+uint64(i)
		_, err := q.Enqueue(t.Context(), EndpointLane(d), d, nil)
		require.NoError(t, err)
	}
}

func entriesAfter(t *testing.T, q *Queues, p Position) []Entry {
	entries, err := q.AllAfter(t.Context(), p, MaxSorted)
	require.NoError(t, err)
	return entries
}

func entriesInLane(t *testing.T, q *Queues, kind LaneKind) []Entry {
	return entriesAfter(t, q, Position{subject: Lane{Kind: kind, tenant: 1, target: 2}.subject()})
}

func numbersOf(entries []Entry) (numbers []uint64) {
	for _, entry := range entries {
		numbers = append(numbers, entry.Delivery.GetEventSeq())
	}
	return numbers
}

func numbersInSubject(t *testing.T, q *Queues, key uint64) []uint64 {
	return numbersOf(entriesAfter(t, q, SubjectQueue(&storedpb.QueuedDelivery{Tenant: 1, Endpoint: 2, SubjectKey: key})))
}

func TestSortBySubjectKeepsTheOrderAndWakesEachQueueOnce(t *testing.T) {
	t.Parallel()
	q := newQueues(t)
	enqueueOrdered(t, q, 1, 11, 13, 11, 11, 13)
	require.NoError(t, q.SortBySubject(t.Context(), entriesInLane(t, q, KindOrdered)[:4]))

	require.Equal(t, []uint64{1, 3, 4}, numbersInSubject(t, q, 11))
	require.Equal(t, []uint64{2}, numbersInSubject(t, q, 13))
	require.Equal(t, []uint64{5}, numbersOf(entriesInLane(t, q, KindOrdered)))
	wakeUps := entriesInLane(t, q, KindEndpoint)
	require.Equal(t, []uint64{1, 2}, numbersOf(wakeUps))
	require.True(t, wakeUps[0].Delivery.GetWakeUp())
}

// failingPurge stops SortBySubject after it has stored the copies, and before it has removed the originals.
type failingPurge struct{ jetstream.Stream }

func (failingPurge) Purge(context.Context, ...jetstream.StreamPurgeOpt) error {
	return errors.New("crashed")
}

func TestSortBySubjectCopiesNothingTwiceAfterACrash(t *testing.T) {
	t.Parallel()
	for name, seen := range map[string]int{"fewer entries": 1, "the same entries": 2, "more entries": 3} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			q := newQueues(t)
			enqueueOrdered(t, q, 1, 11, 11, 11)
			lanes := q.broker.Lanes.Stream
			q.broker.Lanes.Stream = failingPurge{lanes}
			require.Error(t, q.SortBySubject(t.Context(), entriesInLane(t, q, KindOrdered)[:2]))
			q.broker.Lanes.Stream = lanes
			require.Len(t, entriesInLane(t, q, KindOrdered), 3)
			require.Equal(t, []uint64{1, 2}, numbersInSubject(t, q, 11))

			require.NoError(t, q.SortBySubject(t.Context(), entriesInLane(t, q, KindOrdered)[:seen]))
			left := numbersOf(entriesInLane(t, q, KindOrdered))
			require.Len(t, left, 3-max(seen, 2))
			require.Equal(t, []uint64{1, 2, 3}, append(numbersInSubject(t, q, 11), left...))
		})
	}
}
