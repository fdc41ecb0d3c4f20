// Package registrytest provides a registry on an embedded broker for unit tests.
package registrytest

import (
	"log/slog"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/seal"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
)

// Open starts an embedded broker and opens an empty registry on it. Both are closed when the test ends.
func Open(t testing.TB) (*registry.Registry, *broker.Broker) {
	t.Helper()
	quiet := slog.New(slog.DiscardHandler)
	b := brokertest.Start(t)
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
