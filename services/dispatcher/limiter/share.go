package limiter

import (
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// Share is a LeaseStore for a dispatcher that has no Redis. While there are other dispatchers, it enforces an equal
// share of each limit.
type Share struct {
	*Local
	dispatchers func() int
}

// NewShare returns an empty store.
func NewShare(dispatchers func() int) *Share { return &Share{NewLocal(), dispatchers} }

// Acquire implements LeaseStore.
func (s *Share) Acquire(ctx context.Context, request Request) (Lease, error) {
	n := max(s.dispatchers(), 1)
	request.MaxInFlight, request.HostCap = max(request.MaxInFlight/n, 1), max(request.HostCap/n, 1)
	request.Rate /= float64(n)
	return s.Local.Acquire(ctx, request)
}

// Report sets degraded to 1 while there are other dispatchers, and logs when that begins. It runs until ctx ends.
func (s *Share) Report(ctx context.Context, logger *slog.Logger, degraded prometheus.Gauge) error {
	for wasAlone, tick := true, time.Tick(time.Second); ; {
		select {
		case <-tick:
		case <-ctx.Done():
			return nil
		}
		alone := s.dispatchers() <= 1
		switch {
		case alone:
			degraded.Set(0)
		case wasAlone:
			logger.Warn("several dispatchers run without Redis, so each enforces a local share of each limit: " +
				"set --redis-url to share the limits")
			degraded.Set(1)
		}
		wasAlone = alone
	}
}
