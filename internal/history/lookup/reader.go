// Package lookup reads what has happened: it finds things in the history, and fetches the rest from the broker.
//
// Its errors are fit for callers. Wherever it takes a tenant, id.System, which is what `-` names, stands for all.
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

// patience is how long a call waits for the history to catch up.
const patience = 10 * time.Second

var (
	// ErrBehind says that the history did not catch up in time.
	ErrBehind = apierr.Unavailable("the history is behind, or being rebuilt: try again shortly")
	// ErrUnavailable says that the history's store does not answer. It comes joined with the cause, which callers are not shown.
	ErrUnavailable = apierr.Unavailable("the history cannot be read just now")
)

// An Reader is safe for concurrent use.
type Reader struct {
	history  *history.History
	log      *eventlog.Log
	registry *registry.Registry
}

// New makes an Reader.
func New(h *history.History, log *eventlog.Log, r *registry.Registry) *Reader {
	return &Reader{h, log, r}
}

// away explains an error of the history's.
func away(ctx context.Context, err error) error {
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

// CatchUp returns once the history has all that the streams held at the call, or ErrBehind after ten seconds.
func (a *Reader) CatchUp(ctx context.Context) error {
	_, err := a.catchUp(ctx)
	return err
}

// catchUp also says how far the history has come.
func (a *Reader) catchUp(ctx context.Context) (eventlog.Position, error) {
	extent, err := a.log.Info(ctx)
	if err != nil {
		return eventlog.Position{}, err
	}
	began := time.Now()
	for {
		lag, err := a.lag(ctx, extent)
		waited := time.Since(began)
		switch {
		case err != nil || lag == 0:
			return extent.Last, err
		case waited > patience:
			return extent.Last, ErrBehind
		case !broker.Sleep(ctx, 5*time.Millisecond+waited/10):
			return extent.Last, ctx.Err()
		}
	}
}

// Lag is how many stored messages the history has yet to take in.
func (a *Reader) Lag(ctx context.Context) (uint64, error) {
	extent, err := a.log.Info(ctx)
	if err != nil {
		return 0, err
	}
	return a.lag(ctx, extent)
}

func (a *Reader) lag(ctx context.Context, extent eventlog.Info) (uint64, error) {
	position, err := a.history.Position(ctx, extent.Epoch)
	return position.Behind(extent.Last.Events, extent.Last.Attempts), away(ctx, err)
}

// insist looks a second time, after catching up, for what is not found at first.
func insist[T any](ctx context.Context, a *Reader, look func() (T, error)) (T, error) {
	found, err := look()
	if !apierr.Is(err, apierr.KindNotFound) {
		return found, err
	}
	if err := a.CatchUp(ctx); err != nil {
		return found, err
	}
	return look()
}

// missing reports whether the broker no longer has a message in a form that can be read.
func missing(err error) bool {
	return errors.Is(err, broker.ErrNotFound) || errors.Is(err, broker.ErrUnreadable) || errors.Is(err, broker.ErrTenantDeleted)
}
