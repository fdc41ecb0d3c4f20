package release

import (
	"crypto/sha256"
	"debug/buildinfo"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/ringback-dev/ringback/test/harness"
)

func TestReleaseArchiveRunsDemo(t *testing.T) {
	t.Parallel()
	dist, elsewhere := t.TempDir(), t.TempDir()
	out, err := exec.CommandContext(t.Context(), "make", "-C", harness.Root(t), "dist",
		"DIST="+dist, "VERSION=v9.8.7", "PLATFORMS="+runtime.GOOS+"/"+runtime.GOARCH).CombinedOutput()
	require.NoError(t, err, "%s", out)

	name := fmt.Sprintf("ringback_v9.8.7_%s_%s", runtime.GOOS, runtime.GOARCH)
	archive, err := os.ReadFile(filepath.Join(dist, name+".tar.gz"))
	require.NoError(t, err)
	sums, err := os.ReadFile(filepath.Join(dist, "SHA256SUMS"))
	require.NoError(t, err)
	require.Equal(t, fmt.Sprintf("%x  %s.tar.gz\n", sha256.Sum256(archive), name), string(sums))

	tar(t, "-xzf", filepath.Join(dist, name+".tar.gz"), "-C", elsewhere)
	binary := filepath.Join(elsewhere, name, "ringback")
	info, err := buildinfo.ReadFile(binary)
	require.NoError(t, err)
	require.Contains(t, info.String(), "CGO_ENABLED=0")

	demo := harness.NewProcess(t, "unpacked", binary, "up", "--demo", "--grpc-addr", "127.0.0.1:0", "--http-addr",
		"127.0.0.1:0", "--ops-addr", "127.0.0.1:0")
	demo.Launch(t)
	demo.AwaitLog(t, "Try next")
	require.Contains(t, demo.Log(), "version=v9.8.7")
	require.Contains(t, demo.Log(), "is delivered")
	demo.Stop(t)
}
