package intake

import (
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/stored"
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
}

// add charges the endpoints first, so that one busy endpoint does not use up the share of its tenant's others.
func (b *bursts) add(tenant id.UID, targets []*stored.Target, now time.Time) (burst bool) {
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
