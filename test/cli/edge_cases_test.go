package cli_test

import (
	"encoding/base64"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func passwordUpdateKeepsUser(t *testing.T, sys *harness.System) {
	sh, _ := asTenant(t, sys)
	receiver := harness.NewReceiver(t)
	sh.ok("endpoints", "create", receiver.URL, "--id", "crm", "--basic-user", "shop", "--basic-password", "old")
	sh.ok("endpoints", "update", "crm", "--basic-password", "new")
	sh.ok("endpoints", "test", "crm")
	require.Equal(t, "Basic "+base64.StdEncoding.EncodeToString([]byte("shop:new")),
		receiver.Await(1)[0].Header.Get("Authorization"))

	sh.ok("endpoints", "update", "crm", "--basic-user", "")
	sh.ok("endpoints", "test", "crm")
	require.Empty(t, receiver.Await(2)[1].Header.Get("Authorization"))
}

func invalidManifestPrunesNothing(t *testing.T, sys *harness.System) {
	sh, tenant := asAdmin(t, sys), sys.Tenant(t)
	endpoint := tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	apply := func(text string) []string {
		return []string{
			"apply", "--prune", "-f", harness.WriteFile(t, "ringback.yaml", "tenants:\n  - id: "+tenant.ID+"\n"+text),
		}
	}
	sh.ok(apply("    endpoints:\n")...)
	has(t, sh.ok("endpoints", "list", "-t", tenant.ID), endpoint.GetId())

	key := tenant.Key(pb.Scope_SCOPE_READ).GetId()
	has(t, sh.fails(exitRefused, apply("    keys: [{id: "+key+", scopes: []}]\n")...), "scope")
	has(t, sh.ok("keys", "list", "-t", tenant.ID), key)
}

func linesWaitForTheQuota(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	_, err := sys.Admin.UpdateTenant(t.Context(), &pb.UpdateTenantRequest{
		TenantId: tenant.ID, Tenant: &pb.Tenant{PublishQuota: 10},
	})
	require.NoError(t, err)
	has(t, sh.ok("publish", "a", "-f", harness.WriteFile(t, "events.jsonl", strings.Repeat("{}\n", 25))),
		"Published 25 events")
}
