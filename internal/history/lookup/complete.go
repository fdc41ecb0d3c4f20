package lookup

import (
	"context"
	"errors"
	"time"

	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/id"
)

const (
	// maxListLag is how far the history may lag before lists and totals wait for it.
	maxListLag = 30 * time.Second
	// maxListTries is how often a read is tried if the history is lost meanwhile.
	maxListTries = 3
)

// readComplete calls read, which returns a list or a total from the tenant's part of the history. Such a result does
// not show that something is missing from it. So readComplete first waits for a history that is being rebuilt or has
// stalled, and discards the result if the history was lost during the call. It returns ErrBehind if waiting does not
// help, as when Redis keeps evicting the history.
func readComplete[T any](ctx context.Context, r *Reader, tenant id.UID, read func() (T, error)) (T, error) {
	var none T
	for range maxListTries {
		before, err := r.awaitCoverage(ctx, tenant)
		if err != nil {
			return none, err
		}
		result, readErr := read()
		if readErr != nil && !errors.Is(readErr, packed.ErrDamaged) {
			return none, storeError(ctx, readErr)
		}
		after, err := r.history.Coverage(ctx, tenant)
		if err != nil {
			return none, storeError(ctx, err)
		}
		if before.Rebuilt && after.Build == before.Build {
			return result, storeError(ctx, readErr)
		}
	}
	return none, ErrBehind
}

// awaitCoverage returns the history's coverage, after waiting for it to catch up if it is incomplete or not recent.
func (r *Reader) awaitCoverage(ctx context.Context, tenant id.UID) (history.Coverage, error) {
	coverage, err := r.history.Coverage(ctx, tenant)
	if err != nil || coverage.Rebuilt && r.log.Now().Sub(coverage.Until) < maxListLag {
		return coverage, storeError(ctx, err)
	}
	info, err := r.log.Info(ctx)
	switch {
	case err != nil && coverage.Rebuilt:
		return coverage, nil // Nothing new can be stored while the broker is unavailable.
	case err != nil:
		return coverage, err
	case info.Last == eventlog.Position{}:
		coverage.Rebuilt = true // There is nothing to index, so it does not matter whether audit has begun.
		return coverage, nil
	}
	lag := func() (uint64, error) {
		position, err := r.history.TenantPosition(ctx, tenant, info.Epoch)
		return position.Behind(info.Last.Events, info.Last.Attempts), storeError(ctx, err)
	}
	if err := awaitNoLag(ctx, lag); err != nil {
		return coverage, err
	}
	coverage, err = r.history.Coverage(ctx, tenant)
	return coverage, storeError(ctx, err)
}
