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

// A Process is a child that can be stopped and started again, on the same addresses and folder. When its test ends it
// is killed, and fails the test if it raced, panicked or exited unasked.
type Process struct {
	Name string
	Path string
	Args []string // Changes to Args and Env take effect at the next start.
	Env  []string // KEY=value; the last of a key wins.
	Dir  string   // Its working directory and home.

	// Its listeners, those that it has. Addr is a broker's or Redis's.
	GRPCAddr, HTTPAddr, OpsAddr, Addr string

	ready   func() error
	logPath string

	mu  sync.Mutex
	run *run
}

// A run is one life of a process.
type run struct {
	process  *os.Process
	logStart int64
	exited   chan struct{}
	code     int  // Set before exited is closed.
	expected bool // The test ended it, or waits for its end.
}

// NewProcess prepares any program, with a home of its own and none of the user's RINGBACK_* variables.
func NewProcess(t testing.TB, name, path string, args ...string) *Process {
	dir := t.TempDir()
	p := &Process{Name: name, Path: path, Args: args, Dir: dir, Env: Environ(dir), logPath: filepath.Join(t.TempDir(), "log")}
	t.Cleanup(func() { p.finish(t) })
	return p
}

// Command prepares the ringback binary with exactly these arguments.
func Command(t testing.TB, args ...string) *Process {
	t.Helper()
	return NewProcess(t, strings.Join(append([]string{"ringback"}, args...), " "), Binary(t), args...)
}

// Environ is an environment that has nothing of the user's but the PATH, with home as the home folder.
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

// Set gives the flag of this name a value from the next start on, through its variable. An empty value unsets it.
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
		// Linux ties the child to the thread that started it, so that thread must last as long.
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

// Ready says why the process cannot serve now, or nil if it can.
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

// await gives up early if the process exits.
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

// Kill is kill -9.
func (p *Process) Kill(t testing.TB) {
	t.Helper()
	p.Signal(t, syscall.SIGKILL)
	p.Wait(t)
}

// Restart is Stop and Start.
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
		_ = r.process.Signal(syscall.SIGQUIT) // For the stacks.
		<-time.After(time.Second)
		t.Fatalf("%s did not exit", p.Name)
	}
	return r.code
}

// Running is whether the process has started and not exited.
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

// PID is the id of the latest run.
func (p *Process) PID() int { return p.current().process.Pid }

// Log is all that the process has written to stdout and stderr, in all its runs.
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
	if at := regexp.MustCompile(`(?m)^(WARNING: DATA RACE|panic: |fatal error: |SIGQUIT: )`).FindStringIndex(log); at != nil {
		t.Errorf("%s crashed or raced:\n%s", p.Name, log[at[0]:min(len(log), at[0]+4*shown)])
	} else if t.Failed() {
		t.Logf("the end of the log of %s:\n%s", p.Name, log[max(0, len(log)-shown):])
	}
	if dir := os.Getenv("RINGBACK_TEST_LOGS"); dir != "" {
		name := regexp.MustCompile(`[^\w.-]+`).ReplaceAllString(t.Name()+"."+p.Name, "_")
		_ = os.WriteFile(filepath.Join(dir, name+".log"), []byte(log), 0o600)
	}
}
