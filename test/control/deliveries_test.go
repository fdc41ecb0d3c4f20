package control

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func testRetry(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
	id := tenant.Send(`{}`)
	tenant.AwaitState(id, harness.Expired)

	retry(t, tenant, id)
	tenant.AwaitAttempts(id, 2) // A second call while the first is waiting would add no request.
	retry(t, tenant, id)
	for _, attempt := range tenant.AwaitAttempts(id, 3)[1:] {
		require.Equal(t, pb.Trigger_TRIGGER_MANUAL, attempt.GetTrigger())
	}
	tenant.AwaitState(id, harness.Expired)

	receiver.SetResponses(harness.Status(200))
	retry(t, tenant, id)
	require.EqualValues(t, 4, tenant.AwaitState(id, harness.Delivered).GetAttemptCount())
	require.Equal(t, 4, receiver.Count())
	for _, request := range receiver.Requests() {
		require.Equal(t, id, request.ID())
	}
}

func testRetryEndsThePlan(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: &pb.Policy{Ordered: new(true)}})
	waiting := tenant.Publish(&pb.Event{Type: "a",
		DeliverAt: timestamppb.New(time.Now().Add(time.Hour))}).GetDeliveryIds()[0]
	behind := tenant.Send(`{}`)
	retry(t, tenant, waiting)
	tenant.AwaitState(waiting, harness.Delivered)
	tenant.AwaitState(behind, harness.Delivered)
	require.Equal(t, 2, receiver.Count())
}

func testCancel(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	tenant.Pause(endpoint.GetId())
	unwanted, wanted := tenant.Send(`{}`), tenant.Send(`{}`)
	for range 2 {
		cancelled, err := cancel(t, tenant, unwanted)
		require.NoError(t, err)
		require.Equal(t, harness.Cancelled, cancelled.GetState())
	}
	tenant.Resume(endpoint.GetId())
	tenant.AwaitState(wanted, harness.Delivered)
	awaitDueTime(t, sys, time.Now())
	require.Equal(t, 1, receiver.Count())

	_, err := cancel(t, tenant, wanted)
	harness.RequireCode(t, err, codes.FailedPrecondition, "delivered")
	retry(t, tenant, unwanted)
	tenant.AwaitState(unwanted, harness.Delivered)
}

func testCancelInFlight(t *testing.T, sys *harness.System) {
	release := make(chan struct{})
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Hold(release, harness.Status(500)))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Second)})
	id := tenant.Send(`{}`)
	receiver.Await(1)
	_, err := cancel(t, tenant, id)
	require.NoError(t, err)
	close(release)

	tenant.AwaitAttempts(id, 1)
	awaitDueTime(t, sys, time.Now().Add(time.Second))
	require.EqualValues(t, 1, tenant.AwaitState(id, harness.Cancelled).GetAttemptCount())
	require.Equal(t, 1, receiver.Count())
}

func testCancelOfALastAttempt(t *testing.T, sys *harness.System) {
	release := make(chan struct{})
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Hold(release, harness.Status(500)))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
	id := tenant.Send(`{}`)
	receiver.Await(1)
	_, err := cancel(t, tenant, id)
	require.NoError(t, err)
	close(release)
	require.Equal(t, harness.Cancelled,
		tenant.AwaitDelivery(id, func(d *pb.Delivery) bool { return d.GetAttemptCount() == 1 }).GetState())
}

func testCancelOfASuccessor(t *testing.T, sys *harness.System) {
	release := make(chan struct{})
	tenant, receiver := sys.Tenant(t),
		harness.NewReceiver(t, harness.Hold(release, harness.Status(500)), harness.Status(200))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: &pb.Policy{
		Timeout: durationpb.New(time.Minute), CoalesceWindow: durationpb.New(time.Millisecond),
		RetryDelays: frequentRetries().GetRetryDelays(),
	}})
	first := tenant.Send(`{}`)
	receiver.Await(1)
	tenant.Update(endpoint.GetId(), &pb.Endpoint{Policy: &pb.Policy{CoalesceWindow: durationpb.New(time.Hour)}})
	second := tenant.Send(`{}`)
	tenant.AwaitDelivery(second, func(d *pb.Delivery) bool {
		return time.Until(d.GetNextAttemptAt().AsTime()) > time.Minute
	})
	_, err := cancel(t, tenant, second)
	require.NoError(t, err)
	awaitDueTime(t, sys, time.Now())
	close(release)
	tenant.AwaitState(first, harness.Delivered)
}

func testRetryWhileDisabled(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(410), harness.Status(200))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	shelved := tenant.AwaitState(tenant.Send(`{}`), harness.Shelved).GetId()
	held := tenant.Send(`{}`)
	retry(t, tenant, shelved)
	tenant.AwaitState(shelved, harness.Delivered)
	require.Zero(t, tenant.AwaitState(held, harness.Pending).GetAttemptCount())
}

func testRetryRenewsTheRetrieveURL(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{
		Url: receiver.URL, Profile: pb.Profile_PROFILE_CROSSREF,
		Policy: &pb.Policy{ExpireAfter: durationpb.New(2 * time.Second)},
	})
	tenant.Pause(endpoint.GetId())
	id := tenant.AwaitState(tenant.Send(`{}`), harness.Expired).GetId()
	asked := time.Now()
	retry(t, tenant, id)
	expires, err := http.ParseTime(receiver.Await(1)[0].Header.Get("Crossref-Retrieve-Url-Expiration-Date"))
	require.NoError(t, err)
	require.True(t, expires.After(asked.Add(time.Second)), "it ends at %v", expires)
}

func testSharedUpload(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	tenant.Pause(endpoint.GetId())
	var upload pb.UploadPayloadResponse
	tenant.API.REST(t, "POST", tenant.Path+"/payloads", "shared").Decode(t, &upload)
	event := &pb.Event{Type: "a", PayloadId: upload.GetPayloadId()}
	other, before := tenant.Publish(event), time.Now()
	erase := &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: tenant.Publish(event).GetId()}
	_, err := sys.Admin.DeletePayload(t.Context(), erase)
	require.NoError(t, err)
	erased := time.Now()
	_, err = sys.Admin.DeletePayload(t.Context(), erase)
	require.NoError(t, err)
	shown, err := tenant.API.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: tenant.ID, Id: other.GetId()})
	require.NoError(t, err)
	require.WithinRange(t, shown.GetErasedAt().AsTime(), before, erased)
	awaitDueTime(t, sys, time.Now())
	tenant.Resume(endpoint.GetId())
	for _, delivery := range tenant.AwaitCount(harness.Cancelled, 2) {
		_, err := tenant.API.RetryDelivery(t.Context(), &pb.RetryDeliveryRequest{TenantId: tenant.ID, Id: delivery.GetId()})
		harness.RequireCode(t, err, codes.FailedPrecondition, "erased")
	}
	require.Zero(t, receiver.Count())
}

func testDeliverAt(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	at := func(due time.Time) *pb.Event { return &pb.Event{Type: "a", DeliverAt: timestamppb.New(due)} }
	soon, tomorrow := time.Now().Add(2*time.Second), time.Now().Add(24*time.Hour)

	waiting := tenant.AwaitState(tenant.Publish(at(tomorrow)).GetDeliveryIds()[0], harness.Pending)
	require.True(t, waiting.GetNextAttemptAt().AsTime().Equal(tomorrow))
	tenant.AwaitState(tenant.Publish(at(soon)).GetDeliveryIds()[0], harness.Delivered)
	require.False(t, receiver.Await(1)[0].At.Before(soon))
	tenant.AwaitState(tenant.Publish(at(time.Now().Add(-time.Hour))).GetDeliveryIds()[0], harness.Delivered)
	require.Equal(t, 2, receiver.Count())

	_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{
		TenantId: tenant.ID, Event: at(time.Now().Add(13 * 24 * time.Hour)),
	})
	harness.RequireCode(t, err, codes.InvalidArgument, "deliver_at", "retention")
}
