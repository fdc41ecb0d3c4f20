package egress

import (
	"slices"
	"sync"
	"time"
)

const (
	maxIdle     = 4096 // Idle connections to all receivers combined.
	maxIdleTime = 30 * time.Second
	maxConnAge  = 5 * time.Minute // Forces a new DNS lookup, even for a receiver that is never idle.
)

// A pool holds idle connections. An idle connection uses two small buffers and no goroutine.
type pool struct {
	mu      sync.Mutex
	routes  map[route][]*conn // The longest idle first. Nil once the pool is closed.
	count   int
	sweeper *time.Timer
}

func newPool() *pool {
	p := &pool{routes: make(map[route][]*conn)}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sweeper = time.AfterFunc(maxIdleTime, func() { p.sweep(time.Now()) })
	return p
}

// take removes and returns the route's most recently used connection that is still open, or nil if there is none.
func (p *pool) take(r route) *conn {
	for {
		c := p.pop(r)
		if c == nil || isIdleAndOpen(c.socket) {
			return c
		}
		c.close()
	}
}

func (p *pool) pop(r route) *conn {
	p.mu.Lock()
	defer p.mu.Unlock()
	idle := p.routes[r]
	if len(idle) == 0 {
		return nil
	}
	last := len(idle) - 1
	c := idle[last]
	p.routes[r] = slices.Delete(idle, last, last+1)
	p.count--
	return c
}

// put adds a connection to the pool if it can be reused, and closes it otherwise.
func (p *pool) put(r route, c *conn) {
	c.idleSince = time.Now()
	p.mu.Lock()
	keep := c.reusable && p.routes != nil && p.count < maxIdle && c.idleSince.Sub(c.opened) < maxConnAge
	if keep {
		p.routes[r] = append(p.routes[r], c)
		p.count++
	}
	p.mu.Unlock()
	if !keep {
		c.close()
	}
}

// sweep closes the connections that have been idle for maxIdleTime, and schedules the next sweep.
func (p *pool) sweep(now time.Time) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for r, idle := range p.routes {
		for len(idle) > 0 && now.Sub(idle[0].idleSince) >= maxIdleTime {
			idle[0].close()
			idle[0], idle = nil, idle[1:]
			p.count--
		}
		p.routes[r] = idle
		if len(idle) == 0 {
			delete(p.routes, r)
		}
	}
	if p.routes != nil {
		p.sweeper.Reset(maxIdleTime / 6)
	}
}

func (p *pool) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.sweeper.Stop()
	for _, idle := range p.routes {
		for _, c := range idle {
			c.close()
		}
	}
	p.routes = nil
}
