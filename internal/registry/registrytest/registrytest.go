// Package registrytest gives a test a registry on a real broker.
package registrytest

import (
	"log/slog"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Open starts a broker in process, and opens its empty registry. Both end with the test.
func Open(t testing.TB) (*registry.Registry, *broker.Broker) {
	t.Helper()
	quiet := slog.New(slog.DiscardHandler)
	server, err := broker.StartServer(broker.ServerConfig{Dir: t.TempDir(), Logger: quiet})
	require.NoError(t, err)
	t.Cleanup(server.Close)
	b, err := broker.Connect(t.Context(), broker.Config{
		Embedded: server, Replicas: 1, Retention: time.Hour, IdempotencyWindow: time.Minute, Takeover: time.Minute,
		Logger: quiet, Metrics: prometheus.NewRegistry(),
	})
	require.NoError(t, err)
	t.Cleanup(b.Close)
	master, err := seal.NewKey(seal.Random())
	require.NoError(t, err)
	r, err := registry.Open(t.Context(), registry.Config{Broker: b, MasterKey: master, Logger: quiet})
	require.NoError(t, err)
	t.Cleanup(r.Close)
	return r, b
}

// Tenant creates a tenant.
func Tenant(t testing.TB, r *registry.Registry, tenantID string) *registry.Tenant {
	t.Helper()
	require.NoError(t, r.CreateTenant(t.Context(), &pb.Tenant{Id: tenantID}))
	return r.Tenant(tenantID)
}
