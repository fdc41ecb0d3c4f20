package dispatcher

import (
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

func TestBodyPoolSharesBodiesAndLeavesRoomForOthers(t *testing.T) {
	const size = 1 << 20
	var ids id.Source
	pool := newBodyPool(16 * size)
	newJob := func(tenant, endpoint uint64) *job {
		return &job{queued: &storedpb.QueuedDelivery{Tenant: tenant, Endpoint: endpoint, Event: ids.New(time.Now()).Bytes()}}
	}
	// fill acquires bodies until the pool is full for the jobs that next returns.
	fill := func(next func() *job) (bodies []*sharedBody) {
		for {
			j := next()
			body, _ := pool.tryAcquire(j, j.eventID(), size)
			if body == nil {
				return bodies
			}
			bodies = append(bodies, body)
		}
	}
	ofEndpoint := fill(func() *job { return newJob(1, 1) })
	require.Len(t, ofEndpoint, 8)
	ofTenant := fill(func() *job { return newJob(1, uint64(id.NewUID())) })
	require.Len(t, ofTenant, 4)
	ofOther := fill(func() *job { return newJob(2, 2) })
	require.Len(t, ofOther, 2)

	shared, _ := pool.tryAcquire(newJob(1, 1), ofEndpoint[0].key, size)
	require.Same(t, ofEndpoint[0], shared)

	for _, body := range slices.Concat(ofEndpoint, ofTenant, ofOther, []*sharedBody{shared}) {
		pool.release(body)
	}
	require.EqualValues(t, 16*size, pool.free)
	require.Empty(t, pool.bodies)
	require.Empty(t, pool.byTenant)
}

func TestJitterIsSharedOnlyDuringAMassFailure(t *testing.T) {
	distinct := func(n int, interval time.Duration) int {
		var source jitterSource
		values, now := map[float64]bool{}, time.Now()
		for range n {
			now = now.Add(interval)
			values[source.next(now)] = true
		}
		return len(values)
	}
	require.Equal(t, 1000, distinct(1000, 10*time.Millisecond))
	require.InDelta(t, independentDraws+10_000/sharedDraws, distinct(10_000, 100*time.Microsecond), 10)
}
