package ingest

import (
	"sync"

	"github.com/ringback-dev/ringback/internal/id"
)

// pollCounter counts each tenant's PollDeliveries calls, so that one tenant cannot take all the calls that a connection
// from the gateway allows.
type pollCounter struct {
	mu     sync.Mutex
	counts map[id.UID]int
}

// enter counts a call, unless the tenant is at its limit. leave must be called when the call ends.
func (c *pollCounter) enter(tenant id.UID) (leave func(), admitted bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.counts[tenant] >= maxPollsPerTenant {
		return nil, false
	}
	if c.counts == nil {
		c.counts = map[id.UID]int{}
	}
	c.counts[tenant]++
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.counts[tenant]--
		if c.counts[tenant] == 0 {
			delete(c.counts, tenant)
		}
	}, true
}
