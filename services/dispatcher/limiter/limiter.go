package limiter

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
)

const (
	// An endpoint that is not slow starts with initialReserveTokens. Each quick response to a request that used a token
	// earns it one more, up to maxReserveTokens.
	initialReserveTokens = 4
	maxReserveTokens     = 256
	// slowAfter is how long a request must take to count as slow.
	slowAfter = time.Second
	// longQueue is how many requests may queue for one endpoint before they get in the way of other endpoints.
	longQueue = 32
	// maxLightLoad is the most slots in use at which the limiter counts as mostly free, whatever its capacity.
	maxLightLoad = 256
)

// Limiter lets requests start when the lease store and the capacity of the process allow it. The requests of one
// endpoint start in the order in which they called Acquire.
//
// Three quarters of the capacity form a common pool. The remaining quarter is a reserve, which a request can enter only
// with one of its endpoint's reserve tokens. Slow endpoints cannot use their tokens, so a healthy endpoint finds room
// however many others hang.
type Limiter struct {
	leases LeaseStore
	// total and pool are semaphores. Every request holds a unit of total, and those without a token also one of pool.
	total, pool chan struct{}
	// lastQuickResponse is when any request last finished quickly, in Unix nanoseconds.
	lastQuickResponse atomic.Int64

	mu        sync.Mutex
	endpoints map[id.UID]*endpointQueue
	hosts     map[hostKey]*hostQueue
	// reserveUsed is the number of requests that hold a reserve token, by tenant.
	reserveUsed map[id.UID]int
	sweepAt     int // When endpoints has grown to this size, the idle entries are removed.
}

// endpointQueue is where the requests of one endpoint wait.
type endpointQueue struct {
	users    int       // Guarded by Limiter.mu.
	lastUsed time.Time // Guarded by Limiter.mu.

	head     chan struct{} // A lock, held by the request that is first in the queue.
	tokens   chan struct{} // The reserve tokens that are not in use.
	released chan struct{} // Signalled when one of the endpoint's leases is released.
	// speed is set to 1 by a quick response, and decremented by a slow one. Below 0, the endpoint counts as slow.
	speed      atomic.Int64
	bottleneck atomic.Int32 // The Bottleneck that the first request is waiting for.
	waiting    atomic.Int32
}

func (e *endpointQueue) slow() bool { return e.speed.Load() < 0 }

func (e *endpointQueue) addToken() {
	select {
	case e.tokens <- struct{}{}:
	default:
	}
}

// hostQueue wakes the requests that wait for one tenant's limit on one host.
type hostQueue struct {
	users    int           // Guarded by Limiter.mu.
	released chan struct{} // Signalled when one of the host's leases is released.
}

// New returns a limiter that allows capacity requests in flight at once.
func New(leases LeaseStore, capacity int) *Limiter {
	return &Limiter{
		leases: leases, total: make(chan struct{}, capacity), pool: make(chan struct{}, capacity-capacity/4),
		endpoints: map[id.UID]*endpointQueue{}, hosts: map[hostKey]*hostQueue{}, reserveUsed: map[id.UID]int{},
	}
}

// Capacity returns how many requests may be in flight at once.
func (l *Limiter) Capacity() int { return cap(l.total) }

// MostlyFree reports whether so few slots are in use that holding one for longer delays no other request.
func (l *Limiter) MostlyFree() bool { return len(l.total) <= min(cap(l.total)/4, maxLightLoad) }

// Bottleneck says why Acquire timed out. The dispatcher uses it to choose where the delivery should wait.
type Bottleneck int32

const (
	// ProcessBusy means that the whole process is out of capacity or CPU time, although requests are finishing
	// quickly. No other endpoint's request could have started either.
	ProcessBusy Bottleneck = iota
	// HostBusy means that the host's limit was reached or the common pool was full. The host's other endpoints are
	// probably waiting for the same thing.
	HostBusy
	// EndpointBusy means that the endpoint's own limits were reached, or that many of its requests were queued ahead.
	EndpointBusy
)

// Acquire waits up to timeout for a slot. If it gets none, it returns nil and the reason.
func (l *Limiter) Acquire(ctx context.Context, request Request, timeout time.Duration) (*Slot, Bottleneck) {
	slot := l.newSlot(request)
	w := &waiter{ctx: ctx, timeout: timeout}
	defer w.stop()
	slot.endpoint.waiting.Add(1)
	defer slot.endpoint.waiting.Add(-1)
	granted := false
	defer func() {
		if !granted {
			slot.Close()
		}
	}()
	granted = slot.acquire(w)
	if !granted {
		return nil, l.bottleneck(slot.endpoint)
	}
	return slot, 0
}

func (l *Limiter) bottleneck(e *endpointQueue) Bottleneck {
	switch last := Bottleneck(e.bottleneck.Load()); {
	case last != ProcessBusy:
		return last
	case len(l.total) <= cap(l.total)/2 && int(e.waiting.Load()) > min(longQueue, cap(l.total)/4):
		// The process has room. The queue is long because the endpoint's requests ask for their leases one by one.
		return EndpointBusy
	case e.slow() || time.Since(time.Unix(0, l.lastQuickResponse.Load())) >= slowAfter:
		return HostBusy
	}
	return ProcessBusy
}

// mayUseReserve reports whether the slot's request may take a reserve token. It takes a second to learn that an
// endpoint is slow, and a thousand endpoints that begin to hang together would fill the reserve by then. So while the
// reserve is in demand, an endpoint that has not yet responded quickly gets only one token, and its tenant's endpoints
// together may take only as much as they leave free.
func (l *Limiter) mayUseReserve(s *Slot) bool {
	size, used := cap(l.total)-cap(l.pool), max(len(l.total)-len(l.pool), 0)
	switch speed := s.endpoint.speed.Load(); {
	case speed != 0:
		return speed > 0
	case used < max(size/4, initialReserveTokens):
		return true
	case len(s.endpoint.tokens) < initialReserveTokens:
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.reserveUsed[s.request.Tenant] <= size-used
}

// countReserve adds delta to the number of reserve tokens that a tenant holds.
func (l *Limiter) countReserve(tenant id.UID, delta int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.reserveUsed[tenant] += delta
	if l.reserveUsed[tenant] == 0 {
		delete(l.reserveUsed, tenant)
	}
}

// newSlot returns a slot that is registered with the queues of its endpoint and host, but holds nothing yet.
func (l *Limiter) newSlot(request Request) *Slot {
	l.mu.Lock()
	defer l.mu.Unlock()
	e, h := l.endpoints[request.Endpoint], l.hosts[request.hostKey()]
	if e == nil {
		e = &endpointQueue{
			head: make(chan struct{}, 1), tokens: make(chan struct{}, maxReserveTokens), released: make(chan struct{}, 1),
		}
		for range initialReserveTokens {
			e.addToken()
		}
		l.endpoints[request.Endpoint] = e
	}
	if h == nil {
		h = &hostQueue{released: make(chan struct{}, 1)}
		l.hosts[request.hostKey()] = h
	}
	e.users++
	h.users++
	return &Slot{limiter: l, request: request, endpoint: e, host: h}
}

// unregister removes a slot's queues once they are unused. The queue of a slow endpoint is kept for a minute, so that
// the endpoint is still known to be slow at its next request.
func (l *Limiter) unregister(s *Slot) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s.host.users--
	if s.host.users == 0 {
		delete(l.hosts, s.request.hostKey())
	}
	s.endpoint.users--
	if s.endpoint.users > 0 {
		return
	}
	s.endpoint.lastUsed = time.Now()
	if !s.endpoint.slow() {
		delete(l.endpoints, s.request.Endpoint)
	} else if len(l.endpoints) > l.sweepAt {
		maps.DeleteFunc(l.endpoints, func(_ id.UID, e *endpointQueue) bool {
			return e.users == 0 && time.Since(e.lastUsed) > time.Minute
		})
		l.sweepAt = 2 * len(l.endpoints)
	}
}
