package ingest

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
)

const (
	leaseRenewInterval = 3 * time.Second
	// leaseTimeout is how long a lease must have gone without a renewal before another replica takes it.
	leaseTimeout = 12 * time.Second
)

// runLeaderTasks runs the reconciler and the recoveries whenever this replica holds the lease, until ctx ends. Both
// replace queue entries, so two replicas that ran them at once could each queue the same delivery.
func (s *Service) runLeaderTasks(ctx context.Context) {
	leader := &lease{state: s.State, task: "leader", holder: uint64(id.NewUID())}
	run := func(ctx context.Context) {
		var tasks sync.WaitGroup
		tasks.Go(func() { s.reconciler.run(ctx) })
		tasks.Go(func() { s.runRecoveries(ctx) })
		tasks.Wait()
	}
	for ctx.Err() == nil {
		switch {
		case !s.Broker.Upgraded(): // Dispatchers of an older release would ignore the generations.
		case s.Broker.InProcessOnly():
			run(ctx)
		default:
			if err := leader.whileHeld(ctx, run); err != nil {
				s.Logger.Debug("cannot acquire the lease for the reconciler and the recoveries", "error", err)
			}
		}
		broker.Sleep(ctx, maintenanceInterval)
	}
}

// lease elects the one replica that runs a task. It compares no clocks: a replica takes the lease once it has itself
// watched the stored value stay the same for leaseTimeout.
type lease struct {
	state  *kv.State
	task   string
	holder uint64

	mu        sync.Mutex
	seen      uint64 // The revision that was last read.
	seenSince time.Time
}

// acquire takes or renews the lease, and reports whether this replica now holds it.
func (l *lease) acquire(ctx context.Context) (bool, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	stored, err := l.state.Lease(ctx, l.task)
	if err != nil {
		return false, fmt.Errorf("read lease: %w", err)
	}
	if stored.Revision() != l.seen {
		l.seen, l.seenSince = stored.Revision(), time.Now()
	}
	if stored.Present && stored.Value.GetHolder() != l.holder && time.Since(l.seenSince) < leaseTimeout {
		return false, nil
	}
	stored.Value.Holder = l.holder
	stored.Value.Renewals++
	err = stored.Save(ctx)
	if errors.Is(err, broker.ErrConflict) {
		return false, nil
	}
	return err == nil, err
}

// whileHeld runs work if this replica holds the lease, and keeps renewing the lease meanwhile. It cancels work's
// context if a renewal fails.
func (l *lease) whileHeld(ctx context.Context, work func(context.Context)) error {
	held, err := l.acquire(ctx)
	if !held {
		return err
	}
	var renewing sync.WaitGroup
	defer renewing.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	renewing.Go(func() {
		defer cancel()
		for held && broker.Sleep(ctx, leaseRenewInterval) {
			held, _ = l.acquire(ctx)
		}
	})
	work(ctx)
	return nil
}
