package core

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
	"google.golang.org/grpc/codes"

	pb "github.com/ringback-dev/ringback/proto/ringback/v1"
	"github.com/ringback-dev/ringback/test/harness"
)

func TestServicesStartBeforeTheirDependencies(t *testing.T) {
	t.Parallel()
	sys := harness.Separate(t, harness.Replicas(harness.Dispatcher, 2), harness.Unstarted())
	for _, p := range slices.Backward(sys.Processes()) {
		p.Launch(t)
		p.AwaitLog(t, "listening")
		require.Error(t, p.Ready(), "%s is ready without a broker", p.Name)
	}
	sys.Start(t)

	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	var published pb.PublishResponse
	tenant.API.REST(t, "POST", tenant.Path+"/events?type=a", `{}`).Decode(t, &published)
	tenant.AwaitState(published.GetDeliveryIds()[0], harness.Delivered)
}

func TestPrivateAddressesAreRefusedByDefault(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t, harness.Set("allow-net", ""))
	tenant, receiver := sys.Tenant(t), harness.NewTLSReceiver(t, sys.CA)
	_, err := tenant.API.CreateEndpoint(t.Context(), &pb.CreateEndpointRequest{
		TenantId: tenant.ID, Endpoint: &pb.Endpoint{Url: receiver.URL},
	})
	harness.RequireCode(t, err, codes.InvalidArgument, "--allow-net")
}

func TestSecondProcessOnOneDataFolderIsRefused(t *testing.T) {
	t.Parallel()
	sys := harness.Up(t)
	for _, command := range []string{"up", "nats"} {
		second := harness.Command(t, command, "--data-dir", sys.DataDir)
		useFreePorts(t, second)
		second.Launch(t)
		require.Equal(t, 1, second.Wait(t))
		require.Contains(t, second.Log(), sys.DataDir)
	}
	tenant := sys.Tenant(t)
	tenant.Endpoint(&pb.Endpoint{Url: harness.NewReceiver(t).URL})
	tenant.AwaitState(tenant.Send(`{}`), harness.Delivered)
}

func useFreePorts(t *testing.T, p *harness.Process) {
	p.OpsAddr = harness.Addr(t)
	p.Set("ops-addr", p.OpsAddr)
	for _, flag := range []string{"grpc-addr", "http-addr", "nats-addr"} {
		p.Set(flag, harness.Addr(t))
	}
}

func TestDemoWorksTwice(t *testing.T) {
	t.Parallel()
	demo := harness.Command(t, "up", "--demo")
	useFreePorts(t, demo)
	runDemo(t, demo)
	runDemo(t, demo)
}

func runDemo(t *testing.T, demo *harness.Process) {
	t.Helper()
	earlier := len(demo.Log())
	demo.Launch(t)
	demo.AwaitLog(t, "Try next")
	require.Regexp(t, `(?is)\b50\d\b.*\b20\d\b.*delivered.*Try next`, demo.Log()[earlier:])
	require.NoError(t, demo.Ready(), "it keeps serving")
	demo.Stop(t)
}

func TestGoInstallFromAGitURL(t *testing.T) {
	t.Parallel()
	const module = "github.com/ringback-dev/ringback"
	root, dir := harness.Root(t), t.TempDir()
	repository := filepath.Join(dir, "ringback.git")
	env := append(os.Environ(), "GIT_CONFIG_GLOBAL="+os.DevNull, "GIT_CONFIG_NOSYSTEM=1")
	env = slices.DeleteFunc(env, func(entry string) bool {
		return strings.HasPrefix(entry, "GIT_DIR=") || strings.HasPrefix(entry, "GIT_INDEX_FILE=") // Set inside git's hooks.
	})
	run := func(name string, args ...string) string {
		cmd := exec.CommandContext(t.Context(), name, args...)
		cmd.Dir, cmd.Env = dir, env
		var stderr strings.Builder
		cmd.Stderr = &stderr
		out, err := cmd.Output()
		require.NoError(t, err, "%v: %s", cmd, &stderr)
		return strings.TrimSpace(string(out))
	}

	// The repository gets the files as they are now, committed or not.
	run("git", "init", "--quiet", "--bare", repository)
	git := []string{
		"-C", root, "--git-dir", repository, "--work-tree", root, "-c", "user.name=test", "-c", "user.email=test@example.org",
	}
	run("git", append(git, "add", "--all")...)
	run("git", append(git, "commit", "--quiet", "--message", "Release")...)
	run("git", append(git, "tag", "v0.0.1")...)

	// A separate module cache keeps this fake release out of the user's cache, which serves all other modules.
	theirs, own := run("go", "env", "GOMODCACHE"), filepath.Join(dir, "modules")
	for _, folder := range []string{".", "github.com", "cache/download", "cache/download/github.com"} {
		require.NoError(t, os.MkdirAll(filepath.Join(own, folder), 0o700))
		entries, err := os.ReadDir(filepath.Join(theirs, folder))
		require.NoError(t, err)
		for _, entry := range entries {
			if name := entry.Name(); name != "cache" && name != "github.com" && name != "ringback-dev" {
				require.NoError(t, os.Symlink(filepath.Join(theirs, folder, name), filepath.Join(own, folder, name)))
			}
		}
	}
	env = append(env,
		"GOMODCACHE="+own, "GOSUMDB=off", "GONOPROXY=github.com/ringback-dev",
		"GOBIN="+dir, "GOFLAGS=-modcacherw", "GOWORK=off", "CGO_ENABLED=0",
		"GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=url.file://"+repository+".insteadOf", "GIT_CONFIG_VALUE_0=https://"+module)
	// The flags of `make build`, in order to reuse its build cache.
	run("go", "install", "-trimpath", module+"/cmd/ringback@v0.0.1")

	installed := filepath.Join(dir, "ringback")
	require.Contains(t, run(installed, "version"), "v0.0.1")
	demo := harness.NewProcess(t, "installed", installed, "up", "--demo")
	useFreePorts(t, demo)
	runDemo(t, demo)
}
