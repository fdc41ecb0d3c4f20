package harness

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

//nolint:gochecknoglobals // One build serves every test of the process.
var (
	testBuild    = sync.OnceValues(func() (string, error) { return build("./cmd/ringback", "test", ownFlags()) })
	releaseBuild = sync.OnceValues(func() (string, error) {
		return build("./cmd/ringback", "release", []string{"-trimpath"}, "CGO_ENABLED=0")
	})
)

// Binary is the path of the ringback binary: RINGBACK_TEST_BINARY, or else one built from this checkout, with the
// race detector if the tests have it.
func Binary(t testing.TB) string {
	t.Helper()
	return binary(t, testBuild)
}

// brokerBinary is Binary without the race detector, which would spend most of the tests' CPU on nats-server's code.
// It is built as `make build` does it, so that the two share the build cache.
func brokerBinary(t testing.TB) string {
	t.Helper()
	if slices.Contains(ownFlags(), "-race") {
		return binary(t, releaseBuild)
	}
	return Binary(t)
}

func binary(t testing.TB, build func() (string, error)) string {
	t.Helper()
	if path := os.Getenv("RINGBACK_TEST_BINARY"); path != "" {
		return path
	}
	path, err := build()
	require.NoError(t, err)
	return path
}

// Program builds another main package, of the checkout or among the test module's tools, and returns its path.
func Program(t testing.TB, pkg string) string {
	t.Helper()
	path, err := build(pkg, "test", ownFlags())
	require.NoError(t, err)
	return path
}

// Root is the top folder of the checkout.
func Root(t testing.TB) string {
	t.Helper()
	root, err := findRoot()
	require.NoError(t, err)
	return root
}

func findRoot() (string, error) {
	dir, err := os.Getwd()
	if err != nil {
		return "", err
	}
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.work")); err == nil {
			return dir, nil
		}
	}
	return "", errors.New("no go.work above the working directory")
}

// ownFlags are those of -race and -trimpath that the tests were built with.
func ownFlags() (flags []string) {
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if (setting.Key == "-race" || setting.Key == "-trimpath") && setting.Value == "true" {
				flags = append(flags, setting.Key)
			}
		}
	}
	return flags
}

// build leaves caching to the go command, which does not link again what is current. The lock makes the test
// packages that start together wait for one build.
func build(pkg, kind string, flags []string, env ...string) (string, error) {
	root, err := findRoot()
	if err != nil {
		return "", err
	}
	path := filepath.Join(root, "bin", kind+strings.Join(flags, ""), filepath.Base(pkg))
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return "", err
	}
	held, err := lock(path+".lock", syscall.LOCK_EX)
	if err != nil {
		return "", err
	}
	defer held.Close()

	cmd := exec.Command("go", slices.Concat([]string{"build", "-buildvcs=false", "-o", path}, flags, []string{pkg})...)
	cmd.Dir, cmd.Env = root, append(os.Environ(), env...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build: %w\n%s", err, out)
	}
	return path, nil
}

// lock holds a lock on the file until it is closed or the process ends.
func lock(path string, how int) (*os.File, error) {
	file, err := os.OpenFile(path, os.O_CREATE|os.O_RDONLY, 0o644)
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(file.Fd()), how); err != nil {
		file.Close()
		return nil, err
	}
	return file, nil
}
