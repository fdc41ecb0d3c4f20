package harness

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// ClockOffsetVariable holds the duration by which the clock of a SkewedBinary is ahead, such as "-3m".
const ClockOffsetVariable = "TEST_CLOCK_OFFSET"

// SkewedBinary returns a ringback binary whose clock is set by ClockOffsetVariable. Linux has no way to give one
// process another wall clock, and Go does not call the C library for it, so the binary has a changed time.Now.
func SkewedBinary(t testing.TB) string {
	t.Helper()
	goroot, err := exec.CommandContext(t.Context(), "go", "env", "GOROOT").Output()
	require.NoError(t, err)
	return patchedBinary(t, "skewed", filepath.Join(strings.TrimSpace(string(goroot)), "src", "time", "time.go"),
		map[string]string{
			"\nimport (\n":                      "\t\"syscall\"\n",
			"sec, nsec, mono := runtimeNow()\n": "\tsec += clockOffset\n",
			"func runtimeNow() (sec int64, nsec int32, mono int64)\n": `
				var clockOffset = func() int64 {
					text, _ := syscall.Getenv("` + ClockOffsetVariable + `")
					offset, _ := ParseDuration(text)
					return int64(offset / Second)
				}()`,
		})
}

// BinaryWithoutFsync returns a ringback binary whose broker acknowledges writes without calling fsync.
func BinaryWithoutFsync(t testing.TB) string {
	t.Helper()
	return patchedBinary(t, "no-fsync", filepath.Join(Root(t), "internal", "broker", "embedded", "server.go"),
		map[string]string{"options.JetStream, options.NoSigs = true, true\n": "\toptions.SyncAlways = false\n"})
}

// patchedBinary builds ringback with one source file changed, without touching that file. Each value of additions is
// inserted after its key.
func patchedBinary(t testing.TB, name, file string, additions map[string]string) string {
	t.Helper()
	original, err := os.ReadFile(file)
	require.NoError(t, err)
	source := string(original)
	for after, added := range additions {
		require.Equal(t, 1, strings.Count(source, after), "%s must contain %q once", file, after)
		source = strings.Replace(source, after, after+added, 1)
	}
	overlay, err := json.Marshal(struct{ Replace map[string]string }{
		map[string]string{file: WriteFile(t, filepath.Base(file), source)},
	})
	require.NoError(t, err)
	path, err := build("./cmd/ringback", name, []string{"-trimpath"},
		"CGO_ENABLED=0", "GOFLAGS=-overlay="+WriteFile(t, "overlay.json", string(overlay)))
	require.NoError(t, err)
	return path
}
