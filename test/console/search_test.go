package console_test

import (
	"encoding/csv"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// screenshot saves the page in the folder RINGBACK_TEST_SCREENSHOTS, if that is set, for a person to look at.
func (b *tab) screenshot(name string) {
	if folder := os.Getenv("RINGBACK_TEST_SCREENSHOTS"); folder != "" {
		image, err := b.page.Screenshot(true, nil)
		require.NoError(b.t, err)
		require.NoError(b.t, os.WriteFile(filepath.Join(folder, name+".png"), image, 0o600))
	}
}

// export fetches the target of the page's Export CSV link, and returns its rows without the header.
func (b *tab) export() [][]string {
	b.t.Helper()
	text := b.eval(`async () => {
		const response = await fetch([...document.links].find((a) => a.innerText == "Export CSV").href);
		return response.headers.get("Content-Disposition") + "\n" + await response.text();
	}`).Str()
	disposition, text, _ := strings.Cut(text, "\n")
	require.Regexp(b.t, `^attachment; filename=.*\.csv$`, disposition)
	rows, err := csv.NewReader(strings.NewReader(text)).ReadAll()
	require.NoError(b.t, err)
	return rows[1:]
}

func findALostEvent(t *testing.T, s site) {
	tenant, url := s.Tenant(t), harness.NewReceiver(t).URL
	tenant.Endpoint(&pb.Endpoint{Id: "large", Url: url, EventTypes: []string{"invoice.*"}, Filter: "body.total > 100"})
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: url + "/CRM", EventTypes: []string{"customer.*"}})
	tenant.SendMany("other", 55)
	tenant.Publish(&pb.Event{
		Type: "invoice.paid", Reference: "=order-7", Subjects: []string{"10.5555"}, Body: []byte(`{"sum": "<b>12</b>"}`),
	})
	tenant.AwaitState(tenant.Publish(&pb.Event{Type: "customer.added"}).GetDeliveryIds()[0], harness.Delivered)

	b := s.visit(t, tenant)
	b.follow("Deliveries")
	b.fill("q", "=order-7")
	b.follow("Search")
	b.follow("find it among the events")
	b.awaitText("#list", "Unmatched", "invoice.paid", "Filter error", "=order-7")
	require.Contains(t, b.export()[0], "'=order-7")
	b.follow("invoice.paid")
	b.awaitText("#matches", "crm", "does not subscribe to the type", "large", "no such key: total")
	b.awaitText("#payload", "<b>12</b>")
	b.screenshot("event")
	require.Len(t, b.export(), 2)
	b.follow("large")
	b.awaitText("#filter-errors", "invoice.paid", "no such key: total")
	b.screenshot("filter-errors")
	b.follow("See them all")
	require.Equal(t, 1, b.count("#list tbody tr"))

	b.follow("Events")
	b.screenshot("events")
	b.fill("show", "Unmatched")
	b.follow("Search")
	require.Equal(t, 50, b.count("#list tbody tr"))
	b.follow("Next page")
	require.Len(t, b.export(), 56, "an export has all pages")
	b.fill("contains", `"n":54`)
	b.follow("Search")
	require.Equal(t, 1, b.count("#list tbody tr"))

	b.follow("Endpoints")
	b.fill("q", "/crm")
	b.enter()
	require.Equal(t, 1, b.count("tbody tr"))
	require.Contains(t, b.export()[0], url+"/CRM")
	b.screenshot("endpoints")
}

func bothSidesOfAnAttempt(t *testing.T, s site) {
	tenant := s.Tenant(t)
	failure := harness.Body(503, "down", "X-Request-Id", "<i>r-1</i>", "Set-Cookie", "a=hunter2")
	tenant.Endpoint(&pb.Endpoint{
		Id: "e", Url: harness.NewReceiver(t, harness.Status(200), failure).URL, Policy: harness.Retries(time.Hour),
		Auth: &pb.Auth{Method: &pb.Auth_Bearer{Bearer: "hunter2"}},
	})
	tenant.AwaitState(tenant.Send("1"), harness.Delivered)
	test, err := tenant.API.TestEndpoint(t.Context(), &pb.TestEndpointRequest{TenantId: tenant.ID, Id: "e"})
	require.NoError(t, err)
	tenant.AwaitAttempts(test.GetDeliveryId(), 1)

	b := s.visit(t, tenant)
	b.follow("Deliveries")
	b.fill("state", "Failing or failed")
	b.follow("Search")
	b.awaitText("#list", "ringback.test", "Test")
	require.Len(t, b.export(), 1)

	b.open(s.page("endpoint", tenant.ID, "e"))
	b.follow("Attempts")
	b.awaitText("#list", "503", "200 OK")
	b.screenshot("attempts")
	b.follow("Failed")
	require.Len(t, b.export(), 1)
	b.follow("503 Service Unavailable")
	b.awaitText("#attempts", "Set-Cookie: ********", "X-Request-Id: <i>r-1</i>", "down")
	b.awaitText("#request", "Authorization: Bearer ********", "webhook-signature: ********", `"type": "ringback.test"`)
	require.NotContains(t, b.html(), "hunter2")
	b.screenshot("delivery")
}

func tenantsByName(t *testing.T, s site) {
	var failing *harness.Tenant
	for _, name := range []string{"Økonomi Nord", "Økonomi Sør"} {
		failing = s.Tenant(t)
		_, err := s.Admin.UpdateTenant(t.Context(), &pb.UpdateTenantRequest{
			TenantId: failing.ID, Tenant: &pb.Tenant{Name: name},
		})
		require.NoError(t, err)
	}
	receiver := harness.NewReceiver(t, harness.Status(500))
	failing.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries(time.Hour)})
	failing.AwaitAttempts(failing.Send("1"), 1)
	require.Equal(t, "Økonomi Sør", s.visit(t, failing).text(".scope"))

	b := newTab(t, s.browser)
	b.open(s.URL)
	b.fill("key", s.AdminKey)
	b.follow("Sign in")
	b.open(s.URL + "/console/endpoints?q=" + failing.Deliveries(nil)[0].GetEndpointId())
	b.awaitText("tbody", "Økonomi Sør /")
	b.follow("Tenants")
	b.screenshot("tenants")
	b.fill("q", "øKONOMI")
	b.follow("Search")
	b.awaitText("#list", "Økonomi Sør", "100%", "Økonomi Nord", "No attempts")
	require.Len(t, b.export(), 2)
	b.resize(360, 740)
	b.screenshot("tenants-phone")
	require.False(t, b.eval(`() => document.documentElement.scrollWidth > innerWidth`).Bool())
	b.follow("Økonomi Sør")
	require.Equal(t, "Økonomi Sør", b.text(".scope"))
}

func cataloguePage(t *testing.T, s site) {
	response := s.Admin.REST(t, "PUT", "/v1/event-types/parcel.lost", `{"description": "A parcel was <lost>",
		"schema": {"type": "object", "required": ["weight"]}, "example": {"weight": 2}}`)
	require.Equal(t, 200, response.Status)
	b := s.visit(t, s.Tenant(t))
	b.follow("Catalogue")
	b.click("JSON Schema")
	b.awaitText("main", "invoice.paid", "parcel.lost", "A parcel was <lost>", `"weight": 2`, `"required": [`)
	b.screenshot("catalogue")
	require.GreaterOrEqual(t, len(b.export()), 3)
}
