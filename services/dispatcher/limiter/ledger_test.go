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

func newClaim(maxInFlight int) Claim {
	return Claim{Tenant: id.NewUID(), Endpoint: id.NewUID(), Host: "example.org:443", MaxInFlight: maxInFlight, HostCap: 100}
}

// fill takes leases until the ledger refuses, and gives them with the refusal.
func fill(t *testing.T, ledger Ledger, claim Claim) (leases []Lease, refusal Lease) {
	t.Helper()
	for {
		lease, err := ledger.Take(t.Context(), claim)
		require.NoError(t, err)
		if lease.ID == 0 {
			return leases, lease
		}
		leases = append(leases, lease)
	}
}

// room is how many requests may be out at once. The first of them ends with signal.
func room(t *testing.T, ledger Ledger, claim Claim, signal Signal) int {
	t.Helper()
	leases, _ := fill(t, ledger, claim)
	for _, lease := range leases {
		require.NoError(t, ledger.Give(t.Context(), claim, lease, signal))
		signal = Nothing
	}
	return len(leases)
}

func TestEveryLedger(t *testing.T) {
	t.Parallel()
	client := redistest.Start(t).Client()
	for name, ledger := range map[string]Ledger{
		"local":    NewLocal(),
		"redis":    NewRedis(client, time.Hour),
		"fallback": newFallback(NewRedis(client, time.Hour), 3),
	} {
		t.Run(name+"/the share halves, and climbs by one", func(t *testing.T) {
			claim := newClaim(8)
			var rooms []int
			for _, signal := range []Signal{Success, Nothing, Struggle, Struggle, Struggle, Struggle, Nothing, Success, Success, Nothing} {
				rooms = append(rooms, room(t, ledger, claim, signal))
			}
			require.Equal(t, []int{8, 8, 8, 4, 2, 1, 1, 1, 2, 3}, rooms)
		})
		t.Run(name+"/a host's cap is one tenant's", func(t *testing.T) {
			claim := newClaim(3)
			claim.HostCap = 5
			leases, refusal := fill(t, ledger, claim)
			require.Len(t, leases, 3)
			require.False(t, refusal.OnHost)

			claim.Endpoint = id.NewUID()
			leases, refusal = fill(t, ledger, claim)
			require.Len(t, leases, 2)
			require.True(t, refusal.OnHost)

			elsewhere, other := claim, claim
			elsewhere.Endpoint, elsewhere.Host = id.NewUID(), "example.org:8443"
			other.Endpoint, other.Tenant = id.NewUID(), id.NewUID()
			require.Equal(t, 3, room(t, ledger, elsewhere, Nothing))
			require.Equal(t, 3, room(t, ledger, other, Nothing))
		})
		t.Run(name+"/a rate says how long to wait", func(t *testing.T) {
			claim := newClaim(8)
			claim.Rate = 0.001
			leases, refusal := fill(t, ledger, claim)
			require.Len(t, leases, 1)
			require.InDelta(t, 1000, refusal.Wait.Seconds(), 100)
			require.NoError(t, ledger.Give(t.Context(), claim, leases[0], Success))
			require.Zero(t, room(t, ledger, claim, Nothing))
		})
	}
}

func newFallback(shared *Redis, dispatchers int) *Fallback {
	return NewFallback(shared, func() int { return dispatchers }, slog.New(slog.DiscardHandler), prometheus.NewGauge(prometheus.GaugeOpts{Name: "degraded"}))
}

func TestOnlyLeasesThatAreNotRenewedLapse(t *testing.T) {
	t.Parallel()
	client := redistest.Start(t).Client()
	living, dead, claim := NewRedis(client, time.Hour), NewRedis(client, 50*time.Millisecond), newClaim(2)
	for _, ledger := range []*Redis{dead, living} {
		lease, err := ledger.Take(t.Context(), claim)
		require.NoError(t, err)
		require.NotZero(t, lease.ID)
	}
	require.NoError(t, living.Renew(t.Context()))
	require.Eventually(t, func() bool { return room(t, living, claim, Nothing) > 0 }, time.Minute, 10*time.Millisecond)
	require.Equal(t, 1, room(t, living, claim, Nothing))
}

func TestWithoutRedisEachDispatcherHasItsShare(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	ledger, claim := newFallback(NewRedis(server.Client(), time.Hour), 3), newClaim(12)
	_, err := ledger.Take(t.Context(), claim)
	require.NoError(t, err)
	server.Stop()
	require.Equal(t, 3, room(t, ledger, claim, Nothing), "a third, less the one that is out")
}
