package limiter

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// Fallback is Redis while that answers and, while it does not, a cautious share of each limit: this dispatcher's part
// of it, if all took the same. Its methods never fail.
type Fallback struct {
	redis       *Redis
	local       *Local // Counts every request of this process, so that it is right from the moment that it is needed.
	dispatchers func() int
	logger      *slog.Logger
	degraded    prometheus.Gauge
	away        atomic.Bool
}

// NewFallback needs Run. It sets degraded to 1 while Redis is away.
func NewFallback(shared *Redis, dispatchers func() int, logger *slog.Logger, degraded prometheus.Gauge) *Fallback {
	return &Fallback{redis: shared, local: NewLocal(), dispatchers: dispatchers, logger: logger, degraded: degraded}
}

// Run renews the leases, and so also notices when Redis is back, until ctx ends.
func (f *Fallback) Run(ctx context.Context) error {
	ticker := time.NewTicker(f.redis.life / 4)
	defer ticker.Stop()
	for {
		if err := f.redis.Renew(ctx); ctx.Err() == nil {
			f.note(err)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return nil
		}
	}
}

func (f *Fallback) note(err error) {
	switch was := f.away.Swap(err != nil); {
	case err != nil && !was:
		f.degraded.Set(1)
		f.logger.Warn("Redis is away: keeping to a local share of each limit", "error", err)
	case err == nil && was:
		f.degraded.Set(0)
		f.logger.Info("Redis is back: sharing limits again")
	}
}

// Take implements Ledger.
func (f *Fallback) Take(ctx context.Context, claim Claim) (Lease, error) {
	if !f.away.Load() {
		lease, err := f.redis.Take(ctx, claim)
		if err == nil {
			if lease.ID != 0 {
				f.local.count(claim)
			}
			return lease, nil
		}
		f.note(err)
	}
	n := max(f.dispatchers(), 1)
	claim.MaxInFlight, claim.HostCap, claim.Rate = max(claim.MaxInFlight/n, 1), max(claim.HostCap/n, 1), claim.Rate/float64(n)
	return f.local.Take(ctx, claim)
}

// Give implements Ledger.
func (f *Fallback) Give(ctx context.Context, claim Claim, lease Lease, signal Signal) error {
	if f.away.Load() {
		f.redis.forget(lease)
	} else if err := f.redis.Give(ctx, claim, lease, signal); err != nil {
		f.note(err)
	}
	return f.local.Give(ctx, claim, lease, signal)
}
