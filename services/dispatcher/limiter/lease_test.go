package limiter

import (
	"log/slog"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/redisconn/redistest"
)

func newRequest(maxInFlight int) Request {
	return Request{
		Tenant: id.NewUID(), Endpoint: id.NewUID(), Host: "example.org:443", MaxInFlight: maxInFlight, HostCap: 100,
	}
}

// leaseAll acquires leases until the store denies one, and returns them with the denial.
func leaseAll(t *testing.T, store LeaseStore, request Request) (leases []Lease, denial Lease) {
	t.Helper()
	for {
		lease, err := store.Acquire(t.Context(), request)
		require.NoError(t, err)
		if lease.ID == 0 {
			return leases, lease
		}
		leases = append(leases, lease)
	}
}

// available returns how many leases can be held at once. It releases the first of them with the given feedback.
func available(t *testing.T, store LeaseStore, request Request, feedback Feedback) int {
	t.Helper()
	leases, _ := leaseAll(t, store, request)
	for _, lease := range leases {
		require.NoError(t, store.Release(t.Context(), request, lease, feedback))
		feedback = Neutral
	}
	return len(leases)
}

func TestEveryLeaseStore(t *testing.T) {
	t.Parallel()
	client := redistest.Start(t).Client()
	for name, store := range map[string]LeaseStore{
		"local":    NewLocal(),
		"redis":    NewRedis(client, time.Hour),
		"fallback": newFallback(NewRedis(client, time.Hour), 3),
	} {
		t.Run(name+"/the limit halves, and grows by one", func(t *testing.T) {
			request := newRequest(8)
			var limits []int
			for _, feedback := range []Feedback{
				Success, Neutral, Overload, Overload, Overload, Overload, Neutral, Success, Success, Neutral,
			} {
				limits = append(limits, available(t, store, request, feedback))
			}
			require.Equal(t, []int{8, 8, 8, 4, 2, 1, 1, 1, 2, 3}, limits)
		})
		t.Run(name+"/a host's cap is one tenant's", func(t *testing.T) {
			request := newRequest(3)
			request.HostCap = 5
			leases, denial := leaseAll(t, store, request)
			require.Len(t, leases, 3)
			require.False(t, denial.HostFull)

			request.Endpoint = id.NewUID()
			leases, denial = leaseAll(t, store, request)
			require.Len(t, leases, 2)
			require.True(t, denial.HostFull)

			elsewhere, other := request, request
			elsewhere.Endpoint, elsewhere.Host = id.NewUID(), "example.org:8443"
			other.Endpoint, other.Tenant = id.NewUID(), id.NewUID()
			require.Equal(t, 3, available(t, store, elsewhere, Neutral))
			require.Equal(t, 3, available(t, store, other, Neutral))
		})
		t.Run(name+"/a rate says how long to wait", func(t *testing.T) {
			request := newRequest(8)
			request.Rate = 0.001
			leases, denial := leaseAll(t, store, request)
			require.Len(t, leases, 1)
			require.InDelta(t, 1000, denial.Wait.Seconds(), 100)
			require.NoError(t, store.Release(t.Context(), request, leases[0], Success))
			require.Zero(t, available(t, store, request, Neutral))
		})
	}
}

func newFallback(shared *Redis, dispatchers int) *Fallback {
	return NewFallback(shared, func() int { return dispatchers }, slog.New(slog.DiscardHandler),
		prometheus.NewGauge(prometheus.GaugeOpts{Name: "degraded"}))
}

func TestOnlyLeasesThatAreNotRenewedExpire(t *testing.T) {
	t.Parallel()
	client := redistest.Start(t).Client()
	living, dead, request := NewRedis(client, time.Hour), NewRedis(client, 50*time.Millisecond), newRequest(2)
	for _, store := range []*Redis{dead, living} {
		lease, err := store.Acquire(t.Context(), request)
		require.NoError(t, err)
		require.NotZero(t, lease.ID)
	}
	require.NoError(t, living.Renew(t.Context()))
	require.Eventually(t, func() bool { return available(t, living, request, Neutral) > 0 },
		time.Minute, 10*time.Millisecond)
	require.Equal(t, 1, available(t, living, request, Neutral))
}

func TestWithoutRedisEachDispatcherHasItsShare(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	store, request := newFallback(NewRedis(server.Client(), time.Hour), 3), newRequest(12)
	_, err := store.Acquire(t.Context(), request)
	require.NoError(t, err)
	server.Stop()
	require.Equal(t, 3, available(t, store, request, Neutral), "a third, less the one that is out")
}
