package cli_test

import (
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func patternsAndFiltersMatch(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	url := harness.NewReceiver(t).URL
	sh.ok("endpoints", "create", url, "--id", "e", "--event-types", "*.created,invoice*",
		"--filter", `body.cents / 100 > 5 && body.items.exists(i, i.sku == "z")`)
	body := []byte(`{"cents":900,"items":[` + strings.Repeat(`{"sku":"a"},`, 15_000) + `{"sku":"z"}]}`)
	for _, eventType := range []string{"order.item.created", "invoices.paid"} {
		published := tenant.Publish(&pb.Event{Type: eventType, Body: body})
		require.Len(t, published.GetDeliveryIds(), 1, eventType)
		tenant.AwaitState(published.GetDeliveryIds()[0], harness.Delivered)
	}
	has(t, sh.ok("events", "explain", tenant.Publish(&pb.Event{Type: "order.paid", Body: body}).GetId()),
		"does not subscribe")
	has(t, sh.ok("events", "explain", tenant.Publish(&pb.Event{Type: "a.created", Body: []byte(`{"cents":500}`)}).GetId()),
		"filter is false")
}

func endpointWarnings(t *testing.T, sys *harness.System) {
	const warning = "looks like several types"
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL
	sh := asAdmin(t, sys).with("RINGBACK_TENANT=" + tenant.ID)
	has(t, sh.exits(0, "endpoints", "create", url, "--id", "e", "--event-types", "a.b c.d").stderr, warning)
	has(t, sh.exits(0, "endpoints", "update", "e", "--description", "d").stderr, warning)
	has(t, sh.ok("endpoints", "show", "e"), warning)

	// Warnings that a client sends back are not stored.
	read := getEndpoint(t, tenant, "e")
	require.Len(t, read.GetWarnings(), 1)
	require.Equal(t, read.GetUpdatedAt().AsTime(), tenant.Update("e", read).GetUpdatedAt().AsTime())
	require.Empty(t, tenant.Update("e", &pb.Endpoint{EventTypes: []string{"*"}}).GetWarnings())

	apply := sh.piping(`tenants: [{id: ` + tenant.ID + `, endpoints: [{id: f, url: "` + url +
		`", event_types: ["a.b, c.d"]}]}]`)
	has(t, apply.ok("apply", "-f", "-"), "+ create", warning)
	has(t, apply.ok("apply", "-f", "-"), warning, "Made 0 changes")
}

func cancelUnsubscribedTypes(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := harness.NewReceiver(t, harness.Status(500), harness.Status(200))
	tenant.Endpoint(&pb.Endpoint{
		Id: "e", Url: receiver.URL, EventTypes: []string{"old.*", "kept"}, Policy: harness.Retries(time.Hour),
	})
	retrying := tenant.Publish(&pb.Event{Type: "old.a"}).GetDeliveryIds()[0]
	tenant.AwaitAttempts(retrying, 1)
	tenant.Pause("e")
	tenant.SendMany("old.b", 260) // More than the server examines at a time.
	kept := []string{
		tenant.Publish(&pb.Event{Type: "kept"}).GetDeliveryIds()[0],
		tenant.Publish(&pb.Event{Type: "old.a", EndpointIds: []string{"e"}}).GetDeliveryIds()[0],
	}
	test, err := tenant.API.TestEndpoint(t.Context(), &pb.TestEndpointRequest{TenantId: tenant.ID, Id: "e"})
	require.NoError(t, err)
	kept = append(kept, test.GetDeliveryId())

	has(t, sh.ok("endpoints", "cancel-unsubscribed", "e"), "Cancelled 0 deliveries")
	has(t, sh.ok("endpoints", "update", "e", "--event-types", "kept"), "cancel-unsubscribed")
	has(t, sh.ok("endpoints", "cancel-unsubscribed", "e", "--dry-run"), "would cancel 261 deliveries")
	has(t, sh.ok("endpoints", "cancel-unsubscribed", "e"), "Cancelled 261 deliveries")
	has(t, sh.ok("endpoints", "cancel-unsubscribed", "e"), "Cancelled 0 deliveries")
	response := tenant.API.REST(t, "POST", tenant.Path+"/endpoints/e:cancelUnsubscribed", `{"page_token":"YQ"}`)
	require.Equal(t, http.StatusBadRequest, response.Status)

	tenant.Resume("e")
	for _, delivery := range kept {
		tenant.AwaitState(delivery, harness.Delivered)
	}
	tenant.AwaitCount(harness.Cancelled, 261)
	require.Equal(t, 1+len(kept), receiver.Count())
}
