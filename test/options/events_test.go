package options

import (
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func eventHeaders(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{
		Url: receiver.URL, Headers: map[string]string{"X-Shared": "endpoint"},
		Auth:      &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "own-token"}},
		Signature: &pb.Signature{Header: "X-Signature", Secret: "s", Value: "own-{signature}"},
	})
	published := &pb.PublishResponse{}
	tenant.API.REST(t, "POST", tenant.Path+"/events?type=a&header=X-Trace:a:b&header=x-shared:event"+
		"&header=Authorization:Bearer+other&header=x-signature:forged&header=User-Agent:mine", `{}`).Decode(t, published)
	request := receiver.Await(1)[0]
	for name, want := range map[string]string{
		"X-Trace": "a:b", "X-Shared": "endpoint", "Authorization": "Bearer own-token", "User-Agent": "mine",
	} {
		require.Equal(t, []string{want}, request.Header.Values(name), name)
	}
	require.Len(t, request.Header.Values("X-Signature"), 1)
	require.Contains(t, request.Header.Get("X-Signature"), "own-")
	requireSigned(t, endpoint, request)

	read := func() map[string]string {
		event, err := tenant.API.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: tenant.ID, Id: published.GetId()})
		require.NoError(t, err)
		return event.GetHeaders()
	}
	require.Equal(t, "a:b", read()["X-Trace"])
	require.Equal(t, "********", read()["Authorization"])
	_, err := sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: published.GetId()})
	require.NoError(t, err)
	require.Empty(t, read())

	for name, value := range map[string]string{"Host": "h", "Webhook-Id": "i", "a b": "c", "X-A": "b\r\nC: d"} {
		_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{
			TenantId: tenant.ID, Event: &pb.Event{Type: "a", Headers: map[string]string{name: value}},
		})
		harness.RequireCode(t, err, codes.InvalidArgument, "headers")
	}
	for _, query := range []string{"header=NoColon", "header=A:1&header=A:2", "headers=A:1"} {
		require.Equal(t, 400, tenant.API.REST(t, "POST", tenant.Path+"/events?type=a&"+query, `{}`).Status, query)
	}
}

// notices returns "type endpoint_id" for each operational event that a receiver got.
func notices(t *testing.T, receiver *harness.Receiver) (got []string) {
	for _, request := range receiver.Requests() {
		var notice struct {
			Type string
			Data struct {
				EndpointID string `json:"endpoint_id"`
			}
		}
		require.NoError(t, json.Unmarshal(request.Body, &notice))
		got = append(got, notice.Type+" "+notice.Data.EndpointID)
	}
	return got
}

func tenantSubscribesToItsEndpoints(t *testing.T, sys *harness.System) {
	tenant, other := sys.Tenant(t), sys.Tenant(t)
	alerts, everything, gone := harness.NewReceiver(t), harness.NewReceiver(t), harness.NewReceiver(t, harness.Status(410))
	tenant.Endpoint(&pb.Endpoint{Id: "all", Url: everything.URL, EventTypes: []string{"*", "ringback.*"}})
	tenant.Endpoint(&pb.Endpoint{Id: "alerts", Url: alerts.URL, EventTypes: []string{"ringback.endpoint.*"}})
	other.Endpoint(&pb.Endpoint{Id: "foreign", Polling: true})

	tenant.Endpoint(&pb.Endpoint{Id: "main", Url: gone.URL, EventTypes: []string{"a"}})
	tenant.Publish(&pb.Event{Type: "a"})
	alerts.Await(2)
	// This subscriber is disabled by the delivery of a notice. That causes no further notice, so no loop can start.
	tenant.Endpoint(&pb.Endpoint{Id: "broken", Url: gone.URL, EventTypes: []string{"ringback.endpoint.deleted"}})
	_, err := tenant.API.DeleteEndpoint(t.Context(), &pb.DeleteEndpointRequest{TenantId: tenant.ID, Id: "main"})
	require.NoError(t, err)
	harness.Await(t, func() bool {
		list := tenant.Deliveries(&pb.ListDeliveriesRequest{EndpointIds: []string{"broken"}})
		return len(list) == 1 && list[0].GetAttemptCount() == 1
	}, "the broken subscriber got no notice")
	tenant.Update("all", &pb.Endpoint{Description: "changed"})

	tenant.AwaitCount(harness.Delivered, 6)
	require.ElementsMatch(t, []string{
		"ringback.endpoint.created main", "ringback.endpoint.disabled main", "ringback.endpoint.created broken",
		"ringback.endpoint.deleted main", "ringback.endpoint.updated all",
	}, notices(t, alerts))
	require.Equal(t, []string{"a "}, notices(t, everything))

	notice := tenant.Deliveries(&pb.ListDeliveriesRequest{EndpointIds: []string{"broken"}})[0].GetEventId()
	explained, err := tenant.API.ExplainEvent(t.Context(), &pb.ExplainEventRequest{TenantId: tenant.ID, Id: notice})
	require.NoError(t, err)
	require.Equal(t, "all", explained.GetMatches()[1].GetEndpointId())
	require.Contains(t, explained.GetMatches()[1].GetReason(), "ask for it by name")
}

func operatorAsksForChangesByName(t *testing.T, sys *harness.System) {
	tenant, operator := sys.Tenant(t), sys.NamedTenant(t, "_operator")
	byName, byPattern := harness.NewReceiver(t), harness.NewReceiver(t)
	operator.Endpoint(&pb.Endpoint{Url: byName.URL, Subjects: []string{tenant.ID}, EventTypes: []string{
		"ringback.endpoint.created", "ringback.endpoint.updated", "ringback.endpoint.deleted",
	}})
	operator.Endpoint(&pb.Endpoint{
		Url: byPattern.URL, Subjects: []string{tenant.ID}, EventTypes: []string{"*", "ringback.endpoint.*"},
	})
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: harness.NewReceiver(t, harness.Status(410)).URL})
	tenant.Update("e", &pb.Endpoint{Headers: map[string]string{"X-Token": "a secret"}})
	require.Contains(t, string(byName.Await(2)[0].Body)+string(byName.Requests()[1].Body), `"fields":["headers"]`)
	tenant.Send(`{}`)
	byPattern.Await(2)
	_, err := tenant.API.DeleteEndpoint(t.Context(), &pb.DeleteEndpointRequest{TenantId: tenant.ID, Id: "e"})
	require.NoError(t, err)

	operator.AwaitCount(harness.Delivered, 5)
	require.ElementsMatch(t, []string{
		"ringback.endpoint.created e", "ringback.endpoint.updated e", "ringback.endpoint.deleted e",
	}, notices(t, byName))
	require.ElementsMatch(t, []string{"ringback.endpoint.disabled e", "ringback.delivery.shelved e"},
		notices(t, byPattern))
}
