package queue

import (
	"context"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// newDelivery returns a delivery with fresh ids, to endpoint 2 of tenant 1.
func newDelivery(due time.Time) *storedpb.QueuedDelivery {
	event := new(id.Source).New(time.Now())
	return &storedpb.QueuedDelivery{
		Delivery: event.WithIndex(1).Bytes(), Event: event.Bytes(), Tenant: 1, Endpoint: 2, Due: due.UnixNano(),
	}
}

// fetchDeliveries acknowledges the consumer's next message, and returns its deliveries.
func fetchDeliveries(t *testing.T, c *Consumer) []*storedpb.QueuedDelivery {
	t.Helper()
	m := fetchOne(t, c)
	content, err := m.Decode(t.Context())
	require.NoError(t, err)
	require.NoError(t, m.Ack(t.Context()))
	return content.Deliveries
}

func backlogOf(t *testing.T, q *Queues) Backlog {
	t.Helper()
	backlog, err := q.Backlog(t.Context())
	require.NoError(t, err)
	backlog.OldestDue = 0
	return backlog
}

// The response to a write can be late or lost although the message was stored.
func TestRepeatedEnqueueStoresOneMessage(t *testing.T) {
	t.Parallel()
	q := newQueues(t)
	c := liveConsumer(t, q, 2)
	message, other := fetchOne(t, c), fetchOne(t, c)
	d, sibling := newDelivery(time.Now()), newDelivery(time.Now())
	enqueue := func(from *Message, to Lane, d *storedpb.QueuedDelivery) uint64 {
		seq, err := q.Enqueue(t.Context(), to, d, from)
		require.NoError(t, err)
		return seq
	}
	lane, host := EndpointLane(d), HostLane(d, "a")
	for range 2 {
		require.Equal(t, []uint64{1, 2, 3, 4}, []uint64{
			enqueue(message, lane, d), enqueue(message, lane, sibling), enqueue(message, host, d), enqueue(other, lane, d),
		})
	}
	lanes, err := q.Lanes(t.Context())
	require.NoError(t, err)
	require.ElementsMatch(t, []Lane{lane, host}, lanes)
}

func TestScheduledDeliveryComesWhenItIsDue(t *testing.T) {
	t.Parallel()
	q := newQueues(t)
	soon, later := newDelivery(time.Now().Add(300*time.Millisecond)), newDelivery(time.Now().Add(time.Hour))
	require.NoError(t, q.Schedule(t.Context(), later))
	require.NoError(t, q.Schedule(t.Context(), soon))

	got := fetchDeliveries(t, NewInFlightTracker(q).SharedConsumer(DueRetries))
	require.Equal(t, soon.GetDelivery(), got[0].GetDelivery())
	require.GreaterOrEqual(t, time.Now().UnixNano(), soon.GetDue())
	require.Equal(t, Backlog{Scheduled: 1}, backlogOf(t, q))

	require.NoError(t, q.Unschedule(t.Context(), later))
	require.Equal(t, Backlog{}, backlogOf(t, q))
}

func TestSchedulingTwiceLeavesOneRetry(t *testing.T) {
	t.Parallel()
	q, d := newQueues(t), newDelivery(time.Now().Add(time.Hour))
	for _, attempts := range []int32{1, 1, 2} {
		d.Attempts = attempts
		require.NoError(t, q.Schedule(t.Context(), d))
	}
	require.Equal(t, Backlog{Scheduled: 1}, backlogOf(t, q))
}

func TestUndecodableMessageIsSetAside(t *testing.T) {
	t.Parallel()
	q := newQueues(t)
	require.NoError(t, q.EnqueueNow(t.Context(), &storedpb.QueuedDelivery{Tenant: 1}))
	require.Empty(t, fetchDeliveries(t, NewInFlightTracker(q).SharedConsumer(DueRetries)))
	require.Equal(t, Backlog{SetAside: 1}, backlogOf(t, q))
}

func TestCompetingSequencersCopyEachOrderedDeliveryOnce(t *testing.T) {
	t.Parallel()
	q := newQueues(t)
	var ids id.Source
	var want []id.ID
	// The second event has more ordered deliveries than fit in one batch.
	for _, targets := range []int{1, broker.MaxBatch + 1, 1} {
		eventID := ids.New(time.Now())
		event := &storedpb.Event{Id: eventID.Bytes(), Targets: []*storedpb.Target{{Index: 9999, Endpoint: 3}}}
		for i := 1; i <= targets; i++ {
			event.Targets = append(event.Targets, &storedpb.Target{Index: uint32(i), Endpoint: 2, Ordered: true})
			want = append(want, eventID.WithIndex(uint16(i)))
		}
		entry := &storedpb.Entry{Kind: &storedpb.Entry_Event{Event: event}}
		_, err := q.log.Append(t.Context(), 1, eventlog.Live, "", entry).Wait(t.Context())
		require.NoError(t, err)
	}

	ctx, stop := context.WithCancel(t.Context())
	var sequencers sync.WaitGroup
	for range 3 {
		sequencers.Go(func() { q.RunSequencer(ctx, func(Lane) {}) })
	}
	require.Eventually(t, func() bool { return backlogOf(t, q).InLanes >= int64(len(want)) },
		time.Minute, time.Millisecond)
	stop()
	sequencers.Wait()

	require.EqualValues(t, len(want), backlogOf(t, q).InLanes)
	lane := NewInFlightTracker(q).LaneConsumer(Lane{Kind: KindOrdered, tenant: 1, target: 2})
	for _, delivery := range want {
		require.Equal(t, delivery, id.FromBytes(fetchDeliveries(t, lane)[0].GetDelivery()))
	}
}

// FuzzLane checks that only well-formed subjects are taken for lanes.
func FuzzLane(f *testing.F) {
	f.Add(Lane{Kind: KindHost, tenant: 5, target: 6}.subject())
	f.Add(retryLane(5).subject())
	f.Add("a.* >\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		if lane, ok := parseLane(text); ok {
			require.Equal(t, 2, strings.Count(lane.name(), "."))
		}
	})
}
