// Package operations tests the procedures and guarantees in docs/operations.md.
package operations

import (
	"testing"

	"github.com/nats-io/nats.go/jetstream"
	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// requireDelivers publishes one event and requires that it is delivered.
func requireDelivers(t *testing.T, sys *harness.System) {
	t.Helper()
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
}

func listStreams(t *testing.T, js jetstream.JetStream) []*jetstream.StreamInfo {
	t.Helper()
	var streams []*jetstream.StreamInfo
	list := js.ListStreams(t.Context())
	for info := range list.Info() {
		streams = append(streams, info)
	}
	require.NoError(t, list.Err())
	require.Len(t, streams, 9)
	return streams
}
