package harness

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// ReleasedCommit is the release that introduced stored format 1.
const ReleasedCommit = "97afa6e42e67b0414f98d41240729cbe76913318"

// ReleasedBinary builds the release of stored format 1 from the repository's history, and returns the binary's path.
// The binary is kept in bin/, so it is built only once.
func ReleasedBinary(t testing.TB) string {
	t.Helper()
	root := Root(t)
	dir := filepath.Join(root, "bin", "released-"+ReleasedCommit[:7])
	path := filepath.Join(dir, "ringback")
	require.NoError(t, os.MkdirAll(dir, 0o755))
	lockFile, err := lock(path+".lock", syscall.LOCK_EX)
	require.NoError(t, err)
	defer lockFile.Close()
	if _, err := os.Stat(path); err == nil {
		return path
	}

	source := t.TempDir()
	archive := filepath.Join(source, "source.tar")
	run := func(workDir string, args ...string) {
		cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
		cmd.Dir, cmd.Env = workDir, append(os.Environ(), "GOWORK=off", "CGO_ENABLED=0")
		out, err := cmd.CombinedOutput()
		require.NoError(t, err, "%s: %s\nIn a shallow clone, run `git fetch --unshallow` first.", args, out)
	}
	run(root, "git", "archive", "--output", archive, ReleasedCommit)
	run(source, "tar", "-xf", archive)
	run(source, "go", "build", "-trimpath", "-buildvcs=false", "-o", path+".new", "./cmd/ringback")
	require.NoError(t, os.Rename(path+".new", path))
	return path
}
