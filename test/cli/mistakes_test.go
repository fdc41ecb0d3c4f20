package cli_test

import (
	"bufio"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/creack/pty"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/types/known/timestamppb"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// TestCommonMistakes covers input that new users try. Each is either accepted, or rejected with the right form.
func TestCommonMistakes(t *testing.T) {
	t.Parallel()
	harness.Up(t).RunSubtests(t, placeholdersInFiles, emptyLines, signedDurations, oneDayRange, addressForms,
		qualifiedIDs, printedQuotas, commandSynonyms, deleteAsksOnATerminal)
}

func placeholdersInFiles(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	receiver := harness.NewReceiver(t)
	manifest := func(setting string) shell {
		return sh.with("TOKEN=${really}").piping("tenants:\n- id: " + tenant.ID + "\n  endpoints:\n  - id: crm\n" +
			"    url: " + receiver.URL + "\n    " + setting)
	}
	for _, setting := range []string{
		"auth:\n      bearer: ${TOKEN}", "auth: {bearer: $API_TOKEN}", "auth: {bearer: '!env TOKEN'}",
		"auth: {bearer: !ENV TOKEN}", "auth: {basic: {username: u, password: '{{ .Password }}'}}",
		"headers: {X-Key: 'Key ${KEY:-none}'}",
	} {
		has(t, manifest(setting).fails(exitRefused, "apply", "-f", "-"), "`!env NAME`", "(line ")
	}
	file := sh.piping(`{"auth": {"bearer": "${TOKEN}"}}`)
	has(t, file.fails(exitRefused, "endpoints", "create", receiver.URL, "-f", "-"), "`!env NAME`")
	require.Empty(t, sh.ids("endpoints", "list"))

	for i, c := range [][2]string{{"!env TOKEN", "${really}"}, {"!!str '${A}'", "${A}"}, {"$ecret$1", "$ecret$1"}} {
		manifest("description: ${A}\n    auth: {bearer: "+c[0]+"}").ok("apply", "-f", "-")
		tenant.Send(`{}`)
		require.Equal(t, "Bearer "+c[1], receiver.Await(i + 1)[i].Header.Get("Authorization"))
	}
}

func emptyLines(t *testing.T, sys *harness.System) {
	sh, _ := asTenant(t, sys)
	has(t, sh.fails(exitRefused, "publish", "-f", harness.WriteFile(t, "events.jsonl", "")), "is empty")
	has(t, sh.piping("\uFEFF\r\n \n").fails(exitRefused, "publish", "a", "--lines", "--json"), "is empty")
}

func signedDurations(t *testing.T, sys *harness.System) {
	sh, _ := asTenant(t, sys)
	publish := func(flags ...string) *pb.Event {
		published, event := &pb.PublishResponse{}, &pb.Event{}
		sh.decode(published, append([]string{"publish", "a", "{}"}, flags...)...)
		sh.decode(event, "events", "show", published.GetId())
		return event
	}
	past := publish("--deliver-at=-1h", "--occurred-at=-1h")
	require.Nil(t, past.GetDeliverAt())
	require.True(t, past.GetOccurredAt().AsTime().Before(time.Now().Add(-time.Hour)))
	future := publish("--deliver-at=1h", "--occurred-at=+1h")
	require.True(t, future.GetDeliverAt().AsTime().After(time.Now()))
	require.True(t, future.GetOccurredAt().AsTime().After(time.Now()))
	require.Len(t, sh.ids("events", "list", "--since=-1h", "--until=+1h"), 2)
	has(t, sh.fails(exitUsage, "listen", "--delay=-1s"), "must not be negative")
}

func oneDayRange(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	created := tenant.AwaitState(tenant.Send(`{}`), harness.Delivered).GetCreatedAt().AsTime()
	day, dayBefore := created.Format(time.DateOnly), created.AddDate(0, 0, -1).Format(time.DateOnly)
	for _, group := range []string{"deliveries", "events"} {
		require.Len(t, sh.ids(group, "list", "--since", day, "--until", day), 1)
		require.Empty(t, sh.ids(group, "list", "--since", dayBefore, "--until", day), "--until is exclusive")
	}
}

func addressForms(t *testing.T, sys *harness.System) {
	sh, addr := asAdmin(t, sys), sys.Process(harness.Ingest).GRPCAddr
	for _, form := range []string{"http://" + addr + "/", harness.Port(addr), "dns:///" + addr} {
		sh.ok("tenants", "list", "--grpc-addr", form)
	}
	sh.with("RINGBACK_INGEST_ADDR=grpc://"+addr).ok("tenants", "list", "--query-addr", harness.Port(addr))
	has(t, sh.fails(exitUsage, "status", "--grpc-addr", "https://"+addr), "--grpc-addr", "host:port", "--grpc-ca-file")
	has(t, sh.fails(exitUsage, "up", "--http-addr", "localhost"), "--http-addr", "host:port")
	has(t, sh.fails(exitUsage, "gateway", "--ingest-addr", "http://"+addr+"/v1"), "--ingest-addr", "host:port")

	free := harness.Addr(t)
	sh.start("listen", "--addr", harness.Port(free)).AwaitLog(t, "Listening on http://"+free)
}

func qualifiedIDs(t *testing.T, sys *harness.System) {
	own, tenant := asTenant(t, sys)
	admin, other, url := asAdmin(t, sys), sys.Tenant(t), harness.NewReceiver(t).URL
	tenant.Endpoint(&pb.Endpoint{Id: "billing", Url: url})
	name := tenant.ID + "/billing"
	id := find(t, `dlv_\w+`, admin.ok("publish", "a", "{}", "--endpoint", name))
	tenant.AwaitState(id, harness.Delivered)
	for _, sh := range []shell{admin, own} {
		has(t, sh.ok("endpoints", "show", name), "billing", tenant.ID)
		require.Equal(t, []string{id}, sh.ids("deliveries", "list", "--endpoint", name))
	}
	admin.ok("events", "list", "--filter-error", name)
	admin.ok("keys", "delete", tenant.ID+"/"+tenant.Key(pb.Scope_SCOPE_READ).GetId())
	has(t, admin.fails(exitUsage, "endpoints", "delete", name, "-t", other.ID), "--tenant "+tenant.ID)

	t.Log("An id that really contains the slash comes first.")
	tenant.Endpoint(&pb.Endpoint{Id: name, Url: url})
	own.ok("endpoints", "delete", name)
	require.Equal(t, []string{"billing"}, own.ids("endpoints", "list"))
}

func printedQuotas(t *testing.T, sys *harness.System) {
	sh, id, updated := asAdmin(t, sys), sys.Tenant(t).ID, &pb.Tenant{}
	sh.decode(updated, "tenants", "update", id, "--publish-quota", "500/s", "--storage-quota", "1.0 GiB")
	require.EqualValues(t, 500, updated.GetPublishQuota())
	require.EqualValues(t, 1<<30, updated.GetStorageQuota())
	sh.ok("tenants", "update", id, "--publish-quota", "none", "--storage-quota", "fair share")
	has(t, sh.ok("tenants", "show", id), "none", "fair share")
}

func commandSynonyms(t *testing.T, sys *harness.System) {
	sh := asAdmin(t, sys).with("RINGBACK_TENANT=" + sys.Tenant(t).ID)
	for _, group := range []string{"delivery", "event", "tenant", "key", "endpoint", "event-type"} {
		sh.ok(group, "list")
	}
	for line, want := range map[string]string{
		"serve":                        "\tup",
		"start --demo":                 "\tup",
		"webhooks list":                "\tendpoints",
		"retry dlv_1":                  "`ringback deliveries retry`",
		"list endpoints":               "Try `ringback endpoints list`.",
		"endpoints add":                "did you mean create?",
		"deliveries resend":            "did you mean retry?",
		"keys frobnicate":              "create, list, delete",
		"deliveries list --status new": "did you mean --state?",
		"deliveries list --sincce 1h":  "did you mean --since?",
	} {
		has(t, sh.fails(exitUsage, strings.Fields(line)...), want)
	}
	require.NotContains(t, sh.fails(exitUsage, "start"), "resume")
}

// replying runs a command on a pseudo-terminal, and types reply at its prompt. It returns the exit code and the text up
// to the prompt.
func (s shell) replying(reply string, args ...string) (code int, prompt string) {
	s.t.Helper()
	cmd := s.with("NO_COLOR=1").command(args)
	terminal, err := pty.Start(cmd)
	require.NoError(s.t, err)
	defer terminal.Close()
	screen := bufio.NewReader(terminal)
	prompt, err = screen.ReadString(']')
	require.NoError(s.t, err, "there was no prompt in: %s", prompt)
	_, err = terminal.WriteString(reply + "\n")
	require.NoError(s.t, err)
	_, _ = io.Copy(io.Discard, screen) // Linux reports the end as an error.
	_ = cmd.Wait()                     // The caller checks the exit code.
	return cmd.ProcessState.ExitCode(), prompt
}

func deleteAsksOnATerminal(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	url, busy := harness.NewReceiver(t).URL, []string{"asked", "script", "yes"}
	for _, id := range append(busy, "idle") {
		tenant.Endpoint(&pb.Endpoint{Id: id, Url: url})
	}
	for range 2 {
		tenant.Publish(&pb.Event{EndpointIds: busy, DeliverAt: timestamppb.New(time.Now().Add(time.Hour))})
	}
	harness.Await(t, func() bool { return len(sh.ids("deliveries", "list")) == 6 }, "the deliveries are not listed")

	file := harness.WriteFile(t, "ringback.yaml", "tenants: [{endpoints: [], id: "+tenant.ID+"}]")
	for _, args := range [][]string{{"endpoints", "delete", "asked"}, {"apply", "--prune", "-f", file}} {
		code, prompt := sh.replying("", args...)
		require.Equal(t, exitFailed, code)
		has(t, prompt, "/asked cancels 2 pending deliveries", "[y/N]")
		require.Len(t, sh.ids("endpoints", "list"), 4)
	}

	code, _ := sh.replying("y", "endpoints", "delete", "asked")
	require.Zero(t, code)
	sh.ok("endpoints", "delete", "script")
	sh.onTerminal("endpoints", "delete", "yes", "--yes")
	sh.onTerminal("endpoints", "delete", "idle")
	require.Empty(t, sh.ids("endpoints", "list"))
}
