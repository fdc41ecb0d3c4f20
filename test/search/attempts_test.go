package search

import (
	"fmt"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func testEndpointAttempts(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	failure := harness.Status(500, "X-Request-Id", "r-1", "Set-Cookie", "session=hunter2")
	receiver := harness.NewReceiver(t, failure, harness.Status(200, "X-Request-Id", "r-2"), failure)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, Policy: harness.Retries(10*time.Millisecond, time.Hour)})
	recovered := tenant.AwaitState(tenant.Send("1"), harness.Delivered).GetId()
	failing := tenant.Send("2")
	second := tenant.AwaitAttempts(failing, 2)[0].GetStartedAt()
	untried := tenant.Publish(&pb.Event{DeliverAt: timestamppb.New(time.Now().Add(time.Hour))}).GetDeliveryIds()[0]
	tenant.AwaitState(untried, harness.Pending)

	for request, want := range map[*pb.ListEndpointAttemptsRequest][]string{
		{}:                      {failing + " 2", failing + " 1", recovered + " 2", recovered + " 1"},
		{Succeeded: new(true)}:  {recovered + " 2"},
		{Succeeded: new(false)}: {failing + " 2", failing + " 1", recovered + " 1"},
		{From: second}:          {failing + " 2", failing + " 1"},
		{Until: second}:         {recovered + " 2", recovered + " 1"},
	} {
		request.TenantId, request.Id, request.PageSize = tenant.ID, "e", 1
		var got []string
		for more := true; more; more = request.GetPageToken() != "" {
			page, err := tenant.API.ListEndpointAttempts(t.Context(), request)
			require.NoError(t, err)
			a := page.GetAttempts()[0]
			got, request.PageToken = append(got, fmt.Sprint(a.GetDeliveryId(), " ", a.GetNumber())), page.GetNextPageToken()
			if headers := a.GetResponseHeaders(); a.GetSucceeded() {
				require.Empty(t, headers)
			} else {
				require.Equal(t, []string{"r-1", "********"}, []string{headers["X-Request-Id"], headers["Set-Cookie"]})
			}
		}
		require.Equal(t, want, got, "%v", request)
	}
	found := tenant.Deliveries(&pb.ListDeliveriesRequest{Failing: true})
	require.Len(t, found, 1)
	require.Equal(t, failing, found[0].GetId())
}

func testPreview(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{
		Id: "e", Url: receiver.URL + "/in", Headers: map[string]string{"X-Team": "billing", "X-Api-Key": "hunter2"},
		Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "hunter2"}},
	})
	request := &pb.PreviewRequestRequest{TenantId: tenant.ID, Id: tenant.Send(`{"total":  1.0}`)}
	sent := receiver.Await(1)[0]
	preview, err := tenant.API.PreviewRequest(t.Context(), request)
	require.NoError(t, err)
	require.Equal(t, receiver.URL+"/in", preview.GetUrl())
	require.Equal(t, string(sent.Body), string(preview.GetBody()))
	require.Len(t, preview.GetHeaders(), len(sent.Header)+1)
	different := map[string]string{
		"Host": sent.Host, "Authorization": "Bearer ********", "X-Api-Key": "********", "webhook-signature": "********",
	}
	for name, value := range preview.GetHeaders() {
		if want, ok := different[name]; ok {
			require.Equal(t, want, value, name)
		} else if name != "webhook-timestamp" {
			require.Equal(t, sent.Header.Get(name), value, name)
		}
	}

	t.Log("The token of a retrieve URL is masked, in a body and in a header.")
	text := tenant.Publish(&pb.Event{Body: []byte("text"), ContentType: "text/plain"})
	request.Id = text.GetDeliveryIds()[0]
	preview, err = tenant.API.PreviewRequest(t.Context(), request)
	require.NoError(t, err)
	require.Contains(t, string(preview.GetBody()), `/retrieve/********"`)
	tenant.Update("e", &pb.Endpoint{Profile: pb.Profile_PROFILE_CROSSREF})
	preview, err = tenant.API.PreviewRequest(t.Context(), request)
	require.NoError(t, err)
	require.Regexp(t, `/retrieve/\*{8}$`, preview.GetHeaders()["CROSSREF-RETRIEVE-URL"])

	_, err = sys.Admin.DeletePayload(t.Context(), &pb.DeletePayloadRequest{TenantId: tenant.ID, Id: text.GetId()})
	require.NoError(t, err)
	_, err = tenant.API.PreviewRequest(t.Context(), request)
	harness.RequireCode(t, err, codes.FailedPrecondition, "erased")
}

func testTestMarks(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: harness.NewReceiver(t).URL})
	test, err := tenant.API.TestEndpoint(t.Context(), &pb.TestEndpointRequest{TenantId: tenant.ID, Id: "e"})
	require.NoError(t, err)
	require.True(t, tenant.AwaitState(test.GetDeliveryId(), harness.Delivered).GetTest())
	require.True(t, getEvent(t, tenant.API, tenant.ID, test.GetEventId()).GetTest())
	_, err = tenant.API.ReplayDeliveries(t.Context(), &pb.ReplayDeliveriesRequest{
		TenantId: tenant.ID, Id: "e", States: []pb.DeliveryState{harness.Delivered},
	})
	require.NoError(t, err)
	require.True(t, tenant.AwaitCount(harness.Delivered, 2)[0].GetTest(), "a replay of a test is a test")

	published := tenant.Publish(&pb.Event{Test: true})
	require.False(t, getEvent(t, tenant.API, tenant.ID, published.GetId()).GetTest(), "a publisher cannot set it")
	require.False(t, tenant.AwaitState(published.GetDeliveryIds()[0], harness.Delivered).GetTest())
}
