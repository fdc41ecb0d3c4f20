package api

import (
	"context"
	"log/slog"
	"net"
	"os"
	"path/filepath"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/ringback-dev/ringback/internal/api/auth"
)

// panickingHealth is a health service whose Check and Watch panic. Its List returns an ordinary error.
type panickingHealth struct {
	healthpb.UnimplementedHealthServer
}

func (panickingHealth) Check(context.Context, *healthpb.HealthCheckRequest) (*healthpb.HealthCheckResponse, error) {
	panic("bug in a unary handler")
}

func (panickingHealth) Watch(*healthpb.HealthCheckRequest, healthpb.Health_WatchServer) error {
	panic("bug in a stream handler")
}

// grpcPanics returns the value of ringback_panics_total{where="grpc"}.
func grpcPanics(t *testing.T, metrics prometheus.Gatherer) int {
	t.Helper()
	families, err := metrics.Gather()
	require.NoError(t, err)
	for _, family := range families {
		if family.GetName() == "ringback_panics_total" {
			series := family.GetMetric()[0]
			require.Equal(t, "grpc", series.GetLabel()[0].GetValue())
			return int(series.GetCounter().GetValue())
		}
	}
	require.FailNow(t, "ringback_panics_total is not registered")
	return 0
}

func TestAPanicFailsOnlyItsCallAndIsLoggedAndCounted(t *testing.T) {
	logFile, err := os.Create(filepath.Join(t.TempDir(), "log"))
	require.NoError(t, err)
	defer logFile.Close()
	logger, metrics := slog.New(slog.NewTextHandler(logFile, nil)), prometheus.NewRegistry()
	server := NewMiddleware(auth.NewGuard(nil, "admin key"), 1, logger, metrics).Server(insecure.NewCredentials())
	healthpb.RegisterHealthServer(server, panickingHealth{})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	conn, err := Dial(listener.Addr().String(), insecure.NewCredentials())
	require.NoError(t, err)
	defer conn.Close()
	client := healthpb.NewHealthClient(conn)

	_, err = client.Check(t.Context(), &healthpb.HealthCheckRequest{})
	require.Equal(t, codes.Internal, status.Code(err))
	require.NotContains(t, err.Error(), "bug", "the caller must not see the panic")
	require.Equal(t, 1, grpcPanics(t, metrics))

	stream, err := client.Watch(t.Context(), &healthpb.HealthCheckRequest{})
	require.NoError(t, err)
	_, err = stream.Recv()
	require.Equal(t, codes.Internal, status.Code(err))
	require.Equal(t, 2, grpcPanics(t, metrics))

	_, err = client.List(t.Context(), &healthpb.HealthListRequest{})
	require.Equal(t, codes.Unimplemented, status.Code(err), "the server still serves")
	require.Equal(t, 2, grpcPanics(t, metrics), "an ordinary error is not a panic")

	logged, err := os.ReadFile(logFile.Name())
	require.NoError(t, err)
	require.Contains(t, string(logged), "bug in a unary handler")
	require.Contains(t, string(logged), "bug in a stream handler")
	require.Contains(t, string(logged), "panic_test.go", "the log has the stack trace")
}
