package ingest

import (
	"context"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"go.opentelemetry.io/otel/trace/noop"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api"
	"github.com/ringback-dev/ringback/internal/api/auth"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/broker/kv"
	"github.com/ringback-dev/ringback/internal/broker/queue"
	"github.com/ringback-dev/ringback/internal/broker/usage"
	"github.com/ringback-dev/ringback/internal/egress"
	"github.com/ringback-dev/ringback/internal/history"
	"github.com/ringback-dev/ringback/internal/history/lookup"
	"github.com/ringback-dev/ringback/internal/history/sqlite"
	"github.com/ringback-dev/ringback/internal/publish"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/registry/registrytest"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/services/audit"
)

const (
	adminKey = "the-admin-key-of-these-tests"
	tenantID = "acme"
	// hookURL is only stored. These tests run no dispatcher, so nothing is sent to it.
	hookURL = "https://receiver.example/hook"
)

// A fixture is a Service on an embedded broker, with a gRPC client, a live history and one tenant.
type fixture struct {
	*testing.T
	pb.IngestServiceClient
	pb.AdminServiceClient

	service *Service
	tenant  *registry.Tenant
	admin   context.Context // Carries the admin key.
}

// newFixture starts a Service without its background work. Call background to run that.
func newFixture(t *testing.T) *fixture {
	t.Helper()
	r, b := registrytest.Open(t)
	logger, metrics := slog.New(slog.DiscardHandler), prometheus.NewRegistry()
	store, err := sqlite.Open(filepath.Join(t.TempDir(), "history.db"), logger)
	require.NoError(t, err)
	t.Cleanup(func() { _ = store.Close() })

	log, index, guard := eventlog.New(b, r.DataKey), history.New(store, time.Hour), auth.NewGuard(r, adminKey)
	f := &fixture{T: t, tenant: registrytest.Tenant(t, r, tenantID), admin: withKey(t, adminKey)}
	f.service = New(t.Context(), Config{
		Broker: b, Log: log, Queues: queue.New(b, log), State: kv.NewState(b), Registry: r,
		Publisher: publish.New(r, log, time.Hour), History: lookup.New(index, log, r),
		Usage: usage.New(b, r.IsDeleted),
		Auth:  guard, Addresses: egress.NewGuard(nil, nil), Tracer: noop.Tracer{}, Logger: logger, Metrics: metrics,
	})
	f.background(audit.New(audit.Config{History: index, Log: log, Registry: r, Logger: logger, Metrics: metrics}).Run)

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	server := api.NewMiddleware(guard, 1000, logger, metrics).Server(insecure.NewCredentials())
	f.service.Register(server)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	conn, err := grpc.NewClient(listener.Addr().String(), grpc.WithTransportCredentials(insecure.NewCredentials()))
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	f.IngestServiceClient, f.AdminServiceClient = pb.NewIngestServiceClient(conn), pb.NewAdminServiceClient(conn)
	return f
}

// background calls run in a goroutine, and waits for it to return when the test ends.
func (f *fixture) background(run func(context.Context) error) {
	var running sync.WaitGroup
	running.Go(func() { _ = run(f.Context()) })
	f.Cleanup(running.Wait)
}

// addEndpoint creates an endpoint whose retry plan fits in the test broker's short retention.
func (f *fixture) addEndpoint(id string, eventTypes ...string) *pb.Endpoint {
	f.Helper()
	created, err := f.CreateEndpoint(f.admin, &pb.CreateEndpointRequest{
		TenantId: tenantID, Endpoint: &pb.Endpoint{Id: id, Url: hookURL, EventTypes: eventTypes, Policy: oneAttempt()},
	})
	require.NoError(f, err)
	return created
}

func oneAttempt() *pb.Policy { return &pb.Policy{MaxAttempts: new(int32(1))} }

func (f *fixture) publish(event *pb.Event) (*pb.PublishResponse, error) {
	return f.Publish(f.admin, &pb.PublishRequest{TenantId: tenantID, Event: event})
}

func (f *fixture) eventually(done func() bool) {
	f.Helper()
	require.Eventually(f, done, time.Minute, 10*time.Millisecond)
}

func withKey(t *testing.T, secret string) context.Context {
	return metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+secret)
}

func requireStatus(t *testing.T, err error, code codes.Code, text string) {
	t.Helper()
	require.Equal(t, code, status.Code(err), "the error was: %v", err)
	require.ErrorContains(t, err, text)
}

func counterValue(t *testing.T, counter prometheus.Counter) int {
	t.Helper()
	metrics := prometheus.NewRegistry()
	metrics.MustRegister(counter)
	families, err := metrics.Gather()
	require.NoError(t, err)
	return int(families[0].GetMetric()[0].GetCounter().GetValue())
}
