package limiter

import (
	"context"
	"time"
)

// source says where a slot's share of the process's capacity came from.
type source int

const (
	notAcquired source = iota
	fromPool
	fromReserve
)

// Slot is the permission to send one request. It consists of a lease and a unit of the process's capacity. The caller
// must close it.
type Slot struct {
	limiter  *Limiter
	request  Request
	endpoint *endpointQueue
	host     *hostQueue

	source    source
	lease     Lease
	grantedAt time.Time
}

// acquire waits until the request is first in its endpoint's queue. It then takes the process's capacity before it asks
// for a lease, so that a request that cannot start never holds a lease.
func (s *Slot) acquire(w *waiter) bool {
	isFirst := w.acquire(s.endpoint.head, nil) != notAcquired
	if !isFirst {
		return false
	}
	defer func() { <-s.endpoint.head }()
	for s.acquireCapacity(w) {
		// The call is not cancellable, because that could leave a lease that nobody holds. An error counts as a denial.
		s.lease, _ = s.limiter.leases.Acquire(context.WithoutCancel(w.ctx), s.request)
		if s.lease.ID != 0 {
			s.grantedAt = time.Now()
			return true
		}
		s.releaseCapacity()
		released, bottleneck := s.endpoint.released, EndpointBusy
		if s.lease.HostFull {
			released, bottleneck = s.host.released, HostBusy
		}
		s.endpoint.bottleneck.Store(int32(bottleneck))
		if !w.waitToRetry(released, s.lease.Wait) {
			break
		}
	}
	return false
}

// acquireCapacity takes a unit of the pool or a reserve token, and then a unit of the total capacity.
func (s *Slot) acquireCapacity(w *waiter) bool {
	l, tokens := s.limiter, s.endpoint.tokens
	if !l.mayUseReserve(s) {
		tokens = nil
	}
	if len(l.total) == cap(l.total) && len(s.endpoint.tokens) > 0 && !s.endpoint.slow() {
		s.endpoint.bottleneck.Store(int32(ProcessBusy))
	} else if len(l.pool) == cap(l.pool) && len(tokens) == 0 {
		s.endpoint.bottleneck.Store(int32(HostBusy))
	}
	s.source = w.acquire(l.pool, tokens)
	if s.source == notAcquired {
		return false
	}
	if s.source == fromReserve {
		l.countReserve(s.request.Tenant, +1)
	}
	if len(l.total) == cap(l.total) {
		s.endpoint.bottleneck.Store(int32(ProcessBusy))
	}
	acquired := w.acquire(l.total, nil) != notAcquired
	if !acquired {
		s.releaseSource()
	}
	return acquired
}

func (s *Slot) releaseCapacity() {
	if s.source != notAcquired {
		<-s.limiter.total
		s.releaseSource()
	}
}

func (s *Slot) releaseSource() {
	if s.source == fromReserve {
		s.endpoint.addToken()
		s.limiter.countReserve(s.request.Tenant, -1)
	} else {
		<-s.limiter.pool
	}
	s.source = notAcquired
}

// Done reports that the request has finished, and releases the lease. The slot keeps its unit of the process's capacity
// until Close, which covers the time that it takes to store the outcome.
func (s *Slot) Done(ctx context.Context, feedback Feedback) {
	if s.lease.ID == 0 {
		return
	}
	if now := time.Now(); now.Sub(s.grantedAt) >= slowAfter {
		s.endpoint.speed.Add(-1)
	} else {
		s.limiter.lastQuickResponse.Store(now.UnixNano())
		s.endpoint.speed.Store(1)
		if s.source == fromReserve {
			s.endpoint.addToken()
		}
	}
	s.releaseLease(ctx, feedback)
}

func (s *Slot) releaseLease(ctx context.Context, feedback Feedback) {
	_ = s.limiter.leases.Release(ctx, s.request, s.lease, feedback) // A lease that cannot be released expires.
	s.lease = Lease{}
	for _, released := range []chan struct{}{s.endpoint.released, s.host.released} {
		select {
		case released <- struct{}{}:
		default:
		}
	}
}

// Close releases everything that the slot still holds.
func (s *Slot) Close() {
	if s.lease.ID != 0 {
		s.releaseLease(context.Background(), Neutral)
	}
	s.releaseCapacity()
	s.limiter.unregister(s)
}
