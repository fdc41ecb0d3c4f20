package limiter

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// Fallback is a LeaseStore that uses Redis while Redis is available. While it is not, each limit is divided by the
// number of dispatchers and enforced locally. Its methods never return an error.
type Fallback struct {
	redis *Redis
	// local counts every request of this process, so that it is accurate from the moment that it is needed.
	local       *Share
	logger      *slog.Logger
	degraded    prometheus.Gauge
	unavailable atomic.Bool
}

// NewFallback returns a store on which the caller must call Run. It sets degraded to 1 while Redis is unavailable.
func NewFallback(shared *Redis, dispatchers func() int, logger *slog.Logger, degraded prometheus.Gauge) *Fallback {
	return &Fallback{redis: shared, local: NewShare(dispatchers), logger: logger, degraded: degraded}
}

// Run renews the leases until ctx ends. The renewals also detect when Redis is available again.
func (f *Fallback) Run(ctx context.Context) error {
	ticker := time.NewTicker(f.redis.ttl / 4)
	defer ticker.Stop()
	for {
		err := f.redis.Renew(ctx)
		if ctx.Err() == nil {
			f.recordResult(err)
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			if !f.unavailable.Load() {
				f.redis.spare.removeAll()
			}
			return nil
		}
	}
}

// recordResult updates the availability of Redis from the result of a call, and logs any change.
func (f *Fallback) recordResult(err error) {
	wasUnavailable := f.unavailable.Swap(err != nil)
	switch {
	case err != nil && !wasUnavailable:
		f.degraded.Set(1)
		f.logger.Warn("Redis is unavailable: enforcing a local share of each limit", "error", err)
	case err == nil && wasUnavailable:
		f.degraded.Set(0)
		f.logger.Info("Redis is back: sharing limits again")
	}
}

// Acquire implements LeaseStore.
func (f *Fallback) Acquire(ctx context.Context, request Request) (Lease, error) {
	if !f.unavailable.Load() {
		lease, err := f.redis.Acquire(ctx, request)
		if err == nil {
			if lease.ID != 0 {
				f.local.add(request)
			}
			return lease, nil
		}
		f.recordResult(err)
	}
	return f.local.Acquire(ctx, request)
}

// Release implements LeaseStore.
func (f *Fallback) Release(ctx context.Context, request Request, lease Lease, feedback Feedback) error {
	if f.unavailable.Load() {
		f.redis.stopRenewing(lease)
	} else if err := f.redis.Release(ctx, request, lease, feedback); err != nil {
		f.recordResult(err)
	}
	return f.local.Release(ctx, request, lease, feedback)
}
