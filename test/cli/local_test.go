package cli_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

// TestCommandsFindLocalUpWithoutFlags uses its own installation, because it also runs commands before `ringback up`
// starts and after it stops.
func TestCommandsFindLocalUpWithoutFlags(t *testing.T) {
	t.Parallel()
	sh, receiver := newShell(t), harness.NewReceiver(t)
	has(t, sh.fails(exitUnavailable, "status"), "no `ringback up` is running", "Start it with `ringback up`")

	addr := harness.Addr(t)
	up := sh.start("up", "--grpc-addr", addr, "--http-addr", harness.Addr(t), "--ops-addr", harness.Addr(t),
		"--allow-net", "127.0.0.0/8")
	up.AwaitLog(t, "msg=ready")
	has(t, sh.fails(exitNotFound, "publish", "ping", "{}"), "no tenant yet", "ringback tenants create")

	sh.ok("tenants", "create", "acme")
	sh.ok("endpoints", "create", receiver.URL, "--id", "billing")
	tail := sh.start("tail")
	tail.AwaitLog(t, "Waiting for attempts")
	tail.AwaitLog(t, find(t, `dlv_\w+`, sh.ok("publish", "ping", "{}")))

	t.Log("The folder's admin key goes to no other address.")
	has(t, sh.fails(exitDenied, "tenants", "list", "--grpc-addr", harness.Addr(t)), "there is no key for", "RINGBACK_KEY")

	t.Log("tail outlives a restart.")
	up.Stop(t)
	tail.AwaitLog(t, "The connection was lost")
	has(t, sh.fails(exitUnavailable, "deliveries", "list"), "Start it with `ringback up`")
	up.Launch(t)
	up.AwaitLog(t, "msg=ready")
	tail.AwaitLog(t, "`ringback deliveries list`.\nWaiting for attempts")
	tail.AwaitLog(t, find(t, `dlv_\w+`, sh.ok("publish", "ping", "{}")))

	t.Log("With a second tenant there is a choice to make, and only --prune-tenants erases one.")
	file := sh.piping("tenants: [{id: globex}]")
	file.ok("apply", "-f", "-", "--prune")
	has(t, sh.fails(exitUsage, "publish", "ping", "{}"), "several tenants (acme, globex)", "--tenant")
	has(t, file.ok("apply", "-f", "-", "--prune-tenants"), "- delete  tenant acme", "Made 1 change")
	require.NotContains(t, sh.ids("tenants", "list"), "acme")

	t.Log("Flags are needed once it asks for TLS.")
	ca := harness.NewCA(t)
	server, client := ca.Issue(t), ca.Issue(t, "operator")
	up.Stop(t)
	up.Args = append(up.Args, "--grpc-cert-file", server.CertFile, "--grpc-key-file", server.KeyFile,
		"--grpc-client-ca-file", ca.File)
	up.Launch(t)
	up.AwaitLog(t, "msg=ready")
	has(t, sh.fails(exitUnavailable, "tenants", "list"), "--grpc-ca-file")
	require.Contains(t, sh.ids("tenants", "list", "--ingest-addr", addr, "--query-addr", addr, "--grpc-ca-file", ca.File,
		"--grpc-cert-file", savedByPowerShell(t, "cert.pem", client.CertPEM), "--grpc-key-file", savedByPowerShell(t,
			"key.pem", client.KeyPEM)), "globex")
}
