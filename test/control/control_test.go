// Package control tests what operators can do to endpoints and deliveries, and what they are told.
package control

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestControl(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		sys.RunSubtests(t,
			testPause, testHeldExpiry, testHeldRetryExpiry, testGone, testDelete, testUpdate, testTestEvent, testRetry,
			testRetryEndsThePlan, testCancel, testCancelInFlight, testCancelOfALastAttempt, testCancelOfASuccessor,
			testRetryWhileDisabled, testRetryRenewsTheRetrieveURL, testNewURL, testSharedUpload, testDeliverAt,
			testFilters, testBadFilters, testReplay, testReplaySkips, testOrderedReplay, testWatch, testStats,
		)
	})
}

// persistent retries every 100 ms, for two hours.
func persistent() *pb.Policy {
	return &pb.Policy{
		RetryDelays: []*durationpb.Duration{durationpb.New(100 * time.Millisecond)}, RepeatLastDelay: new(true),
		ExpireAfter: durationpb.New(2 * time.Hour), CoalesceWindow: durationpb.New(0),
	}
}

func get(t *testing.T, tenant *harness.Tenant, endpoint *pb.Endpoint) *pb.Endpoint {
	t.Helper()
	got, err := tenant.API.GetEndpoint(t.Context(), &pb.GetEndpointRequest{TenantId: tenant.ID, Id: endpoint.GetId()})
	require.NoError(t, err)
	return got
}

func retry(t *testing.T, tenant *harness.Tenant, id string) {
	t.Helper()
	_, err := tenant.API.RetryDelivery(t.Context(), &pb.RetryDeliveryRequest{TenantId: tenant.ID, Id: id})
	require.NoError(t, err)
}

func cancel(t *testing.T, tenant *harness.Tenant, id string) (*pb.Delivery, error) {
	return tenant.API.CancelDelivery(t.Context(), &pb.CancelDeliveryRequest{TenantId: tenant.ID, Id: id})
}

// outlast returns once a delivery of another tenant's, which was due at a time, has arrived. Whatever else was due
// before that has then had its chance.
func outlast(t *testing.T, sys *harness.System, due time.Time) {
	t.Helper()
	other := sys.Tenant(t)
	other.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	witness := other.Publish(&pb.Event{Type: "witness", DeliverAt: timestamppb.New(due.Add(500 * time.Millisecond))})
	other.AwaitState(witness.GetDeliveryIds()[0], harness.Delivered)
}
