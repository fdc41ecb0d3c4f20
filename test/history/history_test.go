// Package history tests the responses of the query service on the real binary.
package history

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestQuery(t *testing.T) {
	t.Parallel()
	harness.Both(t, func(t *testing.T, sys *harness.System) {
		for name, test := range map[string]func(*testing.T, *harness.System){
			"what was just published can be read": testReadAtOnce,
			"filters":                             testFilters,
			"bad requests":                        testBadRequests,
			"attempts in pages":                   testAttemptPages,
			"pages while events arrive":           testPagesUnderLoad,
			"stats":                               testStats,
			"a watcher that does not read":        testWatch,
		} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				test(t, sys)
			})
		}
		if sys.Redis == nil { // This test is slow and does not depend on the store, so run it only once.
			t.Run("a page fits a client's limit", func(t *testing.T) { testLargePage(t, sys) })
		}
	})
}

func idsOf(deliveries []*pb.Delivery) []string {
	var ids []string
	for _, d := range deliveries {
		ids = append(ids, d.GetId())
	}
	return ids
}

func testReadAtOnce(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL, Subjects: []string{"doi"}})
	later := timestamppb.New(time.Now().Add(time.Hour))
	published := tenant.Publish(&pb.Event{
		Body: []byte("<a/>"), ContentType: "text/xml;charset=UTF-8", Subjects: []string{"doi"}, Reference: "r",
		SourceId: "s", DeliverAt: later,
	})
	d, err := tenant.API.GetDelivery(t.Context(), &pb.GetDeliveryRequest{
		TenantId: tenant.ID, Id: published.GetDeliveryIds()[0],
	})
	require.NoError(t, err)
	require.Equal(t, []any{tenant.ID, published.GetId(), harness.Pending, later.AsTime()},
		[]any{d.GetTenantId(), d.GetEventId(), d.GetState(), d.GetNextAttemptAt().AsTime()})

	event, err := sys.Admin.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: "-", Id: published.GetId()})
	require.NoError(t, err)
	require.Equal(t, []any{tenant.ID, "text/xml;charset=UTF-8", "r", "s", int64(4), published.GetDeliveryIds()},
		[]any{
			event.GetTenantId(), event.GetContentType(), event.GetReference(), event.GetSourceId(), event.GetSize(),
			event.GetDeliveryIds(),
		})

	unmatched := tenant.Publish(&pb.Event{})
	require.Empty(t, unmatched.GetDeliveryIds())
	stream, err := tenant.API.GetPayload(t.Context(), &pb.GetPayloadRequest{TenantId: tenant.ID, Id: unmatched.GetId()})
	require.NoError(t, err)
	chunk, err := stream.Recv()
	require.NoError(t, err, "an empty payload has one chunk")
	require.Empty(t, chunk.GetData())
	_, err = stream.Recv()
	require.ErrorIs(t, err, io.EOF)
}

func testFilters(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "good", Url: harness.NewReceiver(t).URL})
	tenant.Endpoint(&pb.Endpoint{
		Id: "bad", Url: harness.NewReceiver(t, harness.Body(500, "no")).URL, Policy: harness.Retries(),
	})
	var events []string
	for i := range 12 {
		events = append(events, tenant.Publish(&pb.Event{Type: fmt.Sprint(tenant.ID, ".", i%3),
			Reference: fmt.Sprint("ref-", i%4)}).GetId())
	}
	tenant.AwaitCount(harness.Delivered, 12)
	failed := tenant.AwaitCount(harness.Expired, 12)[0]
	require.Equal(t, "no", string(failed.GetLastAttempt().GetResponseBody()))
	require.Contains(t, failed.GetStateReason(), "attempts")

	all := tenant.Deliveries(nil)
	require.True(t, slices.IsSortedFunc(idsOf(all), func(a, b string) int { return strings.Compare(b, a) }),
		"newest first")
	middle, kind := all[12].GetCreatedAt(), tenant.ID+".1"
	for filter, passes := range map[*pb.ListDeliveriesRequest]func(*pb.Delivery) bool{
		{EndpointIds: []string{"bad", "unknown"}}:     func(d *pb.Delivery) bool { return d.GetEndpointId() == "bad" },
		{EventId: events[5]}:                          func(d *pb.Delivery) bool { return d.GetEventId() == events[5] },
		{Reference: "ref-1"}:                          func(d *pb.Delivery) bool { return d.GetReference() == "ref-1" },
		{States: []pb.DeliveryState{harness.Expired}}: func(d *pb.Delivery) bool { return d.GetState() == harness.Expired },
		{From: middle}: func(d *pb.Delivery) bool {
			return !d.GetCreatedAt().AsTime().Before(middle.AsTime())
		},
		{Until: middle}: func(d *pb.Delivery) bool {
			return d.GetCreatedAt().AsTime().Before(middle.AsTime())
		},
		{TenantId: "-", Type: kind}: func(d *pb.Delivery) bool { return d.GetType() == kind },
		{Type: kind, EndpointIds: []string{"good"}}: func(d *pb.Delivery) bool {
			return d.GetType() == kind && d.GetEndpointId() == "good"
		},
	} {
		filter.PageSize = 5
		if filter.TenantId == "" {
			filter.TenantId = tenant.ID
		}
		var found []*pb.Delivery
		for more := true; more; more = filter.PageToken != "" {
			page, err := sys.Admin.ListDeliveries(t.Context(), filter)
			require.NoError(t, err)
			found, filter.PageToken = append(found, page.GetDeliveries()...), page.GetNextPageToken()
		}
		want := slices.DeleteFunc(slices.Clone(all), func(d *pb.Delivery) bool { return !passes(d) })
		require.Equal(t, idsOf(want), idsOf(found), "%v", filter)
	}
}

func testBadRequests(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	for path, field := range map[string]string{
		"/deliveries?event_id=nonsense":                         "event_id",
		"/deliveries?page_size=-1":                              "page_size",
		"/deliveries?page_token=AAAA":                           "page_token",
		"/deliveries?from=2026-03-04&until=2026-03-03":          "until",
		"/deliveries?" + strings.Repeat("endpoint_ids=a&", 101): "endpoint_ids",
		"/stats?step=7m":                                        "step",
		"/stats?window=-1h":                                     "window",
		"/stats?window=14d&step=5m":                             "step",
	} {
		response := tenant.API.REST(t, "GET", tenant.Path+path, "")
		require.Equal(t, http.StatusBadRequest, response.Status, path)
		require.Contains(t, string(response.Body), field+":")
	}
	for _, path := range []string{
		"/deliveries/nonsense", "/deliveries/dlv_01ARZ3NDEKTSV4RRFFQ69G5FAV/attempts",
		"/events/evt_01ARZ3NDEKTSV4RRFFQ69G5FAV", "/endpoints/none/stats",
	} {
		require.Equal(t, http.StatusNotFound, tenant.API.REST(t, "GET", tenant.Path+path, "").Status, path)
	}
}

func testAttemptPages(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Status(501), harness.Status(500),
		harness.Status(400), harness.Status(404), harness.Status(200))
	tenant.Endpoint(&pb.Endpoint{
		Url: receiver.URL + "/hook", Policy: harness.Retries(slices.Repeat([]time.Duration{time.Millisecond}, 4)...),
	})
	request := &pb.ListAttemptsRequest{TenantId: tenant.ID, Id: tenant.Send(`{}`), PageSize: 2}
	tenant.AwaitAttempts(request.Id, 5)
	var pages []string
	for more := true; more; more = request.PageToken != "" {
		page, err := tenant.API.ListAttempts(t.Context(), request)
		require.NoError(t, err)
		text := ""
		for _, attempt := range page.GetAttempts() {
			require.Equal(t, receiver.URL+"/hook", attempt.GetUrl())
			text += fmt.Sprintf("%d:%d:%t ", attempt.GetNumber(), attempt.GetStatusCode(), attempt.GetSucceeded())
		}
		pages, request.PageToken = append(pages, text), page.GetNextPageToken()
	}
	require.Equal(t, []string{"1:501:false 2:500:false ", "3:400:false 4:404:false ", "5:200:true "}, pages)
}

func testPagesUnderLoad(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	before := tenant.SendMany(harness.EventType, 30)
	tenant.AwaitCount(harness.Delivered, 30)
	request := &pb.ListDeliveriesRequest{TenantId: tenant.ID, PageSize: 7}
	var seen []string
	for more := true; more; more = request.PageToken != "" {
		page, err := tenant.API.ListDeliveries(t.Context(), request)
		require.NoError(t, err)
		seen, request.PageToken = append(seen, idsOf(page.GetDeliveries())...), page.GetNextPageToken()
		tenant.AwaitState(tenant.SendMany(harness.EventType, 3)[2], harness.Delivered)
	}
	require.ElementsMatch(t, before, seen)
}

func testLargePage(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Body(200, strings.Repeat("x", 4096)))
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL + "/" + strings.Repeat("y", 8000)})
	ids := tenant.SendMany(harness.EventType, 280)
	require.ElementsMatch(t, ids, idsOf(tenant.AwaitCount(harness.Delivered, 280)))
	page, err := tenant.API.ListDeliveries(t.Context(), &pb.ListDeliveriesRequest{TenantId: tenant.ID, PageSize: 1000})
	require.NoError(t, err)
	require.Less(t, len(page.GetDeliveries()), 280)
	require.NotEmpty(t, page.GetNextPageToken())
}

func testStats(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	receiver := harness.NewReceiver(t, harness.Slow(20*time.Millisecond, harness.Status(500)), harness.Status(200))
	endpoint := &pb.Endpoint{Id: "main", Url: receiver.URL, Policy: harness.Retries(time.Hour)}
	tenant.Endpoint(endpoint)
	tenant.AwaitAttempts(tenant.Send(`{}`), 1)
	tenant.SendMany(harness.EventType, 3)
	tenant.AwaitCount(harness.Delivered, 3)

	request := &pb.GetEndpointStatsRequest{
		TenantId: tenant.ID, Id: "main", Window: durationpb.New(time.Hour), Step: durationpb.New(10 * time.Minute),
	}
	stats, err := tenant.API.GetEndpointStats(t.Context(), request)
	require.NoError(t, err)
	require.Equal(t, []any{int64(1), int64(4), int64(1), 0.75}, []any{
		stats.GetBacklog(), stats.GetAttempts(), stats.GetFailures(), stats.GetSuccessRate(),
	})
	require.GreaterOrEqual(t, stats.GetBacklogAge().AsDuration(), 20*time.Millisecond)
	require.GreaterOrEqual(t, stats.GetMeanLatency().AsDuration(), 5*time.Millisecond)
	require.Len(t, stats.GetBuckets(), 7)

	_, err = tenant.API.DeleteEndpoint(t.Context(), &pb.DeleteEndpointRequest{TenantId: tenant.ID, Id: "main"})
	require.NoError(t, err)
	tenant.Endpoint(endpoint)
	stats, err = tenant.API.GetEndpointStats(t.Context(), request)
	require.NoError(t, err)
	require.Zero(t, stats.GetAttempts()+stats.GetBacklog(), "a new endpoint under the same id")
	stats, err = tenant.API.GetTenantStats(t.Context(), &pb.GetTenantStatsRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	require.EqualValues(t, 4, stats.GetAttempts())
}

func testWatch(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	receiver := harness.NewReceiver(t,
		harness.PerDelivery(harness.Body(500, strings.Repeat("x", 4096)), harness.Status(200)))
	tenant.Endpoint(&pb.Endpoint{Id: "watched", Url: receiver.URL, Policy: harness.Retries(time.Millisecond)})
	tenant.Endpoint(&pb.Endpoint{Id: "other", Url: harness.NewReceiver(t).URL})
	watch := func() pb.QueryService_WatchAttemptsClient {
		stream, err := tenant.API.WatchAttempts(t.Context(), &pb.WatchAttemptsRequest{
			TenantId: tenant.ID, EndpointIds: []string{"watched"},
		})
		require.NoError(t, err)
		_, err = stream.Header()
		require.NoError(t, err)
		return stream
	}
	slow, quick := watch(), watch()
	tenant.SendMany(harness.EventType, 100)

	// The slow stream is read only after the quick one has received everything.
	for _, stream := range []pb.QueryService_WatchAttemptsClient{quick, slow} {
		seen := map[string]int{}
		for range 200 {
			got, err := stream.Recv()
			require.NoError(t, err)
			seen[fmt.Sprint(got.GetDelivery().GetEndpointId(), " ", got.GetAttempt().GetNumber(),
				got.GetAttempt().GetStatusCode(), got.GetDelivery().GetState())]++
		}
		require.Equal(t, map[string]int{"watched 1 500 DELIVERY_STATE_PENDING": 100,
			"watched 2 200 DELIVERY_STATE_DELIVERED": 100}, seen)
	}
}

func TestDataExpiresAfterRetention(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Set("retention", "8s"), harness.Set("idempotency-window", "1s"))
	tenant, receiver, policy := sys.Tenant(t), harness.NewReceiver(t), harness.Retries()
	policy.Timeout = durationpb.New(5 * time.Second)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: policy})
	began, published := time.Now(), tenant.Publish(&pb.Event{Body: []byte(`1`)})
	notFound := func(path string) bool {
		return tenant.API.REST(t, "GET", tenant.Path+path, "").Status == http.StatusNotFound
	}
	harness.Await(t, func() bool { return notFound("/deliveries/" + published.GetDeliveryIds()[0]) },
		"the delivery to leave")
	require.Greater(t, time.Since(began), 7900*time.Millisecond)
	require.True(t, notFound("/events/"+published.GetId()) && notFound("/events/"+published.GetId()+"/payload"))
	require.Empty(t, tenant.Deliveries(nil))
}

func TestWhileRedisIsUnavailable(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.WithRedis())
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, Profile: pb.Profile_PROFILE_CROSSREF})
	sys.Redis.Kill(t)

	id := tenant.Send(`{"result":1}`)
	path := strings.TrimPrefix(receiver.Await(1)[0].Header.Get("Crossref-Retrieve-Url"), sys.URL)
	require.Equal(t, `{"result":1}`, string(sys.Client("").REST(t, "GET", path, "").Body))
	_, err := tenant.API.GetDelivery(t.Context(), &pb.GetDeliveryRequest{TenantId: tenant.ID, Id: id})
	harness.RequireCode(t, err, codes.Unavailable, "history")
	require.NotContains(t, err.Error(), sys.Redis.Addr)
	status, err := sys.Status(t)
	require.NoError(t, err)
	require.Contains(t, strings.Join(status.GetProblems(), " "), "cannot be looked up")

	sys.Redis.Start(t)
	tenant.AwaitState(id, harness.Delivered)
}
