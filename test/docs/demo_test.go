package docs_test

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

// TestDemoAndApplyExampleWorkInEitherOrder runs the demo, the manual's apply example, and the demo again. The event
// that the demo and the README suggest must be accepted each time, also if the catalogue has a stricter schema.
func TestDemoAndApplyExampleWorkInEitherOrder(t *testing.T) {
	t.Parallel()
	demo := harness.Command(t, "up", "--demo")
	dataDir := filepath.Join(t.TempDir(), "data")
	demo.Set("data-dir", dataDir)
	for _, flag := range []string{"grpc-addr", "http-addr", "ops-addr"} {
		demo.Set(flag, harness.Addr(t))
	}
	shell := func(script string) {
		cmd := exec.CommandContext(t.Context(), "bash", "-euc", `ringback() { "$BINARY" "$@"; }`+"\n"+script)
		cmd.Dir = t.TempDir()
		cmd.Env = append(harness.Environ(cmd.Dir), "BINARY="+harness.Binary(t), "RINGBACK_DATA_DIR="+dataDir)
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s", output)
	}
	suggestedPublish := func(text string) string {
		return "ringback " + regexp.MustCompile(`publish -t demo .*`).FindString(text)
	}
	runDemo := func() {
		earlier := len(demo.Log())
		demo.Launch(t)
		demo.AwaitLog(t, "The console: ")
		shell(suggestedPublish(demo.Log()[earlier:]))
	}

	runDemo()
	var example string
	for _, block := range blocks(read(t, "docs", "cli.md"), "sh") {
		if strings.Contains(block, "ringback apply") {
			example += strings.ReplaceAll(block, "http://127.0.0.1:7400", harness.NewReceiver(t).URL)
		}
	}
	require.Contains(t, example, "required: [total]")
	shell(example)
	shell(suggestedPublish(read(t, "README.md")))
	shell(`echo '{"required": ["other"]}' | ringback event-types update invoice.paid --schema - --example ''`)
	demo.Stop(t)
	runDemo()
}
