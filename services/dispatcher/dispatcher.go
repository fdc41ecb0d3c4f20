// Package dispatcher sends deliveries to their endpoints. Any number of dispatchers can share the work.
//
// Deliveries wait in the queues of package queue: the shared queues, which all endpoints use, and the lanes, each of
// which belongs to one congested, paused or ordered endpoint or to one congested host. A slot is the permission to send
// one request.
//
// Every attempt takes the same path, whether it is a first attempt or a retry and wherever the delivery waited:
//
//  1. fetch.go pulls a message from a shared queue, or lanes.go from a lane, and starts a job for each delivery in it.
//  2. decision.go decides, without any I/O, whether the delivery is sent now, waits, expires or is cancelled.
//     deliver.go carries that decision out.
//  3. To be sent, the delivery needs a slot from package limiter. If none is free, it moves to a lane.
//  4. send.go makes the request. outcome.go stores the attempt's record and, if the attempt failed and the endpoint's
//     policy allows another, handoff.go schedules the retry in JetStream. At its due time it comes back to step 1.
//  5. The message is acknowledged last, so a crash at any point leads to a redelivery and loses nothing.
//
// An endpoint's options add stages to this path. Order by subject puts a queue for each subject before step 2
// (subjects.go). A transform, or a batch (batch.go), changes the request of step 4. For a polling endpoint, offer.go
// replaces steps 3 and 4.
package dispatcher

import (
	"context"
	"log/slog"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"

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

const (
	// shutdownTimeout allows for the longest possible request, and for storing its outcome.
	shutdownTimeout = delivery.MaxTimeout + 15*time.Second
	targetCacheSize = 20_000
)

// Config holds a Dispatcher's dependencies and settings.
type Config struct {
	Broker    *broker.Broker
	Log       *eventlog.Log
	Queues    *queue.Queues
	State     *kv.State
	Registry  *registry.Registry
	Publisher *publish.Publisher // For operational events.
	Client    *egress.Client
	Limiter   *limiter.Limiter

	// HostCap limits one tenant's concurrent requests to one host.
	HostCap int
	// MaxBodyBytes limits the total size of the payloads that are being sent.
	MaxBodyBytes int64
	PublicURL    string
	// FailingAfter is how long all of an endpoint's attempts must fail before the operator is notified.
	FailingAfter time.Duration
	// DisableAfter is how long they must fail before the endpoint is disabled. With 0, it never is.
	DisableAfter time.Duration

	// ReportStalled is called with the error of a call to the broker that keeps failing, and with "" once none does.
	ReportStalled func(description string)

	Tracer  trace.Tracer
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Dispatcher fetches deliveries from the broker and sends them.
type Dispatcher struct {
	Config
	inFlight      *queue.InFlightTracker
	lanes         laneSet
	targets       *lru.Cache[endpointVersion, *egress.Target]
	events        eventReader
	bodies        *bodyPool
	batches       batchSet
	jitter        jitterSource
	stalled       stalledCalls
	healthUpdates sync.Map // The set of healthUpdate values that are being written to the registry.
	metrics       metrics

	// fetchCtx ends when shutdown begins: no more messages are fetched. workCtx ends shutdownTimeout later: the
	// deliveries that are still in progress are abandoned.
	fetchCtx, workCtx context.Context
	tasks             sync.WaitGroup
}

// New returns a dispatcher. It does nothing until Run is called.
func New(config Config) *Dispatcher {
	targets, _ := lru.New[endpointVersion, *egress.Target](targetCacheSize) // This fails only for a size below one.
	return &Dispatcher{
		Config: config, inFlight: queue.NewInFlightTracker(config.Queues), lanes: laneSet{open: map[queue.Lane]*lane{}},
		events: eventReader{log: config.Log, reads: map[uint64]*eventRead{}}, bodies: newBodyPool(config.MaxBodyBytes),
		batches: batchSet{open: map[endpointVersion]*batch{}}, targets: targets, metrics: newMetrics(config.Metrics),
	}
}

// Run delivers until ctx ends, and then finishes the deliveries that are in progress.
func (d *Dispatcher) Run(ctx context.Context) error {
	workCtx, abandon := context.WithCancel(context.WithoutCancel(ctx))
	defer abandon()
	d.fetchCtx, d.workCtx = ctx, workCtx

	for _, name := range queue.SharedQueues() {
		d.tasks.Go(func() { d.consumeShared(name) })
	}
	d.tasks.Go(d.discoverLanes)
	d.tasks.Go(d.discoverBatchLanes)
	d.tasks.Go(func() { d.Queues.RunSequencer(ctx, d.laneFilled) })
	d.tasks.Go(d.measureBacklog)

	<-ctx.Done()
	d.lanes.close()
	defer time.AfterFunc(shutdownTimeout, abandon).Stop()
	go d.abandonIfStorageIsFull(abandon)
	d.tasks.Wait()
	if err := d.inFlight.Flush(workCtx); err != nil {
		d.Logger.Warn("the last acknowledgements may not have arrived", "error", err)
	}
	return nil
}
