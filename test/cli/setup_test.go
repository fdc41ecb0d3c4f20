package cli_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func tenantsAndKeys(t *testing.T, sys *harness.System) {
	sh := asAdmin(t, sys).with("RINGBACK_TENANT=initech")
	has(t, sh.ok("tenants", "create", "initech", "--name", "Initech AS"), "Created tenant initech")
	sh.ok("tenants", "update", "initech", "--publish-quota", "500")
	require.Regexp(t, `(?m)^initech +Initech AS +500/s `, sh.ok("tenants", "list"))
	has(t, sh.ok("tenants", "show", "initech"), "Initech AS", "500/s")

	key := &pb.Key{}
	sh.decode(key, "keys", "create", "--scopes", "Publish,read", "--description", "the shop")
	listed := sh.ok("keys", "list")
	has(t, listed, key.GetId(), "publish,read", "the shop")
	require.NotContains(t, listed, key.GetSecret())

	holder := sh.with("RINGBACK_KEY=" + key.GetSecret())
	has(t, holder.ok("publish", "ping", "{}"), "no endpoint asked for it. `ringback events explain evt_")
	sh.ok("keys", "delete", key.GetId())
	holder.fails(exitDenied, "publish", "ping", "{}")
	has(t, sh.ok("changes"), "tenant.created", "key.created", "key.deleted")

	has(t, sh.fails(exitUsage, "tenants", "delete", "initech"), "add --yes")
	sh.ok("tenants", "delete", "initech", "--yes")
	has(t, sh.fails(exitNotFound, "tenants", "show", "initech"), "`ringback tenants list`")
}

func eventTypes(t *testing.T, sys *harness.System) {
	sh, tenant := asAdmin(t, sys), sys.Tenant(t)
	schema := harness.WriteFile(t, "schema.json", `{"type": "object", "required": ["total"]}`)
	sh.ok("event-types", "create", "refund.made", "--description", "Money went back", "--schema", schema)
	has(t, sh.fails(exitRefused, "event-types", "create", "refund.made"), "exists", "event-types update")
	sh.ok("event-types", "update", "refund.made", "--example", harness.WriteFile(t, "example.yaml", "total: 12"))

	has(t, sh.ok("event-types", "show", "refund.made"), "Money went back", `"required":["total"]`, `{"total":12}`)
	require.Regexp(t, `(?m)^refund.made +yes +Money went back$`, sh.ok("event-types", "list"))
	has(t, sh.fails(exitRefused, "publish", "refund.made", "{}", "-t", tenant.ID), "total")

	sh.ok("event-types", "delete", "refund.made")
	tenant.Publish(&pb.Event{Type: "refund.made", Body: []byte("{}")})
}

func getEndpoint(t *testing.T, tenant *harness.Tenant, id string) *pb.Endpoint {
	t.Helper()
	e, err := tenant.API.GetEndpoint(t.Context(), &pb.GetEndpointRequest{TenantId: tenant.ID, Id: id})
	require.NoError(t, err)
	return e
}

func endpointSettings(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := harness.NewReceiver(t)
	created := sh.ok("endpoints", "create", receiver.URL+"/in", "--id", "billing", "--event-types", "test.*,invoice.paid",
		"--filter", "body.n > 1", "--header", "X-Team: ledger", "--bearer", "a-long-token",
		"--retry-delays", "30s,2d", "--timeout", "7s")
	has(t, created, "Created endpoint billing", getEndpoint(t, tenant, "billing").GetSecret())

	shown := sh.ok("endpoints", "show", "billing")
	has(t, shown, "active", "/in", "test.*, invoice.paid", "body.n > 1", "Bearer token", "X-Team: ledger", "7s",
		"After 30s, 2d")
	require.NotContains(t, shown, "whsec_")

	sh.ok("endpoints", "update", "billing", "--filter", "", "--max-in-flight", "3")
	e := getEndpoint(t, tenant, "billing")
	require.Empty(t, e.GetFilter())
	require.EqualValues(t, 3, e.GetPolicy().GetMaxInFlight())
	require.Equal(t, 7*time.Second, e.GetPolicy().GetTimeout().AsDuration(), "what was not given stays")
	tenant.Send(`{"n":0}`)
	require.Equal(t, "Bearer a-long-token", receiver.Await(1)[0].Header.Get("Authorization"))

	sh.ok("endpoints", "update", "billing", "--bearer", "")
	require.Nil(t, getEndpoint(t, tenant, "billing").GetAuth())

	sh.ok("endpoints", "delete", "billing")
	empty := sh.exits(0, "endpoints", "list")
	require.Empty(t, empty.stdout)
	has(t, empty.stderr, "ringback endpoints create")
}

func endpointFromFile(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	url := harness.NewReceiver(t).URL
	file := "id: ledger\nurl: " + url +
		"\nraw_body: true\nfilter: body.n > 1\nevent_types: [a]\npolicy: {timeout: 3s, ordered: true}"
	sh.piping(file).ok("endpoints", "create", "-f", "-", "--event-types", "b")
	require.Equal(t, []string{"b"}, getEndpoint(t, tenant, "ledger").GetEventTypes(), "a flag beats the file")

	sh.piping(`{"rawBody": false, "filter": "", "policy": {"timeout": null}}`).ok("endpoints", "update", "ledger", "-f",
		"-")
	e := getEndpoint(t, tenant, "ledger")
	require.False(t, e.GetRawBody())
	require.Empty(t, e.GetFilter())
	require.Nil(t, e.GetPolicy().GetTimeout())
	require.True(t, e.GetPolicy().GetOrdered())

	edited := strings.Replace(sh.ok("endpoints", "show", "ledger", "--json"), url, url+"/v2", 1)
	sh.piping(edited).ok("endpoints", "update", "ledger", "-f", "-")
	require.Equal(t, url+"/v2", getEndpoint(t, tenant, "ledger").GetUrl())
}

func endpointActions(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := harness.NewReceiver(t, harness.Status(200), harness.Body(404, "no such route"))
	first := tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: receiver.URL, Policy: harness.Retries()})

	has(t, sh.ok("endpoints", "test", "crm"), "is delivered", "200 OK")
	has(t, sh.exits(exitFailed, "endpoints", "test", "crm").stdout, "404 Not Found", "no such route", "Check the path")

	sh.ok("endpoints", "pause", "crm")
	require.Regexp(t, `crm +paused +standard`, sh.ok("endpoints", "list", "--needs-attention"))
	sh.ok("endpoints", "resume", "crm")
	require.Equal(t, pb.EndpointState_ENDPOINT_STATE_ACTIVE, getEndpoint(t, tenant, "crm").GetState())

	require.Equal(t, first.GetSecret()+"\n", sh.ok("endpoints", "secret", "crm"))
	rotated := find(t, `whsec_\S+`, sh.ok("endpoints", "rotate-secret", "crm", "--overlap", "1h"))
	require.NotEqual(t, first.GetSecret(), rotated)
	require.Equal(t, rotated, getEndpoint(t, tenant, "crm").GetSecret())

	has(t, sh.ok("console-link", "--ttl", "1m"), sys.URL+"/console/enter?token=")
}
