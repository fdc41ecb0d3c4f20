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
	// garbage is what the heap may grow by between collections, within the bounds in percent below.
	garbage                   = 80 << 20
	leastGarbage, mostGarbage = 30, 100
)

// tuneRuntime fits Go's runtime to an embedded broker, wherever the operator has not set it.
func (p *process) tuneRuntime() {
	// The broker spends much of its time in fsync, and Go is slow to give a blocked thread's turn to another.
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + syncThreads)
	}
	if os.Getenv("GOGC") == "" {
		p.run(paceCollector)
	}
}

// paceCollector keeps the broker's cache from counting twice. That holds the last ten seconds' messages, in blocks
// without pointers, so collecting more often costs little.
func paceCollector(ctx context.Context) error {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	for current := mostGarbage; broker.Sleep(ctx, 500*time.Millisecond); {
		metrics.Read(live)
		if percent := int(min(max(100*garbage/(live[0].Value.Uint64()+1), leastGarbage), mostGarbage)); percent != current {
			current = percent
			debug.SetGCPercent(percent)
		}
	}
	return nil
}
