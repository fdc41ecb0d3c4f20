package cli_test

import (
	"encoding/json"
	"os/exec"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func exitCodes(t *testing.T, sys *harness.System) {
	sh, _ := asTenant(t, sys)
	for _, c := range []struct {
		line string
		code int
		want []string
	}{
		{"deliveriez", exitUsage, []string{"Did you mean this?", "deliveries"}},
		{"deliveries lst --since 1h", exitUsage, []string{"did you mean list?"}},
		{"deliveries show", exitUsage, []string{"DELIVERY is missing, as in: ringback deliveries show dlv_"}},
		{"deliveries list --since yesterday", exitUsage, []string{"--since", "1h or 7d", "ringback deliveries list --help"}},
		{"deliveries list --state lost", exitUsage, []string{"--state", "shelved"}},
		{"deliveries show order-1042", exitNotFound, []string{"begins with dlv_", "--reference"}},
		{`publish {"total":1}`, exitUsage, []string{"TYPE before its BODY"}},
		{"endpoints create ftp://" + harness.Addr(t), exitRefused, []string{"url", "ringback endpoints create --help"}},
		{"endpoints pause nobody", exitNotFound, []string{`"nobody" not found`, "`ringback endpoints list`"}},
		{"tenants list", exitDenied, []string{"needs the admin key"}},
		{"status --grpc-addr " + harness.Addr(t), exitUnavailable, []string{"Is Ringback running?"}},
	} {
		r := sh.exits(c.code, strings.Fields(c.line)...)
		has(t, r.stderr, c.want...)
		require.NotContains(t, r.stderr, "rpc error")
		require.Empty(t, r.stdout)
	}
	require.Regexp(t, `^ringback \S+`, sh.ok("version"))
}

func colourOnlyOnATerminal(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	require.Contains(t, sh.onTerminal("endpoints", "list"), "\x1b[32mactive\x1b[0m")
	require.NotContains(t, sh.with("NO_COLOR=1").onTerminal("endpoints", "list"), "\x1b")
	require.NotContains(t, sh.ok("endpoints", "list"), "\x1b")
}

// requireNoControlCharacters requires text to be UTF-8 with no control characters other than line endings.
func requireNoControlCharacters(t *testing.T, text string) {
	t.Helper()
	require.True(t, utf8.ValidString(text), "%q", text)
	isControl := func(r rune) bool { return r != '\n' && unicode.In(r, unicode.Cc, unicode.Bidi_Control) }
	require.False(t, strings.ContainsFunc(strings.ReplaceAll(text, "\r\n", "\n"), isControl), "%q", text)
}

func controlCharactersAreEscaped(t *testing.T, sys *harness.System) {
	const binary, escapes = "\x00\xff\xfe", "\x1b]0;title\a\x1b[2J\rover\u009b1m\u202eflip"
	sh, tenant := asTenant(t, sys)
	sh = sh.with("NO_COLOR=1")
	receiver := harness.NewReceiver(t, harness.Body(500, escapes), harness.Body(200, binary))
	tenant.Endpoint(&pb.Endpoint{Id: "crm", Url: receiver.URL, Policy: harness.Retries(1e6)})
	published := tenant.Publish(&pb.Event{Body: []byte(escapes + binary), ContentType: "text/plain"})
	id := published.GetDeliveryIds()[0]
	tenant.AwaitState(id, harness.Delivered)
	tenant.AwaitAttempts(id, 2)

	const escaped = `\x1b]0;title\a\x1b[2J\rover\u009b1m\u202eflip`
	timeline := sh.onTerminal("deliveries", "show", id)
	requireNoControlCharacters(t, timeline)
	has(t, timeline, escaped, `\x00\xff\xfe`)

	var shown struct {
		Attempts []struct {
			Body []byte `json:"response_body"`
		}
	}
	require.NoError(t, json.Unmarshal([]byte(sh.ok("deliveries", "show", id, "--json")), &shown))
	require.Equal(t, binary, string(shown.Attempts[1].Body))

	require.Equal(t, escaped+`\x00\xff\xfe`+"\r\n", sh.onTerminal("events", "payload", published.GetId()))
	requireNoControlCharacters(t, sh.fails(exitUsage, "endpoints", "list", "--"+escapes))

	listener, url := startListening(t)
	_, err := tenant.API.UpdateEndpoint(t.Context(), &pb.UpdateEndpointRequest{
		TenantId: tenant.ID, Id: "crm", Endpoint: &pb.Endpoint{Url: url, RawBody: true},
	})
	require.NoError(t, err)
	sh.ok("deliveries", "retry", id)
	has(t, listener.Log(), escaped)
	requireNoControlCharacters(t, listener.Log())
}

func completion(t *testing.T, sys *harness.System) {
	sh, tenant := asTenant(t, sys)
	tenant.Endpoint(&pb.Endpoint{Id: "billing", Url: harness.NewReceiver(t).URL})
	has(t, sh.ok("__complete", "endpoints", "pause", ""), "billing\n")
	has(t, sh.ok("__complete", "deliveries", "list", "--state", ""), "pending\ndelivered\n")

	bash := exec.CommandContext(t.Context(), "bash", "-ec", sh.ok("completion", "bash")+"\ncomplete -p ringback")
	registered, err := bash.CombinedOutput()
	require.NoError(t, err, "%s", registered)
	has(t, string(registered), "-F __start_ringback ringback")
}
