// Package dispatcher delivers. Any number of dispatchers share the work.
//
// Every delivery, on every attempt and wherever it waited, takes the one path in deliver.go: take, admit, send, judge,
// record, acknowledge.
package dispatcher

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"

	"github.com/ringback-dev/ringback/internal/api/apierr"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/services/dispatcher/limiter"
)

// grace is how long a dispatcher that is told to stop may take: the longest request, and time to store its outcome.
const grace = delivery.MaxTimeout + 15*time.Second

// Config is what a Dispatcher needs.
type Config struct {
	Broker    *broker.Broker
	Log       *eventlog.Log
	Queues    *queue.Queues
	State     *kv.State
	Registry  *registry.Registry
	Publisher *publish.Publisher
	Client    *egress.Client
	Gate      *limiter.Gate

	HostCap   int
	PublicURL string
	// After FailingAfter of nothing but failure the operator is told of an endpoint. After DisableAfter, unless that
	// is 0, it is disabled.
	FailingAfter, DisableAfter time.Duration

	Tracer  trace.Tracer
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// A Dispatcher takes deliveries from the broker, and sends them.
type Dispatcher struct {
	Config
	desk    *queue.InFlightTracker
	lanes   lanes
	targets *lru.Cache[version, *egress.Target]
	judging sync.Map // The turns of health that are being written.
	metrics metrics

	// taking ends when no more work is to be taken, and working when even what was taken must be given up.
	taking, working context.Context
	tasks           sync.WaitGroup
}

// New is a dispatcher that has yet to be run.
func New(config Config) *Dispatcher {
	targets, _ := lru.New[version, *egress.Target](20_000) // It fails only for a size below one.
	return &Dispatcher{
		Config: config, desk: queue.NewInFlightTracker(config.Queues), lanes: lanes{open: map[queue.Lane]*lane{}},
		targets: targets, metrics: newMetrics(config.Metrics),
	}
}

// Run delivers until ctx ends, and then finishes what is in flight.
func (d *Dispatcher) Run(ctx context.Context) error {
	working, giveUp := context.WithCancel(context.WithoutCancel(ctx))
	defer giveUp()
	d.taking, d.working = ctx, working

	for _, source := range queue.SharedQueues() {
		d.tasks.Go(func() { d.follow(source) })
	}
	d.tasks.Go(d.findLanes)
	d.tasks.Go(func() { d.Queues.RunSequencer(ctx, d.fill) })
	d.tasks.Go(d.measure)

	<-ctx.Done()
	d.lanes.close()
	defer time.AfterFunc(grace, giveUp).Stop()
	d.tasks.Wait()
	if err := d.desk.Flush(working); err != nil {
		d.Logger.Warn("the last acknowledgements may not have arrived", "error", err)
	}
	return nil
}

// insist repeats a call to the broker for as long as that is away or full. Work that has been taken is never given
// up for that: a request that went out would otherwise be missing from the history.
func (d *Dispatcher) insist(call func(context.Context) error) error {
	for wait := 10 * time.Millisecond; ; wait = min(2*wait, time.Second) {
		err := call(d.working)
		if !apierr.Is(err, apierr.KindUnavailable) && !apierr.Is(err, apierr.KindExhausted) && !errors.Is(err, broker.ErrConflict) {
			return err
		}
		if !broker.Sleep(d.working, wait) {
			return d.working.Err()
		}
	}
}
