package cli_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func installationKeys(t *testing.T, sys *harness.System) {
	admin, tenant := asAdmin(t, sys), sys.Tenant(t)
	withNewKey := func(id, scopes string) shell {
		key := &pb.Key{}
		admin.decode(key, "keys", "create", "--tenant", "-", "--id", id, "--scopes", scopes)
		return admin.with("RINGBACK_ADMIN_KEY=", "RINGBACK_KEY="+key.GetSecret())
	}
	shop, onCall := withNewKey("wide-shop", "publish,manage"), withNewKey("wide-on-call", "admin")
	file := func(text string) string { return harness.WriteFile(t, "a.yaml", text) }

	has(t, shop.fails(exitUsage, "publish", "a", "{}"), "--tenant")
	shop.ok("apply", "-f",
		file("tenants: [{id: "+tenant.ID+", endpoints: [{id: e, url: '"+harness.NewReceiver(t).URL+"'}]}]"))
	shop.ok("publish", "--tenant", tenant.ID, "a", "{}")
	tenant.AwaitCount(harness.Delivered, 1)

	has(t, onCall.fails(exitRefused, "apply", "--prune", "-f", file("installation_keys: []")), "is using it")
	has(t, onCall.ok("apply", "--prune", "-f",
		file("installation_keys: [{id: wide-on-call, scopes: [admin]}, {id: wide-audit, scopes: [read]}]")),
		"key -/wide-audit", "shown only now", "key -/wide-shop")
	shop.fails(exitDenied, "publish", "--tenant", tenant.ID, "a", "{}")

	onCall.ok("keys", "delete", "wide-audit", "--tenant", "-")
	listed := onCall.ok("keys", "list", "--tenant", "-")
	has(t, listed, "wide-on-call", "admin")
	require.NotContains(t, listed, "wide-audit")
}
