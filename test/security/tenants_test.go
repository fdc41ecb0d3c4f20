package security

import (
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// Requesting another tenant's id under the caller's own path gets the same response as an id that does not exist.
func testForeignIDs(t *testing.T, sys *harness.System) {
	owner, other, receiver := sys.Tenant(t), sys.Tenant(t), harness.NewReceiver(t)
	endpoint := owner.Endpoint(&pb.Endpoint{Url: receiver.URL}).GetId()
	uploaded, err := upload(t, owner, []byte("private"), 7)
	require.NoError(t, err)
	published := owner.Publish(&pb.Event{
		PayloadId: uploaded.GetPayloadId(), Reference: "private", IdempotencyKey: "once",
	})
	event, delivery := published.GetId(), published.GetDeliveryIds()[0]
	owner.AwaitState(delivery, harness.Delivered)
	replay, err := owner.API.ReplayDeliveries(t.Context(),
		&pb.ReplayDeliveriesRequest{TenantId: owner.ID, Id: endpoint})
	require.NoError(t, err)
	recovery, err := owner.API.RecoverDeliveries(t.Context(), &pb.RecoverDeliveriesRequest{TenantId: owner.ID})
	require.NoError(t, err)

	for id, routes := range map[string][]string{
		delivery: {
			"GET /deliveries/ID", "GET /deliveries/ID/attempts", "POST /deliveries/ID:retry",
			"POST /deliveries/ID:cancel",
		},
		event: {"GET /events/ID", "GET /events/ID/payload", "GET /deliveries?event_id=ID"},
		endpoint: {
			"GET /endpoints/ID", "GET /endpoints/ID/stats", "PATCH /endpoints/ID", "DELETE /endpoints/ID",
			"POST /endpoints/ID:pause", "POST /endpoints/ID:cancelUnsubscribed",
			"POST /endpoints/ID:resume", "POST /endpoints/ID:rotateSecret", "POST /endpoints/ID:test",
			"POST /endpoints/ID:replay", "POST /endpoints/ID:poll", "POST /endpoints/ID:ack",
			"POST /endpoints/ID:testTransform",
			"GET /deliveries?endpoint_ids=ID", "POST /events?type=t&endpoint_ids=ID",
		},
		replay.GetId():          {"GET /replays/ID"},
		recovery.GetId():        {"GET /recoveries/ID"},
		uploaded.GetPayloadId(): {"POST /events?type=t&payload_id=ID"},
	} {
		nobodys := id[:len(id)-12] + "ZZZZZZZZ0000"
		for _, route := range routes {
			method, path, _ := strings.Cut(route, " ")
			ask := func(id string) (int, string) {
				response := other.API.REST(t, method, other.Path+strings.ReplaceAll(path, "ID", id), "")
				return response.Status, strings.ReplaceAll(string(response.Body), id, "ID")
			}
			status, body := ask(id)
			wantStatus, wantBody := ask(nobodys)
			require.Equal(t, []any{wantStatus, wantBody}, []any{status, body}, route)
			require.Equal(t, strings.HasPrefix(path, "/deliveries?"), status == http.StatusOK, "%s: %s", route, body)
		}
	}
	require.Empty(t, other.Deliveries(&pb.ListDeliveriesRequest{Reference: "private"}))
	require.False(t, other.Publish(&pb.Event{IdempotencyKey: "once"}).GetDuplicate())

	_, err = sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: other.ID, Id: event})
	harness.RequireCode(t, err, codes.NotFound)
	_, err = sys.Admin.DeleteKey(t.Context(), &pb.DeleteKeyRequest{TenantId: other.ID, Id: owner.Key(read).GetId()})
	harness.RequireCode(t, err, codes.NotFound)
	require.Equal(t, 1, receiver.Count())
}

func testForeignPageTokens(t *testing.T, sys *harness.System) {
	owner, other, receiver := sys.Tenant(t), sys.Tenant(t), harness.NewReceiver(t)
	for range 3 {
		owner.Endpoint(&pb.Endpoint{Url: receiver.URL})
	}
	owner.Publish(&pb.Event{})
	owner.AwaitCount(harness.Delivered, 3)

	deliveries, err := owner.API.ListDeliveries(t.Context(), &pb.ListDeliveriesRequest{TenantId: owner.ID, PageSize: 1})
	require.NoError(t, err)
	_, err = other.API.ListDeliveries(t.Context(),
		&pb.ListDeliveriesRequest{TenantId: other.ID, PageToken: deliveries.GetNextPageToken()})
	harness.RequireCode(t, err, codes.InvalidArgument, "page_token")

	for _, from := range []string{owner.ID, "-"} {
		page, err := sys.Admin.ListEndpoints(t.Context(), &pb.ListEndpointsRequest{TenantId: from, PageSize: 1})
		require.NoError(t, err)
		require.NotEmpty(t, page.GetNextPageToken())
		page, _ = other.API.ListEndpoints(t.Context(),
			&pb.ListEndpointsRequest{TenantId: other.ID, PageToken: page.GetNextPageToken()})
		require.Empty(t, page.GetEndpoints())
	}
}

func testForeignAttempts(t *testing.T, sys *harness.System) {
	owner, other, receiver := sys.Tenant(t), sys.Tenant(t), harness.NewReceiver(t)
	stream := watch(t, other.API, other.ID)
	var last string
	for _, tenant := range []*harness.Tenant{owner, other} {
		tenant.Endpoint(&pb.Endpoint{Id: "main", Url: receiver.URL})
		last = tenant.Send(`{}`)
		tenant.AwaitState(last, harness.Delivered)
	}
	first, err := stream.Recv()
	require.NoError(t, err)
	require.Equal(t, last, first.GetDelivery().GetId())
	stats, err := other.API.GetEndpointStats(t.Context(), &pb.GetEndpointStatsRequest{TenantId: other.ID, Id: "main"})
	require.NoError(t, err)
	require.EqualValues(t, 1, stats.GetAttempts())
}

func testBroadcasts(t *testing.T, sys *harness.System) {
	hooked, trusted, outsider := sys.Tenant(t), sys.Tenant(t), sys.Tenant(t)
	hookedReceiver, trustedReceiver, outsiderReceiver := harness.NewReceiver(t), harness.NewReceiver(t),
		harness.NewReceiver(t)
	const record = "0000-0001-5109-3700"
	atOnce := &pb.Policy{CoalesceWindow: durationpb.New(0)}
	hook := hooked.Endpoint(&pb.Endpoint{
		Url: hookedReceiver.URL, Profile: pb.Profile_PROFILE_ORCID, Subjects: []string{record}, Policy: atOnce,
	})
	hooked.Pause(hook.GetId())
	listener := &pb.Endpoint{Url: trustedReceiver.URL, Subjects: []string{trusted.ID}, Broadcasts: true}
	_, err := trusted.API.CreateEndpoint(t.Context(),
		&pb.CreateEndpointRequest{TenantId: trusted.ID, Endpoint: listener})
	harness.RequireCode(t, err, codes.PermissionDenied, "broadcasts")
	_, err = sys.Admin.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{TenantId: trusted.ID, Endpoint: listener})
	require.NoError(t, err)
	plain := outsider.Endpoint(&pb.Endpoint{Url: outsiderReceiver.URL, Subjects: []string{record}})
	require.Equal(t, http.StatusForbidden,
		outsider.API.REST(t, "PATCH", outsider.Path+"/endpoints/"+plain.GetId(), `{"broadcasts":true}`).Status)

	published, err := sys.Admin.Publish(t.Context(), &pb.PublishRequest{TenantId: "-", Event: &pb.Event{
		Type: "record.updated", Subjects: []string{record, trusted.ID}, Body: []byte(`"private"`),
		IdempotencyKey: trusted.ID,
	}})
	require.NoError(t, err)
	require.Len(t, published.GetDeliveryIds(), 2)
	require.Contains(t, string(trustedReceiver.Await(1)[0].Body), "private")

	for tenant, subject := range map[*harness.Tenant]string{hooked: record, trusted: trusted.ID} {
		event, err := tenant.API.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: tenant.ID, Id: published.GetId()})
		require.NoError(t, err)
		own := tenant.Deliveries(&pb.ListDeliveriesRequest{EventId: published.GetId()})
		require.Len(t, own, 1)
		require.Equal(t, []string{own[0].GetId()}, event.GetDeliveryIds())
		require.Equal(t, []string{subject}, event.GetSubjects())
		require.Empty(t, event.GetIdempotencyKey())
	}
	payload, err := payloadOf(t, trusted.API, trusted.ID, published.GetId())
	require.NoError(t, err)
	require.Equal(t, `"private"`, payload)
	_, err = payloadOf(t, hooked.API, hooked.ID, published.GetId())
	harness.RequireCode(t, err, codes.PermissionDenied)
	_, err = outsider.API.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: outsider.ID, Id: published.GetId()})
	harness.RequireCode(t, err, codes.NotFound)
	_, err = sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: trusted.ID, Id: published.GetId()})
	require.Error(t, err, "a broadcast is not one tenant's to erase")

	// A hook that becomes an endpoint of another profile, while its delivery waits, still gets no payload.
	held := hooked.Deliveries(nil)[0].GetId()
	hooked.API.REST(t, "PATCH", hooked.Path+"/endpoints/"+hook.GetId(), `{"profile":"standard"}`).Decode(t,
		new(pb.Endpoint))
	hooked.Resume(hook.GetId())
	hooked.AwaitDelivery(held, func(d *pb.Delivery) bool { return d.GetState() != harness.Pending })
	for _, request := range hookedReceiver.Requests() {
		require.NotRegexp(t, "private|retrieve", string(request.Body))
	}
	require.Zero(t, outsiderReceiver.Count())
}

func testRetrieveURLs(t *testing.T, sys *harness.System) {
	owner, other, receiver := sys.Tenant(t), sys.Tenant(t), harness.NewReceiver(t)
	owner.Endpoint(&pb.Endpoint{Id: "cb", Url: receiver.URL, Profile: pb.Profile_PROFILE_CROSSREF, RetrievalAuth: true})
	owner.Endpoint(&pb.Endpoint{Id: "plain", Url: harness.NewReceiver(t).URL})
	owner.Publish(&pb.Event{Body: []byte(`"private"`)})
	path, member, deleted := retrievePath(sys, receiver.Await(1)[0]), owner.Key(hooks), owner.Key(hooks)
	deleteKey(t, sys, owner, deleted)

	for _, client := range []*harness.Client{sys.Client(""), other.API, clientOf(sys, deleted)} {
		require.True(t, isRejected(client.REST(t, "GET", path, "")))
	}
	query := url.Values{"usr": {member.GetId()}, "pwd": {member.GetSecret()}}.Encode()
	require.Equal(t, `"private"`, string(sys.Client("").REST(t, "GET", path+"?"+query, "").Body))
	for _, at := range []int{len(path) - 5, len(path) - 40, len(path) - 80} {
		changed := []byte(path)
		changed[at] = 'A'
		if path[at] == 'A' {
			changed[at] = 'B'
		}
		require.Equal(t, http.StatusNotFound, owner.API.REST(t, "GET", string(changed), "").Status)
	}

	// A key with `hooks` alone gets retrieve URLs for its tenant's Crossref endpoints, and for no others.
	for client, want := range map[*harness.Client]int{clientOf(sys, member): 1, other.API: 0} {
		stream, err := client.FindCallbacks(t.Context(), &pb.FindCallbacksRequest{EndpointIds: []string{"cb", "plain"}})
		require.NoError(t, err)
		found, err := drain(stream)
		require.NoError(t, err)
		require.Len(t, found, want)
	}
	hijack := clientOf(sys, member).REST(t, "GET",
		"/notification-callback/exec/setNotifyEndpoint?endpoint=plain&url="+url.QueryEscape(receiver.URL), "")
	require.GreaterOrEqual(t, hijack.Status, 400, "nor can it redirect another profile's endpoint")
}

func testRecreatedTenant(t *testing.T, sys *harness.System) {
	first := sys.Tenant(t)
	first.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL, Policy: harness.Retries(time.Hour)})
	event := &pb.Event{Body: []byte(`"private"`), IdempotencyKey: "once"}
	published := first.Publish(event)
	first.AwaitCount(harness.Delivered, 1)
	_, err := sys.Admin.DeleteTenant(t.Context(), &pb.DeleteTenantRequest{TenantId: first.ID})
	require.NoError(t, err)

	second := sys.NamedTenant(t, first.ID)
	require.True(t, isRejected(first.API.REST(t, "GET", first.Path+"/endpoints", "")))
	require.Empty(t, second.Deliveries(nil))
	endpoints, err := second.API.ListEndpoints(t.Context(), &pb.ListEndpointsRequest{TenantId: second.ID})
	require.NoError(t, err)
	require.Empty(t, endpoints.GetEndpoints())
	_, err = payloadOf(t, second.API, second.ID, published.GetId())
	harness.RequireCode(t, err, codes.NotFound)
	require.False(t, second.Publish(event).GetDuplicate())
}

func testQuota(t *testing.T, sys *harness.System) {
	limited, free := sys.Tenant(t), sys.Tenant(t)
	sys.Admin.REST(t, "PATCH", limited.Path, `{"publish_quota": 0.01}`).Decode(t, new(pb.Tenant))
	statuses := map[int]int{}
	for range 20 {
		statuses[limited.API.REST(t, "POST", limited.Path+"/events?type=t", "{}").Status]++
		free.Publish(&pb.Event{})
	}
	require.Len(t, statuses, 2)
	require.Positive(t, statuses[http.StatusOK])
	require.Greater(t, statuses[http.StatusTooManyRequests], 15)

	batch, _ := limited.API.PublishBatch(t.Context(), &pb.PublishBatchRequest{
		TenantId: limited.ID, Events: []*pb.Event{{Type: "t"}, {Type: "t"}, {Type: "t"}},
	})
	accepted := 0
	for _, result := range batch.GetResults() {
		if result.GetError() == nil {
			accepted++
		}
	}
	require.LessOrEqual(t, accepted, 1, "a batch is no way round it")

	sys.Admin.REST(t, "PATCH", limited.Path, `{"publish_quota": 0}`).Decode(t, new(pb.Tenant))
	limited.SendMany("t", 20)
}

func testChangeLog(t *testing.T, sys *harness.System) {
	began := time.Now()
	tenant := sys.Tenant(t)
	key := tenant.Key(manage)
	client, path := clientOf(sys, key), tenant.Path+"/endpoints"
	for _, call := range [][3]string{
		{"POST", path, `{"id":"main","url":"` + harness.NewReceiver(t).URL + `"}`},
		{"PATCH", path + "/main", `{"auth":{"bearer":"a-private-token"}}`},
		{"POST", path + "/main:pause"}, {"POST", path + "/main:resume"}, {"POST", path + "/main:rotateSecret"},
		{"DELETE", path + "/main"},
	} {
		require.Equal(t, http.StatusOK, client.REST(t, call[0], call[1], call[2]).Status, call)
	}
	deleteKey(t, sys, tenant, key)
	require.Equal(t, http.StatusOK, sys.Admin.REST(t, "DELETE", tenant.Path, "").Status)

	changeLog, err := sys.Admin.ListChanges(t.Context(), &pb.ListChangesRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	var lines []string
	for _, change := range changeLog.GetChanges() {
		require.WithinRange(t, change.GetTime().AsTime(), began, time.Now())
		lines = append(lines, strings.ReplaceAll(change.GetActor(), key.GetId(), "ID")+" "+change.GetAction())
	}
	require.Equal(t, []string{
		"admin tenant.created", "admin key.created", "admin key.created", "key:ID endpoint.created",
		"key:ID endpoint.updated",
		"key:ID endpoint.paused", "key:ID endpoint.resumed", "key:ID endpoint.secret_rotated",
		"key:ID endpoint.deleted",
		"admin key.deleted", "admin tenant.deleted",
	}, lines)
	require.Equal(t, "main", changeLog.GetChanges()[4].GetResourceId())
	require.Contains(t, strings.Join(changeLog.GetChanges()[4].GetFields(), " "), "auth")
	require.NotContains(t, changeLog.String(), "private")
}
