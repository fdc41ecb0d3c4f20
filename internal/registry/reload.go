package registry

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
)

const (
	// truncationCheckInterval is how often follow checks that the table has not been purged. That needs no I/O.
	truncationCheckInterval = time.Second
	// maxLoadRounds lets a load end although the table is being written all the time.
	maxLoadRounds = 20
	// rowTimeout is how long a load waits for the next row before it checks whether any row remains.
	rowTimeout = 100 * time.Millisecond
)

// follow applies the changes that watcher returns until ctx ends. If the table is recreated, restored or purged, it
// loads the cache again.
func (r *Registry) follow(ctx context.Context, watcher *kv.Watcher) {
	for {
		r.applyChanges(ctx, watcher)
		watcher.Close()
		if ctx.Err() != nil {
			return
		}
		r.reloading.Store(true)
		var lastError string
		for watcher = nil; watcher == nil; {
			var err error
			watcher, err = r.load(ctx)
			if err == nil {
				break
			}
			if !broker.Sleep(ctx, 250*time.Millisecond) {
				return
			}
			if err.Error() != lastError {
				lastError = err.Error()
				r.config.Logger.Warn("cannot reload the registry", "error", err)
			}
		}
		r.config.Logger.Info("reloaded the registry")
	}
}

// applyChanges returns when ctx ends, or when the cache may no longer match the table.
func (r *Registry) applyChanges(ctx context.Context, watcher *kv.Watcher) {
	for ctx.Err() == nil && !r.reloading.Load() {
		interval, cancel := context.WithTimeout(ctx, truncationCheckInterval)
		row, err := watcher.Next(interval)
		for ; err == nil; row, err = watcher.Next(interval) {
			r.apply(ctx, row)
		}
		cancel()
		// The system key is among the oldest rows, so a table that starts after it has been purged. A rotation of the
		// master key can look the same, and then causes one needless reload.
		if !errors.Is(err, context.DeadlineExceeded) || r.table.LastState().FirstSeq > r.systemKeyRevision {
			return
		}
	}
}

// load reads the whole table into a new cache, which replaces the current one only when it is complete. It reports the
// changes that the table has lost, and returns a watcher for the rows that follow.
func (r *Registry) load(ctx context.Context) (*kv.Watcher, error) {
	state, err := r.table.Verify(ctx)
	if err != nil {
		return nil, err
	}
	l := &loader{
		current: r, watcher: r.table.Watch(), rewritten: map[string]bool{},
		fresh: &Registry{
			config: r.config, table: r.table, profiles: r.profiles, expressions: r.expressions, cache: newCache(),
		},
	}
	l.fresh.incarnation = state.Incarnation
	if err := l.run(ctx); err != nil {
		l.watcher.Close()
		return nil, err
	}
	l.reportRollbacks()

	r.mu.Lock()
	defer r.mu.Unlock()
	r.cache = l.fresh.cache
	r.revision.Store(l.fresh.Revision())
	r.reloading.Store(false)
	r.advance(0)
	return l.watcher, nil
}

// A loader fills a new cache. It runs in the only goroutine that changes either cache, so it reads them without locks.
type loader struct {
	current, fresh *Registry
	watcher        *kv.Watcher
	// rewritten holds the keys of the rows that were written after the current cache's last row.
	rewritten map[string]bool
}

// run reads the table and checks its data keys. If there is no system key, it stores one.
func (l *loader) run(ctx context.Context) error {
	known := l.current.tenantStates[id.System]
	for {
		if err := l.readAll(ctx); err != nil {
			return err
		}
		for uid, s := range l.fresh.tenantStates {
			// During a rotation, a running process may hold a data key that it can no longer decrypt.
			if old := l.current.tenantStates[uid]; s.undecryptable && old != nil && old.key != nil {
				l.fresh.installDataKey(s, old.key, old.raw)
			}
			if s.undecryptable && (known == nil || uid == id.System) {
				return ErrWrongMasterKey
			}
		}
		if s := l.fresh.tenantStates[id.System]; s != nil && s.key != nil {
			return nil
		}
		raw := seal.Random()
		if known != nil {
			raw = known.raw // Tokens and stored broadcasts then stay valid.
		}
		// If several processes get here together, only one write succeeds, and all of them read its key.
		_, err := l.fresh.writeDataKey(ctx, id.System, "first", raw)
		if err != nil && !errors.Is(err, broker.ErrConflict) {
			return fmt.Errorf("store the system key: %w", err)
		}
	}
}

// readAll applies every row that was written before the call. A row that is overwritten before it has been read moves
// to the end of the table, and the cache would lack it for a moment. So readAll continues until the end stops moving.
func (l *loader) readAll(ctx context.Context) error {
	for range maxLoadRounds {
		state, err := l.fresh.table.Verify(ctx)
		if err != nil {
			return err
		}
		if l.fresh.Revision() >= state.LastSeq {
			break
		}
		if err := l.readThrough(ctx, state.LastSeq); err != nil {
			return err
		}
	}
	if l.fresh.incarnation.Err() != nil {
		return broker.ErrReplaced
	}
	return nil
}

func (l *loader) readThrough(ctx context.Context, revision uint64) error {
	for l.fresh.Revision() < revision {
		rowCtx, cancel := context.WithTimeout(ctx, rowTimeout)
		row, err := l.watcher.Next(rowCtx)
		cancel()
		switch {
		case err == nil:
			l.fresh.apply(ctx, row)
			seen := !row.Time.After(l.current.lastRowTime) && row.Revision <= l.current.Revision()
			if !seen && l.current.Revision() > 0 {
				l.rewritten[row.Key] = true
			}
		case ctx.Err() != nil || !errors.Is(err, context.DeadlineExceeded):
			return err
		default:
			l.fresh.skipRemoved(ctx)
		}
	}
	return nil
}
