package app

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
)

const (
	// syncThreads is how many of the embedded broker's streams are commonly being written at once.
	syncThreads = 3
	// targetHeapGrowth is how many bytes the heap may grow between collections, within the GOGC bounds below.
	targetHeapGrowth           = 48 << 20
	minGCPercent, maxGCPercent = 30, 100
)

// tuneRuntime tunes the Go runtime for an embedded broker, unless the operator has set GOMAXPROCS or GOGC.
func (p *process) tuneRuntime() {
	// The broker spends much of its time in fsync, and the Go scheduler is slow to reassign a blocked thread's
	// processor. Extra processors keep the CPUs busy meanwhile.
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + syncThreads)
	}
	if os.Getenv("GOGC") == "" {
		p.run(paceCollector)
	}
}

// paceCollector lowers GOGC as the live heap grows. The broker caches the last ten seconds of messages, and the default
// GOGC would double that memory. The cache has no pointers, so collecting more often costs little.
func paceCollector(ctx context.Context) error {
	// GOGC applies to the stacks too, which are large when thousands of requests are in flight.
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	for current := maxGCPercent; broker.Sleep(ctx, 500*time.Millisecond); {
		metrics.Read(live)
		size := live[0].Value.Uint64() + live[1].Value.Uint64()
		percent := int(min(max(100*targetHeapGrowth/(size+1), minGCPercent), maxGCPercent))
		if percent != current {
			current = percent
			debug.SetGCPercent(percent)
		}
	}
	return nil
}
