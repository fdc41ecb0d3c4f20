package search

import (
	"crypto/rand"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func testEventFilters(t *testing.T, sys *harness.System) {
	tenant, other, reference := sys.Tenant(t), sys.Tenant(t), rand.Text()
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL, EventTypes: []string{"paid"}})
	paid := publish(t, tenant.API, tenant.ID, &pb.Event{Type: "paid", Reference: reference, Body: []byte(`{"to":"Åse"}`)})
	sent := publish(t, tenant.API, tenant.ID, &pb.Event{Type: "sent", Subjects: []string{"a", "0000-0002-1694-233X"}})
	foreign := publish(t, other.API, other.ID, &pb.Event{Type: "paid", Reference: reference, Body: []byte(`"Åse"`)})
	large := publish(t, tenant.API, tenant.ID, &pb.Event{
		Type: "sent", Body: []byte(strings.Repeat("x", 300<<10) + "Åse"), ContentType: "text/plain",
	})
	accepted := getEvent(t, tenant.API, tenant.ID, sent).GetCreatedAt()
	for filter, want := range map[*pb.ListEventsRequest][]string{
		{}:                               {paid, sent, large},
		{Type: "sent"}:                   {sent, large},
		{Reference: reference}:           {paid},
		{Subject: "0000-0002-1694-233x"}: {sent},
		{Unmatched: true}:                {sent, large},
		{Unmatched: true, Type: "paid"}:  nil,
		{From: accepted}:                 {sent, large},
		{Until: accepted}:                {paid},
		{Contains: "Åse"}:                {paid, large},
		{Contains: "Åse", Type: "sent"}:  {large},
	} {
		require.Equal(t, want, find(t, tenant.API, tenant.ID, filter), "%v", filter)
	}
	require.Equal(t, []string{paid, foreign}, find(t, sys.Admin, "-", &pb.ListEventsRequest{Reference: reference}))

	first, err := tenant.API.ListEvents(t.Context(), &pb.ListEventsRequest{TenantId: tenant.ID, PageSize: 1})
	require.NoError(t, err)
	_, err = tenant.API.ListEvents(t.Context(), &pb.ListEventsRequest{
		TenantId: tenant.ID, Type: "sent", PageToken: first.GetNextPageToken(),
	})
	harness.RequireCode(t, err, codes.InvalidArgument, "page_token")

	_, err = sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: paid})
	require.NoError(t, err)
	require.Equal(t, []string{large}, find(t, tenant.API, tenant.ID, &pb.ListEventsRequest{Contains: "Åse"}))
	require.Equal(t, []string{paid}, find(t, tenant.API, tenant.ID, &pb.ListEventsRequest{Reference: reference}))
}

func testBodySearchIsBounded(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	needle := publish(t, tenant.API, tenant.ID, &pb.Event{Type: "t", Body: []byte(`"needle"`)})
	tenant.SendMany("t", 2000)
	harness.Await(t, func() bool {
		page, err := tenant.API.ListEvents(t.Context(), &pb.ListEventsRequest{TenantId: tenant.ID, Contains: "needle"})
		return err == nil && len(page.GetEvents()) == 0 && page.GetNextPageToken() != ""
	}, "one call searched all 2,001 events")
	require.Equal(t, []string{needle}, find(t, tenant.API, tenant.ID, &pb.ListEventsRequest{Contains: "needle"}))
}

func testExplain(t *testing.T, sys *harness.System) {
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL
	for _, e := range []*pb.Endpoint{
		{Id: "all"}, {Id: "deleted"}, {Id: "type", EventTypes: []string{"x.*"}}, {Id: "subject", Subjects: []string{"b"}},
		{Id: "false", Filter: "body.n > 1"}, {Id: "error", Filter: "body.total > 1"}, {Id: "changed", Filter: "false"},
	} {
		e.Url = url
		tenant.Endpoint(e)
	}
	id := publish(t, tenant.API, tenant.ID, &pb.Event{Type: "t", Subjects: []string{"a"}, Body: []byte(`{"n":1}`)})
	addressed := publish(t, tenant.API, tenant.ID, &pb.Event{Type: "t", EndpointIds: []string{"type"}})
	tenant.Endpoint(&pb.Endpoint{Id: "later", Url: url})
	tenant.Update("changed", &pb.Endpoint{Filter: "true"})
	_, err := tenant.API.DeleteEndpoint(t.Context(), &pb.DeleteEndpointRequest{TenantId: tenant.ID, Id: "deleted"})
	require.NoError(t, err)

	want := map[string]string{
		"all": "MATCHED", "deleted": "MATCHED", "type": "TYPE", "subject": "SUBJECT", "false": "FILTER_FALSE",
		"error": "FILTER_ERROR", "changed": "CHANGED_LATER", "later": "CREATED_LATER",
	}
	matches := explain(t, tenant.API, tenant.ID, id)
	require.Equal(t, want, kinds(matches))
	require.Equal(t, want, kinds(explain(t, sys.Admin, "-", id)))
	require.Contains(t, matches["error"].GetReason(), "no such key: total")
	require.True(t, matches["all"].GetMatched())
	tenant.AwaitState(matches["all"].GetDeliveryId(), harness.Delivered)

	got := kinds(explain(t, tenant.API, tenant.ID, addressed))
	require.Equal(t, []string{"MATCHED", "NOT_ADDRESSED"}, []string{got["type"], got["all"]})
	other := sys.Tenant(t)
	_, err = other.API.ExplainEvent(t.Context(), &pb.ExplainEventRequest{TenantId: other.ID, Id: id})
	harness.RequireCode(t, err, codes.NotFound)
}

func testFilterErrors(t *testing.T, sys *harness.System) {
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL
	tenant.Endpoint(&pb.Endpoint{Id: "quotes", Url: url, Filter: "body[body.name]"})
	before := sys.Metric(t, "ringback_filter_errors_total")
	failed := publish(t, tenant.API, tenant.ID, &pb.Event{Type: "t", Body: []byte(`{"name":"private"}`)})
	notBool := publish(t, tenant.API, tenant.ID, &pb.Event{Type: "t", Body: []byte(`{"name":"name"}`)})
	publish(t, tenant.API, tenant.ID, &pb.Event{Type: "t", Body: []byte(`{"name":"ok","ok":false}`)})
	require.GreaterOrEqual(t, sys.Metric(t, "ringback_filter_errors_total"), before+2)

	require.Equal(t, []string{failed, notBool},
		find(t, tenant.API, tenant.ID, &pb.ListEventsRequest{FilterErrorEndpointId: "quotes"}))
	recorded := getEvent(t, tenant.API, tenant.ID, failed).GetFilterErrors()[0]
	require.Equal(t, []string{"quotes", "no such key: private"}, []string{recorded.GetEndpointId(), recorded.GetMessage()})

	_, err := sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: failed})
	require.NoError(t, err)
	shown := fmt.Sprint(getEvent(t, tenant.API, tenant.ID, failed), explain(t, tenant.API, tenant.ID, failed))
	require.Contains(t, shown, "erased with the payload")
	require.NotContains(t, shown, "private")
}

func testBroadcasts(t *testing.T, sys *harness.System) {
	hooked, trusted, outsider, url := sys.Tenant(t), sys.Tenant(t), sys.Tenant(t), harness.NewReceiver(t).URL
	subject, hidden, private := rand.Text(), rand.Text(), rand.Text()
	hooked.Endpoint(&pb.Endpoint{Id: "hook", Url: url, Profile: pb.Profile_PROFILE_ORCID, Subjects: []string{subject}})
	hooked.Endpoint(&pb.Endpoint{
		Id: "prying", Url: url, Profile: pb.Profile_PROFILE_ORCID, Subjects: []string{subject},
		Filter: `{"a": true}[subjects[1]]`,
	})
	hooked.Endpoint(&pb.Endpoint{Id: "plain", Url: url})
	for _, e := range []*pb.Endpoint{{Id: "full"}, {Id: "broken", Filter: "body.missing"}} {
		e.Url, e.Subjects, e.Broadcasts = url, []string{subject}, true
		_, err := sys.Admin.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{TenantId: trusted.ID, Endpoint: e})
		require.NoError(t, err)
	}
	id := publish(t, sys.Admin, "-", &pb.Event{
		Type: "t", Subjects: []string{subject, hidden}, Body: []byte(`"` + private + `"`),
	})
	hook := explain(t, hooked.API, hooked.ID, id)
	full := explain(t, trusted.API, trusted.ID, id)["full"].GetDeliveryId()
	hooked.AwaitState(hook["hook"].GetDeliveryId(), harness.Pending) // It waits in its coalescing window.
	trusted.AwaitState(full, harness.Delivered)

	t.Log("A tenant finds a broadcast only by what it can see of it.")
	for filter, finders := range map[*pb.ListEventsRequest][]bool{
		{}: {true, true, false}, {Type: "t"}: {true, true, false}, {Subject: subject}: {true, true, false},
		{Subject: hidden}: {false, false, false}, {Contains: private}: {false, true, false},
	} {
		for i, tenant := range []*harness.Tenant{hooked, trusted, outsider} {
			require.Equal(t, finders[i], len(find(t, tenant.API, tenant.ID, filter)) == 1, "tenant %d, %v", i, filter)
		}
	}
	require.Equal(t, []string{id}, find(t, sys.Admin, "-", &pb.ListEventsRequest{Subject: hidden, Contains: private}))

	t.Log("Explanations and filter errors show neither hidden content nor other tenants.")
	require.Equal(t, map[string]string{"hook": "MATCHED", "prying": "FILTER_ERROR", "plain": "NO_BROADCASTS"}, kinds(hook))
	event := getEvent(t, hooked.API, hooked.ID, id)
	require.Len(t, event.GetFilterErrors(), 1)
	preview, err := hooked.API.PreviewRequest(t.Context(), &pb.PreviewRequestRequest{
		TenantId: hooked.ID, Id: hook["hook"].GetDeliveryId(),
	})
	require.NoError(t, err)
	for _, secret := range []string{hidden, private, trusted.ID, "broken"} {
		require.NotContains(t, fmt.Sprint(hook, event, preview), secret)
	}
	require.Len(t, getEvent(t, sys.Admin, "-", id).GetFilterErrors(), 2)
	require.Contains(t, explain(t, sys.Admin, "-", id)["prying"].GetReason(), hidden)

	t.Log("A preview has the payload only while the endpoint has broadcasts.")
	request := &pb.PreviewRequestRequest{TenantId: trusted.ID, Id: full}
	preview, err = trusted.API.PreviewRequest(t.Context(), request)
	require.NoError(t, err)
	require.Contains(t, string(preview.GetBody()), private)
	response := sys.Admin.REST(t, "PATCH", trusted.Path+"/endpoints/full?update_mask=broadcasts", "{}")
	require.Equal(t, 200, response.Status)
	_, err = trusted.API.PreviewRequest(t.Context(), request)
	harness.RequireCode(t, err, codes.PermissionDenied)
	require.Empty(t, find(t, trusted.API, trusted.ID, &pb.ListEventsRequest{Contains: private}))
}
