package core

import (
	"bytes"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func eventFansOut(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "exact", Url: receiver.URL, EventTypes: []string{"order.paid"}})
	tenant.Endpoint(&pb.Endpoint{Id: "prefix", Url: receiver.URL, EventTypes: []string{"order.*", "order.paid"}})
	tenant.Endpoint(&pb.Endpoint{Id: "subject", Url: receiver.URL, Subjects: []string{"a", "b"}})
	sys.Tenant(t).Endpoint(&pb.Endpoint{Id: "stranger", Url: receiver.URL})

	for _, c := range []struct {
		event   *pb.Event
		reaches []string
	}{
		{&pb.Event{Type: "order.paid"}, []string{"exact", "prefix"}},
		{&pb.Event{Type: "order.line.added", Subjects: []string{"c"}}, []string{"prefix"}},
		{&pb.Event{Type: "order.paid", Subjects: []string{"a", "b"}}, []string{"exact", "prefix", "subject"}},
		{&pb.Event{Type: "other", EndpointIds: []string{"exact"}}, []string{"exact"}},
		{&pb.Event{Type: "orders"}, nil},
	} {
		published := tenant.Publish(c.event)
		var reached []string
		for _, id := range published.GetDeliveryIds() {
			reached = append(reached, tenant.AwaitState(id, harness.Delivered).GetEndpointId())
		}
		require.ElementsMatch(t, c.reaches, reached, "%v", c.event)
		harness.Eventually(t, func() error {
			_, err := tenant.API.GetEvent(t.Context(), &pb.GetEventRequest{TenantId: tenant.ID, Id: published.GetId()})
			return err
		})
	}
	require.Equal(t, 7, receiver.Count())
}

func batchEventsSucceedIndependently(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL})
	earlier := tenant.Publish(&pb.Event{Type: "a", IdempotencyKey: "earlier"})

	response, err := tenant.API.PublishBatch(t.Context(), &pb.PublishBatchRequest{TenantId: tenant.ID, Events: []*pb.Event{
		{Type: "a", IdempotencyKey: "twice"},
		{},
		{Type: "a", IdempotencyKey: "earlier"},
		{Type: "b", IdempotencyKey: "earlier"},
		{Type: "a", IdempotencyKey: "twice"},
		{Type: "a"},
	}})
	require.NoError(t, err)
	results := response.GetResults()
	var outcomes []codes.Code
	for _, result := range results {
		outcomes = append(outcomes, codes.Code(result.GetError().GetCode()))
	}
	require.Equal(t, []codes.Code{codes.OK, codes.InvalidArgument, codes.OK, codes.AlreadyExists, codes.OK, codes.OK},
		outcomes)
	require.Equal(t, earlier.GetId(), results[2].GetId())
	require.Equal(t, results[0].GetId(), results[4].GetId())
	require.Equal(t, []bool{false, true, true}, []bool{
		results[0].GetDuplicate(), results[2].GetDuplicate(), results[4].GetDuplicate(),
	})
	requireOnly(t, tenant, earlier.GetDeliveryIds()[0], results[0].GetDeliveryIds()[0], results[5].GetDeliveryIds()[0])
}

func idempotencyKeyGetsFirstResponse(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{Id: "first", Url: receiver.URL})
	event := &pb.Event{Type: "a", Body: []byte(`{"n":1}`), IdempotencyKey: "order 7.*>"}
	first := tenant.Publish(event)
	require.False(t, first.GetDuplicate())

	tenant.Endpoint(&pb.Endpoint{Url: receiver.URL, EventTypes: []string{"a"}})
	again := tenant.Publish(event)
	require.True(t, again.GetDuplicate())
	require.Equal(t, first.GetId(), again.GetId())
	require.Equal(t, first.GetDeliveryIds(), again.GetDeliveryIds(), "the endpoints of the first call stand")

	for _, other := range []*pb.Event{{Type: "b", Body: event.GetBody()}, {Type: "a", Body: []byte(`{"n":2}`)}} {
		other.IdempotencyKey = event.GetIdempotencyKey()
		_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{TenantId: tenant.ID, Event: other})
		harness.RequireCode(t, err, codes.AlreadyExists, "idempotency_key")
	}
	require.False(t, sys.Tenant(t).Publish(event).GetDuplicate(), "a key belongs to its tenant")
	requireOnly(t, tenant, first.GetDeliveryIds()...)
}

func racingCallsStoreOneEvent(t *testing.T, sys *harness.System) {
	const keys, callers = 10, 8
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	var responses [keys][callers]*pb.PublishResponse
	var calls errgroup.Group
	for key := range keys {
		for caller := range callers {
			calls.Go(func() (err error) {
				event := &pb.Event{Type: "a", IdempotencyKey: strings.Repeat("k", key+1)}
				responses[key][caller], err = tenant.API.Publish(t.Context(), &pb.PublishRequest{TenantId: tenant.ID, Event: event})
				return err
			})
		}
	}
	require.NoError(t, calls.Wait())

	var stored []string
	for _, rivals := range responses {
		for _, reply := range rivals {
			require.Equal(t, rivals[0].GetId(), reply.GetId())
			if !reply.GetDuplicate() {
				stored = append(stored, reply.GetDeliveryIds()...)
			}
		}
	}
	require.Len(t, stored, keys)
	requireOnly(t, tenant, stored...)
}

func badEventIsRejected(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	for _, c := range []struct {
		field string
		event *pb.Event
	}{
		{"event", nil},
		{"type", &pb.Event{}},
		{"type", &pb.Event{Type: "line\nbreak"}},
		{"type", &pb.Event{Type: strings.Repeat("a", 10_000)}},
		{"body", &pb.Event{Type: "a", ContentType: "application/json", Body: []byte(`{"open":`)}},
		{"body", &pb.Event{Type: "a", Body: bytes.Repeat([]byte("x"), 1<<20+1)}},
		{"content_type", &pb.Event{Type: "a", Body: []byte("x"), ContentType: "text/plain\r\nX: y"}},
		{"reference", &pb.Event{Type: "a", Reference: "line\nbreak"}},
		{"payload_id", &pb.Event{Type: "a", Body: []byte("x"), PayloadId: "both"}},
		{"deliver_at", &pb.Event{Type: "a", DeliverAt: timestamppb.New(time.Now().AddDate(1, 0, 0))}},
		{"occurred_at", &pb.Event{Type: "a", OccurredAt: &timestamppb.Timestamp{Seconds: 1 << 60}}},
	} {
		_, err := tenant.API.Publish(t.Context(), &pb.PublishRequest{TenantId: tenant.ID, Event: c.event})
		harness.RequireCode(t, err, codes.InvalidArgument, c.field)
	}

	tooMany := make([]*pb.Event, 1001)
	for i := range tooMany {
		tooMany[i] = &pb.Event{Type: "a"}
	}
	_, err := tenant.API.PublishBatch(t.Context(), &pb.PublishBatchRequest{TenantId: tenant.ID, Events: tooMany})
	harness.RequireCode(t, err, codes.InvalidArgument, "events")

	good := &pb.PublishRequest{TenantId: tenant.ID, Event: &pb.Event{Type: "a"}}
	for credentials, code := range map[harness.Credentials]codes.Code{
		"":                                   codes.Unauthenticated,
		harness.Bearer("not a key"):          codes.Unauthenticated,
		harness.Bearer(sys.Tenant(t).Secret): codes.PermissionDenied,
		harness.Bearer(tenant.Key(pb.Scope_SCOPE_READ).GetSecret()): codes.PermissionDenied,
	} {
		_, err := sys.Client(credentials).Publish(t.Context(), good)
		harness.RequireCode(t, err, code)
	}
	_, err = sys.Admin.Publish(t.Context(), &pb.PublishRequest{TenantId: "nobody", Event: good.GetEvent()})
	harness.RequireCode(t, err, codes.NotFound, "nobody")
	requireOnly(t, tenant)
}

func badEndpointIsRejected(t *testing.T, sys *harness.System) {
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL
	for _, c := range []struct {
		word     string
		endpoint *pb.Endpoint
	}{
		{"url", &pb.Endpoint{}},
		{"url", &pb.Endpoint{Url: "not a URL"}},
		{"url", &pb.Endpoint{Url: strings.Replace(url, "http", "ftp", 1)}},
		{"url", &pb.Endpoint{Url: url + "/" + strings.Repeat("a", 8<<10)}},
		{"profile", &pb.Endpoint{Url: url, Profile: 99}},
		{"secret", &pb.Endpoint{Url: url, Secret: "whsec_c2hvcnQ="}},
		{"event_types", &pb.Endpoint{Url: url, EventTypes: []string{"line\nbreak"}}},
		{"filter", &pb.Endpoint{Url: url, Filter: "type =="}},
		{"timeout", &pb.Endpoint{Url: url, Policy: &pb.Policy{Timeout: durationpb.New(-time.Second)}}},
		{"retention", &pb.Endpoint{Url: url, Policy: harness.Retries(365 * 24 * time.Hour)}},
	} {
		_, err := tenant.API.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{TenantId: tenant.ID, Endpoint: c.endpoint})
		require.Error(t, err, "a bad %s was accepted", c.word)
		harness.RequireCode(t, err, codes.InvalidArgument, c.word)
	}

	taken := tenant.Endpoint(&pb.Endpoint{Id: "taken", Url: url})
	_, err := tenant.API.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{
		TenantId: tenant.ID, Endpoint: &pb.Endpoint{Id: "taken", Url: url + "/other"},
	})
	harness.RequireCode(t, err, codes.AlreadyExists, "taken")

	list, err := tenant.API.ListEndpoints(t.Context(), &pb.ListEndpointsRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	require.Len(t, list.GetEndpoints(), 1)
	require.Equal(t, taken.GetUrl(), list.GetEndpoints()[0].GetUrl())
}

// requireOnly requires that the tenant has exactly these deliveries. It first sends one more event and waits for it.
// The history applies events in stored order, so all earlier ones are then visible.
func requireOnly(t *testing.T, tenant *harness.Tenant, ids ...string) {
	t.Helper()
	last := tenant.Send(`{}`)
	tenant.AwaitState(last, harness.Delivered)
	require.ElementsMatch(t, append(ids, last), idsOf(tenant.Deliveries(nil)))
}
