// Package lookup reads deliveries, attempts and events for the query and ingest services. It finds them in the history
// index, fetches the details that the index lacks from the broker's streams, and converts them to API messages.
//
// The history lags slightly behind the streams. A lookup by id that finds nothing therefore waits for the history to
// catch up and tries again, so callers can read what they have just published.
//
// The errors can be returned to API callers. Wherever a tenant is expected, id.System (`-` in the API) means all
// tenants.
package lookup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
)

// catchUpTimeout is how long a call waits for the history to catch up.
const catchUpTimeout = 10 * time.Second

var (
	// ErrBehind is returned when the history does not catch up in time.
	ErrBehind = apierr.Unavailable("the history is behind, or being rebuilt: try again shortly")
	// ErrUnavailable is returned when the history's store cannot be read. It is wrapped together with the cause, which
	// API callers do not see.
	ErrUnavailable = apierr.Unavailable("the history cannot be read just now: try again shortly")
)

// A Reader looks up deliveries, attempts and events. It is safe for concurrent use.
type Reader struct {
	history  *history.History
	log      *eventlog.Log
	registry *registry.Registry
}

// New returns a Reader.
func New(h *history.History, log *eventlog.Log, r *registry.Registry) *Reader {
	return &Reader{h, log, r}
}

// storeError wraps an error from the history in ErrUnavailable. If ctx has ended, it returns ctx's error instead.
func storeError(ctx context.Context, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	}
	return fmt.Errorf("%w: %w", ErrUnavailable, err)
}

func scope(tenant id.UID) id.UID {
	if tenant == id.System {
		return history.AllTenants
	}
	return tenant
}

// CatchUp waits until the history has applied everything that the streams held when it was called. It returns ErrBehind
// after catchUpTimeout.
func (r *Reader) CatchUp(ctx context.Context) error {
	_, err := r.catchUp(ctx)
	return err
}

// catchUp is CatchUp, and also returns the stream position that it waited for.
func (r *Reader) catchUp(ctx context.Context) (eventlog.Position, error) {
	info, err := r.log.Info(ctx)
	if err != nil {
		return eventlog.Position{}, err
	}
	return info.Last, awaitNoLag(ctx, func() (uint64, error) { return r.lag(ctx, info) })
}

// awaitNoLag polls measure until it returns 0 or fails. It returns ErrBehind after catchUpTimeout.
func awaitNoLag(ctx context.Context, measure func() (uint64, error)) error {
	began := time.Now()
	for {
		lag, err := measure()
		waited := time.Since(began)
		switch {
		case err != nil || lag == 0:
			return err
		case waited > catchUpTimeout:
			return ErrBehind
		case !broker.Sleep(ctx, 5*time.Millisecond+waited/10):
			return ctx.Err()
		}
	}
}

// Lag returns the number of stored messages that the history has not applied yet.
func (r *Reader) Lag(ctx context.Context) (uint64, error) {
	info, err := r.log.Info(ctx)
	if err != nil {
		return 0, err
	}
	return r.lag(ctx, info)
}

func (r *Reader) lag(ctx context.Context, info eventlog.Info) (uint64, error) {
	position, err := r.history.Position(ctx, info.Epoch)
	return position.Behind(info.Last.Events, info.Last.Attempts), storeError(ctx, err)
}

// retryAfterCatchUp calls find. If the result is a not-found error, it waits for the history to catch up and calls find
// once more.
func retryAfterCatchUp[T any](ctx context.Context, r *Reader, find func() (T, error)) (T, error) {
	found, err := find()
	if !apierr.Is(err, apierr.KindNotFound) {
		return found, err
	}
	if err := r.CatchUp(ctx); err != nil {
		return found, err
	}
	return find()
}

// missing reports whether err means that a message is no longer in the broker or cannot be decrypted or decoded.
func missing(err error) bool {
	return errors.Is(err, broker.ErrNotFound) || errors.Is(err, broker.ErrUnreadable) ||
		errors.Is(err, broker.ErrTenantDeleted)
}
