package resilience

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestTooWideAFanOutIsRefusedPermanently(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t)
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	var creating errgroup.Group
	creating.SetLimit(200)
	for range 10_001 {
		creating.Go(func() error {
			_, err := tenant.API.CreateEndpoint(t.Context(),
				&pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: &pb.Endpoint{Url: receiver.URL}})
			return err
		})
	}
	require.NoError(t, creating.Wait())

	_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{Type: "a"}})
	harness.RequireCode(t, err, codes.FailedPrecondition, "matches 10001 endpoints", "narrow their subscriptions")
	response := tenant.API.REST(t, http.MethodPost, tenant.Path+"/events?type=a", "{}")
	require.Equal(t, http.StatusBadRequest, response.Status)
	require.Empty(t, response.Header.Get("Retry-After"))

	events, err := tenant.API.ListEvents(t.Context(), &pb.ListEventsRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	require.Empty(t, events.GetEvents())
	require.Zero(t, receiver.Count())
}
