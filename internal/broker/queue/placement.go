package queue

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/ringback-dev/ringback/internal/id"
)

const (
	// maxSinglesPerTenant is how many of a tenant's retries may fall due within two seconds before further ones go to
	// the tenant's own retry queue.
	maxSinglesPerTenant = 32
	// maxSingles is how many retries of all tenants together may fall due within two seconds before further ones are
	// stored in batches.
	maxSingles = 128

	maxDueCounts = 10_000
)

// dueCounter counts the retries that this process has scheduled, by tenant and due second. It keeps only the counts
// that were used most recently. A forgotten count merely lets a few more retries be stored singly.
type dueCounter struct {
	mu     sync.Mutex
	counts *simplelru.LRU[dueSecond, int]
}

type dueSecond struct {
	tenant id.UID
	second int64
}

func newDueCounter() *dueCounter {
	counts, _ := simplelru.NewLRU[dueSecond, int](maxDueCounts, nil) // This fails only for a size below one.
	return &dueCounter{counts: counts}
}

// placement says how a scheduled retry is stored, and in which queue it appears when it is due.
type placement int

const (
	// single is a message of its own, which goes to the shared retry queue.
	single placement = iota
	// sharedBatch is a batch with the retries of other tenants that have few, which goes to a shared queue.
	sharedBatch
	// tenantBatch is a batch that goes to the tenant's own retry queue, where it delays no other tenant.
	tenantBatch
)

// place counts one retry, and returns where it belongs.
func (c *dueCounter) place(tenant id.UID, due time.Time) placement {
	c.mu.Lock()
	defer c.mu.Unlock()
	ofTenant := c.add(tenant, due.Unix())
	if ofTenant > maxSinglesPerTenant {
		return tenantBatch
	}
	ofAll := c.add(allTenants, due.Unix())
	if ofAll > maxSingles {
		return sharedBatch
	}
	return single
}

// add increments the count of one second, and returns it together with the count of the second before.
func (c *dueCounter) add(tenant id.UID, second int64) int {
	count, _ := c.counts.Get(dueSecond{tenant, second})
	c.counts.Add(dueSecond{tenant, second}, count+1)
	previous, _ := c.counts.Peek(dueSecond{tenant, second - 1})
	return count + 1 + previous
}
