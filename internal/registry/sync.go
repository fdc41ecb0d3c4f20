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
	// maxStaleness is how far behind the cache may be after SyncIfStale.
	maxStaleness = 500 * time.Millisecond
	// syncTimeout limits one sync with the broker, and firstSyncTimeout its first request.
	syncTimeout, firstSyncTimeout = 10 * time.Second, time.Second
)

// A syncGroup lets concurrent callers of Sync share one request to the broker.
type syncGroup struct {
	lock chan struct{}
	last atomic.Pointer[syncResult]
}

// A syncResult is a completed sync. If err is nil, the cache includes everything written before the sync began.
type syncResult struct {
	began time.Time
	err   error
}

// Sync waits until the cache includes every change that any replica acknowledged before the call. It waits out a
// short outage of the broker.
func (r *Registry) Sync(ctx context.Context) error { return r.syncSince(ctx, time.Now()) }

// SyncIfStale is like Sync, but allows the cache to be up to half a second behind, so it rarely waits.
func (r *Registry) SyncIfStale(ctx context.Context) error {
	return r.syncSince(ctx, time.Now().Add(-maxStaleness))
}

func (r *Registry) syncSince(ctx context.Context, since time.Time) error {
	if r.config.Broker.InProcessOnly() && r.verified() {
		return nil // This is the only process, and every write waits for this cache.
	}
	if last := r.syncGroup.last.Load(); last != nil && last.err == nil && !last.began.Before(since) {
		return nil
	}
	return r.table.Retry(ctx, func() error { return r.syncOnce(ctx, since) })
}

// syncOnce syncs with the broker, or shares the result of another caller's sync.
func (r *Registry) syncOnce(ctx context.Context, since time.Time) error {
	asked := time.Now()
	select {
	case r.syncGroup.lock <- struct{}{}:
		defer func() { <-r.syncGroup.lock }()
	case <-ctx.Done():
		return ctx.Err()
	}
	// Another caller may have synced while this one waited for the lock.
	last := r.syncGroup.last.Load()
	if last != nil && (!last.began.Before(asked) || last.err == nil && !last.began.Before(since)) {
		return last.err
	}
	// Other callers share the result, so this caller's cancellation must not affect it.
	own := &syncResult{began: time.Now()}
	own.err = r.catchUp(context.WithoutCancel(ctx))
	r.syncGroup.last.Store(own)
	return own.err
}

// catchUp waits until the cache belongs to the table's current incarnation and includes its latest revision.
func (r *Registry) catchUp(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, syncTimeout)
	defer cancel()
	if r.isCurrent(ctx) {
		return nil
	}
	interruptions := r.table.Interruptions()
	state, err := r.verifyTable(ctx)
	if err == nil && r.verifiedAt.Load() != interruptions {
		err = r.checkLastRow(ctx)
	}
	if err == nil {
		err = r.awaitRevision(ctx, state.LastSeq)
	}
	if errors.Is(err, context.DeadlineExceeded) {
		return apierr.Unavailable("this replica's copy of the registry is behind: try again shortly")
	}
	if err == nil {
		r.verifiedAt.Store(interruptions)
	}
	return err
}

// isCurrent is a cheap check for the usual case, in which the cache already has the table's latest revision. If it
// returns false, for whatever reason, the caller makes the full check.
func (r *Registry) isCurrent(ctx context.Context) bool {
	if !r.verified() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, firstSyncTimeout)
	defer cancel()
	revision, err := r.table.LastRevision(ctx)
	return err == nil && revision == r.Revision() && r.includes(revision) && r.verified()
}

// verifyTable verifies the table, and asks again with a longer timeout if there is no response. JetStream drops a
// request that arrives while the leader changes, and every publish waits for this one.
func (r *Registry) verifyTable(ctx context.Context) (broker.StreamState, error) {
	for timeout := firstSyncTimeout; ; timeout *= 2 {
		attempt, cancel := context.WithTimeout(ctx, timeout)
		state, err := r.table.Verify(attempt)
		timedOut := attempt.Err() != nil
		cancel()
		if err == nil || !timedOut || ctx.Err() != nil {
			return state, err
		}
	}
}

// checkLastRow has the cache reloaded if the table no longer holds the last row that was applied. Verify misses a
// restore that has undone only the last moments' changes.
func (r *Registry) checkLastRow(ctx context.Context) error {
	r.mu.RLock()
	revision, written := r.lastRowRevision, r.lastRowTime
	r.mu.RUnlock()
	held, err := r.table.Holds(ctx, revision, written)
	if err == nil && !held {
		// If the cache has been reloaded meanwhile, this causes a needless reload, which is harmless.
		r.reloading.Store(true)
	}
	return err
}

// verified reports whether nothing has happened since the last sync that could have replaced the table.
func (r *Registry) verified() bool { return r.verifiedAt.Load() == r.table.Interruptions() }

// WaitForRevision waits until the cache has reached the given revision. Revisions of different incarnations cannot be
// compared, so if the table may have been replaced, it syncs first.
func (r *Registry) WaitForRevision(ctx context.Context, revision uint64) error {
	for !r.verified() && r.Sync(ctx) != nil {
		if !broker.Sleep(ctx, 100*time.Millisecond) {
			return ctx.Err()
		}
	}
	return r.awaitRevision(ctx, revision)
}

func (r *Registry) awaitRevision(ctx context.Context, revision uint64) error {
	for !r.includes(revision) {
		changed := r.Changed()
		if r.includes(revision) {
			break
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(rowTimeout):
			skipped := r.skipRemoved(ctx)
			if skipped {
				return nil
			}
		}
	}
	return nil
}

// includes reports whether the cache has reached a revision, and is not about to be replaced.
func (r *Registry) includes(revision uint64) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.incarnation.Err() == nil && !r.reloading.Load() && r.Revision() >= revision
}

// skipRemoved advances the cache to the latest revision if no row remains to be applied, and reports whether it did.
// This is needed because revisions that have expired or been erased are never delivered.
func (r *Registry) skipRemoved(ctx context.Context) bool {
	state, err := r.table.Verify(ctx)
	if err != nil {
		return false
	}
	from := r.Revision()
	if _, err := r.table.Next(ctx, ">", from); !errors.Is(err, broker.ErrNotFound) {
		return false
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.incarnation != state.Incarnation || r.reloading.Load() || r.Revision() < from {
		return false
	}
	r.advance(state.LastSeq)
	return true
}
