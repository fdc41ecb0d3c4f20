package queue

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

// scheduleAll schedules n deliveries of a tenant concurrently, as a dispatcher's jobs do.
func scheduleAll(t *testing.T, q *Queues, tenant id.UID, n int, due time.Time) {
	var group errgroup.Group
	for range n {
		group.Go(func() error {
			d := newDelivery(due)
			d.Tenant = uint64(tenant)
			return q.Schedule(t.Context(), d)
		})
	}
	require.NoError(t, group.Wait())
}

// drain fetches n deliveries, and returns how many messages they came in.
func drain(t *testing.T, c *Consumer, n int) (messages int) {
	for n > 0 {
		n -= len(fetchDeliveries(t, c))
		messages++
	}
	require.Zero(t, n)
	return messages
}

func TestManyRetriesOfATenantGoToItsOwnQueueInBatches(t *testing.T) {
	t.Parallel()
	const busy, quiet, n = id.UID(1 << 40), id.UID(2 << 40), 2000
	q, due := newQueues(t), time.Now()
	scheduleAll(t, q, busy, n, due)
	scheduleAll(t, q, quiet, 1, due)
	require.Eventually(t, func() bool { return backlogOf(t, q) == Backlog{Ready: n + 1} }, time.Minute, time.Millisecond)

	lanes, scheduled, err := q.BatchLanes(t.Context())
	require.NoError(t, err)
	require.Equal(t, []Lane{retryLane(busy)}, lanes)
	require.False(t, scheduled)
	tracker := NewInFlightTracker(q)
	require.Equal(t, maxSinglesPerTenant+1, drain(t, tracker.SharedConsumer(DueRetries), maxSinglesPerTenant+1))
	require.Less(t, drain(t, tracker.LaneConsumer(lanes[0]), n-maxSinglesPerTenant), n/10)
	require.Equal(t, Backlog{}, backlogOf(t, q))
}

func TestScheduledBatchesAreCountedAndErasedWithTheirTenant(t *testing.T) {
	t.Parallel()
	q := newQueues(t)
	scheduleAll(t, q, 7, 1000, time.Now().Add(time.Hour))
	require.Equal(t, Backlog{Scheduled: 1000}, backlogOf(t, q))
	require.NoError(t, q.broker.EraseTenant(t.Context(), 7))
	require.Equal(t, Backlog{}, backlogOf(t, q))
}

func TestPlacement(t *testing.T) {
	counter := newDueCounter()
	due, placed := time.Unix(1_800_000_000, 0), map[placement]int{}
	for range 100 {
		placed[counter.place(7, due)]++
	}
	require.Equal(t, map[placement]int{single: maxSinglesPerTenant, tenantBatch: 100 - maxSinglesPerTenant}, placed)
	require.Equal(t, tenantBatch, counter.place(7, due.Add(time.Second)), "the tenant is still busy")
	require.Equal(t, single, counter.place(7, due.Add(time.Minute)))

	clear(placed)
	for i := range 200 {
		placed[counter.place(id.UID(1000+10*i), due)]++
	}
	left := maxSingles - maxSinglesPerTenant
	require.Equal(t, map[placement]int{single: left, sharedBatch: 200 - left}, placed)
}

func TestOnlyManyDeliveriesAreBatchedInALane(t *testing.T) {
	t.Parallel()
	q, d := newQueues(t), newDelivery(time.Now())
	lane := EndpointLane(d)
	for _, onlyIfMany := range []bool{true, false} {
		added, err := q.EnqueueInBatch(t.Context(), lane, d, onlyIfMany)
		require.NoError(t, err)
		require.Equal(t, !onlyIfMany, added)
	}
	require.Equal(t, Backlog{InLanes: 1}, backlogOf(t, q))
	occupied, err := q.OccupiedLanes(t.Context())
	require.NoError(t, err)
	require.True(t, occupied.MayHold(1, 2, "a:1"))
	require.False(t, occupied.MayHold(1, 3, "a:1"))
}

func TestAcknowledgedWaitsOnlyForTheTenantsEarlierMessages(t *testing.T) {
	t.Parallel()
	q := newQueues(t)
	tracker := NewInFlightTracker(q)
	for _, name := range SharedQueues() {
		require.NoError(t, tracker.SharedConsumer(name).open(t.Context()))
	}
	appendFor := func(tenant id.UID) {
		_, err := q.log.Append(t.Context(), tenant, eventlog.Live, "", &storedpb.Entry{}).Wait(t.Context())
		require.NoError(t, err)
	}
	appendFor(7)
	mark, err := q.Mark(t.Context())
	require.NoError(t, err)
	appendFor(8)
	drained := func(tenant id.UID) bool {
		drained, err := q.Acknowledged(t.Context(), mark, Scope{Tenant: tenant, FirstAttempts: true})
		require.NoError(t, err)
		return drained
	}
	require.True(t, drained(8))
	inFlight := fetchOne(t, tracker.SharedConsumer(Shared(eventlog.Live)))
	require.False(t, drained(7))
	fetched, err := q.Fetched(t.Context(), mark, Scope{Tenant: 7, FirstAttempts: true})
	require.NoError(t, err)
	require.True(t, fetched)
	require.NoError(t, inFlight.Ack(t.Context()))
	require.Eventually(t, func() bool { return drained(7) }, time.Minute, time.Millisecond)
}

func TestWhichMessagesMayHaveBeenRedelivered(t *testing.T) {
	t.Parallel()
	q := newQueues(t)
	c := liveConsumer(t, q, 1)
	early := fetchOne(t, c)
	require.True(t, early.MaybeRedelivered(), "the server may have lost the record of an earlier delivery")
	require.NoError(t, early.Ack(t.Context()))

	// The cut-off is conservative by one round trip, so the first messages after it may still count as uncertain.
	var fresh *Message
	require.Eventually(t, func() bool {
		liveConsumer(t, q, 1)
		fresh = fetchOne(t, c)
		return !fresh.MaybeRedelivered()
	}, time.Minute, time.Millisecond)
	fresh.Nak()
	again := fetchOne(t, c)
	require.True(t, again.MaybeRedelivered())
	require.Equal(t, fresh.Fingerprint(), again.Fingerprint())
}
