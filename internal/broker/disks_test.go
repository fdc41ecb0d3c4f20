package broker_test

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/brokertest"
	"github.com/ringback-dev/ringback/internal/broker/embedded"
	"github.com/ringback-dev/ringback/internal/seal/secret"
)

// A burst can fill a small disk before the server's first periodic report arrives.
func TestTheCapacityIsKnownAsSoonAsTheBrokerIsConnected(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ users, login string }{
		"without users": {},
		"with users":    {"authorization { users: [{user: a, password: b}] }", "a:b@"},
	} {
		t.Run(name, func(t *testing.T) {
			file := filepath.Join(t.TempDir(), "nats.conf")
			require.NoError(t, os.WriteFile(file, []byte("jetstream { max_file_store: 64MB }\n"+c.users), 0o600))
			server, err := embedded.Start(embedded.Config{
				Dir: t.TempDir(), Addr: "127.0.0.1:0", File: file, Logger: slog.New(slog.DiscardHandler),
			})
			require.NoError(t, err)
			t.Cleanup(server.Close)
			b := brokertest.Start(t, func(config *broker.Config) {
				config.Embedded, config.URL = nil, secret.Text("nats://"+c.login+server.Addr())
			})

			storage, err := b.Storage(t.Context())
			require.NoError(t, err)
			require.EqualValues(t, 32<<20, storage.Limit)
		})
	}
}
