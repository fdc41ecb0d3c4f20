package harness

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// A Process is a child process that can be stopped and restarted with the same addresses and directory. It is killed
// when its test ends, and fails the test if it had a data race, panicked or exited unexpectedly.
type Process struct {
	Name string
	Path string
	Args []string // Changes to Args and Env take effect at the next start.
	Env  []string // KEY=value; the last entry for a key wins.
	Dir  string   // Its working directory and home.

	// The listen addresses, where the process has them. Addr is used by brokers and Redis.
	GRPCAddr, HTTPAddr, OpsAddr, Addr string

	ready   func() error
	logPath string

	mu  sync.Mutex
	run *run
}

// A run is one execution of a process, from start to exit.
type run struct {
	process  *os.Process
	logStart int64
	exited   chan struct{}
	code     int  // Set before exited is closed.
	expected bool // The test has stopped it or is waiting for it to exit.
}

// NewProcess prepares any program to run with its own home directory and without the user's RINGBACK_* variables.
func NewProcess(t testing.TB, name, path string, args ...string) *Process {
	dir := t.TempDir()
	p := &Process{
		Name: name, Path: path, Args: args, Dir: dir, Env: Environ(dir), logPath: filepath.Join(t.TempDir(), "log"),
	}
	t.Cleanup(func() { p.finish(t) })
	return p
}

// Command prepares the ringback binary with exactly these arguments.
func Command(t testing.TB, args ...string) *Process {
	t.Helper()
	return NewProcess(t, strings.Join(append([]string{"ringback"}, args...), " "), Binary(t), args...)
}

// Environ returns a minimal environment with the user's PATH and the given home directory.
func Environ(home string) []string {
	return []string{
		"PATH=" + os.Getenv("PATH"),
		"HOME=" + home,
		"TMPDIR=" + os.TempDir(),
		"XDG_DATA_HOME=" + filepath.Join(home, ".local", "share"),
		"XDG_CONFIG_HOME=" + filepath.Join(home, ".config"),
		"GORACE=atexit_sleep_ms=0",
	}
}

// Set sets a flag through its environment variable, effective from the next start. An empty value unsets it.
func (p *Process) Set(flag, value string) {
	prefix := "RINGBACK_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_")) + "="
	p.Env = slices.DeleteFunc(p.Env, func(entry string) bool { return strings.HasPrefix(entry, prefix) })
	if value != "" {
		p.Env = append(p.Env, prefix+value)
	}
}

// Start launches the process and waits until it is ready.
func (p *Process) Start(t testing.TB) {
	t.Helper()
	p.Launch(t)
	p.AwaitReady(t)
}

// Launch starts the process and does not wait.
func (p *Process) Launch(t testing.TB) {
	t.Helper()
	require.False(t, p.Running(), "%s is running already", p.Name)
	log, err := os.OpenFile(p.logPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o600)
	require.NoError(t, err)
	defer log.Close()
	info, err := log.Stat()
	require.NoError(t, err)

	cmd := exec.Command(p.Path, p.Args...)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr, cmd.SysProcAttr = p.Dir, p.Env, log, log, childAttributes()
	r := &run{logStart: info.Size(), exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		// Linux kills the child when the thread that started it exits, so keep this thread until the child exits.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		err := cmd.Start()
		started <- err
		if err == nil {
			_ = cmd.Wait()
			r.code = cmd.ProcessState.ExitCode()
			close(r.exited)
		}
	}()
	require.NoError(t, <-started, "starting %s", p.Name)
	r.process = cmd.Process

	p.mu.Lock()
	defer p.mu.Unlock()
	p.run = r
}

// Ready returns nil if the process is ready to serve, and otherwise the reason why it is not.
func (p *Process) Ready() error {
	if p.ready != nil {
		return p.ready()
	}
	if p.OpsAddr == "" {
		return nil
	}
	_, err := p.Ops("/readyz")
	return err
}

// AwaitReady waits until the process can serve.
func (p *Process) AwaitReady(t testing.TB) {
	t.Helper()
	p.await(t, p.Ready)
}

// AwaitLog waits until the process has written the text since it last started.
func (p *Process) AwaitLog(t testing.TB, text string) {
	t.Helper()
	p.await(t, func() error {
		if !strings.Contains(p.Log()[p.current().logStart:], text) {
			return fmt.Errorf("no %q in its log", text)
		}
		return nil
	})
}

// await polls until check passes. It fails the test at once if the process exits.
func (p *Process) await(t testing.TB, check func() error) {
	t.Helper()
	Eventually(t, func() error {
		running := p.Running()
		if err := check(); err != nil {
			require.True(t, running, "%s is not running: %v", p.Name, err)
			return fmt.Errorf("%s: %w", p.Name, err)
		}
		return nil
	})
}

// Stop sends SIGTERM, and requires the exit code 0.
func (p *Process) Stop(t testing.TB) {
	t.Helper()
	p.Signal(t, syscall.SIGTERM)
	require.Zero(t, p.Wait(t), "the exit code of %s after SIGTERM", p.Name)
}

// Kill sends SIGKILL and waits for the process to exit.
func (p *Process) Kill(t testing.TB) {
	t.Helper()
	p.Signal(t, syscall.SIGKILL)
	p.Wait(t)
}

// Restart calls Stop and then Start.
func (p *Process) Restart(t testing.TB) {
	t.Helper()
	p.Stop(t)
	p.Start(t)
}

// Freeze sends SIGSTOP.
func (p *Process) Freeze(t testing.TB) {
	t.Helper()
	p.Signal(t, syscall.SIGSTOP)
}

// Unfreeze sends SIGCONT.
func (p *Process) Unfreeze(t testing.TB) {
	t.Helper()
	p.Signal(t, syscall.SIGCONT)
}

// Signal sends a signal and does not wait. If it ends the process, follow it with Wait.
func (p *Process) Signal(t testing.TB, signal syscall.Signal) {
	t.Helper()
	require.True(t, p.Running(), "%s is not running", p.Name)
	require.NoError(t, p.current().process.Signal(signal))
}

// Wait waits for the process to exit, and returns its exit code: -1 if a signal ended it.
func (p *Process) Wait(t testing.TB) int {
	t.Helper()
	r := p.current()
	p.mu.Lock()
	r.expected = true
	p.mu.Unlock()
	select {
	case <-r.exited:
	case <-time.After(WaitTimeout):
		_ = r.process.Signal(syscall.SIGQUIT) // Makes it print its goroutine stacks.
		<-time.After(time.Second)
		t.Fatalf("%s did not exit", p.Name)
	}
	return r.code
}

// Running reports whether the process has started and not yet exited.
func (p *Process) Running() bool {
	r := p.current()
	if r == nil {
		return false
	}
	select {
	case <-r.exited:
		return false
	default:
		return true
	}
}

// PID returns the process id of the latest run.
func (p *Process) PID() int { return p.current().process.Pid }

// Log returns everything that the process has written to stdout and stderr, over all its runs.
func (p *Process) Log() string {
	data, _ := os.ReadFile(p.logPath)
	return string(data)
}

func (p *Process) current() *run {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.run
}

func (p *Process) finish(t testing.TB) {
	r := p.current()
	if r == nil {
		return
	}
	if !p.Running() && !r.expected {
		t.Errorf("%s exited by itself, with code %d", p.Name, r.code)
	}
	_ = r.process.Kill()
	<-r.exited

	const shown = 8 << 10
	log := p.Log()
	if at := regexp.MustCompile(
		`(?m)^(WARNING: DATA RACE|panic: |fatal error: |SIGQUIT: )`).FindStringIndex(log); at != nil {
		t.Errorf("%s crashed or raced:\n%s", p.Name, log[at[0]:min(len(log), at[0]+4*shown)])
	} else if t.Failed() {
		t.Logf("the end of the log of %s:\n%s", p.Name, log[max(0, len(log)-shown):])
	}
	if dir := os.Getenv("RINGBACK_TEST_LOGS"); dir != "" {
		name := regexp.MustCompile(`[^\w.-]+`).ReplaceAllString(t.Name()+"."+p.Name, "_")
		_ = os.WriteFile(filepath.Join(dir, name+".log"), []byte(log), 0o600)
	}
}
