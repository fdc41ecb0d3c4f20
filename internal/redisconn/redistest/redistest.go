// Package redistest runs real Redis servers on loopback, each for the length of one test.
package redistest

import (
	"context"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/stretchr/testify/require"
)

const (
	waitTimeout  = time.Minute
	pollInterval = 10 * time.Millisecond
	// These placeholders in a configuration line are replaced by the server's port and by a second free port.
	portPlaceholder, sparePortPlaceholder = "$PORT", "$SPARE"
)

// A Server is one redis-server process.
type Server struct {
	Addr string // The host and port. They stay the same after a restart.

	t      testing.TB
	dir    string
	flags  []string
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start runs a server with automatic snapshots disabled. Each element of config is a line of redis.conf.
func Start(t testing.TB, config ...string) *Server {
	t.Helper()
	return start(t, nil, config)
}

func start(t testing.TB, flags, config []string) *Server {
	t.Helper()
	s := &Server{t: t, dir: t.TempDir(), flags: flags}
	t.Cleanup(s.Stop)
	lines := strings.Join(append([]string{
		"bind 127.0.0.1", "port " + portPlaceholder, `save ""`, "logfile log",
	}, config...), "\n")
	for range 10 { // Another process may take a port before Redis does.
		port := freePort(t)
		s.Addr = net.JoinHostPort("127.0.0.1", port)
		text := strings.NewReplacer(portPlaceholder, port, sparePortPlaceholder, freePort(t)).Replace(lines)
		require.NoError(t, os.WriteFile(filepath.Join(s.dir, "redis.conf"), []byte(text+"\n"), 0o600))
		if s.launch() {
			return s
		}
	}
	require.FailNow(t, "redis-server did not start", s.log())
	return nil
}

// URL returns the server's address in the form that --redis-url takes.
func (s *Server) URL() string { return "redis://" + s.Addr }

// Client returns a client for the server. It is closed when the test ends.
func (s *Server) Client() *redis.Client {
	client := redis.NewClient(&redis.Options{Addr: s.Addr, ReadTimeout: waitTimeout})
	s.t.Cleanup(func() { _ = client.Close() })
	return client
}

// Stop kills the server, if it runs.
func (s *Server) Stop() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill()
		<-s.exited
		s.cmd = nil
	}
}

// Restart kills the server and starts it again: empty, or with what the last SAVE wrote.
func (s *Server) Restart() {
	s.t.Helper()
	s.Stop()
	await(s.t, "redis-server to start again", s.launch)
}

// launch starts the process and reports whether it began to listen.
func (s *Server) launch() bool {
	_ = os.Remove(filepath.Join(s.dir, "log"))
	cmd := exec.Command("redis-server", append([]string{filepath.Join(s.dir, "redis.conf")}, s.flags...)...)
	cmd.Dir = s.dir
	require.NoError(s.t, cmd.Start(), "scripts/install-test-needs installs redis-server")
	exited := make(chan struct{})
	s.cmd, s.exited = cmd, exited
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()

	listens := false
	await(s.t, "redis-server to listen", func() bool {
		select {
		case <-exited:
			return true
		default:
			log := s.log()
			listens = strings.Contains(log, "Ready to accept connections") || strings.Contains(log, "Sentinel ID is")
			return listens
		}
	})
	return listens
}

func (s *Server) log() string {
	text, _ := os.ReadFile(filepath.Join(s.dir, "log"))
	return string(text)
}

func freePort(t testing.TB) string {
	listener, err := new(net.ListenConfig).Listen(context.Background(), "tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer listener.Close()
	return strconv.Itoa(listener.Addr().(*net.TCPAddr).Port)
}

func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for deadline := time.Now().Add(waitTimeout); !done(); <-ticker.C {
		require.True(t, time.Now().Before(deadline), "timed out waiting for %s", what)
	}
}
