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
	// maxReads is how many publish requests of one tenant are read concurrently. A batch counts as batchReads.
	maxReads   = 32
	batchReads = 8
)

// A readLimiter limits how many publish requests are read from the network at once. Without it, gRPC would buffer all
// of them in memory before their total size could be checked. The limit is per tenant, so a slow sender delays only its
// own tenant.
type readLimiter struct {
	semaphores sync.Map // Maps id.UID to *semaphore.Weighted.
}

// do waits until the tenant has capacity for a request of the given weight, and then calls read.
func (r *readLimiter) do(ctx context.Context, tenant id.UID, weight int64, read func() error) error {
	found, ok := r.semaphores.Load(tenant)
	if !ok {
		found, _ = r.semaphores.LoadOrStore(tenant, semaphore.NewWeighted(maxReads))
	}
	sem := found.(*semaphore.Weighted)
	if err := sem.Acquire(ctx, weight); err != nil {
		return err
	}
	defer sem.Release(weight)
	return read()
}
