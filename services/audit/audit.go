// Package audit implements the audit service, which is the only writer of the history. It reads the EVENTS and ATTEMPTS
// streams and applies their messages to the history in batches. It also removes data that is past the retention period
// or belongs to deleted tenants. Package app runs it.
//
// The history stores its own stream position, so the service needs neither acknowledgements nor leader election. Every
// replica reads from that position. The first to write wins, and the others stand by until it stops writing.
package audit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/packed"
	"github.com/ringback-dev/ringback/internal/registry"
)

// checkInterval is how often the service checks whether something else has changed the store or the streams.
const checkInterval = time.Second

// errReplaced means that the streams are not the ones from which the history was built.
var errReplaced = errors.New("the streams have been replaced or restored")

// Config holds the dependencies of an Audit.
type Config struct {
	History  *history.History
	Log      *eventlog.Log
	Registry *registry.Registry // Used only for tenants, so it need not load endpoints.
	Logger   *slog.Logger
	Metrics  prometheus.Registerer
}

// Audit is one replica of the audit service.
type Audit struct {
	Config
	lag       prometheus.Gauge
	rebuilds  prometheus.Counter
	position  history.Position // The last position seen.
	lastError string           // The last error logged. It is cleared after a recovery.
}

// New returns an Audit. Call Run to start it.
func New(config Config) *Audit {
	metrics := promauto.With(config.Metrics)
	return &Audit{
		Config: config,
		lag: metrics.NewGauge(prometheus.GaugeOpts{
			Name: "ringback_audit_lag_messages", Help: "Stored messages that the history has not applied yet.",
		}),
		rebuilds: metrics.NewCounter(prometheus.CounterOpts{
			Name: "ringback_audit_rebuilds_total",
			Help: "Times that the history was rebuilt from the start of streams that were not empty.",
		}),
	}
}

// Run keeps the history up to date until ctx is cancelled. It retries after any error from the broker or the store.
func (a *Audit) Run(ctx context.Context) error {
	for rebuild := false; ; {
		f, err := a.begin(ctx, rebuild)
		if err == nil {
			rebuild, err = false, f.run(ctx)
		}
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, packed.ErrConflict):
			rebuild = false
			a.standBy(ctx)
			continue
		case errors.Is(err, packed.ErrDamaged), errors.Is(err, errReplaced), errors.Is(err, broker.ErrReplaced):
			rebuild = true
		}
		if err.Error() != a.lastError {
			a.lastError = err.Error()
			a.Logger.Warn("the history is not being written", "error", err)
		}
		if info, err := a.Log.Info(ctx); err == nil {
			a.updateLag(a.position, info)
		}
		broker.Sleep(ctx, checkInterval/2)
	}
}

// begin returns a follower that continues from the history's position. It first empties the shards that were built from
// other streams, or all shards if rebuild is set.
func (a *Audit) begin(ctx context.Context, rebuild bool) (*follower, error) {
	writer, err := a.History.Writer(ctx)
	if err != nil {
		return nil, fmt.Errorf("read history position: %w", err)
	}
	info, err := a.Log.Info(ctx) // Read this after the history's position, so that it cannot be behind it.
	if err != nil {
		return nil, fmt.Errorf("read stream positions: %w", err)
	}
	if last, ok := writer.Furthest(); ok {
		intact, err := a.Log.CheckContinuity(ctx, last.Epoch,
			eventlog.Checkpoint(last.Events), eventlog.Checkpoint(last.Attempts))
		if err != nil {
			return nil, fmt.Errorf("compare the history with the streams: %w", err)
		}
		rebuild = rebuild || !intact
	}
	end := history.Position{
		Epoch:  info.Epoch,
		Events: history.Checkpoint{Seq: info.Last.Events}, Attempts: history.Checkpoint{Seq: info.Last.Attempts},
	}
	emptied, err := writer.Reset(ctx, end, func(p history.Position) bool { return rebuild || !within(p, info) })
	if err != nil {
		return nil, fmt.Errorf("reset history: %w", err)
	}
	if emptied && info.Last != (eventlog.Position{}) {
		a.rebuilds.Inc()
		a.Logger.Info("rebuilding the history", "events", info.Last.Events, "attempts", info.Last.Attempts)
	}
	return &follower{Audit: a, writer: writer, epoch: info.Epoch}, nil
}

// standBy waits until no other replica has written for checkInterval.
func (a *Audit) standBy(ctx context.Context) {
	for {
		writer, err := a.History.Writer(ctx)
		if err != nil {
			return
		}
		if info, err := a.Log.Info(ctx); err == nil {
			a.updateLag(writer.Position(info.Epoch), info)
		}
		if !broker.Sleep(ctx, checkInterval) || !errors.Is(writer.Check(ctx), packed.ErrConflict) {
			return
		}
	}
}

// within reports whether p is a valid position in the current streams.
func within(p history.Position, info eventlog.Info) bool {
	return p.Epoch == info.Epoch && p.Events.Seq <= info.Last.Events && p.Attempts.Seq <= info.Last.Attempts
}

func (a *Audit) updateLag(p history.Position, info eventlog.Info) {
	a.position = p
	a.lag.Set(float64(p.Behind(info.Last.Events, info.Last.Attempts)))
}
