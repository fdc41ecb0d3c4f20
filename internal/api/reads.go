package api

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/ringback-dev/ringback/internal/id"
)

const (
	// requestWindow is how much of a request a client can send before the server has begun to read it.
	requestWindow = 64 << 10
	// maxReads is how many publishes of one tenant's keys are read at once. A batch counts as batchReads.
	maxReads   = 32
	batchReads = 8
)

// reads makes publishes take turns at being read. gRPC would receive them all side by side, each into memory of its
// own, before anything could tell that there are too many bytes. A slow sender holds up only its own tenant.
type reads struct {
	turns sync.Map // By id.UID, of *semaphore.Weighted.
}

func (r *reads) inTurn(ctx context.Context, tenant id.UID, weight int64, read func() error) error {
	found, ok := r.turns.Load(tenant)
	if !ok {
		found, _ = r.turns.LoadOrStore(tenant, semaphore.NewWeighted(maxReads))
	}
	turns := found.(*semaphore.Weighted)
	if err := turns.Acquire(ctx, weight); err != nil {
		return err
	}
	defer turns.Release(weight)
	return read()
}
