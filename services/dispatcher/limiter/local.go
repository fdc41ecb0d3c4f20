package limiter

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
)

// Local is the ledger of a dispatcher that is alone.
type Local struct {
	mu        sync.Mutex
	endpoints map[id.UID]account
	hosts     map[hostKey]int
	sweepsAt  int // The size at which idle accounts are next dropped.
}

type account struct {
	inFlight int
	share    int       // 0 while the endpoint has all of its MaxInFlight.
	turn     time.Time // When the latest request was allowed to go, under a rate.
	used     time.Time
}

// NewLocal is an empty ledger.
func NewLocal() *Local { return &Local{endpoints: map[id.UID]account{}, hosts: map[hostKey]int{}} }

func (a account) most(claim Claim) int {
	if a.share == 0 || time.Since(a.used) > memory {
		return claim.MaxInFlight
	}
	return min(a.share, claim.MaxInFlight)
}

// Take implements Ledger.
func (l *Local) Take(_ context.Context, claim Claim) (Lease, error) {
	now := time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.endpoints[claim.Endpoint]
	next := a.turn.Add(claim.interval())
	switch {
	case a.inFlight >= a.most(claim):
		return Lease{}, nil
	case next.After(now):
		return Lease{Wait: next.Sub(now)}, nil
	case l.hosts[claim.hostKey()] >= claim.HostCap:
		return Lease{OnHost: true}, nil
	}
	if claim.Rate > 0 {
		if a.turn = next; now.Sub(next) > rateSlack {
			a.turn = now
		}
	}
	l.enter(claim, a)
	return Lease{ID: 1}, nil
}

// count enters a request that another ledger has allowed.
func (l *Local) count(claim Claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.enter(claim, l.endpoints[claim.Endpoint])
}

func (l *Local) enter(claim Claim, a account) {
	a.inFlight++
	l.endpoints[claim.Endpoint] = a
	l.hosts[claim.hostKey()]++
}

// Give implements Ledger.
func (l *Local) Give(_ context.Context, claim Claim, _ Lease, signal Signal) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.hosts[claim.hostKey()]--; l.hosts[claim.hostKey()] <= 0 {
		delete(l.hosts, claim.hostKey())
	}
	a := l.endpoints[claim.Endpoint]
	switch a.share = a.most(claim); signal {
	case Struggle:
		a.share = max(a.share/2, 1)
	case Success:
		a.share++
	case Nothing:
	}
	if a.share >= claim.MaxInFlight {
		a.share = 0
	}
	if a.inFlight--; a.inFlight == 0 && a.share == 0 && claim.Rate == 0 {
		delete(l.endpoints, claim.Endpoint)
		return nil
	}
	a.used = time.Now()
	if l.endpoints[claim.Endpoint] = a; len(l.endpoints) > l.sweepsAt {
		maps.DeleteFunc(l.endpoints, func(_ id.UID, a account) bool { return a.inFlight == 0 && time.Since(a.used) > memory })
		l.sweepsAt = 2 * len(l.endpoints)
	}
	return nil
}
