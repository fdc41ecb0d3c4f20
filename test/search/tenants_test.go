package search

import (
	"crypto/rand"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func testNameSearch(t *testing.T, sys *harness.System) {
	tenant, name := sys.Tenant(t), "Blåbær "+rand.Text()
	_, err := sys.Admin.UpdateTenant(t.Context(), &pb.UpdateTenantRequest{
		TenantId: tenant.ID, Tenant: &pb.Tenant{Name: name},
	})
	require.NoError(t, err)
	for _, search := range []string{strings.ToUpper(name), strings.ToLower(name[1:]), strings.ToUpper(tenant.ID)} {
		list, err := sys.Admin.ListTenants(t.Context(), &pb.ListTenantsRequest{Search: search})
		require.NoError(t, err)
		require.Len(t, list.GetTenants(), 1, search)
	}

	url := strings.Replace(harness.NewReceiver(t).URL, "//", "//user:hunter2@", 1)
	tenant.Endpoint(&pb.Endpoint{Id: "Billing", Url: url + "/Hooks/One"})
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: url + "/hooks/two", Description: "Sales Team"})
	for search, want := range map[string]int{"billing": 1, "HOOKS/": 2, "hooks/one": 1, "sales": 1, "hunter2": 0} {
		list, err := tenant.API.ListEndpoints(t.Context(), &pb.ListEndpointsRequest{TenantId: tenant.ID, Search: search})
		require.NoError(t, err)
		require.Len(t, list.GetEndpoints(), want, search)
	}
}

func testTenantStats(t *testing.T, sys *harness.System) {
	prefix := strings.ToLower(rand.Text()[:10])
	idle := sys.NamedTenant(t, prefix+"-idle")
	paused, failing := sys.NamedTenant(t, prefix+"-paused"), sys.NamedTenant(t, prefix+"-unwell")
	paused.Endpoint(&pb.Endpoint{Id: "e", Url: harness.NewReceiver(t).URL})
	paused.Pause("e")
	paused.SendMany("t", 3)
	paused.AwaitCount(harness.Pending, 3)
	receiver := harness.NewReceiver(t, harness.Status(500), harness.Status(200))
	failing.Endpoint(&pb.Endpoint{Url: receiver.URL, Policy: harness.Retries()})
	failing.AwaitState(failing.Send("1"), harness.Expired)
	failing.AwaitState(failing.Send("2"), harness.Delivered)

	list := func(order pb.TenantOrder) (names []string, all []*pb.TenantStats) {
		request := &pb.ListTenantStatsRequest{Search: strings.ToUpper(prefix), OrderBy: order, PageSize: 2}
		for more := true; more; more = request.GetPageToken() != "" {
			page, err := sys.Admin.ListTenantStats(t.Context(), request)
			require.NoError(t, err)
			for _, stats := range page.GetTenants() {
				names, all = append(names, stats.GetTenantId()[len(prefix)+1:]), append(all, stats)
			}
			request.PageToken = page.GetNextPageToken()
		}
		return names, all
	}
	names, all := list(pb.TenantOrder_TENANT_ORDER_UNSPECIFIED)
	require.Equal(t, []string{"unwell", "paused", "idle"}, names)
	require.Equal(t, []any{0.5, int64(3)}, []any{all[0].GetFailureRate(), all[1].GetBacklog()})
	names, _ = list(pb.TenantOrder_TENANT_ORDER_BACKLOG)
	require.Equal(t, []string{"paused", "unwell", "idle"}, names)

	idle.Publish(&pb.Event{Body: []byte(strings.Repeat("x", 50_000)), ContentType: "text/plain"})
	harness.Await(t, func() bool {
		names, all = list(pb.TenantOrder_TENANT_ORDER_STORED_BYTES)
		return names[0] == "idle" && all[0].GetStoredBytes() > 45_000
	}, "the tenant that stores the most is not first")
}
