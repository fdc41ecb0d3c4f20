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
	// spares is how many requests an endpoint that is not slow may have outside the common pool. Each of those that is
	// answered quickly earns it another, up to mostSpares.
	spares, mostSpares = 4, 256
	// slowAfter is how long a request must take to count as slow.
	slowAfter = time.Second
	// longQueue is how many requests may queue at a door before they are in the way of other endpoints'.
	longQueue = 32
)

// A Gate lets requests out as the ledger and the process's capacity allow, in turn.
//
// Three quarters of the capacity are a common pool. The rest is reached only through each endpoint's own spares, and
// not by slow endpoints at all, so however many hang, a healthy one finds room.
type Gate struct {
	ledger    Ledger
	all, pool chan struct{}
	answered  atomic.Int64 // When a request last ended quickly, in Unix nanoseconds.

	mu       sync.Mutex
	doors    map[id.UID]*door
	hosts    map[hostKey]*host
	sweepsAt int // The size at which the doors of idle slow endpoints are next dropped.
}

// A door is where one endpoint's requests queue.
type door struct {
	users int // Guarded by the gate, as is used.
	used  time.Time

	turn   chan struct{} // Held by the request that is first.
	spares chan struct{} // Holds those that are not in use.
	freed  chan struct{}
	// speed is 1 after a quick answer, and falls with each slow one. Below 0 the endpoint is slow.
	speed  atomic.Int64
	short  atomic.Int32 // The Shortage that the first waits for.
	queued atomic.Int32
}

func (d *door) slow() bool { return d.speed.Load() < 0 }

func (d *door) addSpare() {
	select {
	case d.spares <- struct{}{}:
	default:
	}
}

type host struct {
	users int
	freed chan struct{}
}

// NewGate lets capacity requests out at once.
func NewGate(ledger Ledger, capacity int) *Gate {
	return &Gate{
		ledger: ledger, all: make(chan struct{}, capacity), pool: make(chan struct{}, capacity-capacity/4),
		doors: map[id.UID]*door{}, hosts: map[hostKey]*host{},
	}
}

// Capacity is how many requests it lets out at once.
func (g *Gate) Capacity() int { return cap(g.all) }

// A Shortage is what a request has waited for in vain.
type Shortage int32

// The shortages.
const (
	// OfProcess is the whole of the process's capacity, or just its time, while requests are ending quickly. Nobody else
	// could go either.
	OfProcess Shortage = iota
	// OfHost is anything that the host's other endpoints may be waiting for too: its cap, or the common pool.
	OfHost
	// OfEndpoint is the endpoint's own limits, or its turn: its requests ask the ledger one by one.
	OfEndpoint
)

// A place is a request's part of the process's capacity.
type place int

const (
	nowhere place = iota
	inPool
	onSpare
)

// A Slot is the right to send one request. It must be closed.
type Slot struct {
	gate  *Gate
	claim Claim
	door  *door
	host  *host

	place place
	lease Lease
	began time.Time
}

// Enter waits for a slot, for patience at most. Without one, it says what it has waited for.
func (g *Gate) Enter(ctx context.Context, claim Claim, patience time.Duration) (*Slot, Shortage) {
	s := g.join(claim)
	w := &waiter{ctx: ctx, patience: patience}
	defer w.stop()
	s.door.queued.Add(1)
	defer s.door.queued.Add(-1)
	if w.enter(s.door.turn, nil) != nowhere {
		granted := s.contend(w)
		<-s.door.turn
		if granted {
			return s, 0
		}
	}
	defer s.Close()
	return nil, g.shortage(s.door)
}

func (g *Gate) shortage(d *door) Shortage {
	switch short := Shortage(d.short.Load()); {
	case short != OfProcess:
		return short
	case len(g.all) <= cap(g.all)/2 && int(d.queued.Load()) > min(longQueue, cap(g.all)/4):
		return OfEndpoint
	case d.slow() || time.Since(time.Unix(0, g.answered.Load())) >= slowAfter:
		return OfHost
	}
	return OfProcess
}

// contend is what the first at a door does. It takes its place in the process before it asks the ledger, so that a
// lease is never held by a request that cannot start.
func (s *Slot) contend(w *waiter) bool {
	for s.takePlace(w) {
		// Giving up half way could leave a lease that nobody holds. A ledger that fails has refused.
		s.lease, _ = s.gate.ledger.Take(context.WithoutCancel(w.ctx), s.claim)
		if s.lease.ID != 0 {
			s.began = time.Now()
			return true
		}
		s.leavePlace()
		freed, short := s.door.freed, OfEndpoint
		if s.lease.OnHost {
			freed, short = s.host.freed, OfHost
		}
		s.door.short.Store(int32(short))
		if !w.await(freed, s.lease.Wait) {
			break
		}
	}
	return false
}

func (s *Slot) takePlace(w *waiter) bool {
	spares := s.door.spares
	if s.door.slow() {
		spares = nil
	}
	if len(s.gate.pool) == cap(s.gate.pool) && len(spares) == 0 {
		s.door.short.Store(int32(OfHost))
	}
	if s.place = w.enter(s.gate.pool, spares); s.place == nowhere {
		return false
	}
	if len(s.gate.all) == cap(s.gate.all) {
		s.door.short.Store(int32(OfProcess))
	}
	if w.enter(s.gate.all, nil) == nowhere {
		s.leaveShare()
	}
	return s.place != nowhere
}

func (s *Slot) leavePlace() {
	if s.place != nowhere {
		<-s.gate.all
		s.leaveShare()
	}
}

func (s *Slot) leaveShare() {
	if s.place == onSpare {
		s.door.addSpare()
	} else {
		<-s.gate.pool
	}
	s.place = nowhere
}

// Answered gives the lease back once the request is over. The slot keeps its place in the process until it is closed.
func (s *Slot) Answered(ctx context.Context, signal Signal) {
	if s.lease.ID == 0 {
		return
	}
	if now := time.Now(); now.Sub(s.began) >= slowAfter {
		s.door.speed.Add(-1)
	} else {
		s.gate.answered.Store(now.UnixNano())
		if s.door.speed.Store(1); s.place == onSpare {
			s.door.addSpare()
		}
	}
	s.give(ctx, signal)
}

func (s *Slot) give(ctx context.Context, signal Signal) {
	_ = s.gate.ledger.Give(ctx, s.claim, s.lease, signal) // A lease that cannot be given back lapses.
	s.lease = Lease{}
	for _, freed := range []chan struct{}{s.door.freed, s.host.freed} {
		select {
		case freed <- struct{}{}:
		default:
		}
	}
}

// Close frees all that the slot holds.
func (s *Slot) Close() {
	if s.lease.ID != 0 {
		s.give(context.Background(), Nothing)
	}
	s.leavePlace()

	g := s.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	if s.host.users--; s.host.users == 0 {
		delete(g.hosts, s.claim.hostKey())
	}
	if s.door.users--; s.door.users > 0 {
		return
	}
	if s.door.used = time.Now(); !s.door.slow() {
		delete(g.doors, s.claim.Endpoint)
	} else if len(g.doors) > g.sweepsAt {
		maps.DeleteFunc(g.doors, func(_ id.UID, d *door) bool { return d.users == 0 && time.Since(d.used) > time.Minute })
		g.sweepsAt = 2 * len(g.doors)
	}
}

func (g *Gate) join(claim Claim) *Slot {
	g.mu.Lock()
	defer g.mu.Unlock()
	d, h := g.doors[claim.Endpoint], g.hosts[claim.hostKey()]
	if d == nil {
		d = &door{turn: make(chan struct{}, 1), spares: make(chan struct{}, mostSpares), freed: make(chan struct{}, 1)}
		for range spares {
			d.addSpare()
		}
		g.doors[claim.Endpoint] = d
	}
	if h == nil {
		h = &host{freed: make(chan struct{}, 1)}
		g.hosts[claim.hostKey()] = h
	}
	d.users++
	h.users++
	return &Slot{gate: g, claim: claim, door: d, host: h}
}
