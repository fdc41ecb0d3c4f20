package app

import (
	"context"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"
	"google.golang.org/grpc/test/bufconn"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/services/ingest"
	"github.com/ringback-dev/ringback/services/query"
)

// startAPI serves ingest, query or both over gRPC. In `ringback up` it also serves them to the gateway over an
// in-memory connection.
func (p *process) startAPI(ctx context.Context) error {
	files := api.TLS{CAFile: p.GRPCClientCAFile, CertFile: p.GRPCCertFile, KeyFile: p.GRPCKeyFile}
	transport, err := files.Server(p.logger)
	if err != nil {
		return err
	}
	guard := auth.NewGuard(p.registry, p.secrets.admin)
	middleware := api.NewMiddleware(guard, p.MaxUnanswered, p.logger, p.metrics)
	services := p.services(ctx, guard)
	status := health.NewServer()
	var names []string
	serve := func(listener net.Listener, transport credentials.TransportCredentials) {
		server := middleware.Server(transport)
		for _, register := range services {
			register(server)
		}
		for name := range server.GetServiceInfo() {
			names = append(names, name)
		}
		healthpb.RegisterHealthServer(server, status)
		reflection.Register(server)
		p.serveGRPC(server, listener)
	}
	serve(p.listeners.grpc, transport)
	if p.Roles == Up {
		pipe := bufconn.Listen(256 << 10)
		serve(pipe, insecure.NewCredentials())
		dial := grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return pipe.DialContext(ctx)
		})
		conn, err := p.dial("passthrough:///local", insecure.NewCredentials(), dial)
		if err != nil {
			return err
		}
		local := middleware.LocalConn(conn)
		for _, register := range services {
			register(local)
		}
		p.local = local
	}
	p.run(func(ctx context.Context) error { return p.reportHealth(ctx, status, append(names, "")) })
	return nil
}

func (p *process) services(ctx context.Context, guard *auth.Guard) (registers []func(grpc.ServiceRegistrar)) {
	if p.Roles.Any(Ingest) {
		service := ingest.New(ctx, ingest.Config{
			Broker: p.broker, Log: p.log, Queues: p.queues, State: kv.NewState(p.broker),
			Registry: p.registry, Publisher: p.publisher, History: p.historyReader, Auth: guard,
			Addresses: egress.NewGuard(p.AllowNets, p.own.has), PublicURL: p.PublicURL, Usage: p.usage,
			Tracer: p.tracer, Logger: p.logger, Metrics: p.metrics,
		})
		p.run(service.Run)
		registers = append(registers, service.Register)
	}
	if p.Roles.Any(Query) {
		registers = append(registers, query.New(query.Config{
			History: p.historyReader, Broker: p.broker, Log: p.log, Queues: p.queues, Peers: p.peers,
			Registry: p.registry, PublicURL: p.PublicURL, Usage: p.usage,
		}).Register)
	}
	return registers
}

func (p *process) serveGRPC(server api.Server, listener net.Listener) {
	go func() {
		if err := server.Serve(listener); err != nil {
			p.fail(err)
		}
	}()
	p.atStop(func() { server.Drain(streamGrace, drainTimeout) })
}

// reportHealth copies the result of the readiness checks to the gRPC health service once a second.
func (p *process) reportHealth(ctx context.Context, status *health.Server, names []string) error {
	defer status.Shutdown()
	for current := healthpb.HealthCheckResponse_SERVING; ; {
		for _, name := range names {
			status.SetServingStatus(name, current)
		}
		if !broker.Sleep(ctx, time.Second) {
			return nil
		}
		current = healthpb.HealthCheckResponse_SERVING
		if p.readiness.Check(ctx) != nil {
			current = healthpb.HealthCheckResponse_NOT_SERVING
		}
	}
}
