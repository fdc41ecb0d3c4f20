// Package cli_test runs the commands of the built binary against a real system, as users and scripts do.
package cli_test

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/creack/pty"
	"github.com/stretchr/testify/require"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/ringback-dev/ringback/test/harness"
)

// The exit codes that docs/cli.md promises.
const (
	exitFailed      = 1
	exitUsage       = 2
	exitRefused     = 3
	exitNotFound    = 4
	exitDenied      = 5
	exitUnavailable = 6
)

// shell runs ringback commands with a fixed environment and standard input.
type shell struct {
	t     *testing.T
	env   []string
	stdin string
}

type result struct {
	stdout, stderr string
	code           int
}

func newShell(t *testing.T) shell { return shell{t: t, env: harness.Environ(t.TempDir())} }

// asAdmin returns a shell that has the system's address and the admin key.
func asAdmin(t *testing.T, sys *harness.System) shell {
	return newShell(t).with("RINGBACK_GRPC_ADDR="+sys.Process(harness.Ingest).GRPCAddr, "RINGBACK_ADMIN_KEY="+sys.AdminKey)
}

// asTenant creates a tenant and returns a shell that has only that tenant's key.
func asTenant(t *testing.T, sys *harness.System) (shell, *harness.Tenant) {
	tenant := sys.Tenant(t)
	return asAdmin(t, sys).with("RINGBACK_ADMIN_KEY=", "RINGBACK_KEY="+tenant.Secret), tenant
}

func (s shell) with(variables ...string) shell {
	s.env = slices.Concat(s.env, variables)
	return s
}

func (s shell) piping(input string) shell {
	s.stdin = input
	return s
}

func (s shell) command(args []string) *exec.Cmd {
	binary := harness.Binary(s.t)
	ctx, cancel := context.WithTimeout(s.t.Context(), 2*harness.WaitTimeout)
	s.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Env = s.env
	return cmd
}

func (s shell) run(args ...string) result {
	s.t.Helper()
	var stdout, stderr bytes.Buffer
	cmd := s.command(args)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(s.stdin), &stdout, &stderr
	if err := cmd.Run(); err != nil {
		require.ErrorAs(s.t, err, new(*exec.ExitError))
	}
	return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// ok requires success, and returns the standard output.
func (s shell) ok(args ...string) string {
	s.t.Helper()
	return s.exits(0, args...).stdout
}

// fails requires an exit code, and returns the standard error.
func (s shell) fails(code int, args ...string) string {
	s.t.Helper()
	return s.exits(code, args...).stderr
}

func (s shell) exits(code int, args ...string) result {
	s.t.Helper()
	r := s.run(args...)
	require.Equal(s.t, code, r.code, "ringback %s\n%s%s", strings.Join(args, " "), r.stdout, r.stderr)
	return r
}

// decode runs a command with --json and decodes its output.
func (s shell) decode(into proto.Message, args ...string) {
	s.t.Helper()
	require.NoError(s.t, protojson.Unmarshal([]byte(s.ok(append(args, "--json")...)), into))
}

// ids runs a list command with --json and returns the ids of the items.
func (s shell) ids(args ...string) []string {
	s.t.Helper()
	var items []struct{ ID string }
	require.NoError(s.t, json.Unmarshal([]byte(s.ok(append(args, "--json")...)), &items))
	ids := make([]string, len(items))
	for i, item := range items {
		ids[i] = item.ID
	}
	return ids
}

// onTerminal runs a command on a pseudo-terminal, requires success, and returns everything that it printed.
func (s shell) onTerminal(args ...string) string {
	s.t.Helper()
	cmd := s.command(args)
	terminal, err := pty.StartWithSize(cmd, &pty.Winsize{Rows: 40, Cols: 120})
	require.NoError(s.t, err)
	defer terminal.Close()
	screen, _ := io.ReadAll(terminal) // Linux reports the end as an error.
	require.NoError(s.t, cmd.Wait(), "%s", screen)
	return string(screen)
}

// start runs a command in the background until the test ends.
func (s shell) start(args ...string) *harness.Process {
	s.t.Helper()
	p := harness.Command(s.t, args...)
	p.Env = s.env
	p.Launch(s.t)
	return p
}

// has requires text to contain the parts, in order.
func has(t *testing.T, text string, parts ...string) {
	t.Helper()
	rest := text
	for _, part := range parts {
		var found bool
		_, rest, found = strings.Cut(rest, part)
		require.True(t, found, "%q is missing, or out of order, in:\n%s", part, text)
	}
}

func find(t *testing.T, pattern, text string) string {
	t.Helper()
	require.Regexp(t, pattern, text)
	return regexp.MustCompile(pattern).FindString(text)
}
