package cli_test

import (
	"encoding/csv"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func findAndExplainEvents(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	tenant.Endpoint(&pb.Endpoint{Id: "large", Url: harness.NewReceiver(t).URL, Filter: "body.total > 100"})
	matched := tenant.AwaitState(tenant.Send(`{"total": 101}`), harness.Delivered).GetEventId()
	lost := tenant.Publish(&pb.Event{Type: "lost", Subjects: []string{"s"}, Body: []byte(`{"sum": 1}`)}).GetId()

	has(t, sh.ok("events", "show", lost), "events explain "+lost, "large: no such key: total")
	require.Regexp(t, `large +no +Its filter failed with an error: no such key: total`, sh.ok("events", "explain", lost))
	has(t, sh.ok("endpoints", "show", "large"), "no such key: total, for "+lost)
	for flag, want := range map[string]string{
		"--unmatched": lost, "--type=lost": lost, "--subject=s": lost, "--filter-error=large": lost, "--limit=1": lost,
		"--contains=101": matched,
	} {
		require.Equal(t, []string{want}, sh.ids("events", "list", flag), flag)
	}
	has(t, sh.run("deliveries", "list", "--event", lost).stderr, "events list --unmatched")
}

func failedAttemptsAndRequest(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := harness.NewReceiver(t, harness.Status(200), harness.Status(503, "X-Request-Id", "r-1"))
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: receiver.URL, Policy: harness.Retries(time.Hour)})
	good := tenant.AwaitState(tenant.Send("1"), harness.Delivered).GetId()
	bad := tenant.Send(`{"n":2}`)
	tenant.AwaitAttempts(bad, 1)

	require.Equal(t, []string{bad}, sh.ids("deliveries", "list", "--state", "Failed"))
	require.Empty(t, sh.ids("deliveries", "list", "--failing", "--state", "expired"))
	has(t, sh.fails(exitUsage, "deliveries", "list", "--state", "failed,delivered"), "--failing")
	has(t, sh.ok("deliveries", "show", bad), "X-Request-Id: r-1")
	has(t, sh.ok("deliveries", "request", bad), "POST "+receiver.URL, "webhook-signature: ********", `"data":{"n":2}`)
	require.Regexp(t, `^STARTED.*\n.* `+bad+` +1 +503 .*\n$`, sh.ok("endpoints", "attempts", "e", "--failed"))
	require.Regexp(t, `^STARTED.*\n.* `+good+` +1 +200 .*\n$`, sh.ok("endpoints", "attempts", "e", "--succeeded"))
}

func everyListHasCSV(t *testing.T, sys *harness.System) {
	tenant := sys.Tenant(t)
	sh := asAdmin(t, sys).with("RINGBACK_TENANT=" + tenant.ID)
	tenant.Endpoint(&pb.Endpoint{Id: "e", Url: harness.NewReceiver(t).URL, Description: "=cmd|calc"})
	published := tenant.Publish(&pb.Event{Reference: `=HYPERLINK("x","y")`})
	tenant.AwaitState(published.GetDeliveryIds()[0], harness.Delivered)
	for command, want := range map[string]string{
		"deliveries list": `'=HYPERLINK("x","y")`, "events list": `'=HYPERLINK("x","y")`,
		"endpoints list --search CALC": "'=cmd|calc", "endpoints attempts e": "200", "keys list": tenant.ID,
		"events explain " + published.GetId(): "matched", "changes": "endpoint.created",
		"tenants list --search " + tenant.ID: tenant.ID, "tenants stats --search " + tenant.ID: tenant.ID,
		"event-types list": "description", "stats": "attempts",
	} {
		rows, err := csv.NewReader(strings.NewReader(sh.ok(strings.Fields(command + " --csv")...))).ReadAll()
		require.NoError(t, err, command)
		require.Contains(t, slices.Concat(rows...), want, command)
	}
	has(t, sh.fails(exitUsage, "keys", "list", "--csv", "--json"), "one of")
}
