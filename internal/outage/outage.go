// Package outage lets calls wait out a short outage of a dependency, such as a leader election or a restart, and makes
// them fail at once during a long one. Package broker uses it for NATS, and package api for gRPC connections.
package outage

import (
	"context"
	"sync"
	"time"
)

const (
	firstPause   = 20 * time.Millisecond
	longestPause = 250 * time.Millisecond
)

// A Tracker records for how long one dependency has been failing. It is safe for concurrent use.
type Tracker struct {
	// Limit is how long after the start of an outage calls are still retried.
	Limit time.Duration

	mu sync.Mutex
	// The times of the first and the latest failure of the current outage. They are zero if there is none.
	first, latest time.Time
}

// Retry calls try until it reports that the dependency was available, ctx ends, or the outage has lasted for Limit. It
// always calls try at least once.
func (t *Tracker) Retry(ctx context.Context, try func() (available bool)) {
	began := time.Now()
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		available := try()
		if ctx.Err() != nil {
			return // The result says nothing about the dependency.
		}
		now := time.Now()
		lasted := t.record(available, now)
		// The second limit applies when this call keeps failing while others succeed.
		if available || lasted >= t.Limit || now.Sub(began) >= t.Limit {
			return
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return
		}
	}
}

// record takes note of the result of a try, and returns how long the outage has lasted.
func (t *Tracker) record(available bool, now time.Time) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	if available {
		t.first, t.latest = time.Time{}, time.Time{}
		return 0
	}
	// After a long time without calls, the earlier outage has probably ended unnoticed.
	if now.Sub(t.latest) > 2*t.Limit {
		t.first = now
	}
	t.latest = now
	return now.Sub(t.first)
}
