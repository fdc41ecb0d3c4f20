package broker

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
	"github.com/ringback-dev/ringback/internal/stored"
)

func openLog(t *testing.T) *Log {
	quiet := slog.New(slog.DiscardHandler)
	server, err := StartServer(ServerConfig{Dir: t.TempDir(), Logger: quiet})
	require.NoError(t, err)
	t.Cleanup(server.Close)
	b, err := Connect(t.Context(), Config{
		Embedded: server, Replicas: 1, Retention: time.Hour, IdempotencyWindow: time.Minute, Takeover: time.Hour,
		Logger: quiet, Metrics: prometheus.NewRegistry(),
	})
	require.NoError(t, err)
	t.Cleanup(b.Close)
	key, err := seal.NewKey(seal.Random())
	require.NoError(t, err)
	return b.Log(func(context.Context, id.UID) (*seal.Key, error) { return key, nil })
}

// Work that is not in hand is not renewed, and would be given out a second time.
func TestWorkIsInHandWhileItWaitsItsTurn(t *testing.T) {
	const n = 5
	log := openLog(t)
	for range n {
		_, err := log.Append(t.Context(), id.NewUID(), Live, "", &stored.Entry{}).Wait(t.Context())
		require.NoError(t, err)
	}
	desk := log.Desk()
	_, err := desk.Feed(Source(Live)).Take(t.Context(), n, func(*Work) {
		require.Eventually(t, func() bool {
			desk.mu.Lock()
			defer desk.mu.Unlock()
			return len(desk.held) == n
		}, time.Minute, time.Millisecond)
	})
	require.NoError(t, err)
}
