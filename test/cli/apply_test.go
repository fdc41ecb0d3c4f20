package cli_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func applyMatchesManifest(t *testing.T, sys *harness.System) {
	sh, url := asAdmin(t, sys), harness.NewReceiver(t).URL
	const eventTypes = `event_types:
  - name: parcel.sent
    description: A parcel left the warehouse
    schema: {type: object}
`
	tenants := fmt.Sprintf(`tenants:
  - id: umbrella
    name: Umbrella
    keys:
      - {id: umbrella-shop, scopes: [read, publish]}
    endpoints:
      - id: tracking
        url: " %[1]s/tracking "
        event_types: parcel.*
        policy: {retry_delays: [30s, 1d], ordered: true}
      - id: archive
        url: %[1]s/archive
`, url)
	file := harness.WriteFile(t, "ringback.yaml", eventTypes+tenants)

	has(t, sh.ok("apply", "-f", file, "--dry-run"),
		"+ create  event type parcel.sent (line 2)", "tenant umbrella", "key umbrella/umbrella-shop",
		"endpoint umbrella/tracking", "5 changes to make")
	_, err := sys.Admin.GetTenant(t.Context(), &pb.GetTenantRequest{TenantId: "umbrella"})
	harness.RequireCode(t, err, codes.NotFound)

	_, secret, _ := strings.Cut(find(t, `shown only now: \S+`, sh.ok("apply", "-f", file)), ": ")
	shop := sh.with("RINGBACK_KEY=" + secret)
	require.Equal(t, []string{"archive", "tracking"}, shop.ids("endpoints", "list"))
	require.Equal(t, "Made 0 changes, 5 unchanged.\n", sh.ok("apply", "-f", file))

	changed, _, _ := strings.Cut(strings.Replace(tenants, "[30s, 1d]", "[5m]", 1), "      - id: archive")
	require.Equal(t, "~ update  endpoint umbrella/tracking (line 7): policy\nMade 1 change, 2 unchanged.\n",
		sh.piping(changed).ok("apply", "-f", "-"))
	has(t, sh.piping(changed).ok("apply", "-f", "-", "--prune", "--json"),
		`{"action":"delete","kind":"endpoint","tenant_id":"umbrella","id":"archive"}`)
	require.Equal(t, []string{"tracking"}, shop.ids("endpoints", "list"))
	_, err = sys.Admin.GetEventType(t.Context(), &pb.GetEventTypeRequest{Name: "parcel.sent"})
	require.NoError(t, err, "a list that the file does not have is not pruned")
}

func applyWithCredentials(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t)
	sh := asAdmin(t, sys).piping(fmt.Sprintf(`tenants:
  - id: %[1]s
    keys: [{id: %[1]s-login, secret: !env PASSWORD, scopes: [read]}]
    endpoints: [{id: crm, url: "%[2]s", auth: {bearer: !env TOKEN}}]
`, tenant.ID, receiver.URL)).with("PASSWORD=the-first-long-password", "TOKEN=the-first-token")

	has(t, sh.with("TOKEN=").fails(exitRefused, "apply", "-f", "-"), "TOKEN is not set (line 4)")
	require.NotContains(t, sh.ok("apply", "-f", "-"), "the-first")
	has(t, sh.ok("apply", "-f", "-"), "Made 0 changes")

	sh = sh.with("TOKEN=the-second-token")
	has(t, sh.ok("apply", "-f", "-"), "~ update  endpoint", ": credentials", "Made 1 change")
	tenant.Send("{}")
	require.Equal(t, "Bearer the-second-token", receiver.Await(1)[0].Header.Get("Authorization"))

	has(t, sh.with("PASSWORD=the-second-long-password").fails(exitRefused, "apply", "-f", "-"), "differs in secret",
		"--prune")
}

func applyErrorsIncludeLine(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	file := "tenants:\n  - id: " + tenant.ID + "\n    endpoints:\n      - id: crm\n        "
	has(t, sh.piping(file+"ulr: x").fails(exitRefused, "apply", "-f", "-"), "ulr", "line 5")
	has(t, sh.piping(file+"url: not a URL").fails(exitRefused, "apply", "-f", "-"), "/crm (line 4)", "url",
		"apply the file again")
}
