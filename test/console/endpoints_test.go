package console_test

import (
	"net/http"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func endpointActions(t *testing.T, s site) {
	tenant, receiver := s.Tenant(t), harness.NewReceiver(t, harness.Status(500))
	const id = "crm & co?#1"
	first := tenant.Endpoint(&pb.Endpoint{Id: id, Url: receiver.URL, Policy: harness.Retries()})
	tenant.SendMany("order.placed", 2)
	tenant.AwaitCount(harness.Expired, 2)
	receiver.SetResponses(harness.Status(200))

	b := s.visit(t, tenant)
	b.follow("Endpoints")
	b.follow(id)
	require.NotContains(t, b.html(), "whsec_")
	b.follow("Reveal secret")
	require.Equal(t, first.GetSecret(), b.text("#secret"))
	b.click("Rotate")
	b.follow("Rotate secret")
	b.follow("Reveal secret")
	require.NotEqual(t, first.GetSecret(), b.text("#secret"))
	require.Equal(t, getEndpoint(t, tenant, id).GetSecret(), b.text("#secret"))

	b.fill("from", time.Now().UTC().Add(-time.Hour).Format("2006-01-02T15:04"))
	b.follow("Replay")
	b.awaitText("#replay", "The replay is done: 2 of 2")
	tenant.AwaitCount(harness.Delivered, 2)

	b.follow("Pause")
	b.awaitText("h1", "Paused")
	b.fill("type", "invoice.sent")
	b.follow("Send test")
	b.awaitText("main", "invoice.sent", "It is held while the endpoint is paused")
	b.follow(id)
	b.follow("Resume")
	require.Contains(t, string(receiver.Await(5)[4].Body), `"type":"invoice.sent"`)

	b.click("Delete this endpoint")
	b.follow("Delete endpoint")
	b.awaitText("main", "The endpoint is deleted", "No endpoints yet")

	changeLog, err := s.Admin.ListChanges(t.Context(), &pb.ListChangesRequest{TenantId: tenant.ID})
	require.NoError(t, err)
	last := changeLog.GetChanges()[len(changeLog.GetChanges())-1]
	require.Equal(t, "endpoint.deleted", last.GetAction())
	require.Regexp(t, `^console:key:\S+$`, last.GetActor(), "a visitor is told from the key that made the link")
}

func editKeepsOtherFields(t *testing.T, s site) {
	tenant, receiver := s.Tenant(t), harness.NewReceiver(t)
	tenant.Endpoint(&pb.Endpoint{
		Id: "crm", Url: receiver.URL + "/?p=576%3Ax&q=a+b", EventTypes: []string{"invoice.paid", "test.*"},
		Filter:  "body.n < 2",
		Headers: map[string]string{"X-Api-Key": "a-secret-header", "X-Team": "ledger"},
		Auth:    &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "a-secret-token"}},
		Policy: &pb.Policy{
			RetryDelays: []*durationpb.Duration{durationpb.New(1500 * time.Millisecond), durationpb.New(48 * time.Hour)},
			Jitter:      new(0.5), RatePerSecond: new(2.5), Ordered: new(true),
		},
	})
	want := getEndpoint(t, tenant, "crm")

	b := s.visit(t, tenant)
	b.open(s.page("endpoint/edit", tenant.ID, "crm"))
	require.NotContains(t, b.html(), "a-secret")
	b.fill("description", "Our CRM")
	b.follow("Save changes")

	got := getEndpoint(t, tenant, "crm")
	want.Description, want.UpdatedAt = "Our CRM", got.GetUpdatedAt()
	require.True(t, proto.Equal(want, got), "want %v\ngot  %v", want, got)
	tenant.Send(`{"n":1}`)
	header := receiver.Await(1)[0].Header
	require.Equal(t, []string{"Bearer a-secret-token", "a-secret-header"}, []string{
		header.Get("Authorization"), header.Get("X-Api-Key"),
	})
}

// withoutHistory tests the console while Redis is down. It does not restart Redis.
func withoutHistory(t *testing.T, s site) {
	tenant := s.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: harness.NewReceiver(t).URL})
	s.Redis.Kill(t)

	b := s.visit(t, tenant)
	b.awaitText("main", "The history cannot be read right now")
	b.follow("Endpoints")
	b.follow("crm")
	b.follow("Pause")
	b.awaitText("main", "Paused", "The history cannot be read right now")
	require.Equal(t, http.StatusServiceUnavailable, b.follow("Deliveries"))
	b.awaitText("main", "Try again in a moment")
}
