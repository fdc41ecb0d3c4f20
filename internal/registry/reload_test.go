package registry_test

import (
	"log/slog"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/registry"
	"github.com/ringback-dev/ringback/internal/registry/registrytest"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/storedpb"
	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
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
	require.NoError(t, running.CreateKey(t.Context(), &storedpb.Key{
		Tenant: uint64(id.System), Uid: uint64(id.NewUID()), Key: &pb.Key{Id: "on-call"},
	}))

	require.NoError(t, b.Registry.PurgeSubject(t.Context(), broker.RegistryPrefix+">"))
	started := open()
	require.Eventually(t, func() bool { return running.Tenant("acme") == nil }, time.Minute, 10*time.Millisecond)
	require.Equal(t, started.SystemKey().Digest("test", nil), running.SystemKey().Digest("test", nil))
	losses, err := b.RecentLosses(t.Context())
	require.NoError(t, err)
	require.Len(t, losses, 2)
	require.ElementsMatch(t, []string{`The tenant "acme" is gone.`, `The installation-wide key "on-call" is gone.`},
		[]string{losses[0].GetDescription(), losses[1].GetDescription()})
}
