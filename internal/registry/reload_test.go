package registry_test

import (
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/registry/registrytest"
	"github.com/ringback-dev/ringback/internal/seal"
)

func TestPurgeIsNoticedAfterAnotherProcessHasStoredASystemKey(t *testing.T) {
	t.Parallel()
	b := brokertest.Start(t)
	master, err := seal.NewKey(seal.Random())
	require.NoError(t, err)
	open := func() *registry.Registry {
		config := registry.Config{Broker: b, MasterKey: master, Logger: slog.New(slog.DiscardHandler)}
		r, err := registry.Open(t.Context(), config)
		require.NoError(t, err)
		t.Cleanup(r.Close)
		return r
	}
	running := open()
	registrytest.Tenant(t, running, "acme")

	require.NoError(t, b.Registry.PurgeSubject(t.Context(), broker.RegistryPrefix+">"))
	started := open()
	require.Eventually(t, func() bool { return running.Tenant("acme") == nil }, time.Minute, 10*time.Millisecond)
	require.Equal(t, started.SystemKey().Digest("test", nil), running.SystemKey().Digest("test", nil))
	losses, err := b.RecentLosses(t.Context())
	require.NoError(t, err)
	require.Len(t, losses, 1)
	require.Equal(t, `The tenant "acme" is gone.`, losses[0].GetDescription())
}
