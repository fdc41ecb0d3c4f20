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

// counts holds a recovery's numbers, so that they can be compared at once.
type counts struct{ matched, queued, skipped int64 }

func awaitRecovery(t *testing.T, api *harness.Client, recovery *pb.Recovery) counts {
	t.Helper()
	harness.Await(t, func() bool {
		if !recovery.GetDone() {
			var err error
			recovery, err = api.GetRecovery(t.Context(),
				&pb.GetRecoveryRequest{TenantId: recovery.GetTenantId(), Id: recovery.GetId()})
			require.NoError(t, err)
		}
		return recovery.GetDone()
	}, "the recovery does not finish")
	return counts{recovery.GetMatched(), recovery.GetQueued(), recovery.GetSkipped()}
}

// runRecovery starts a recovery in the tenant, and waits until it has queued everything.
func runRecovery(t *testing.T, tenant *harness.Tenant, req *pb.RecoverDeliveriesRequest) counts {
	t.Helper()
	req.TenantId = tenant.ID
	recovery, err := tenant.API.RecoverDeliveries(t.Context(), req)
	require.NoError(t, err)
	return awaitRecovery(t, tenant.API, recovery)
}

func requestIDs(requests []harness.Request) (ids []string) {
	for _, request := range requests {
		ids = append(ids, request.ID())
	}
	return ids
}

func testRecovery(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
	tenant.AwaitState(tenant.Send(`"delivered"`), harness.Delivered)
	receiver.SetResponses(harness.Status(500))
	expired := tenant.AwaitState(tenant.Send(`"expired"`), harness.Expired).GetId()
	tenant.Update(endpoint.GetId(), &pb.Endpoint{Policy: harness.Retries(time.Hour)})
	pending, cancelled := tenant.Send(`"pending"`), tenant.Send(`"cancelled"`)
	tenant.AwaitAttempts(pending, 1)
	tenant.AwaitAttempts(cancelled, 1)
	_, err := cancel(t, tenant, cancelled)
	require.NoError(t, err)
	receiver.SetResponses(harness.Status(200))

	require.Equal(t, counts{matched: 2}, runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{DryRun: true}))
	tenant.AwaitState(expired, harness.Expired)
	require.Equal(t, counts{matched: 2, queued: 2}, runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{}))
	runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{})
	for _, id := range []string{expired, pending} {
		tenant.AwaitState(id, harness.Delivered)
		attempts := tenant.Attempts(id)
		require.Len(t, attempts, 2)
		require.Equal(t, pb.Trigger_TRIGGER_RECOVERY, attempts[1].GetTrigger())
	}
	tenant.AwaitState(cancelled, harness.Cancelled)

	onlyCancelled := &pb.RecoverDeliveriesRequest{States: []pb.DeliveryState{harness.Cancelled}}
	require.Equal(t, counts{matched: 1, queued: 1}, runRecovery(t, tenant, onlyCancelled))
	tenant.AwaitState(cancelled, harness.Delivered)
	awaitDueTime(t, sys, time.Now())
	require.ElementsMatch(t, []string{expired, pending, cancelled}, requestIDs(receiver.Requests()[4:]))
	require.Len(t, tenant.Deliveries(&pb.ListDeliveriesRequest{}), 4, "a recovery creates no delivery")
}

func testRecoveryFilters(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	tenant.Endpoint(&pb.Endpoint{Id: "other", Url: receiver.URL + "/other", Policy: harness.Retries()})
	tenant.Endpoint(&pb.Endpoint{Id: "crossref", Url: receiver.URL, Profile: pb.Profile_PROFILE_CROSSREF})
	var shelved []*pb.Delivery
	for i := range 3 {
		tenant.Publish(&pb.Event{})
		shelved = append(shelved, tenant.AwaitCount(harness.Shelved, i+1)[0])
	}
	receiver.SetResponses(harness.Status(200))
	tenant.AwaitCount(harness.Expired, 3)

	require.Equal(t, counts{matched: 1, queued: 1}, runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{
		EndpointIds: []string{"crossref"}, From: shelved[1].GetCreatedAt(), Until: shelved[2].GetCreatedAt(),
	}))
	require.Equal(t, shelved[1].GetId(), tenant.AwaitCount(harness.Delivered, 1)[0].GetId())
}

func testRecoverySkips(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
	erased := tenant.AwaitState(tenant.Send(`"erased"`), harness.Expired)
	_, err := sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: erased.GetEventId()})
	require.NoError(t, err)
	tenant.Publish(&pb.Event{DeliverAt: timestamppb.New(time.Now().Add(time.Hour))})

	for _, dryRun := range []bool{true, false} {
		require.Equal(t, counts{matched: 2, skipped: 2}, runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{DryRun: dryRun}))
	}
	awaitDueTime(t, sys, time.Now())
	require.Equal(t, 1, receiver.Count())
}

func testRecoveryAfterReplays(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
	replay := func(states ...pb.DeliveryState) {
		started := beginReplay(t, tenant, endpoint, &pb.ReplayDeliveriesRequest{States: states})
		awaitReplay(t, tenant, started, (*pb.Replay).GetDone)
	}
	original := tenant.AwaitState(tenant.Send(`"a"`), harness.Expired).GetId()
	for round := 1; round <= 2; round++ {
		replay()
		tenant.AwaitCount(harness.Expired, 1+round)
	}
	receiver.SetResponses(harness.Status(200))

	require.Equal(t, counts{matched: 3, skipped: 2}, runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{DryRun: true}))
	require.Equal(t, counts{matched: 3, queued: 1, skipped: 2}, runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{}))
	tenant.AwaitState(original, harness.Delivered)
	require.Equal(t, counts{matched: 2, skipped: 2}, runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{}),
		"the event has arrived since the replays")

	// A replay of an event that had already arrived was asked for on purpose, so it is recovered.
	receiver.SetResponses(harness.Status(500))
	replay(harness.Delivered)
	again := tenant.AwaitCount(harness.Expired, 3)[0].GetId()
	receiver.SetResponses(harness.Status(200))
	require.Equal(t, counts{matched: 3, queued: 1, skipped: 2}, runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{}))
	tenant.AwaitState(again, harness.Delivered)
	require.Equal(t, []string{original, again, again}, requestIDs(receiver.Requests()[3:]))
}

func testRecoveryOfAPausedEndpoint(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500), harness.Status(200))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
	expired := tenant.AwaitState(tenant.Send(`"expired"`), harness.Expired).GetId()
	tenant.Pause(endpoint.GetId())
	held := tenant.Send(`"held"`)

	for range 2 {
		require.Equal(t, counts{matched: 2, queued: 2}, runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{}))
	}
	tenant.AwaitState(expired, harness.Pending)
	awaitDueTime(t, sys, time.Now())
	require.Equal(t, 1, receiver.Count())

	tenant.Resume(endpoint.GetId())
	tenant.AwaitCount(harness.Delivered, 2)
	awaitDueTime(t, sys, time.Now())
	require.ElementsMatch(t, []string{expired, held}, requestIDs(receiver.Requests()[1:]))
}

// Both the number of attempts and the time limit start again.
func testRecoveryGivesAFreshPlan(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	policy := harness.Retries(time.Millisecond, time.Millisecond)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
	failing := tenant.AwaitState(tenant.Send(`"a"`), harness.Expired).GetId()
	runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{})
	tenant.AwaitDelivery(failing, func(d *pb.Delivery) bool {
		return d.GetState() == harness.Expired && d.GetAttemptCount() == 6
	})

	const limit = 8 * time.Second
	tenant.Update(endpoint.GetId(), &pb.Endpoint{Policy: &pb.Policy{ExpireAfter: durationpb.New(limit)}})
	tenant.Pause(endpoint.GetId())
	late := tenant.AwaitState(tenant.Send(`"b"`), harness.Expired).GetId()
	receiver.SetResponses(harness.Status(200))
	tenant.Resume(endpoint.GetId())
	runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{})
	tenant.AwaitState(late, harness.Delivered)
}

func testRecoveryReplacesTheScheduledRetry(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500), harness.Status(200))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(10 * time.Second)})
	id := tenant.Send(`"a"`)
	waiting := tenant.AwaitDelivery(id, func(d *pb.Delivery) bool { return d.GetAttemptCount() == 1 })

	runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{})
	tenant.AwaitState(id, harness.Delivered)
	awaitDueTime(t, sys, waiting.GetNextAttemptAt().AsTime().Add(time.Second))
	require.Equal(t, 2, receiver.Count())
}

// Older deliveries have expired, the head of the queue waits for a distant retry, and newer ones wait behind it.
func testOrderedRecovery(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	policy := harness.Retries()
	policy.Ordered = new(true)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
	ids := tenant.SendMany("old", 5)
	tenant.AwaitCount(harness.Expired, 5)
	policy = harness.Retries(time.Hour)
	policy.Ordered = new(true)
	tenant.Update(endpoint.GetId(), &pb.Endpoint{Policy: policy})
	ids = append(ids, tenant.SendMany("new", 5)...)
	tenant.AwaitAttempts(ids[5], 1)
	receiver.SetResponses(harness.Slow(20*time.Millisecond, harness.Status(200)))

	for range 2 {
		runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{})
	}
	tenant.AwaitCount(harness.Delivered, len(ids))
	awaitDueTime(t, sys, time.Now())
	require.Equal(t, ids, requestIDs(receiver.Requests()[6:]))
	require.Equal(t, 1, receiver.Peak())
}

func testRecoveryDuringARequest(t *testing.T, sys *harness.System) {
	for _, ordered := range []bool{false, true} {
		release := make(chan struct{})
		tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Hold(release, harness.Status(200)))
		tenant.Endpoint(&pb.Endpoint{
			Url: receiver.URL, Policy: &pb.Policy{Ordered: &ordered, Timeout: durationpb.New(time.Minute)},
		})
		id := tenant.Send(`"a"`)
		receiver.Await(1)

		runRecovery(t, tenant, &pb.RecoverDeliveriesRequest{})
		close(release)
		tenant.AwaitState(id, harness.Delivered)
		tenant.AwaitState(tenant.Send(`"b"`), harness.Delivered)
		awaitDueTime(t, sys, time.Now())
		require.Equal(t, 2, receiver.Count(), "ordered: %t", ordered)
	}
}

func testRecoveryErrors(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	recoverWith := func(req *pb.RecoverDeliveriesRequest) error {
		_, err := tenant.API.RecoverDeliveries(t.Context(), req)
		return err
	}
	harness.RequireCode(t, recoverWith(&pb.RecoverDeliveriesRequest{TenantId: tenant.ID, EndpointIds: []string{"typo"}}),
		codes.NotFound, "typo")
	harness.RequireCode(t,
		recoverWith(&pb.RecoverDeliveriesRequest{TenantId: tenant.ID, States: []pb.DeliveryState{harness.Delivered}}),
		codes.InvalidArgument, "replay")
	harness.RequireCode(t,
		recoverWith(&pb.RecoverDeliveriesRequest{TenantId: tenant.ID, From: timestamppb.New(time.Now().Add(time.Hour))}),
		codes.InvalidArgument, "from")
	harness.RequireCode(t, recoverWith(&pb.RecoverDeliveriesRequest{TenantId: "-"}), codes.PermissionDenied)

	known := tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL}).GetId()
	_, err := sys.Admin.RecoverDeliveries(t.Context(),
		&pb.RecoverDeliveriesRequest{TenantId: "-", EndpointIds: []string{known, "typo"}, DryRun: true})
	harness.RequireCode(t, err, codes.NotFound, "typo")
}

// Without audit, the recovery cannot get past its first step, so it is certain to be unfinished when ingest is killed.
func TestARecoveryOfTheInstallationSurvivesARestart(t *testing.T) {
	t.Parallel()
	const perTenant, maxInFlight = 100, 4
	sys := harness.Separate(t)
	receivers := map[*harness.Receiver][]string{}
	for range 2 {
		tenant, broken, fixed := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500)), harness.NewReceiver(t)
		endpoint := tenant.Endpoint(&pb.Endpoint{Url: broken.URL, Policy: harness.Retries()})
		receivers[fixed] = tenant.SendMany("a", perTenant)
		tenant.AwaitCount(harness.Expired, perTenant)
		limited := &pb.Policy{MaxInFlight: new(int32(maxInFlight))}
		tenant.Update(endpoint.GetId(), &pb.Endpoint{Url: fixed.URL, Policy: limited})
	}

	audit, witness := sys.Process(harness.Audit), sys.Tenant(t)
	audit.Freeze(t)
	witness.Publish(&pb.Event{})
	recovery, err := sys.Admin.RecoverDeliveries(t.Context(), &pb.RecoverDeliveriesRequest{TenantId: "-"})
	require.NoError(t, err)
	for _, p := range sys.Processes(harness.Ingest) {
		p.Kill(t)
	}
	audit.Unfreeze(t)
	sys.Start(t)

	require.Equal(t, counts{matched: 2 * perTenant, queued: 2 * perTenant}, awaitRecovery(t, sys.Admin, recovery))
	sys.AwaitIdle(t)
	for receiver, ids := range receivers {
		require.ElementsMatch(t, ids, requestIDs(receiver.Requests()))
		require.LessOrEqual(t, receiver.Peak(), maxInFlight)
	}
}
