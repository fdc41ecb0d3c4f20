package limiter

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
)

// Local is a LeaseStore in memory, for a dispatcher that shares its limits with no other.
type Local struct {
	mu        sync.Mutex
	endpoints map[id.UID]endpointState
	hosts     map[hostKey]int // The number of requests in flight.
	sweepAt   int             // When endpoints has grown to this size, the idle entries are removed.
}

type endpointState struct {
	inFlight     int
	reducedLimit int       // The concurrency limit after overloads, or 0 if the full MaxInFlight applies.
	lastStart    time.Time // When the latest request was allowed to start, under a rate limit.
	lastUsed     time.Time
}

// NewLocal returns an empty store.
func NewLocal() *Local {
	return &Local{endpoints: map[id.UID]endpointState{}, hosts: map[hostKey]int{}}
}

func (s endpointState) limit(request Request) int {
	if s.reducedLimit == 0 || time.Since(s.lastUsed) > stateTTL {
		return request.MaxInFlight
	}
	return min(s.reducedLimit, request.MaxInFlight)
}

// Acquire implements LeaseStore.
func (l *Local) Acquire(_ context.Context, request Request) (Lease, error) {
	now := time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	state := l.endpoints[request.Endpoint]
	nextStart := state.lastStart.Add(request.interval())
	switch {
	case state.inFlight >= state.limit(request):
		return Lease{}, nil
	case nextStart.After(now):
		return Lease{Wait: nextStart.Sub(now)}, nil
	case l.hosts[request.hostKey()] >= request.HostCap:
		return Lease{HostFull: true}, nil
	}
	if request.Rate > 0 {
		state.lastStart = nextStart
		if now.Sub(nextStart) > rateSlack {
			state.lastStart = now
		}
	}
	l.addLocked(request, state)
	return Lease{ID: 1}, nil
}

// add counts a request that another store has granted a lease for.
func (l *Local) add(request Request) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.addLocked(request, l.endpoints[request.Endpoint])
}

func (l *Local) addLocked(request Request, state endpointState) {
	state.inFlight++
	l.endpoints[request.Endpoint] = state
	l.hosts[request.hostKey()]++
}

// Release implements LeaseStore.
func (l *Local) Release(_ context.Context, request Request, _ Lease, feedback Feedback) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.hosts[request.hostKey()]--
	if l.hosts[request.hostKey()] <= 0 {
		delete(l.hosts, request.hostKey())
	}
	state := l.endpoints[request.Endpoint]
	state.inFlight--
	state.reducedLimit = state.limit(request)
	switch feedback {
	case Overload:
		state.reducedLimit = max(state.reducedLimit/2, 1)
	case Success:
		state.reducedLimit++
	case Neutral:
	}
	if state.reducedLimit >= request.MaxInFlight {
		state.reducedLimit = 0
	}
	if state.inFlight == 0 && state.reducedLimit == 0 && request.Rate == 0 {
		delete(l.endpoints, request.Endpoint)
		return nil
	}
	state.lastUsed = time.Now()
	l.endpoints[request.Endpoint] = state
	if len(l.endpoints) > l.sweepAt {
		maps.DeleteFunc(l.endpoints, func(_ id.UID, s endpointState) bool {
			return s.inFlight == 0 && time.Since(s.lastUsed) > stateTTL
		})
		l.sweepAt = 2 * len(l.endpoints)
	}
	return nil
}
