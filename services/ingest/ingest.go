// Package ingest takes every command: it stores events, keeps the registry, and runs replays.
package ingest

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc"

	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/delivery"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// choreEvery is how often the storage is measured, and unfinished work is looked for.
const choreEvery = time.Second

// Config is what a Service needs.
type Config struct {
	Broker    *broker.Broker
	Log       *eventlog.Log
	Queues    *queue.Queues
	State     *kv.State
	Registry  *registry.Registry
	Publisher *publish.Publisher
	History   *lookup.Reader
	Auth      *auth.Guard
	Addresses *egress.Guard
	PublicURL string

	Tracer  trace.Tracer
	Logger  *slog.Logger
	Metrics prometheus.Registerer
}

// A Service is IngestService, AdminService and HookService.
type Service struct {
	pb.UnimplementedIngestServiceServer
	pb.UnimplementedAdminServiceServer
	pb.UnimplementedHookServiceServer
	Config

	ids       id.Source
	admission *admission
	// begun holds the jobs that this replica has made, and has yet to start on.
	begun chan jobName
}

// New is a service whose background work waits for Run.
func New(ctx context.Context, config Config) *Service {
	s := &Service{Config: config, admission: newAdmission(config.Metrics), begun: make(chan jobName, 1024)}
	s.measure(ctx)
	return s
}

// Register adds the services to a server whose calls pass an auth.Guard.
func (s *Service) Register(server grpc.ServiceRegistrar) {
	pb.RegisterIngestServiceServer(server, s)
	pb.RegisterAdminServiceServer(server, s)
	pb.RegisterHookServiceServer(server, s)
}

// Run does the background work until ctx ends.
func (s *Service) Run(ctx context.Context) error {
	var tasks sync.WaitGroup
	tasks.Go(func() { s.runJobs(ctx) })
	for _, chore := range []func(context.Context){s.measure, s.sweep} {
		tasks.Go(func() {
			for broker.Sleep(ctx, choreEvery) {
				chore(ctx)
			}
		})
	}
	tasks.Wait()
	return nil
}

func (s *Service) measure(ctx context.Context) {
	if storage, err := s.Broker.Storage(ctx); err == nil {
		s.admission.measured(storage)
	}
}

func (s *Service) retention() delivery.Retention { return delivery.Retention(s.Broker.Retention()) }
