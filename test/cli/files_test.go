package cli_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"golang.org/x/text/encoding/unicode"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

// savedByPowerShell writes a file as PowerShell's > operator does: UTF-16 with CRLF. The unit tests of internal/cli
// cover the other encodings.
func savedByPowerShell(t *testing.T, name, text string) string {
	wide, err := unicode.UTF16(unicode.LittleEndian,
		unicode.UseBOM).NewEncoder().String(strings.ReplaceAll(text+"\n", "\n", "\r\n"))
	require.NoError(t, err)
	return harness.WriteFile(t, name, wide)
}

func utf16Files(t *testing.T, sys *harness.System) {
	saved := func(name, text string) string { return savedByPowerShell(t, name, text) }
	sh, tenant := asTenant(t, sys)
	sh = sh.with("RINGBACK_KEY=", "RINGBACK_KEY_FILE="+saved("key.txt", tenant.Secret))
	receiver := harness.NewReceiver(t)

	sh.ok("apply", "-f", saved("ringback.yaml",
		"tenants:\n  - id: "+tenant.ID+"\n    endpoints:\n      - id: blåbær\n        url: "+receiver.URL))
	sh.ok("endpoints", "update", "blåbær", "--bearer", "@"+saved("token.txt", "a-long-token"),
		"-f", saved("more.json", `{"raw_body": true}`), "--ordered")
	sh.ok("publish", "a", "--file", saved("body.json", `{"s": "æ"}`))
	sh.ok("publish", "--file",
		saved("events.jsonl", `{"type": "a", "body": {"s": "ø"}}`+"\n\n"+`{"type": "a", "body": {"s": "😀"}}`))

	requests := receiver.Await(3)
	require.Equal(t, []string{"{\"s\": \"æ\"}\r\n", `{"s": "ø"}`, `{"s": "😀"}`}, bodies(requests))
	require.Equal(t, "Bearer a-long-token", requests[0].Header.Get("Authorization"))

	login := &pb.Key{}
	asAdmin(t, sys).decode(login, "keys", "create", "-t", tenant.ID, "--scopes", "read", "--secret",
		"@"+saved("password.txt", "a long pässword of old"))
	require.Equal(t, []string{"blåbær"},
		sh.ids("endpoints", "list", "--key-file", saved("login.txt", login.GetId()+":a long pässword of old")))
}
