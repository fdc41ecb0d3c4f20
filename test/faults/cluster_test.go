package faults

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats.go/jetstream"
	"golang.org/x/sync/errgroup"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// A cluster is the system under test, with its producers and its receiver.
type cluster struct {
	*harness.System
	t         *testing.T
	plan      plan
	random    *rand.Rand
	jetStream jetstream.JetStream
	tenants   []*harness.Tenant
	producers *producers
	receiver  *receiver

	// Each service reaches NATS and Redis through its own TCP proxies, so that it can be partitioned alone.
	natsLinks, redisLinks map[*harness.Process][]*link
	dispatcherKills       []time.Time
}

func newCluster(t *testing.T, plan plan, random *rand.Rand) *cluster {
	c := &cluster{
		t: t, plan: plan, random: random, receiver: newReceiver(t),
		natsLinks: map[*harness.Process][]*link{}, redisLinks: map[*harness.Process][]*link{},
		System: harness.Separate(t, harness.Unstarted(), harness.Brokers(3),
			harness.Set("takeover-after", plan.takeover.String()),
			harness.Replicas(harness.Ingest, 2), harness.Replicas(harness.Dispatcher, 3),
			harness.Replicas(harness.Audit, 2), harness.Replicas(harness.Query, 2)),
	}
	for _, p := range c.Processes(storeUsers()...) {
		var urls []string
		for _, broker := range c.Brokers {
			l := newLink(t, broker.Addr)
			c.natsLinks[p], urls = append(c.natsLinks[p], l), append(urls, "nats://"+l.addr)
		}
		p.Set("nats-url", strings.Join(urls, ","))
		c.redisLinks[p] = []*link{newLink(t, c.Redis.Addr)}
		p.Set("redis-url", "redis://"+c.redisLinks[p][0].addr)
	}
	c.Start(t)
	c.jetStream = harness.JetStream(t, c.NATSURL())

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
	c.producers = newProducers(c.System, c.tenants)
	return c
}

// storeUsers returns the services that talk to NATS and Redis.
func storeUsers() []harness.Service {
	return []harness.Service{harness.Ingest, harness.Dispatcher, harness.Audit, harness.Query}
}

// inject causes a fault, heals it, and waits until events flow again.
func (c *cluster) inject(f fault) injection {
	from := time.Now()
	c.t.Logf("%s %s", from.Format("15:04:05.000"), f.name)
	f.run(c)
	c.awaitFlow()
	return injection{name: f.name, span: span{from, time.Now()}}
}

// hold waits while a fault is active. Sometimes it waits longer than the takeover timeout.
func (c *cluster) hold() {
	length := c.plan.hold
	if c.random.IntN(4) > 0 {
		length = time.Duration((0.05 + 0.2*c.random.Float64()) * float64(length))
	}
	<-time.After(max(length, 300*time.Millisecond))
}

// awaitFlow waits until an event that is published from now on has arrived.
func (c *cluster) awaitFlow() {
	c.t.Helper()
	from := time.Now()
	harness.Await(c.t, func() bool { return c.receiver.newest().After(from) }, "no new event arrives")
}

// awaitDrained waits until no deliveries are pending. It fails only if the backlog stops shrinking.
func (c *cluster) awaitDrained() {
	c.t.Helper()
	for least := int64(1 << 62); least > 0; {
		harness.Eventually(c.t, func() error {
			status, err := c.Status(c.t)
			if err != nil {
				return err
			}
			left := status.GetReady() + status.GetInLanes() + status.GetScheduled() + status.GetHistoryLag()
			if left == 0 { // A delivery whose queue entry was lost shows only in the history.
				stats, err := c.Admin.GetTenantStats(c.t.Context(), &pb.GetTenantStatsRequest{TenantId: "-"})
				if err != nil || stats.GetBacklog() > 0 {
					return errors.Join(err, fmt.Errorf("%d deliveries are pending", stats.GetBacklog()))
				}
			}
			if left >= least {
				return fmt.Errorf("work is stuck: %v", status)
			}
			least = left
			return nil
		})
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
