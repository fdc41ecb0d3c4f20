package cli_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func aliasesAndMetadata(t *testing.T, sys *harness.System) {
	tenant, url := sys.Tenant(t), harness.NewReceiver(t).URL
	sh := asAdmin(t, sys).with("RINGBACK_TENANT=" + tenant.ID)
	sh.ok("tenants", "update", tenant.ID, "--alias", "alias-"+tenant.ID, "--metadata", "plan=pro", "--metadata", "q=a=b,c")
	sh.ok("endpoints", "create", url, "--id", "crm", "--alias", "sales", "--metadata", "team=7")
	has(t, sh.fails(exitUsage, "endpoints", "update", "crm", "--metadata", "team"), "name=value")
	apply := func(fields string) {
		file := fmt.Sprintf("tenants: [{id: %s, %s endpoints: [{id: crm, %[2]s url: %q}]}]", tenant.ID, fields, url)
		sh.piping(file).ok("apply", "-f", "-")
	}

	apply("")
	has(t, sh.ok("tenants", "show", "alias-"+tenant.ID), tenant.ID, "plan=pro", "q=a=b,c")
	has(t, sh.ok("endpoints", "show", "sales"), "crm", "team=7")
	apply("metadata: {zip: 0123},")
	require.Equal(t, map[string]string{"zip": "0123"}, getEndpoint(t, tenant, "crm").GetMetadata())
	has(t, sh.ok("tenants", "show", tenant.ID), "zip=0123")
	sh.ok("endpoints", "update", "crm", "--metadata", "")
	require.Empty(t, getEndpoint(t, tenant, "crm").GetMetadata())
	apply("metadata: null,")
	require.NotContains(t, sh.ok("tenants", "show", tenant.ID), "zip")
}

func archivedTypes(t *testing.T, sys *harness.System) {
	sh := asAdmin(t, sys)
	sh.ok("event-types", "create", "fax.sent", "--archived", "--feature-flags", "fax")
	sh.piping("event_types: [{name: fax.sent, description: A fax}]").ok("apply", "-f", "-")
	require.NotContains(t, sh.exits(0, "event-types", "list").stdout, "fax.sent")
	has(t, sh.ok("event-types", "list", "--archived"), "fax.sent", "A fax")
	sh.ok("event-types", "update", "fax.sent", "--archived=false")
	has(t, sh.ok("event-types", "list"), "fax.sent")
	require.Regexp(t, `Feature flags +fax`, sh.ok("event-types", "show", "fax.sent"))
	sh.ok("event-types", "delete", "fax.sent")
}

func resendCountAndErase(t *testing.T, sys *harness.System) {
	tenant, receiver := sys.Tenant(t), harness.NewReceiver(t, harness.Body(200, "private"))
	sh := asAdmin(t, sys).with("RINGBACK_TENANT=" + tenant.ID)
	event := tenant.Publish(&pb.Event{})
	tenant.Endpoint(&pb.Endpoint{Id: "late", Url: receiver.URL})
	id := find(t, `dlv_\w+`, sh.ok("events", "resend", event.GetId(), "late"))
	tenant.AwaitState(id, harness.Delivered)
	require.Regexp(t, `Succeeded attempts +1\n`, sh.ok("endpoints", "counts", "late", "--since", "1h"))

	has(t, sh.fails(exitUsage, "deliveries", "erase-response", id, "1"), "--yes")
	sh.ok("deliveries", "erase-response", id, "1", "--yes")
	shown := sh.ok("deliveries", "show", id)
	has(t, shown, "has been erased")
	require.NotContains(t, shown, "private")
	has(t, sh.ok("console-link", "--with-token", "--ttl", "7d"), "/console/enter?token=", "\nrbt_")
}
