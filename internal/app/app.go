// Package app assembles a Ringback process from its components, starts them in dependency order, and stops them in
// reverse order.
//
// A process has one or more Roles. `ringback up` runs all of them with an embedded NATS server; a command such as
// `ringback ingest` runs one. The command line (package cli) fills in Settings and calls Run. To see what a role needs,
// read the table in process.start.
package app

import (
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc"

	"github.com/ringback-dev/ringback/internal/app/ops"
	"github.com/ringback-dev/ringback/internal/app/version"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/embedded"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/broker/usage"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal/secret"
)

// process holds the settings of a running process and the components that have been started so far.
type process struct {
	Settings
	logger    *slog.Logger
	metrics   *prometheus.Registry
	tracer    trace.Tracer
	readiness ops.Readiness
	secrets   secrets
	listeners listeners

	embedded      *embedded.Server
	broker        *broker.Broker
	peers         *broker.Peers
	own           *ownAddresses
	registry      *registry.Registry
	log           *eventlog.Log
	queues        *queue.Queues
	usage         *usage.Tracker
	publisher     *publish.Publisher
	redis         redis.UniversalClient // Nil without --redis-url.
	history       *history.History
	historyReader *lookup.Reader
	local         grpc.ClientConnInterface // The connection to this process's own API. Set only in `ringback up`.

	checks []ops.Check
	stops  []func()
	fail   context.CancelCauseFunc
}

// Running tells the caller of Run how to reach the API of `ringback up` once it is ready.
type Running struct {
	API       grpc.ClientConnInterface
	AdminKey  secret.Text
	PublicURL string
}

// Run serves until ctx is cancelled or a component fails, and then shuts down gracefully. If onReady is not nil, Run
// calls it once every component has started, and fails if it returns an error.
func Run(
	ctx context.Context, settings Settings, logger *slog.Logger, onReady func(context.Context, Running) error,
) error {
	serving, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	p := &process{Settings: settings, logger: logger, metrics: ops.NewMetrics(), fail: fail}
	defer p.stop()

	err := p.start(serving)
	if err == nil && onReady != nil {
		err = onReady(serving, Running{p.local, p.secrets.admin, p.PublicURL})
	}
	if err == nil {
		<-serving.Done()
	}
	if ctx.Err() != nil {
		logger.Info("stopping")
		return nil
	}
	return errors.Join(err, context.Cause(serving))
}

// start starts the components that the process's roles need. The dispatcher starts last so that it stops first: while
// it finishes its last requests, receivers can still fetch payloads and audit still indexes the attempts.
func (p *process) start(ctx context.Context) error {
	for _, step := range []struct {
		roles Roles
		start func(context.Context) error
	}{
		{Up, p.applyMemoryLimit},
		{Broker, p.lockDataDir},
		{Broker, p.awaitSpace},
		{Stateful, p.loadSecrets},
		{Up, p.listen},
		{Broker, p.startNATS},
		{Ingest | Dispatcher, p.startTracing},
		{Stateful, p.openBroker},
		{Broker, p.retireMasterKeyFile},
		{Stateful | Broker, p.monitorDisks},
		{Dispatcher, p.watchStorage},
		{Ingest | Query, p.trackUsage},
		{Stateful, p.openRedis},
		{Ingest | Dispatcher, p.watchOwnAddresses},
		{Ingest | Audit | Query, p.openHistory},
		{Audit, p.startAudit},
		{Ingest | Query, p.startAPI},
		{Gateway, p.startGateway},
		{Dispatcher, p.startDispatcher},
	} {
		if p.Roles.Any(step.roles) {
			if err := step.start(ctx); err != nil {
				return err
			}
		}
	}
	p.readiness.Up(p.checks)
	p.logger.Info("ready", "service", p.Name, "version", version.String())
	return nil
}

func (p *process) stop() {
	p.readiness.Down()
	for _, stop := range slices.Backward(p.stops) {
		stop()
	}
}

func (p *process) atStop(stop func()) { p.stops = append(p.stops, stop) }

// run runs a component in a goroutine until shutdown reaches it. If the component fails, the process shuts down.
func (p *process) run(component func(context.Context) error) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan struct{})
	go func() {
		defer close(done)
		if err := component(ctx); err != nil && ctx.Err() == nil {
			p.fail(err)
		}
	}()
	p.atStop(func() {
		cancel()
		<-done
	})
}

func (p *process) startTracing(ctx context.Context) error {
	tracer, flush, err := ops.NewTracer(ctx, p.OTLPEndpoint, "ringback-"+p.Name, p.logger)
	if err == nil {
		p.tracer = tracer
		p.atStop(flush)
	}
	return err
}
