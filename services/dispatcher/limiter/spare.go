package limiter

import (
	"maps"
	"slices"
	"sync"
	"time"
)

// maxReuse is how long a lease may be used for further requests. For that long, it can keep another dispatcher from
// the last slots of a limit, and is not affected by an overload that another dispatcher has seen.
const maxReuse = time.Second

// spareLeases holds the leases that this process may use for more than one request.
type spareLeases struct {
	// end releases a lease in the shared store.
	end func(Request, Lease)

	mu     sync.Mutex
	byHost map[hostKey][]*spareLease
}

type spareLease struct {
	Lease
	request Request
	inUse   bool
}

func newSpareLeases(end func(Request, Lease)) *spareLeases {
	return &spareLeases{end: end, byHost: map[hostKey][]*spareLease{}}
}

// add makes a new lease, which is in use, reusable for a time.
func (s *spareLeases) add(request Request, lease Lease, reusableFor time.Duration) {
	host, added := request.hostKey(), &spareLease{Lease: lease, request: request, inUse: true}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.byHost[host] = append(s.byHost[host], added)
	time.AfterFunc(reusableFor, func() { s.remove(host, func(spare *spareLease) bool { return spare == added }) })
}

// take returns a lease that was granted for the same limits and is not in use, if there is one.
func (s *spareLeases) take(request Request) (Lease, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, spare := range s.byHost[request.hostKey()] {
		if !spare.inUse && spare.request == request {
			spare.inUse = true
			return spare.Lease, true
		}
	}
	return Lease{}, false
}

// keep takes a lease back after its request. It returns false if the lease is not reusable, and must be released.
func (s *spareLeases) keep(request Request, lease Lease) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, spare := range s.byHost[request.hostKey()] {
		if spare.ID == lease.ID {
			spare.inUse = false
			return true
		}
	}
	return false
}

// remove stops reusing the host's leases that match. It releases those that are not in use, and returns their number.
func (s *spareLeases) remove(host hostKey, matches func(*spareLease) bool) int {
	var unused []*spareLease
	s.mu.Lock()
	s.byHost[host] = slices.DeleteFunc(s.byHost[host], func(spare *spareLease) bool {
		if matches(spare) && !spare.inUse {
			unused = append(unused, spare)
		}
		return matches(spare)
	})
	if len(s.byHost[host]) == 0 {
		delete(s.byHost, host)
	}
	s.mu.Unlock()
	for _, spare := range unused {
		s.end(spare.request, spare.Lease)
	}
	return len(unused)
}

// removeHost is like remove, for all of the host's leases.
func (s *spareLeases) removeHost(host hostKey) int {
	return s.remove(host, func(*spareLease) bool { return true })
}

// removeAll is like remove, for all leases.
func (s *spareLeases) removeAll() {
	s.mu.Lock()
	hosts := slices.Collect(maps.Keys(s.byHost))
	s.mu.Unlock()
	for _, host := range hosts {
		s.removeHost(host)
	}
}
