// Package postgrestest runs real PostgreSQL servers on loopback, each for the length of one test.
package postgrestest

import (
	"context"
	"crypto/rand"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

const (
	waitTimeout  = 2 * time.Minute
	pollInterval = 10 * time.Millisecond
	superuser    = "postgres"
)

// A Server is one PostgreSQL server with its own data folder.
type Server struct {
	Addr string // The host and port. They stay the same after a restart.

	t        testing.TB
	programs string
	dir      string
	account  *syscall.Credential // Nil for the current user.
	password string
	settings []string
	cmd      *exec.Cmd
	exited   chan struct{}
}

// Start creates and runs a server. Each setting has the form name=value.
func Start(t testing.TB, settings ...string) *Server {
	t.Helper()
	s := &Server{t: t, programs: findPrograms(t), password: rand.Text(), settings: settings}
	s.makeDir()
	t.Cleanup(s.Stop)
	require.NoError(t, os.WriteFile(filepath.Join(s.dir, "password"), []byte(s.password), 0o644))
	out, err := s.command("initdb", "--pgdata=data", "--username="+superuser, "--pwfile=password",
		"--auth=scram-sha-256", "--encoding=UTF8", "--no-locale", "--no-sync").CombinedOutput()
	require.NoError(t, err, "%s", out)
	for range 10 { // Another process may take a port before PostgreSQL does.
		listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
		require.NoError(t, err)
		s.Addr = listener.Addr().String()
		require.NoError(t, listener.Close())
		if s.launch() {
			return s
		}
	}
	require.FailNow(t, "PostgreSQL did not start", s.log())
	return nil
}

// findPrograms returns the folder of the server's programs, which most packages keep out of PATH.
func findPrograms(t testing.TB) string {
	if path, err := exec.LookPath("initdb"); err == nil {
		return filepath.Dir(path)
	}
	folders := []string{"/usr/lib/postgresql/*", "/opt/homebrew/opt/postgresql*", "/usr/local/opt/postgresql*"}
	for _, pattern := range folders {
		if found, _ := filepath.Glob(pattern + "/bin/initdb"); len(found) > 0 {
			return filepath.Dir(found[len(found)-1])
		}
	}
	require.FailNow(t, "PostgreSQL is not installed: scripts/install-test-needs installs it")
	return ""
}

// makeDir creates the server's private folder. PostgreSQL refuses to run as root, so under root it runs as nobody, who
// may be unable to enter the test's own temporary folder.
func (s *Server) makeDir() {
	if os.Geteuid() != 0 {
		s.dir = s.t.TempDir()
		return
	}
	nobody, err := user.Lookup("nobody")
	require.NoError(s.t, err)
	uid, err := strconv.Atoi(nobody.Uid)
	require.NoError(s.t, err)
	gid, err := strconv.Atoi(nobody.Gid)
	require.NoError(s.t, err)
	s.account = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	s.dir, err = os.MkdirTemp("/tmp", "ringback-postgres-")
	require.NoError(s.t, err)
	s.t.Cleanup(func() { require.NoError(s.t, os.RemoveAll(s.dir)) })
	require.NoError(s.t, os.Chown(s.dir, uid, gid))
}

func (s *Server) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(filepath.Join(s.programs, program), args...)
	cmd.Dir, cmd.Env = s.dir, []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: s.account}
	return cmd
}

// Stop ends the server without a checkpoint, as a crash does, if it runs.
func (s *Server) Stop() {
	if s.cmd != nil {
		_ = s.cmd.Process.Signal(syscall.SIGQUIT)
		<-s.exited
		s.cmd = nil
	}
}

// Restart calls Stop and starts the server again.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	s.await("PostgreSQL to start again", s.launch)
}

// EnableTLS restarts the server with a certificate and its key, both in PEM.
func (s *Server) EnableTLS(cert, key string) {
	s.t.Helper()
	for name, content := range map[string]string{"server.crt": cert, "server.key": key} {
		path := filepath.Join(s.dir, "data", name)
		require.NoError(s.t, os.WriteFile(path, []byte(content), 0o600))
		if s.account != nil {
			require.NoError(s.t, os.Chown(path, int(s.account.Uid), int(s.account.Gid)))
		}
	}
	s.settings = append(s.settings, "ssl=on")
	s.Restart()
}

// launch starts the process and reports whether it became ready.
func (s *Server) launch() bool {
	host, port, _ := net.SplitHostPort(s.Addr)
	args := []string{"-D", "data", "-h", host, "-p", port, "-c", "unix_socket_directories="}
	for _, setting := range s.settings {
		args = append(args, "-c", setting)
	}
	log, err := os.Create(filepath.Join(s.dir, "log"))
	require.NoError(s.t, err)
	defer log.Close()
	cmd, exited := s.command("postgres", args...), make(chan struct{})
	cmd.Stdout, cmd.Stderr = log, log
	require.NoError(s.t, cmd.Start())
	s.cmd, s.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()

	ready := false
	s.await("PostgreSQL to be ready", func() bool {
		select {
		case <-exited:
			return true
		default:
			ready = strings.Contains(s.log(), "ready to accept connections")
			return ready
		}
	})
	return ready
}

func (s *Server) url(role, password, database string) string {
	return fmt.Sprintf("postgres://%s:%s@%s/%s?sslmode=disable", role, password, s.Addr, database)
}

func (s *Server) log() string {
	text, _ := os.ReadFile(filepath.Join(s.dir, "log"))
	return string(text)
}

func (s *Server) await(what string, done func() bool) {
	s.t.Helper()
	for deadline, poll := time.Now().Add(waitTimeout), time.Tick(pollInterval); !done(); <-poll {
		require.True(s.t, time.Now().Before(deadline), "timed out waiting for %s:\n%s", what, s.log())
	}
}
