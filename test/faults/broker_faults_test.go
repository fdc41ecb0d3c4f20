package faults

import (
	"fmt"
	"slices"
	"time"

	"github.com/nats-io/nats.go/jetstream"

	"github.com/ringback-dev/ringback/test/harness"
)

// killBrokers kills n brokers, starting with the leader of the EVENTS stream.
func (c *cluster) killBrokers(n int) {
	leader := c.leader()
	c.withRequestsInFlight(func(*harness.Process) {
		for i := range n {
			c.Brokers[(leader+i)%len(c.Brokers)].Kill(c.t)
		}
	})
	if n == 1 {
		c.awaitFlow() // Two of the three brokers must be enough.
	}
	c.hold()
	c.Start(c.t)
}

func (c *cluster) freezeLeader() {
	leader := c.Brokers[c.leader()]
	c.withRequestsInFlight(func(*harness.Process) { leader.Freeze(c.t) })
	c.hold()
	leader.Unfreeze(c.t)
}

func (c *cluster) rollBrokers() {
	c.current.struck = time.Now()
	for _, broker := range c.Brokers {
		broker.Restart(c.t)
		c.awaitFlow()
	}
}

// leader returns the index of the broker that leads the EVENTS stream.
func (c *cluster) leader() int {
	name := c.stream("RINGBACK_EVENTS").CachedInfo().Cluster.Leader
	return slices.IndexFunc(c.Brokers, func(p *harness.Process) bool { return p.Name == name })
}

// A direction is the traffic from one broker to another. The brokers are numbered from the leader of the EVENTS stream,
// which is 0.
type direction struct{ from, to int }

// partition returns a fault that stops the traffic in some directions. The services still reach all the brokers.
func partition(directions ...direction) func(*cluster) {
	return func(c *cluster) {
		leader := c.leader()
		var valves []*valve
		var links []*link
		for _, d := range directions {
			from, to := (leader+d.from)%len(c.Brokers), (leader+d.to)%len(c.Brokers)
			// Either of the two brokers may have opened the connection.
			outgoing, incoming := c.routes[direction{from, to}], c.routes[direction{to, from}]
			valves, links = append(valves, &outgoing.toServer, &incoming.toClient), append(links, outgoing, incoming)
		}
		c.withRequestsInFlight(func(*harness.Process) {
			for _, v := range valves {
				v.shut()
			}
		})
		harness.Await(c.t, func() bool { return slices.ContainsFunc(valves, (*valve).isHoldingData) },
			"the brokers do not talk through the proxies")
		if len(directions) == 4 {
			c.awaitServiceWithout(c.Brokers[leader])
		} else {
			<-time.After(5*time.Second + c.holdTime()) // An election begins after four to nine seconds.
		}
		if c.random.IntN(2) == 0 {
			for _, l := range links {
				l.reset()
			}
		}
		for _, v := range valves {
			v.open()
		}
	}
}

// awaitServiceWithout waits until a broker has noticed that it is isolated. The other two must then be enough, even for
// the services that were connected to that one.
func (c *cluster) awaitServiceWithout(isolated *harness.Process) {
	harness.Await(c.t, func() bool { return isolated.Ready() != nil }, "%s does not notice", isolated.Name)
	for _, p := range c.Processes(storeUsers()...) {
		p.AwaitReady(c.t)
	}
	c.awaitFlow()
}

// stream waits until the stream has a leader.
func (c *cluster) stream(name string) (stream jetstream.Stream) {
	harness.Eventually(c.t, func() (err error) {
		stream, err = c.jetStream.Stream(c.t.Context(), name)
		if err == nil && stream.CachedInfo().Cluster.Leader == "" {
			return fmt.Errorf("%s has no leader", name)
		}
		return err
	})
	return stream
}
