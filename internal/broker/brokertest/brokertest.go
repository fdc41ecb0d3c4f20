// Package brokertest starts an embedded broker for unit tests.
package brokertest

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/internal/broker"
	"github.com/ringback-dev/ringback/internal/broker/embedded"
	"github.com/ringback-dev/ringback/internal/broker/eventlog"
	"github.com/ringback-dev/ringback/internal/id"
	"github.com/ringback-dev/ringback/internal/seal"
)

// Start starts a server in this process and connects to it. Both are closed when the test ends. The options can change
// the configuration before it is used.
func Start(t testing.TB, options ...func(*broker.Config)) *broker.Broker {
	t.Helper()
	logger := slog.New(slog.DiscardHandler)
	server, err := embedded.Start(embedded.Config{Dir: t.TempDir(), Logger: logger})
	require.NoError(t, err)
	t.Cleanup(server.Close)
	config := broker.Config{
		Embedded: server, Replicas: 1, Retention: time.Hour, IdempotencyWindow: time.Minute, AckWait: time.Hour,
		Logger: logger, Metrics: prometheus.NewRegistry(),
	}
	for _, option := range options {
		option(&config)
	}
	b, err := broker.Connect(t.Context(), config)
	require.NoError(t, err)
	t.Cleanup(b.Close)
	return b
}

// Log returns an event log in b that encrypts the data of all tenants with one random key.
func Log(t testing.TB, b *broker.Broker) *eventlog.Log {
	t.Helper()
	key, err := seal.NewKey(seal.Random())
	require.NoError(t, err)
	return eventlog.New(b, func(context.Context, id.UID) (*seal.Key, error) { return key, nil })
}
