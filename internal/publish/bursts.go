package publish

import (
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	// The time that one delivery costs its endpoint and its tenant. These set the rates allowed on the live queue: 250
	// and 1000 deliveries a second.
	endpointCost = time.Second / 250
	tenantCost   = time.Second / 1000
	// burstCredit is how far into the future an endpoint or tenant may be charged before it counts as bursting.
	burstCredit = 200 * time.Millisecond

	burstCells = 4096
)

// bursts detects bursts of events, which go to a bulk queue so that they do not delay the live queue. It affects only
// the choice of queue, never whether an event is accepted. It can therefore hash uids into fixed-size tables and
// tolerate collisions.
type bursts struct {
	mu                 sync.Mutex
	endpoints, tenants [burstCells]int64 // The time up to which each has been charged, in Unix nanoseconds.
	queues             [eventlog.BulkQueues]bulkQueue
}

// A bulkQueue is assigned to one tenant until its deliveries are expected to be sent, at tenantCost each.
type bulkQueue struct {
	tenant id.UID
	until  time.Time
}

// queue returns the bulk queue for a tenant's burst: the one already assigned to the tenant, or else a free one, or
// else the one that becomes free first. The search starts at an index derived from the tenant, so that replicas usually
// choose the same queue.
func (b *bursts) queue(tenant id.UID, deliveries int, now time.Time) eventlog.Class {
	b.mu.Lock()
	defer b.mu.Unlock()
	best := int(tenant % eventlog.BulkQueues)
	for i, first := 0, best; i < eventlog.BulkQueues; i++ {
		n := (first + i) % eventlog.BulkQueues
		if b.queues[n].tenant == tenant && b.queues[n].until.After(now) {
			best = n
			break
		}
		if b.queues[best].until.After(now) && b.queues[n].until.Before(b.queues[best].until) {
			best = n
		}
	}
	queue := &b.queues[best]
	if !queue.until.After(now) {
		queue.until = now
	}
	queue.tenant, queue.until = tenant, queue.until.Add(tenantCost*time.Duration(deliveries))
	return eventlog.Bulk(best)
}

// add charges an event's deliveries and reports whether the event is part of a burst. The tenant is charged only if its
// endpoints are within their rates, so that one busy endpoint does not use up the share of the others.
func (b *bursts) add(tenant id.UID, targets []*storedpb.Target, now time.Time) (burst bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, target := range targets {
		burst = !charge(&b.endpoints[target.GetEndpoint()%burstCells], endpointCost, now) || burst
	}
	return burst || !charge(&b.tenants[tenant%burstCells], tenantCost*time.Duration(len(targets)), now)
}

func charge(used *int64, cost time.Duration, now time.Time) bool {
	after := max(*used, now.UnixNano()) + int64(cost)
	if after > now.Add(burstCredit).UnixNano() {
		return false
	}
	*used = after
	return true
}
