package registry

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
)

const (
	// freshFor is how old a copy may be when a key is checked against it.
	freshFor = 500 * time.Millisecond
	// syncLimit bounds one check for news.
	syncLimit = 10 * time.Second
)

// A barrier lets all who wait for news share one question to the broker.
type barrier struct {
	turn chan struct{}
	last atomic.Pointer[check]
}

// A check is a finished question: the copy has all that was written before it began, unless it failed.
type check struct {
	began time.Time
	err   error
}

// Sync returns once the copy has every change that was answered, by any replica, before the call.
func (r *Registry) Sync(ctx context.Context) error { return r.syncSince(ctx, time.Now()) }

// SyncIfStale is Sync for callers who can bear to be half a second behind. It seldom waits.
func (r *Registry) SyncIfStale(ctx context.Context) error {
	return r.syncSince(ctx, time.Now().Add(-freshFor))
}

func (r *Registry) syncSince(ctx context.Context, since time.Time) error {
	if r.config.Broker.InProcessOnly() {
		return nil // Every writer waits for this very copy.
	}
	if last := r.barrier.last.Load(); last != nil && last.err == nil && !last.began.Before(since) {
		return nil
	}
	asked := time.Now()
	select {
	case r.barrier.turn <- struct{}{}:
		defer func() { <-r.barrier.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if last := r.barrier.last.Load(); last != nil && (!last.began.Before(asked) || last.err == nil && !last.began.Before(since)) {
		return last.err
	}
	// Others share the answer, so it must not depend on this caller's patience.
	own := &check{began: time.Now()}
	own.err = r.catchUp(context.WithoutCancel(ctx), syncLimit)
	r.barrier.last.Store(own)
	return own.err
}

func (r *Registry) catchUp(ctx context.Context, limit time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	latest, err := r.table.Revision(ctx)
	if err == nil {
		err = r.WaitForRevision(ctx, latest)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return apierr.Unavailable("this replica's copy of the registry is behind")
	}
	return err
}

// WaitForRevision returns once the copy has come as far as a revision.
func (r *Registry) WaitForRevision(ctx context.Context, revision uint64) error {
	for r.Revision() < revision {
		changed := r.Changed()
		if r.Revision() >= revision {
			break
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(100 * time.Millisecond):
			if r.skipRemoved(ctx) {
				return nil
			}
		}
	}
	return nil
}

// skipRemoved reports whether the copy lacks nothing. The latest revisions never come if they have expired or been
// erased.
func (r *Registry) skipRemoved(ctx context.Context) bool {
	latest, err := r.table.Revision(ctx)
	if err != nil {
		return false
	}
	if _, err := r.table.Next(ctx, ">", r.Revision()); !errors.Is(err, broker.ErrNotFound) {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.advance(latest)
	return true
}
