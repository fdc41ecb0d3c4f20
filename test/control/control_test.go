// Package control tests the operations on endpoints and deliveries (pause, retry, cancel, replay and others) and the
// operational events that report on them.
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
			testRepeatedReplay, testRecovery, testRecoveryFilters, testRecoverySkips, testRecoveryOfAPausedEndpoint,
			testRecoveryGivesAFreshPlan, testRecoveryReplacesTheScheduledRetry, testOrderedRecovery,
			testRecoveryDuringARequest, testRecoveryErrors, testRecoveryAfterReplays,
			testTenantAliases, testEndpointAliases, testMetadataSurvivesOldClients, testListsInBothDirections,
			testDeleteResponses,
		)
	})
}

// frequentRetries returns a policy that retries every 100 ms for two hours.
func frequentRetries() *pb.Policy {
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

// awaitDueTime schedules a delivery for another tenant shortly after due and waits for it to arrive. By then, any
// delivery that was due earlier has had the chance to be sent.
func awaitDueTime(t *testing.T, sys *harness.System, due time.Time) {
	t.Helper()
	other := sys.Tenant(t)
	other.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	witness := other.Publish(&pb.Event{Type: "witness", DeliverAt: timestamppb.New(due.Add(500 * time.Millisecond))})
	other.AwaitState(witness.GetDeliveryIds()[0], harness.Delivered)
}
