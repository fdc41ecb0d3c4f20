package control

import (
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// The attempts of a burst share stored messages, so erasing one response must keep those of the others.
func testDeleteResponses(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t, harness.Body(200, "private")).URL})
	ids := tenant.SendMany(harness.EventType, 10)
	tenant.AwaitCount(harness.Delivered, len(ids))
	for _, id := range append(ids[:5:5], ids[0]) {
		_, err := sys.Admin.DeleteResponse(t.Context(),
			&pb.DeleteResponseRequest{TenantId: tenant.ID, Id: id, AttemptId: tenant.Attempts(id)[0].GetId()})
		require.NoError(t, err)
	}
	for i, id := range ids {
		attempts := tenant.Attempts(id)
		require.Len(t, attempts, 1)
		require.NotEmpty(t, attempts[0].GetUrl())
		require.Equal(t, i < 5, attempts[0].GetResponseErased())
		require.Equal(t, i >= 5, string(attempts[0].GetResponseBody()) == "private")
	}
}
