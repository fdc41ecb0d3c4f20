// Package docs_test runs the commands and examples in the documentation against a real system.
package docs_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func read(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(append([]string{harness.Root(t)}, path...)...))
	require.NoError(t, err)
	return string(text)
}

// blocks returns the fenced code blocks of a page that are in the given language.
func blocks(page, language string) (all []string) {
	for _, match := range regexp.MustCompile("(?ms)^ *```"+language+"\n(.*?)^ *```$").FindAllStringSubmatch(page, -1) {
		all = append(all, match[1])
	}
	return all
}

// scripts returns, for each page, its sh blocks that call curl or grpcurl. All sh blocks of cli.md and producers.md are
// included. kubernetes.md is skipped because it needs a cluster, recovery.md has its own test, and test/profiles runs
// the profiles' examples.
func scripts(t *testing.T) map[string]string {
	pages, err := filepath.Glob(filepath.Join(harness.Root(t), "docs", "*.md"))
	require.NoError(t, err)
	top, err := filepath.Glob(filepath.Join(harness.Root(t), "*.md"))
	require.NoError(t, err)
	all := map[string]string{}
	for _, path := range append(pages, top...) {
		name := filepath.Base(path)
		page, err := os.ReadFile(path)
		require.NoError(t, err)
		for _, block := range blocks(string(page), "sh") {
			skipped := name == "kubernetes.md" || name == "recovery.md"
			if name == "cli.md" || name == "producers.md" || !skipped && strings.Contains(block, "curl ") {
				all[name] += block
			}
		}
	}
	require.Contains(t, all["producers.md"], "\ngrpcurl ")
	require.Contains(t, all["producers.md"], "\ncurl ")
	return all
}

// TestCommandsOfTheDocs runs each page's commands in order, in one shell. If a page does not create the tenant acme,
// the test creates it first, with the endpoint billing and a key in $KEY.
func TestCommandsOfTheDocs(t *testing.T) {
	t.Parallel()
	tools := filepath.Dir(harness.Program(t, "github.com/fullstorydev/grpcurl/cmd/grpcurl"))
	sys := harness.Up(t, harness.Set("dns-server", harness.NewDNS(t).Addr)) // No host name in the docs resolves.
	arrivals := map[string][]string{
		"producers.md": {`"data":{"total": 1}`, `"data":{"total": 2}`},
		"cli.md":       {`"data":{"total": 120}`, `"data":{"total": 80}`, `"type":"invoice.sent"`},
	}
	for name, script := range scripts(t) {
		t.Run(name, func(t *testing.T) {
			receiver := harness.NewReceiver(t)
			env := []string{"PATH=" + filepath.Dir(harness.Binary(t)) + ":" + tools + ":" + os.Getenv("PATH")}
			if !regexp.MustCompile(`tenants create acme|"id": ?"acme"`).MatchString(script) {
				tenant := sys.NamedTenant(t, "acme")
				tenant.Endpoint(&pb.Endpoint{Id: "billing", Url: receiver.URL})
				env = append(env, "KEY="+tenant.Secret)
			}
			defer resetSystem(t, sys)
			run(t, sys, receiver, script, env)
			for _, body := range arrivals[name] {
				harness.Await(t, func() bool { return received(receiver, body) }, "%s did not arrive", body)
			}
		})
	}
}

// run runs script with the test's addresses in place of the default ones. It fails at the first command that fails.
func run(t *testing.T, sys *harness.System, receiver *harness.Receiver, script string, env []string) {
	up := sys.Process(harness.Gateway)
	addrs := map[string]string{
		"7400": strings.TrimPrefix(receiver.URL, "http://"), "7410": up.GRPCAddr, "7411": up.HTTPAddr,
		"7419": up.OpsAddr,
	}
	script = regexp.MustCompile(`(127\.0\.0\.1|localhost):\d+`).ReplaceAllStringFunc(script, func(addr string) string {
		require.Contains(t, addrs, harness.Port(addr), "%s is not a default address", addr)
		return addrs[harness.Port(addr)]
	})

	// Make curl fail on an HTTP error and connect only to this system.
	home := t.TempDir()
	settings := fmt.Sprintf("fail-with-body\nno-progress-meter\nconnect-to %s:%[1]s\nconnect-to ::%s\n", up.OpsAddr,
		up.HTTPAddr)
	require.NoError(t, os.WriteFile(filepath.Join(home, ".curlrc"), []byte(settings), 0o600))

	ctx, cancel := context.WithTimeout(t.Context(), 2*harness.WaitTimeout)
	defer cancel()
	shell := exec.CommandContext(ctx, "bash", "-euxo", "pipefail", "-c", script)
	shell.Dir, shell.WaitDelay = home, harness.WaitTimeout
	shell.Env = append(harness.Environ(home),
		append(env, "ADMIN_KEY="+sys.AdminKey, "RINGBACK_ADMIN_KEY="+sys.AdminKey, "RINGBACK_DATA_DIR="+sys.DataDir)...)
	output, err := shell.CombinedOutput()
	require.NoError(t, err, "%s", output)
}

func received(receiver *harness.Receiver, part string) bool {
	for _, request := range receiver.Requests() {
		if strings.Contains(string(request.Body), part) {
			return true
		}
	}
	return false
}

// resetSystem deletes the tenants and event types that a page created, so that the next page starts clean.
func resetSystem(t *testing.T, sys *harness.System) {
	tenants, err := sys.Admin.ListTenants(t.Context(), &pb.ListTenantsRequest{})
	require.NoError(t, err)
	for _, tenant := range tenants.GetTenants() {
		if tenant.GetId() != "_operator" {
			_, err := sys.Admin.DeleteTenant(t.Context(), &pb.DeleteTenantRequest{TenantId: tenant.GetId()})
			require.NoError(t, err)
		}
	}
	catalogue, err := sys.Admin.ListEventTypes(t.Context(), &pb.ListEventTypesRequest{})
	require.NoError(t, err)
	for _, entry := range catalogue.GetEventTypes() {
		_, err := sys.Admin.DeleteEventType(t.Context(), &pb.DeleteEventTypeRequest{Name: entry.GetName()})
		require.NoError(t, err)
	}
}
