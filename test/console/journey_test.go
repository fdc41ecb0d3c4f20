package console_test

import (
	"net/http"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func fromSignInToSuccess(t *testing.T, s site) {
	wrong, right := harness.NewReceiver(t, harness.Body(404, "no such route")), harness.NewReceiver(t)
	other := s.Tenant(t)
	b := newTab(t, s.browser)

	b.open(s.URL)
	b.fill("key", other.Secret)
	require.Equal(t, http.StatusUnauthorized, b.follow("Sign in"))
	b.awaitText("[role=alert]", "That is not the admin key")
	b.fill("key", s.AdminKey)
	b.follow("Sign in")
	b.follow("Tenants")
	b.awaitText("main", other.ID)

	b.fill("id", "acme")
	b.follow("Add tenant")
	b.awaitText("main", "No endpoints yet")
	b.follow("Add an endpoint")
	b.fill("url", "not a URL")
	b.fill("id", "billing")
	b.awaitText(".catalogue", "invoice.paid", "An invoice was paid in full")
	b.click("invoice.paid")
	b.click("Format, retries and pace")
	b.fill("retry_delays", "2h")
	require.Equal(t, http.StatusUnprocessableEntity, b.follow("Create endpoint"))
	require.Equal(t, 1, b.count(`[name=url][aria-invalid=true]`))
	b.fill("url", wrong.URL)
	b.follow("Create endpoint")
	b.awaitText("main", "The endpoint is ready", "billing", "invoice.paid", "After 2h")

	event := &pb.Event{Type: "invoice.paid", Reference: "order-1042", Body: []byte(`{"total":1.10}`)}
	published, err := s.Admin.Publish(t.Context(), &pb.PublishRequest{TenantId: "acme", Event: event})
	require.NoError(t, err)
	b.follow("Deliveries")
	b.follow("Follow live")
	b.follow("invoice.paid")
	b.awaitText("main", "Retrying", "404 Not Found", "Check the path in the endpoint's URL", "no such route",
		"Attempt 2 is due in 2 h", `"total": 1.10`)

	b.follow("Edit the endpoint")
	b.fill("url", right.URL+"/webhooks")
	b.follow("Save changes")
	b.awaitText("main", "Saved", published.GetDeliveryIds()[0])
	b.follow("Retry now")
	b.awaitText("main", "Delivered", "404 Not Found", wrong.URL, "200 OK", "by hand", right.URL+"/webhooks",
		"The receiver accepted it")
	require.Equal(t, published.GetDeliveryIds()[0], right.Await(1)[0].ID())

	delivery := b.url()
	b.follow("Sign out")
	require.Equal(t, http.StatusUnauthorized, b.open(delivery))
	b.fill("key", s.AdminKey)
	b.follow("Sign in")
	require.Equal(t, delivery, b.url(), "signing in leads on to the page that was asked for")
}
