// Package ingest implements the RPCs that change state: IngestService, AdminService, HookService and
// IdempotencyService. Producers, the CLI and the gateway call it, and package app runs it.
//
//   - Publishing: admission applies the memory, quota and storage limits, and package publish validates and stores the
//     event.
//   - Administration: tenants, keys, endpoints and event types are validated here and stored in the registry. Every
//     change is recorded in the change log.
//   - Polling: the deliveries of a polling endpoint are leased to its pollers, which then acknowledge them.
//   - Jobs: replays, and the cancellation of a deleted endpoint's deliveries, run in the background. Their progress is
//     stored in the broker, so any replica can continue them.
//   - Reconciliation: one replica looks for pending deliveries that have lost their queue entry or have expired in it.
//     The same replica runs the recoveries.
package ingest

import (
	"context"
	"log/slog"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc"

	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/app/ops"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/broker/usage"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// maintenanceInterval is how often the service measures the storage, purges deleted tenants and looks for unfinished
// jobs.
const maintenanceInterval = time.Second

// Config holds the dependencies of a Service.
type Config struct {
	Broker    *broker.Broker
	Log       *eventlog.Log
	Queues    *queue.Queues
	State     *kv.State
	Registry  *registry.Registry
	Publisher *publish.Publisher
	History   *lookup.Reader
	Usage     *usage.Tracker
	Auth      *auth.Guard
	Addresses *egress.Guard
	PublicURL string

	Tracer  trace.Tracer
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// Service implements IngestService, AdminService, HookService and IdempotencyService.
type Service struct {
	pb.UnimplementedIngestServiceServer
	pb.UnimplementedAdminServiceServer
	pb.UnimplementedHookServiceServer
	pb.UnimplementedIdempotencyServiceServer
	Config

	ids        id.Source
	admission  *admission
	reconciler *reconciler
	panics     prometheus.Counter
	// newJobs passes the jobs that this replica has created to runJobs.
	newJobs chan jobKey
	// newRecovery wakes runRecoveries when this replica has created a recovery.
	newRecovery chan struct{}
	// requeueing is held from reading deliveries until their new queue entries are stored.
	requeueing sync.Mutex

	polls          pollCounter
	transformTests *semaphore.Weighted
	// stopping is set when the shutdown begins, so that the polls that are waiting return.
	stopping atomic.Bool
}

// New returns a Service. Its background work starts when Run is called.
func New(ctx context.Context, config Config) *Service {
	s := &Service{
		Config:      config,
		admission:   newAdmission(config.Metrics),
		panics:      ops.NewPanicCounter(config.Metrics, "job"),
		newJobs:     make(chan jobKey, 1024),
		newRecovery: make(chan struct{}, 1),

		transformTests: semaphore.NewWeighted(2),
	}
	s.reconciler = newReconciler(s)
	s.measureStorage(ctx)
	return s
}

// Register adds the services to a gRPC server, which must authorise calls with an auth.Guard.
func (s *Service) Register(server grpc.ServiceRegistrar) {
	pb.RegisterIngestServiceServer(server, s)
	pb.RegisterAdminServiceServer(server, s)
	pb.RegisterHookServiceServer(server, s)
	pb.RegisterIdempotencyServiceServer(server, s)
}

// Run runs the jobs and the periodic maintenance tasks until ctx is cancelled.
func (s *Service) Run(ctx context.Context) error {
	context.AfterFunc(ctx, func() { s.stopping.Store(true) })
	var tasks sync.WaitGroup
	tasks.Go(func() { s.runJobs(ctx) })
	tasks.Go(func() { s.runLeaderTasks(ctx) })
	for _, task := range []func(context.Context){s.measureStorage, s.purgeDeletedTenants} {
		tasks.Go(func() {
			for broker.Sleep(ctx, maintenanceInterval) {
				s.runTask(ctx, task)
			}
		})
	}
	tasks.Wait()
	return nil
}

// runTask runs a maintenance task once, and recovers if it panics.
func (s *Service) runTask(ctx context.Context, task func(context.Context)) {
	defer func() {
		if value := recover(); value != nil {
			s.reportPanic(value)
		}
	}()
	task(ctx)
}

// reportPanic counts and logs a recovered panic. Call it from the deferred function, so that the stack shows the cause.
func (s *Service) reportPanic(value any, attrs ...any) {
	s.panics.Inc()
	s.Logger.With(attrs...).Error("recovered from a panic in a background job",
		"panic", value, "stack", string(debug.Stack()))
}

// measureStorage updates admission with the free storage. If that cannot be read, the last measurement stays in use.
func (s *Service) measureStorage(ctx context.Context) {
	if storage, err := s.Broker.Storage(ctx); err == nil {
		s.admission.setStorage(storage, s.Usage.Totals())
	}
}

func (s *Service) retention() delivery.Retention { return delivery.Retention(s.Broker.Retention()) }
