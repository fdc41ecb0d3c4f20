package faults

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

// A fault breaks one part of the cluster for a while, and then restores it.
type fault struct {
	name         string
	mayDuplicate bool // It may cause a request to be repeated.
	run          func(*cluster)
}

func everyFault() []fault {
	faultList := []fault{
		{"dispatchers go 1, 3, 1", false, (*cluster).scaleDispatchers},
		{"Redis restarts empty", false, (*cluster).emptyRedis},
		{"Redis restarts from an old snapshot", false, (*cluster).rewindRedis},
		{"storage is full", false, (*cluster).fillStorage},
		{"no room for the records of attempts", false, (*cluster).fillAttempts},
		{"stored messages cannot be decoded", false, (*cluster).storeGarbage},
		{"stored retries and lanes are lost", false, (*cluster).loseQueues},
		{"rolling restart of NATS", true, (*cluster).rollBrokers},
		{"SIGSTOP the stream leader", true, (*cluster).freezeLeader},
		{"kill -9 the stream leader", true, func(c *cluster) { c.killBrokers(1) }},
		{"kill -9 a quorum of brokers", true, func(c *cluster) { c.killBrokers(2) }},
		{"kill -9 all brokers", true, func(c *cluster) { c.killBrokers(3) }},
	}
	for _, service := range harness.Services() {
		sends := service == harness.Dispatcher
		faultList = append(faultList,
			fault{"kill -9 " + string(service), sends, func(c *cluster) { c.kill(service) }},
			fault{"SIGSTOP " + string(service), sends, func(c *cluster) { c.freeze(service) }},
			fault{"rolling restart of " + string(service), false, func(c *cluster) { c.rollingRestart(service) }})
	}
	for _, service := range storeUsers() {
		faultList = append(faultList,
			fault{string(service) + " cut off from NATS", service == harness.Dispatcher,
				func(c *cluster) { c.cut(service, c.natsLinks) }},
			fault{string(service) + " cut off from Redis", false, func(c *cluster) { c.cut(service, c.redisLinks) }})
	}
	return faultList
}

// oneOfEachKind returns a short list of faults. Most target the dispatchers, where data loss is most likely.
func oneOfEachKind() []fault {
	return named(everyFault(), "dispatcher", "Redis restarts", "stor",
		"kill -9 the", "brokers", "kill -9 ingest", "kill -9 audit")
}

func named(faultList []fault, texts ...string) []fault {
	return slices.DeleteFunc(faultList, func(f fault) bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return strings.Contains(f.name, text) })
	})
}

func (c *cluster) kill(service harness.Service) {
	p := c.disruptReplica(service, func(p *harness.Process) { p.Kill(c.t) })
	if service == harness.Dispatcher {
		c.dispatcherKills = append(c.dispatcherKills, time.Now())
	}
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

// fillStorage lowers the limit of the EVENTS stream to just above its size, until publish calls are rejected.
func (c *cluster) fillStorage() {
	var limit int64
	c.producers.whilePaused(func() {
		info := c.stream("RINGBACK_EVENTS").CachedInfo()
		limit = info.Config.MaxBytes
		c.limit(info.Config, int64(info.State.Bytes)+4<<10)
	})
	refused := c.producers.refusedAsFull.Load()
	harness.Await(c.t, func() bool { return c.producers.refusedAsFull.Load() > refused },
		"no producer is told that storage is full")
	c.hold()
	c.limit(c.stream("RINGBACK_EVENTS").CachedInfo().Config, limit)
}

// fillAttempts simulates a disk that fills up despite the space that ingest reserves.
func (c *cluster) fillAttempts() {
	const name, margin = "RINGBACK_ATTEMPTS", 64 << 10 // A limit below the stream's size would evict messages.
	var before *jetstream.StreamInfo
	c.withRequestsInFlight(func(*harness.Process) {
		before = c.stream(name).CachedInfo()
		c.limit(before.Config, int64(before.State.Bytes)+margin)
	})
	harness.Await(c.t, func() bool { return c.stream(name).CachedInfo().State.Bytes > before.State.Bytes+margin/2 },
		"%s does not fill", name)
	c.hold()
	c.limit(before.Config, before.Config.MaxBytes)
}

func (c *cluster) limit(config jetstream.StreamConfig, bytes int64) {
	config.MaxBytes = bytes
	harness.Eventually(c.t, func() error {
		_, err := c.jetStream.UpdateStream(c.t.Context(), config)
		return err
	})
}

// storeGarbage writes an undecodable message to each stream that deliveries, history or endpoints are read from.
func (c *cluster) storeGarbage() {
	subjects := []string{"ringback.retries.due", "$KV.RINGBACK_REGISTRY.tenant.garbage"}
	for name, pattern := range map[string]string{
		"RINGBACK_EVENTS":   "ringback.events.live.*",
		"RINGBACK_ATTEMPTS": "ringback.attempts.*",
	} {
		harness.Eventually(c.t, func() error {
			last, err := c.stream(name).GetLastMsgForSubject(c.t.Context(), pattern)
			if err == nil {
				subjects = append(subjects, last.Subject)
			}
			return err
		})
	}
	tenant := subjects[len(subjects)-1][strings.LastIndexByte(subjects[len(subjects)-1], '.'):]
	subjects = append(subjects, "ringback.lanes.endpoint"+tenant+tenant)
	setAside := func() (n int64) {
		harness.Eventually(c.t, func() error {
			status, err := c.Status(c.t)
			n = status.GetSetAside()
			return err
		})
		return n
	}
	for _, subject := range subjects {
		stored, counted := setAside(), c.Metric(c.t, "ringback_set_aside_total")
		_, err := c.jetStream.Publish(c.t.Context(), subject, []byte("\xff\xff\xff this is not protobuf"))
		require.NoError(c.t, err)
		harness.Await(c.t, func() bool { return setAside() > stored && c.Metric(c.t, "ringback_set_aside_total") > counted },
			"the garbage on %s is not set aside and counted", subject)
	}
	require.Contains(c.t, c.Log(), "set a stored message aside")
}

// loseQueues deletes the scheduled retries and the contents of the unordered lanes. An ordered lane is left alone,
// because the order of its deliveries could not be restored once later ones had been sent.
func (c *cluster) loseQueues() {
	before := c.Metric(c.t, "ringback_reconciled_total", `reason="lost"`)
	harness.Await(c.t, func() bool {
		for name, subjects := range map[string][]string{
			"RINGBACK_RETRIES": {"ringback.retries.waiting.>"},
			"RINGBACK_BATCHES": {"ringback.batches.>"},
			"RINGBACK_LANES":   {"ringback.lanes.endpoint.>", "ringback.lanes.host.>"},
		} {
			for _, subject := range subjects {
				// A purge that fails, for example during an election, is made up for by the next round.
				_ = c.stream(name).Purge(c.t.Context(), jetstream.WithPurgeSubject(subject))
			}
		}
		c.hold()
		return c.Metric(c.t, "ringback_reconciled_total", `reason="lost"`) > before
	}, "no lost delivery is queued again")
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
