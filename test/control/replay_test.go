package control

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func beginReplay(
	t *testing.T, tenant *harness.Tenant, endpoint *pb.Endpoint, req *pb.ReplayDeliveriesRequest,
) *pb.Replay {
	t.Helper()
	req.TenantId, req.Id = tenant.ID, endpoint.GetId()
	replay, err := tenant.API.ReplayDeliveries(t.Context(), req)
	require.NoError(t, err)
	return replay
}

func awaitReplay(t *testing.T, tenant *harness.Tenant, replay *pb.Replay, done func(*pb.Replay) bool) *pb.Replay {
	t.Helper()
	harness.Await(t, func() bool {
		now, err := tenant.API.GetReplay(t.Context(), &pb.GetReplayRequest{TenantId: tenant.ID, Id: replay.GetId()})
		require.NoError(t, err)
		replay = now
		return done(now)
	}, "the replay does not get there")
	return replay
}

func testReplay(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Millisecond)})
	var failed []*pb.Delivery
	for _, body := range []string{`"a"`, `"b"`, `"c"`} {
		failed = append(failed, tenant.AwaitState(tenant.Send(body), harness.Expired))
	}
	receiver.SetResponses(harness.Status(200))
	delivered := tenant.AwaitState(tenant.Send(`"d"`), harness.Delivered)

	receiver.SetResponses(harness.Status(500), harness.Status(200))
	span := &pb.ReplayDeliveriesRequest{From: failed[1].GetCreatedAt(), Until: failed[2].GetCreatedAt()}
	replay := awaitReplay(t, tenant, beginReplay(t, tenant, endpoint, span), (*pb.Replay).GetDone)
	require.Equal(t, []int64{1, 1}, []int64{replay.GetTotal(), replay.GetReplayed()})
	again := tenant.AwaitCount(harness.Delivered, 2)[0]
	require.Equal(t, failed[1].GetEventId(), again.GetEventId())
	require.NotEqual(t, failed[1].GetId(), again.GetId())
	attempts := tenant.Attempts(again.GetId())
	require.Len(t, attempts, 2, "it has the whole retry plan")
	require.Equal(t, pb.Trigger_TRIGGER_REPLAY, attempts[0].GetTrigger())
	tenant.AwaitState(failed[1].GetId(), harness.Expired)

	byState := &pb.ReplayDeliveriesRequest{States: []pb.DeliveryState{harness.Delivered}, Until: again.GetCreatedAt()}
	awaitReplay(t, tenant, beginReplay(t, tenant, endpoint, byState), (*pb.Replay).GetDone)
	require.Equal(t, delivered.GetEventId(), tenant.AwaitCount(harness.Delivered, 3)[0].GetEventId())

	_, err := tenant.API.ReplayDeliveries(t.Context(), &pb.ReplayDeliveriesRequest{
		TenantId: tenant.ID, Id: endpoint.GetId(), From: failed[2].GetCreatedAt(), Until: failed[1].GetCreatedAt(),
	})
	harness.RequireCode(t, err, codes.InvalidArgument, "from")
}

func testReplaySkips(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t),
		harness.NewReceiver(t, harness.Status(500), harness.Status(500), harness.Status(200))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
	tenant.SendMany("a", 2)
	erased := tenant.AwaitCount(harness.Expired, 2)[0]
	_, err := sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: erased.GetEventId()})
	require.NoError(t, err)

	replay := awaitReplay(t, tenant, beginReplay(t, tenant, endpoint, &pb.ReplayDeliveriesRequest{}), (*pb.Replay).GetDone)
	require.Equal(t, []int64{2, 1, 1}, []int64{replay.GetTotal(), replay.GetReplayed(), replay.GetSkipped()})
	require.NotEqual(t, erased.GetEventId(), tenant.AwaitCount(harness.Delivered, 1)[0].GetEventId())
}

func testRepeatedReplay(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
	original := tenant.AwaitState(tenant.Send(`"a"`), harness.Expired)
	replay := func(states ...pb.DeliveryState) int64 {
		started := beginReplay(t, tenant, endpoint, &pb.ReplayDeliveriesRequest{States: states})
		return awaitReplay(t, tenant, started, (*pb.Replay).GetDone).GetReplayed()
	}

	for round := 1; round <= 3; round++ {
		require.EqualValues(t, 1, replay(), "one delivery for the event, however many of its deliveries have failed")
		require.Equal(t, original.GetId(), tenant.AwaitCount(harness.Expired, 1+round)[0].GetReplayOf())
	}
	require.Equal(t, 4, receiver.Count())
	require.Empty(t, original.GetReplayOf())

	receiver.SetResponses(harness.Status(200))
	require.EqualValues(t, 1, replay())
	tenant.AwaitCount(harness.Delivered, 1)
	require.Zero(t, replay(), "the event has arrived since")
	require.EqualValues(t, 1, replay(harness.Expired, harness.Delivered))
}

func testOrderedReplay(t *testing.T, sys *harness.System) {
	const n = 20
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: &pb.Policy{Ordered: new(true)}})
	tenant.SendMany("a", n)
	tenant.AwaitCount(harness.Delivered, n)
	beginReplay(t, tenant, endpoint, &pb.ReplayDeliveriesRequest{States: []pb.DeliveryState{harness.Delivered}})

	requests := receiver.Await(2 * n)
	for i := range n {
		require.Equal(t, requests[i].Body, requests[n+i].Body)
	}
}

// This test uses a moderate number of deliveries. The benchmark replays 100,000.
func TestALongReplaySurvivesItsReplicas(t *testing.T) {
	t.Parallel()
	const n = 2200
	sys := harness.Separate(t, harness.Replicas(harness.Ingest, 2))
	tenant, first, second := sys.Tenant(t), harness.NewReceiver(t), harness.NewReceiver(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: first.URL})
	tenant.SendMany("a", n)
	sys.AwaitIdle(t)
	tenant.Update(endpoint.GetId(), &pb.Endpoint{Url: second.URL, Policy: &pb.Policy{MaxInFlight: new(int32(8))}})

	// The last page waits for the history to catch up, so without audit the replay cannot end.
	audit := sys.Process(harness.Audit)
	audit.Freeze(t)
	replay := beginReplay(t, tenant, endpoint, &pb.ReplayDeliveriesRequest{States: []pb.DeliveryState{harness.Delivered}})
	midway := awaitReplay(t, tenant, replay, func(r *pb.Replay) bool { return r.GetReplayed() > 0 })
	require.False(t, midway.GetDone())
	require.EqualValues(t, n, midway.GetTotal())
	for _, p := range sys.Processes(harness.Ingest) {
		p.Kill(t)
	}
	audit.Unfreeze(t)
	sys.Start(t)

	require.EqualValues(t, n, awaitReplay(t, tenant, replay, (*pb.Replay).GetDone).GetReplayed())
	second.Await(n)
	sys.AwaitIdle(t)
	bodies := map[string]bool{}
	for _, request := range second.Requests() {
		bodies[string(request.Body)] = true
	}
	require.Len(t, bodies, n)
	require.Equal(t, n, second.Count())
	require.LessOrEqual(t, second.Peak(), 8)
}
