package publish

import (
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/storedpb"
)

const (
	// What an endpoint and a tenant may have of the live feed: the time that each delivery is charged.
	endpointPace = time.Second / 250
	tenantPace   = time.Second / 1000
	// burstCredit is how far ahead of its pace either may get.
	burstCredit = 200 * time.Millisecond

	burstCells = 4096
)

// bursts tells which events are part of a burst. That decides only which feed they queue on, never whether they are
// accepted, so it can afford to let uids share a cell, and keeps its memory fixed.
type bursts struct {
	mu                 sync.Mutex
	endpoints, tenants [burstCells]int64 // The time up to which each has used its pace.
	feeds              [eventlog.BulkQueues]bulkFeed
}

// A bulkFeed is one tenant's until its deliveries have gone, if they go at tenantPace.
type bulkFeed struct {
	tenant id.UID
	until  time.Time
}

// feed is the bulk feed for more of a tenant's burst: the one that it has, or a free one, or the first to come free.
// Each tenant begins to look at a place of its own, so that replicas mostly choose alike.
func (b *bursts) feed(tenant id.UID, deliveries int, now time.Time) eventlog.Class {
	b.mu.Lock()
	defer b.mu.Unlock()
	best := int(tenant % eventlog.BulkQueues)
	for i, first := 0, best; i < eventlog.BulkQueues; i++ {
		n := (first + i) % eventlog.BulkQueues
		if b.feeds[n].tenant == tenant && b.feeds[n].until.After(now) {
			best = n
			break
		}
		if b.feeds[best].until.After(now) && b.feeds[n].until.Before(b.feeds[best].until) {
			best = n
		}
	}
	feed := &b.feeds[best]
	if !feed.until.After(now) {
		feed.until = now
	}
	feed.tenant, feed.until = tenant, feed.until.Add(tenantPace*time.Duration(deliveries))
	return eventlog.Bulk(best)
}

// add charges the endpoints first, so that one busy endpoint does not use up the share of its tenant's others.
func (b *bursts) add(tenant id.UID, targets []*storedpb.Target, now time.Time) (burst bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, target := range targets {
		burst = !charge(&b.endpoints[target.GetEndpoint()%burstCells], endpointPace, now) || burst
	}
	return burst || !charge(&b.tenants[tenant%burstCells], tenantPace*time.Duration(len(targets)), now)
}

func charge(used *int64, cost time.Duration, now time.Time) bool {
	after := max(*used, now.UnixNano()) + int64(cost)
	if after > now.Add(burstCredit).UnixNano() {
		return false
	}
	*used = after
	return true
}
