package usage

import (
	"slices"
	"time"

	"github.com/ringback-dev/ringback/internal/id"
)

// runsPerRetention is into how many runs a tenant's messages are divided at most.
const runsPerRetention = 16

// counts holds the bytes that each tenant has in one stream. Its fields are exported for the snapshot.
type counts struct {
	// Created identifies the incarnation of the stream, in Unix nanoseconds.
	Created int64
	// Seq is the last sequence that has been counted.
	Seq  uint64
	Runs map[id.UID][]run
}

// run is the total size of one tenant's messages in a range of sequences.
type run struct {
	First, Last uint64
	Started     int64 // When the first message was stored, in Unix seconds.
	Bytes       int64
}

// add counts a message. Messages must be added in the order of their sequences.
func (c *counts) add(tenant id.UID, seq uint64, stored time.Time, size int64, retention time.Duration) {
	runs := c.Runs[tenant]
	if len(runs) == 0 || stored.Sub(time.Unix(runs[len(runs)-1].Started, 0)) > retention/runsPerRetention {
		runs = append(runs, run{First: seq, Started: stored.Unix()})
		c.Runs[tenant] = runs
	}
	last := &runs[len(runs)-1]
	last.Last, last.Bytes = seq, last.Bytes+size
}

// remove subtracts the size of a message that was erased.
func (c *counts) remove(tenant id.UID, seq uint64, size int64) {
	for i, r := range c.Runs[tenant] {
		if r.First <= seq && seq <= r.Last {
			c.Runs[tenant][i].Bytes = max(r.Bytes-size, 0)
		}
	}
}

// sum drops the runs that end before the stream's first sequence, and adds the rest to totals. A run that has partly
// expired counts in proportion to the sequences that are left.
func (c *counts) sum(first uint64, totals map[id.UID]int64) {
	for tenant, runs := range c.Runs {
		if runs[0].Last < first {
			runs = slices.DeleteFunc(runs, func(r run) bool { return r.Last < first })
			c.Runs[tenant] = runs
		}
		if len(runs) == 0 {
			delete(c.Runs, tenant)
			continue
		}
		var total float64
		for _, r := range runs {
			total += float64(r.Bytes) * float64(r.Last-max(r.First, first)+1) / float64(r.Last-r.First+1)
		}
		totals[tenant] += int64(total)
	}
}
