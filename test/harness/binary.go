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

// Binary returns the path of the ringback binary. It is RINGBACK_TEST_BINARY if that is set. Otherwise it is built from
// this checkout, with the race detector if the tests use it.
func Binary(t testing.TB) string {
	t.Helper()
	return binary(t, testBuild)
}

// brokerBinary is like Binary but never uses the race detector, which would spend most of the tests' CPU time in
// nats-server. It uses the flags of `make build` in order to share its build cache.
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

// Program builds another main package, from the checkout or the test module's tools, and returns its path.
func Program(t testing.TB, pkg string) string {
	t.Helper()
	path, err := build(pkg, "test", ownFlags())
	require.NoError(t, err)
	return path
}

// Root returns the top directory of the checkout.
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

// ownFlags returns whichever of -race and -trimpath the test binary was built with.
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

// build builds pkg and returns the binary's path. It relies on the go command to skip an up-to-date binary. A file lock
// makes test packages that start together share one build.
func build(pkg, kind string, flags []string, env ...string) (string, error) {
	root, err := findRoot()
	if err != nil {
		return "", err
	}
	path := filepath.Join(root, "bin", kind+strings.Join(flags, ""), filepath.Base(pkg))
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return "", fmt.Errorf("create build directory: %w", err)
	}
	lockFile, err := lock(path+".lock", syscall.LOCK_EX)
	if err != nil {
		return "", fmt.Errorf("lock build: %w", err)
	}
	defer lockFile.Close()

	cmd := exec.Command("go", slices.Concat([]string{"build", "-buildvcs=false", "-o", path}, flags, []string{pkg})...)
	cmd.Dir, cmd.Env = root, append(os.Environ(), env...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build: %w\n%s", err, out)
	}
	return path, nil
}

// lock opens and locks a file. The lock is held until the file is closed or the process exits.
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
