package app

import (
	"context"
	"os"
	"runtime/debug"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

const (
	// memoryLimitPercent is the part of the cgroup's limit that Go may use. The rest is for memory that Go does not
	// count, such as the program's code and SQLite's cache.
	memoryLimitPercent = 80
	// defaultBodyBytes is the dispatcher's limit on the payloads in flight, when memory is plentiful.
	defaultBodyBytes = 64 << 20
)

// applyMemoryLimit tells Go's garbage collector about the memory limit of the process's cgroup, unless the operator has
// set GOMEMLIMIT. Without that, the heap could grow to twice its live size and have the process killed.
func (p *process) applyMemoryLimit(context.Context) error {
	if os.Getenv("GOMEMLIMIT") != "" {
		return nil
	}
	limit, err := memlimit.FromCgroup()
	if err != nil {
		p.logger.Debug("found no memory limit", "reason", err)
		return nil
	}
	debug.SetMemoryLimit(int64(limit / 100 * memoryLimitPercent))
	p.logger.Debug("following the memory limit of the cgroup", "bytes", limit)
	return nil
}

// maxBodyBytes returns the dispatcher's limit on the payloads in flight: at most an eighth of Go's memory limit.
func maxBodyBytes() int64 { return min(defaultBodyBytes, debug.SetMemoryLimit(-1)/8) }
