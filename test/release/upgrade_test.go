package release

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// requireEach requires that the receiver got each delivery exactly `times` times, and nothing else.
func requireEach(t *testing.T, receiver *harness.Receiver, ids []string, times int) {
	t.Helper()
	want, got := map[string]int{}, map[string]int{}
	for _, id := range ids {
		want[id] = times
	}
	for _, request := range receiver.Requests() {
		got[request.ID()]++
	}
	require.Equal(t, want, got)
}

func requestIDs(receiver *harness.Receiver) (ids []string) {
	for _, request := range receiver.Requests() {
		ids = append(ids, request.ID())
	}
	return ids
}

func failOnce() http.HandlerFunc {
	return harness.PerDelivery(harness.Status(500), harness.Status(200))
}

func TestQueuesOfTheReleasedBinaryAreDeliveredAfterAnUpgrade(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Unstarted())
	up := sys.Process(harness.Ingest)
	up.Path = harness.ReleasedBinary(t)
	sys.Start(t)
	tenant := sys.Tenant(t)
	retried, held := harness.NewReceiver(t, failOnce()), harness.NewReceiver(t)
	ordered, coalescing := harness.NewReceiver(t), harness.NewReceiver(t)
	create := func(id string, receiver *harness.Receiver, policy *pb.Policy) {
		tenant.Endpoint(&pb.Endpoint{Id: id, Url: receiver.URL, EventTypes: []string{id}, Policy: policy})
	}
	create("retried", retried, harness.Retries(8*time.Second))
	create("held", held, nil)
	create("ordered", ordered, &pb.Policy{Ordered: new(true)})
	create("coalescing", coalescing, &pb.Policy{CoalesceWindow: durationpb.New(time.Second)})
	paused := []string{"held", "ordered", "coalescing"}
	for _, id := range paused {
		tenant.Pause(id)
	}
	heldIDs, orderedIDs := tenant.SendMany("held", 100), tenant.SendMany("ordered", 20)
	older := tenant.SendMany("coalescing", 1)[0]
	tenant.AwaitDelivery(older, func(d *pb.Delivery) bool {
		return d.GetNextAttemptAt().AsTime().After(d.GetCreatedAt().AsTime())
	})
	retriedIDs := tenant.SendMany("retried", 50)
	retried.Await(len(retriedIDs))
	sys.Stop(t)

	up.Path = harness.Binary(t)
	sys.Start(t)
	up.AwaitLog(t, "upgraded the stored format")
	latest := tenant.SendMany("coalescing", 1)
	require.Equal(t, latest[0], tenant.AwaitState(older, harness.Coalesced).GetCoalescedInto())
	heldIDs = append(heldIDs, tenant.SendMany("held", 100)...)
	orderedIDs = append(orderedIDs, tenant.SendMany("ordered", 20)...)
	for _, id := range paused {
		tenant.Resume(id)
	}
	tenant.AwaitCount(harness.Delivered, len(retriedIDs)+len(heldIDs)+len(orderedIDs)+1)
	sys.AwaitIdle(t)
	requireEach(t, retried, retriedIDs, 2)
	requireEach(t, held, heldIDs, 1)
	requireEach(t, coalescing, latest, 1)
	require.Equal(t, orderedIDs, requestIDs(ordered))

	sys.Stop(t)
	up.Path = harness.ReleasedBinary(t)
	up.Launch(t)
	require.NotZero(t, up.Wait(t))
	require.Contains(t, up.Log(), "it has format 2")
}

func TestARetrieveURLOfTheReleasedBinaryWorksAfterAnUpgrade(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Unstarted())
	up := sys.Process(harness.Ingest)
	up.Path = harness.ReleasedBinary(t)
	sys.Start(t)
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, Profile: pb.Profile_PROFILE_CROSSREF})
	tenant.Publish(&pb.Event{Type: "a", ContentType: "text/xml", Body: []byte("<result/>"), EndpointIds: []string{"e"}})
	retrieveURL := receiver.Await(1)[0].Header.Get("Crossref-Retrieve-Url")
	sys.Stop(t)

	up.Path = harness.Binary(t)
	sys.Start(t)
	response := sys.Client("").REST(t, "GET", strings.TrimPrefix(retrieveURL, sys.URL), "")
	require.Equal(t, "<result/>", string(response.Body))
}

// requireSvixSettingsWait requires that what the released services would ignore or drop is refused.
func requireSvixSettingsWait(t *testing.T, sys *harness.System, tenant *harness.Tenant, url string) {
	t.Helper()
	metadata := map[string]string{"plan": "pro"}
	for _, endpoint := range []*pb.Endpoint{{Profile: pb.Profile_PROFILE_SVIX}, {Alias: "a"}, {Metadata: metadata}} {
		endpoint.Url = url
		_, err := tenant.API.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: endpoint})
		harness.RequireCode(t, err, codes.FailedPrecondition, "finish the upgrade")
	}
	_, err := sys.Admin.UpdateTenant(t.Context(),
		&pb.UpdateTenantRequest{TenantId: tenant.ID, Tenant: &pb.Tenant{Metadata: metadata}})
	harness.RequireCode(t, err, codes.FailedPrecondition, "finish the upgrade")
	_, err = sys.Admin.PutEventType(t.Context(),
		&pb.PutEventTypeRequest{Name: "a", EventType: &pb.EventType{Archived: true}})
	harness.RequireCode(t, err, codes.FailedPrecondition, "finish the upgrade")
}

// The services are replaced one at a time, under traffic in which every first attempt fails. An old and a new
// dispatcher run side by side for most of the test.
func TestRollingUpgradeLosesAndRepeatsNothing(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Unstarted(), harness.Replicas(harness.Dispatcher, 2))
	for _, p := range sys.Processes() {
		p.Path = harness.ReleasedBinary(t)
	}
	sys.Start(t)
	tenant := sys.Tenant(t)
	retried, ordered := harness.NewReceiver(t, failOnce()), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{
		Url: retried.URL, EventTypes: []string{"retried"}, Policy: harness.Retries(time.Second),
	})
	tenant.Endpoint(&pb.Endpoint{
		Url: ordered.URL, EventTypes: []string{"ordered"}, Policy: &pb.Policy{Ordered: new(true)},
	})
	var retriedIDs, orderedIDs []string
	publish := func() {
		retriedIDs = append(retriedIDs, tenant.SendMany("retried", 100)...)
		orderedIDs = append(orderedIDs, tenant.SendMany("ordered", 5)...)
	}
	js := harness.JetStream(t, sys.NATSURL())
	batchesStored := func() uint64 {
		stream, err := js.Stream(t.Context(), "RINGBACK_BATCHES")
		require.NoError(t, err)
		return stream.CachedInfo().State.LastSeq
	}
	upgrade := func(p *harness.Process) {
		publish()
		p.Stop(t)
		p.Path = harness.Binary(t)
		p.Start(t)
	}

	dispatchers := sys.Processes(harness.Dispatcher)
	upgrade(dispatchers[0])
	upgrade(sys.Process(harness.Ingest))
	dispatchers[1].Restart(t) // An old process must still be able to start.
	for _, service := range []harness.Service{harness.Query, harness.Audit, harness.Gateway} {
		upgrade(sys.Process(service))
	}
	require.Zero(t, batchesStored(), "the old dispatcher cannot read batches")
	_, err := sys.Admin.CreateKey(t.Context(), &pb.CreateKeyRequest{
		TenantId: "-", Key: &pb.Key{Scopes: []pb.Scope{pb.Scope_SCOPE_PUBLISH}},
	})
	require.ErrorContains(t, err, "finish the upgrade")
	requireSvixSettingsWait(t, sys, tenant, retried.URL)
	upgrade(dispatchers[1])
	harness.Await(t, func() bool { return strings.Contains(sys.Log(), "upgraded the stored format") }, "no upgrade")
	harness.Await(t, func() bool {
		publish()
		return batchesStored() > 0
	}, "batches are not used after the upgrade")

	tenant.AwaitCount(harness.Delivered, len(retriedIDs)+len(orderedIDs))
	sys.AwaitIdle(t)
	requireEach(t, retried, retriedIDs, 2)
	require.Equal(t, orderedIDs, requestIDs(ordered))
}
