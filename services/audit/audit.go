// Package audit folds EVENTS and ATTEMPTS into the history, and removes from it what has grown old or lost its tenant.
//
// The history holds its own position, so nothing is acknowledged and nobody is elected. Every replica reads on from
// that position; the first to write wins, and the others stand by until it stops writing.
package audit

import (
	"context"
	"errors"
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

// tick is how often an audit looks whether the store or the streams have changed behind its back.
const tick = time.Second

// errReplaced says that the streams are not those that the history was folded from.
var errReplaced = errors.New("the streams have been replaced or restored")

// Config holds what an Audit needs.
type Config struct {
	History  *history.History
	Log      *eventlog.Log
	Registry *registry.Registry // It needs no endpoints.
	Logger   *slog.Logger
	Metrics  prometheus.Registerer
}

// An Audit is the only writer of the history.
type Audit struct {
	Config
	lag      prometheus.Gauge
	rebuilds prometheus.Counter
	position history.Position // As it was last seen.
	trouble  string           // The error that was last logged, until a write succeeds.
}

// New makes an Audit.
func New(config Config) *Audit {
	metrics := promauto.With(config.Metrics)
	return &Audit{
		Config: config,
		lag: metrics.NewGauge(prometheus.GaugeOpts{
			Name: "ringback_audit_lag_messages", Help: "Stored messages that the history has yet to take in.",
		}),
		rebuilds: metrics.NewCounter(prometheus.CounterOpts{
			Name: "ringback_audit_rebuilds_total", Help: "Times that the history was folded from the start of streams that were not empty.",
		}),
	}
}

// Run folds until ctx ends. It outlasts any trouble of the broker's or the store's.
func (a *Audit) Run(ctx context.Context) error {
	for spoiled := false; ; {
		f, err := a.begin(ctx, spoiled)
		if err == nil {
			spoiled, err = false, f.run(ctx)
		}
		switch {
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, packed.ErrConflict):
			spoiled = false
			a.standBy(ctx)
			continue
		case errors.Is(err, packed.ErrDamaged), errors.Is(err, errReplaced):
			spoiled = true
		}
		if err.Error() != a.trouble {
			a.trouble = err.Error()
			a.Logger.Warn("the history is not being written", "error", err)
		}
		if extent, err := a.Log.Info(ctx); err == nil {
			a.measure(a.position, extent)
		}
		broker.Sleep(ctx, tick/2)
	}
}

// begin empties what the store holds of other streams, or all of it if it is spoiled, and reads on from its position.
func (a *Audit) begin(ctx context.Context, spoiled bool) (*follower, error) {
	writer, err := a.History.Writer(ctx)
	if err != nil {
		return nil, err
	}
	extent, err := a.Log.Info(ctx) // After the position, which it can then only be ahead of.
	if err != nil {
		return nil, err
	}
	emptied, err := writer.Reset(ctx, extent.Epoch, func(p history.Position) bool { return spoiled || !within(p, extent) })
	if err != nil {
		return nil, err
	}
	if emptied && extent.Last != (eventlog.Position{}) {
		a.rebuilds.Inc()
		a.Logger.Info("rebuilding the history", "events", extent.Last.Events, "attempts", extent.Last.Attempts)
	}
	return &follower{Audit: a, writer: writer, epoch: extent.Epoch}, nil
}

// standBy returns once nobody has written for a tick.
func (a *Audit) standBy(ctx context.Context) {
	for {
		writer, err := a.History.Writer(ctx)
		if err != nil {
			return
		}
		if extent, err := a.Log.Info(ctx); err == nil {
			a.measure(writer.Position(extent.Epoch), extent)
		}
		if !broker.Sleep(ctx, tick) || !errors.Is(writer.Check(ctx), packed.ErrConflict) {
			return
		}
	}
}

func within(p history.Position, extent eventlog.Info) bool {
	return p.Epoch == extent.Epoch && p.Events.Seq <= extent.Last.Events && p.Attempts.Seq <= extent.Last.Attempts
}

func (a *Audit) measure(p history.Position, extent eventlog.Info) {
	a.position = p
	a.lag.Set(float64(p.Behind(extent.Last.Events, extent.Last.Attempts)))
}
