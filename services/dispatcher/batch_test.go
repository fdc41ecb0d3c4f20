package dispatcher

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/delivery/profile"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

func batchingEndpoint(maxEvents int) *registry.Endpoint {
	endpoint := &registry.Endpoint{UID: id.NewUID()}
	endpoint.Policy.Batch.MaxEvents = maxEvents
	return endpoint
}

func groupOf(deliveries, size int, wait time.Duration) *group {
	return &group{jobs: make([]*job, deliveries), size: size, sendBy: time.Now().Add(wait)}
}

func TestBatchStopsWaitingWhenItIsFull(t *testing.T) {
	t.Parallel()
	const room = delivery.MaxBatchBytes - profile.BatchOverhead - 100
	for name, c := range map[string]struct {
		second     *group
		added, due bool
	}{
		"room remains":        {groupOf(1, room-1, time.Hour), true, false},
		"exactly max_events":  {groupOf(2, 100, time.Hour), true, true},
		"too many deliveries": {groupOf(3, 100, time.Hour), false, true},
		"exactly the size":    {groupOf(1, room, time.Hour), true, true},
		"too large":           {groupOf(1, room+1, time.Hour), false, true},
		"a group is due":      {groupOf(1, 100, 0), true, true},
	} {
		set, endpoint := batchSet{open: map[endpointVersion]*batch{}}, batchingEndpoint(3)
		first, _, _ := set.add(groupOf(1, 100, time.Minute), endpoint)
		b, added, isNew := set.add(c.second, endpoint)
		require.Same(t, first, b, name)
		require.False(t, isNew, name)
		require.Equal(t, c.added, added, name)
		sendBy, groups := set.state(b)
		require.Equal(t, c.added, len(groups) == 2, name)
		require.Equal(t, c.due, !sendBy.After(time.Now()), name)
		require.Equal(t, c.due, len(b.earlier) == 1, name)
	}
}

func TestOversizedGroupGetsItsOwnBatch(t *testing.T) {
	t.Parallel()
	set := batchSet{open: map[endpointVersion]*batch{}}
	b, added, isNew := set.add(groupOf(1, 2*delivery.MaxBatchBytes, time.Hour), batchingEndpoint(3))
	require.True(t, added)
	require.True(t, isNew)
	require.False(t, b.sendBy.After(time.Now()))
}

func TestBatchClosesWhenItsLastGroupLeaves(t *testing.T) {
	t.Parallel()
	set, endpoint := batchSet{open: map[endpointVersion]*batch{}}, batchingEndpoint(10)
	first, all := groupOf(1, 1, time.Hour), func(*group) bool { return true }
	b, _, _ := set.add(first, endpoint)
	set.add(groupOf(2, 1, time.Hour), endpoint)
	other, _, _ := set.add(groupOf(1, 1, time.Hour), batchingEndpoint(10))

	set.flush(endpoint)
	require.False(t, b.sendBy.After(time.Now()))
	require.True(t, other.sendBy.After(time.Now()))

	removed, closed := set.remove(b, func(g *group) bool { return g == first })
	require.Equal(t, []*group{first}, removed)
	require.False(t, closed)
	_, closed = set.remove(b, all)
	require.True(t, closed)
	<-b.closed

	next, _, isNew := set.add(groupOf(1, 1, time.Hour), endpoint)
	require.True(t, isNew)
	set.remove(b, all)
	require.Same(t, next, set.open[versionOf(endpoint)], "closing a batch again leaves its successor open")
}

func TestBatchWait(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		trigger               pb.Trigger
		maxWait, waited, want time.Duration
	}{
		"new":                  {pb.Trigger_TRIGGER_PUBLISH, time.Minute, 20 * time.Second, 40 * time.Second},
		"late":                 {pb.Trigger_TRIGGER_PUBLISH, time.Minute, time.Hour, minBatchWait},
		"late, short max_wait": {pb.Trigger_TRIGGER_PUBLISH, time.Millisecond, time.Hour, time.Millisecond},
		"no max_wait":          {pb.Trigger_TRIGGER_PUBLISH, 0, 0, 0},
		"clock behind":         {pb.Trigger_TRIGGER_PUBLISH, time.Minute, -time.Hour, time.Minute},
		"retry":                {pb.Trigger_TRIGGER_RETRY, time.Minute, 0, maxRetryBatchWait},
		"recovery":             {pb.Trigger_TRIGGER_RECOVERY, time.Minute, 0, maxRetryBatchWait},
		"manual":               {pb.Trigger_TRIGGER_MANUAL, time.Minute, 0, 0},
		"test":                 {pb.Trigger_TRIGGER_TEST, time.Minute, 0, 0},
	} {
		require.Equal(t, c.want, batchWait(c.trigger, c.maxWait, c.waited), name)
	}
}
