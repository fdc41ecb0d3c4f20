package release

import (
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/creack/pty"
	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

// fakeMachine returns a folder to use as the whole PATH of scripts/install-test-needs. The machine has a user who is
// not root, and everything that the tests need except Redis. Its apt-get only appends its arguments to the file $LOG.
// The scripts in overrides add commands or replace them.
func fakeMachine(t *testing.T, overrides map[string]string) string {
	t.Helper()
	dir := t.TempDir()
	require.NoError(t, os.Symlink("/bin/sh", filepath.Join(dir, "sh")))
	defaults := map[string]string{
		"curl": "", "git": "", "cc": "", "chromium": "", "openssl": "", "node": "", "npm": "",
		"initdb": "",
		"helm":   "", "prometheus": "", "promtool": "",
		"id":      "echo 1000",
		"sudo":    `[ "$1" = -n ] || exec "$@"`,
		"apt-get": `echo "$*" >>"$LOG"`,
	}
	for _, scripts := range []map[string]string{defaults, overrides} {
		for name, script := range scripts {
			require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte("#!/bin/sh\n"+script+"\n"), 0o700))
		}
	}
	return dir
}

// runOnTerminal runs cmd on a pseudo-terminal, types input, and returns what appeared on the screen.
func runOnTerminal(t *testing.T, cmd *exec.Cmd, input string) ([]byte, error) {
	t.Helper()
	terminal, err := pty.Start(cmd)
	require.NoError(t, err)
	defer terminal.Close()
	if input != "" {
		_, err = terminal.WriteString(input)
		require.NoError(t, err)
	}
	screen, _ := io.ReadAll(terminal) // Linux reports the end of the output as an error.
	return screen, cmd.Wait()
}

// The test is not parallel: a script cannot be executed while a concurrent fork still has it open for writing.
func TestInstallScriptShowsItsCommandAndAsksInATerminal(t *testing.T) {
	const (
		question  = "Run it now? [y/N]"
		aptCalls  = "update\ninstall -y --no-install-recommends redis-server\n"
		asRoot    = "apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends redis-server"
		withSudo  = "sudo sh -c '" + asRoot + "'"
		endOfFile = "\x04"
	)
	for _, c := range []struct {
		name      string
		overrides map[string]string
		terminal  bool
		ci, input string

		command               string
		asks, installs, fails bool
	}{
		{name: "yes", terminal: true, input: "y\n", command: withSudo, asks: true, installs: true},
		{name: "no", terminal: true, input: "n\n", command: withSudo, asks: true, fails: true},
		{name: "no is the default", terminal: true, input: "\n", command: withSudo, asks: true, fails: true},
		{name: "end of input", terminal: true, input: endOfFile, command: withSudo, asks: true, fails: true},
		{name: "in CI", terminal: true, ci: "true", command: withSudo, installs: true},
		{name: "without a terminal", command: withSudo, installs: true},
		{name: "as root", overrides: map[string]string{"id": "echo 0", "sudo": "exit 1"}, command: asRoot, installs: true},
		{name: "sudo needs a password", overrides: map[string]string{"sudo": "exit 1"}, command: withSudo, fails: true},
		{name: "apt-get fails", overrides: map[string]string{"apt-get": "exit 100"}, command: withSudo, fails: true},
		{name: "nothing is missing", overrides: map[string]string{"redis-server": ""}, terminal: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), harness.WaitTimeout)
			defer cancel()
			log := filepath.Join(t.TempDir(), "apt-get.log")
			require.NoError(t, os.WriteFile(log, nil, 0o600))
			cmd := exec.CommandContext(ctx, filepath.Join(harness.Root(t), "scripts", "install-test-needs"))
			cmd.Env = []string{"PATH=" + fakeMachine(t, c.overrides), "LOG=" + log, "CI=" + c.ci}

			var output []byte
			var err error
			if c.terminal {
				output, err = runOnTerminal(t, cmd, c.input)
			} else {
				output, err = cmd.CombinedOutput()
			}

			require.NoError(t, ctx.Err(), "%s", output)
			require.Equal(t, c.fails, err != nil, "%v: %s", err, output)
			if c.command == "" {
				require.Empty(t, string(output))
			} else {
				require.Contains(t, string(output), "these packages: redis-server")
				require.Contains(t, string(output), "    "+c.command)
			}
			if c.asks {
				require.Contains(t, string(output), question)
			} else {
				require.NotContains(t, string(output), question)
			}
			calls, err := os.ReadFile(log)
			require.NoError(t, err)
			if c.installs {
				require.Equal(t, aptCalls, string(calls))
			} else {
				require.Empty(t, string(calls))
			}
		})
	}
}
