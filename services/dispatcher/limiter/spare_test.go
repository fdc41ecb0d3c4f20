package limiter

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/redisconn/redistest"
)

// reusingStores returns two dispatchers' stores on one Redis, which reuse leases for the given time.
func reusingStores(t *testing.T, reuseFor time.Duration) (own, other *Redis) {
	client := redistest.Start(t).Client()
	own, other = NewRedis(client, time.Hour), NewRedis(client, time.Hour)
	own.reuseFor, other.reuseFor = reuseFor, 0
	return own, other
}

// use acquires a lease and releases it.
func use(t *testing.T, store LeaseStore, request Request, feedback Feedback) id.UID {
	t.Helper()
	lease, err := store.Acquire(t.Context(), request)
	require.NoError(t, err)
	require.NotZero(t, lease.ID)
	require.NoError(t, store.Release(t.Context(), request, lease, feedback))
	return lease.ID
}

func TestALeaseIsReusedOnlyFarFromTheLimits(t *testing.T) {
	t.Parallel()
	store, _ := reusingStores(t, time.Hour)
	roomy, limited, overloaded := newRequest(8), newRequest(8), newRequest(8)
	limited.Rate = 1e6
	use(t, store, overloaded, Overload)
	require.Equal(t, use(t, store, roomy, Success), use(t, store, roomy, Success))
	for name, request := range map[string]Request{"ordered": newRequest(1), "rate": limited, "overloaded": overloaded} {
		require.NotEqual(t, use(t, store, request, Neutral), use(t, store, request, Neutral), name)
	}
	lowered := roomy
	lowered.MaxInFlight = 4
	require.NotEqual(t, use(t, store, roomy, Success), use(t, store, lowered, Success))
}

func TestSpareLeasesTakeAtMostHalfOfALimit(t *testing.T) {
	t.Parallel()
	own, other := reusingStores(t, time.Hour)
	request := newRequest(8)
	require.Equal(t, 8, available(t, own, request, Success))
	leases, _ := leaseAll(t, other, request)
	require.Len(t, leases, 4)
}

func TestSpareLeasesAreGivenBack(t *testing.T) {
	t.Parallel()
	own, other := reusingStores(t, 20*time.Millisecond)
	request := newRequest(8)
	require.Equal(t, 8, available(t, own, request, Success))
	require.Eventually(t, func() bool { return available(t, other, request, Neutral) == 8 },
		time.Minute, 10*time.Millisecond)
}

func TestSpareLeasesDoNotKeepAnotherEndpointFromItsHost(t *testing.T) {
	t.Parallel()
	store, _ := reusingStores(t, time.Hour)
	request := newRequest(8)
	request.HostCap = 8
	require.Equal(t, 8, available(t, store, request, Success))
	request.Endpoint = id.NewUID()
	require.Equal(t, 8, available(t, store, request, Success))
}
