package svix

import (
	"os/exec"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

func javaScriptClients(t *testing.T, sys *harness.System) {
	for _, client := range []string{"svix-1", "svix-2"} {
		require.DirExists(t, "javascript/node_modules/"+client, "run scripts/install-test-needs")
		cmd := exec.CommandContext(t.Context(), "node", "javascript/operations.js", client, sys.URL)
		cmd.Env = []string{"SVIX_TOKEN=" + sys.AdminKey}
		output, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s: %s", client, output)
		require.Contains(t, string(output), "every operation passed")
	}
}
