package faults

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

func (c *cluster) kill(service harness.Service) {
	p := c.disruptReplica(service, func(p *harness.Process) { p.Kill(c.t) })
	c.hold()
	p.Start(c.t)
}

func (c *cluster) freeze(service harness.Service) {
	p := c.disruptReplica(service, func(p *harness.Process) { p.Freeze(c.t) })
	c.hold()
	p.Unfreeze(c.t)
}

func (c *cluster) rollingRestart(service harness.Service) {
	for _, p := range c.Processes(service) {
		p.Restart(c.t)
	}
}

func (c *cluster) scaleDispatchers() {
	for range 2 {
		spare := slices.Delete(c.Processes(harness.Dispatcher), 0, 1)
		for _, p := range spare {
			p.Stop(c.t)
		}
		c.awaitFlow()
		c.Start(c.t)
	}
}

func (c *cluster) cut(service harness.Service, links map[*harness.Process][]*link) {
	p := c.disruptReplica(service, func(p *harness.Process) {
		for _, l := range links[p] {
			l.cut()
		}
	})
	c.hold()
	reset := c.random.IntN(2) == 0
	for _, l := range links[p] {
		l.heal(reset)
	}
}

// disruptReplica applies a fault to one replica of a service. Among dispatchers, it picks one with a request in flight.
func (c *cluster) disruptReplica(service harness.Service, disrupt func(*harness.Process)) *harness.Process {
	replicas := c.Processes(service)
	victim := replicas[c.random.IntN(len(replicas))]
	c.withRequestsInFlight(func(sender *harness.Process) {
		if service == harness.Dispatcher {
			victim = sender
		}
		disrupt(victim)
	})
	return victim
}

// withRequestsInFlight delays the receiver's responses, so that a fault hits a dispatcher after it has sent requests
// and before it has recorded them.
func (c *cluster) withRequestsInFlight(do func(sender *harness.Process)) {
	c.receiver.pause.Lock()
	defer c.receiver.pause.Unlock()
	c.pausedAt = time.Now()
	<-time.After(300 * time.Millisecond)
	var sender *harness.Process
	harness.Await(c.t, func() bool {
		most := 0.0
		for _, p := range c.Processes(harness.Dispatcher) {
			if n := p.Metric(c.t, "ringback_requests_in_flight"); n > most {
				sender, most = p, n
			}
		}
		return most > 0
	}, "no request is in flight")
	c.current.struck, c.current.victim = time.Now(), c.sourceAddrs[sender]
	do(sender)
}

func (c *cluster) emptyRedis() {
	c.Redis.Kill(c.t)
	require.NoError(c.t, os.RemoveAll(filepath.Join(c.Redis.Dir, "dump.rdb")))
	c.awaitFlow() // Delivery does not need Redis.
	c.hold()
	c.Redis.Start(c.t)
}

func (c *cluster) rewindRedis() {
	c.Redis.Do(c.t, "SAVE")
	c.awaitFlow()
	c.hold()
	c.Redis.Kill(c.t)
	c.Redis.Start(c.t)
}

// skewClocks restarts the services with clocks that are minutes ahead of the brokers' or behind them. That is longer
// than the suite waits, so a delivery that is late by the difference counts as stuck.
func (c *cluster) skewClocks() {
	offset := time.Duration(2+c.random.IntN(3)) * time.Minute
	if c.random.IntN(2) == 0 {
		offset = -offset
	}
	for _, p := range c.Processes() {
		offset = -offset
		p.Path, p.Env = c.skewedBinary, append(p.Env, fmt.Sprint(harness.ClockOffsetVariable, "=", offset))
		p.Restart(c.t)
	}
	for _, p := range c.Processes(storeUsers()...) {
		p.AwaitLog(c.t, "clock differs from the broker's")
	}
	c.hold()
	c.producers.whilePaused(c.awaitDrained)
	for _, p := range c.Processes() {
		p.Path = harness.Binary(c.t)
		p.Restart(c.t)
	}
}
