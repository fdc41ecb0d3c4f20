package control

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func testPause(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	tenant.Pause(endpoint.GetId())
	require.Equal(t, pb.EndpointState_ENDPOINT_STATE_PAUSED, get(t, tenant, endpoint).GetState())
	tenant.SendMany("a", 70)
	tenant.AwaitCount(harness.Pending, 70)
	awaitDueTime(t, sys, time.Now())
	require.Zero(t, receiver.Count())

	tenant.Resume(endpoint.GetId())
	tenant.AwaitCount(harness.Delivered, 70)
	require.Equal(t, 70, receiver.Count())
}

func TestGracefulStopNaksHeldMessages(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Set("takeover-after", "1h"))
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	tenant.Pause(endpoint.GetId())
	tenant.SendMany("a", 3)
	tenant.AwaitCount(harness.Pending, 3)
	awaitDueTime(t, sys, time.Now())
	sys.Restart(t)
	tenant.Resume(endpoint.GetId())
	tenant.AwaitCount(harness.Delivered, 3)
}

func testHeldExpiry(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{
		Url: receiver.URL, Policy: &pb.Policy{ExpireAfter: durationpb.New(time.Second)},
	})
	tenant.Pause(endpoint.GetId())
	tenant.SendMany("a", 5)
	for _, delivery := range tenant.AwaitCount(harness.Expired, 5) {
		require.Zero(t, delivery.GetAttemptCount())
	}
	tenant.Resume(endpoint.GetId())
	awaitDueTime(t, sys, time.Now())
	require.Zero(t, receiver.Count())
}

// The retry is enqueued in the lane behind a delivery that expires later.
func testHeldRetryExpiry(t *testing.T, sys *harness.System) {
	release := make(chan struct{})
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Hold(release, harness.Status(500)))
	policy := harness.Retries(time.Millisecond)
	policy.ExpireAfter = durationpb.New(12 * time.Second)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
	older := tenant.Send(`{}`)
	receiver.Await(1)
	tenant.Pause(endpoint.GetId())
	newer := tenant.Publish(&pb.Event{Type: "a", DeliverAt: timestamppb.New(time.Now().Add(3 * time.Second))})
	awaitDueTime(t, sys, time.Now().Add(3*time.Second))
	close(release)

	tenant.AwaitState(older, harness.Expired)
	tenant.AwaitState(newer.GetDeliveryIds()[0], harness.Expired)
	require.Equal(t, 1, receiver.Count())
}

func testGone(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(410), harness.Status(200))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	tenant.AwaitState(tenant.Send(`{}`), harness.Shelved)
	disabled := get(t, tenant, endpoint)
	require.Equal(t, pb.EndpointState_ENDPOINT_STATE_DISABLED, disabled.GetState())
	require.Contains(t, disabled.GetDisabledReason(), "410")

	held := tenant.Send(`{}`)
	tenant.AwaitState(held, harness.Pending)
	awaitDueTime(t, sys, time.Now())
	require.Equal(t, 1, receiver.Count())
	tenant.Resume(endpoint.GetId())
	tenant.AwaitState(held, harness.Delivered)
	require.Empty(t, get(t, tenant, endpoint).GetDisabledReason())
}

func testDelete(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t),
		harness.NewReceiver(t, harness.Status(503, "Retry-After", "3600"), harness.Status(500))
	endpoint := tenant.Endpoint(&pb.Endpoint{Id: "orders", Url: receiver.URL, Policy: frequentRetries()})
	inAnHour := tenant.Send(`{}`)
	tenant.AwaitAttempts(inAnHour, 1)
	soon := tenant.Send(`{}`)
	tenant.AwaitAttempts(soon, 1)

	_, err := tenant.API.DeleteEndpoint(t.Context(), &pb.DeleteEndpointRequest{TenantId: tenant.ID, Id: endpoint.GetId()})
	require.NoError(t, err)
	tenant.Endpoint(&pb.Endpoint{Id: "orders", Url: receiver.URL}) // It must inherit nothing from the deleted endpoint.
	for _, id := range []string{inAnHour, soon} {
		require.Contains(t, tenant.AwaitState(id, harness.Cancelled).GetStateReason(), "deleted")
	}
	awaitDueTime(t, sys, time.Now()) // Let any request that was in flight finish.
	before := receiver.Count()
	awaitDueTime(t, sys, time.Now())
	require.Equal(t, before, receiver.Count())

	_, err = tenant.API.RetryDelivery(t.Context(), &pb.RetryDeliveryRequest{TenantId: tenant.ID, Id: soon})
	harness.RequireCode(t, err, codes.FailedPrecondition, "deleted")
}

func testUpdate(t *testing.T, sys *harness.System) {
	tenant, wrong, right := sys.Tenant(t), harness.NewReceiver(t, harness.Status(404)), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: wrong.URL, Policy: frequentRetries()})
	id := tenant.Send(`{}`)
	wrong.Await(1)

	updated := tenant.Update(endpoint.GetId(), &pb.Endpoint{
		Url: right.URL, Headers: map[string]string{"X-Team": "billing"},
		Policy: &pb.Policy{Timeout: durationpb.New(40 * time.Second)},
	})
	require.Equal(t, endpoint.GetSecret(), updated.GetSecret())
	require.Equal(t, 2*time.Hour, updated.GetPolicy().GetExpireAfter().AsDuration(), "the rest of the policy stays")
	require.Equal(t, right.URL, tenant.AwaitState(id, harness.Delivered).GetLastAttempt().GetUrl())
	require.Equal(t, "billing", right.Await(1)[0].Header.Get("X-Team"))
}

func testNewURL(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{
		Url: harness.NewReceiver(t, harness.Status(500)).URL, Policy: harness.Retries(),
	})
	tenant.AwaitState(tenant.Send(`{}`), harness.Expired)
	require.NotNil(t, tenant.Update(endpoint.GetId(), &pb.Endpoint{Description: "still the same"}).GetFailingSince())
	require.Nil(t, tenant.Update(endpoint.GetId(), &pb.Endpoint{Url: harness.NewReceiver(t).URL}).GetFailingSince())
}

func testTestEvent(t *testing.T, sys *harness.System) {
	tenant, receiver, other := sys.Tenant(t), harness.NewReceiver(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, EventTypes: []string{"something.else"}, Filter: "false"})
	tenant.Endpoint(&pb.Endpoint{Url: other.URL})
	var sent pb.TestEndpointResponse
	tenant.API.REST(t, "POST", tenant.Path+"/endpoints/"+endpoint.GetId()+":test", "").Decode(t, &sent)

	delivery := tenant.AwaitState(sent.GetDeliveryId(), harness.Delivered)
	require.Equal(t, pb.Trigger_TRIGGER_TEST, delivery.GetLastAttempt().GetTrigger())
	require.Contains(t, string(receiver.Await(1)[0].Body), `"type":"ringback.test"`)
	require.Len(t, tenant.Deliveries(nil), 1)
}
