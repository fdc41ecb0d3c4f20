package faults

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// A cluster is the system under test, with its producers and its receiver. The system is either separate services on
// three brokers, or `ringback up`.
type cluster struct {
	*harness.System
	t         *testing.T
	plan      plan
	random    *rand.Rand
	jetStream jetstream.JetStream
	tenants   []*harness.Tenant
	producers *producers
	receiver  *receiver

	// Each service reaches NATS and Redis through its own TCP proxies, so that it can be partitioned alone. So does each
	// broker reach the others.
	natsLinks, redisLinks map[*harness.Process][]*link
	routes                map[direction]*link
	// Each dispatcher sends from an address of its own, so that the receiver can tell whose request it got.
	sourceAddrs  map[*harness.Process]string
	disks        map[*harness.Process]*harness.Ext4Disk
	skewedBinary string

	injections []injection
	current    injection
	pausedAt   time.Time // When the receiver last began to hold its responses.
}

func newCluster(t *testing.T, plan plan) *cluster {
	c := &cluster{
		t: t, plan: plan, random: rand.New(rand.NewPCG(*seed, 0)), receiver: newReceiver(t),
		natsLinks: map[*harness.Process][]*link{}, redisLinks: map[*harness.Process][]*link{},
		routes: map[direction]*link{}, sourceAddrs: map[*harness.Process]string{},
		disks: map[*harness.Process]*harness.Ext4Disk{},
	}
	if len(named(slices.Clone(plan.faultList), "clocks")) > 0 {
		c.skewedBinary = harness.SkewedBinary(t)
	}
	options := []harness.Option{harness.Unstarted(), harness.Set("takeover-after", plan.takeover.String())}
	var withDisks []*harness.Process
	if plan.up {
		c.System = harness.Up(t, options...)
		withDisks = c.Processes()
	} else {
		c.prepareSeparate(options)
		withDisks = c.Brokers
	}
	for _, p := range withDisks {
		if plan.withoutFsync {
			p.Path = harness.BinaryWithoutFsync(t)
		}
		if plan.ext4 {
			c.disks[p] = harness.NewExt4Disk(t, p)
		}
	}
	c.Start(t)
	if !plan.up {
		c.jetStream = harness.JetStream(t, c.NATSURL())
	}

	for range 2 {
		tenant := c.Tenant(t)
		for _, endpoint := range endpoints(c.receiver.url) {
			tenant.Endpoint(endpoint)
		}
		c.tenants = append(c.tenants, tenant)
		var poller sync.WaitGroup
		poller.Go(func() { c.receiver.poll(t.Context(), tenant) })
		t.Cleanup(poller.Wait)
	}
	c.producers = newProducers(c.System, c.tenants, plan)
	return c
}

func (c *cluster) prepareSeparate(options []harness.Option) {
	c.System = harness.Separate(c.t, append(options, harness.Brokers(3),
		harness.Replicas(harness.Ingest, 2), harness.Replicas(harness.Dispatcher, 3),
		harness.Replicas(harness.Audit, 2), harness.Replicas(harness.Query, 2),
		harness.RouteThrough(func(from, to int, addr string) string {
			c.routes[direction{from, to}] = newLink(c.t, addr)
			return c.routes[direction{from, to}].addr
		}))...)
	for _, p := range c.Processes(storeUsers()...) {
		var urls []string
		for _, broker := range c.Brokers {
			l := newLink(c.t, broker.Addr)
			c.natsLinks[p], urls = append(c.natsLinks[p], l), append(urls, "nats://"+l.addr)
		}
		p.Set("nats-url", strings.Join(urls, ","))
		c.redisLinks[p] = []*link{newLink(c.t, c.Redis.Addr)}
		p.Set("redis-url", "redis://"+c.redisLinks[p][0].addr)
	}
	for i, p := range c.Processes(harness.Dispatcher) {
		c.sourceAddrs[p] = fmt.Sprint("127.0.1.", i+1)
		p.Set("source-addr", c.sourceAddrs[p])
	}
}

// storeUsers returns the services that talk to NATS and Redis.
func storeUsers() []harness.Service {
	return []harness.Service{harness.Ingest, harness.Dispatcher, harness.Audit, harness.Query}
}

// inject causes a fault, heals it, and waits until the brokers are healthy and events flow again.
func (c *cluster) inject(f fault) {
	c.current = injection{name: f.name, effect: f.effect, span: span{from: time.Now()}}
	c.t.Logf("%s %s", clock(c.current.from), f.name)
	f.run(c)
	c.current.healed = time.Now()
	for _, broker := range c.Brokers {
		broker.AwaitReady(c.t)
	}
	c.awaitFlow()
	c.current.until = time.Now()
	c.injections = append(c.injections, c.current)
	if f.effect == killsDispatcher || f.effect == killsAll { // The next fault would hide a slow takeover.
		unanswered := span{c.pausedAt, c.current.struck}
		harness.Await(c.t, func() bool { return c.receiver.cameAgain(unanswered, c.current.victim) },
			"the requests that were in flight are not sent again")
	}
}

// hold waits while a fault is active.
func (c *cluster) hold() { <-time.After(c.holdTime()) }

// holdTime returns how long a fault lasts. Sometimes that is longer than the takeover timeout.
func (c *cluster) holdTime() time.Duration {
	if c.random.IntN(8) == 0 {
		return c.plan.hold
	}
	return max(time.Duration(0.15*c.random.Float64()*float64(c.plan.hold)), 300*time.Millisecond)
}

// awaitFlow waits until an event that is published from now on has arrived.
func (c *cluster) awaitFlow() {
	c.t.Helper()
	from := time.Now()
	harness.Await(c.t, func() bool { return c.receiver.newest().After(from) }, "no new event arrives")
}

// awaitDrained waits until no deliveries are pending.
func (c *cluster) awaitDrained() {
	c.t.Helper()
	c.awaitFinished(func(status *pb.Status) (int64, error) {
		left := status.GetReady() + status.GetInLanes() + status.GetScheduled() + status.GetHistoryLag()
		if left > 0 {
			return left, nil
		}
		// A delivery whose queue entry was lost shows only in the history.
		stats, err := c.Admin.GetTenantStats(c.t.Context(), &pb.GetTenantStatsRequest{TenantId: "-"})
		if err == nil && stats.GetBacklog() > 0 {
			err = fmt.Errorf("%d deliveries are pending", stats.GetBacklog())
		}
		return 0, err
	})
}

// awaitHistory waits until the history has caught up.
func (c *cluster) awaitHistory() {
	c.t.Helper()
	c.awaitFinished(func(status *pb.Status) (int64, error) { return status.GetHistoryLag(), nil })
}

// awaitFinished waits until no work is left. It fails only if the work stops shrinking.
func (c *cluster) awaitFinished(work func(*pb.Status) (int64, error)) {
	c.t.Helper()
	for least := int64(math.MaxInt64); least > 0; {
		err := harness.Poll(harness.WaitTimeout, func() error {
			status, err := c.Status(c.t)
			if err != nil {
				return err
			}
			left, err := work(status)
			if err != nil {
				return err
			}
			if left >= least {
				return fmt.Errorf("the status is %v", status)
			}
			least = left
			return nil
		})
		if err != nil {
			c.t.Fatalf("work is stuck: %v\n%s", err, c.describeQueues())
		}
	}
}

// readHistory reads every delivery with its attempts.
func (c *cluster) readHistory() (map[string]*entry, error) {
	history := map[string]*entry{}
	var readers errgroup.Group
	readers.SetLimit(8)
	for request := (&pb.ListDeliveriesRequest{TenantId: "-", PageSize: 1000}); ; {
		page, err := c.Admin.ListDeliveries(c.t.Context(), request)
		if err != nil {
			_ = readers.Wait()
			return nil, err
		}
		for _, d := range page.GetDeliveries() {
			e := &entry{event: d.GetEventId(), endpoint: d.GetEndpointId(), state: d.GetState(),
				coalescedInto: d.GetCoalescedInto()}
			history[d.GetId()] = e
			if d.GetAttemptCount() == 1 && d.GetLastAttempt() != nil {
				e.responses = []string{string(d.GetLastAttempt().GetResponseBody())}
				continue
			}
			readers.Go(func() error {
				attempts, err := c.Admin.ListAttempts(c.t.Context(),
					&pb.ListAttemptsRequest{TenantId: d.GetTenantId(), Id: d.GetId(), PageSize: 1000})
				for _, attempt := range attempts.GetAttempts() {
					e.responses = append(e.responses, string(attempt.GetResponseBody()))
				}
				return err
			})
		}
		request.PageToken = page.GetNextPageToken()
		if request.GetPageToken() == "" {
			return history, readers.Wait()
		}
	}
}
