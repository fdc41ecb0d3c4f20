package harness

import (
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// The kernel hands out no port of this range by itself, neither to a listener on port 0 nor to a connection.
const (
	firstPort = 20000
	portCount = 10000
)

// Addr is a free loopback address that stays the test's own until it ends, even while nothing listens there.
// A lock on a file keeps other tests off it, in this process and in others.
func Addr(t testing.TB) string {
	t.Helper()
	dir := filepath.Join(os.TempDir(), "ringback-test-ports-"+strconv.Itoa(os.Getuid()))
	require.NoError(t, os.MkdirAll(dir, 0o700))
	for range portCount {
		port := strconv.Itoa(firstPort + rand.N(portCount))
		held, err := lock(filepath.Join(dir, port), syscall.LOCK_EX|syscall.LOCK_NB)
		if err != nil {
			continue
		}
		listener, err := net.Listen("tcp", "127.0.0.1:"+port)
		if err != nil {
			held.Close()
			continue
		}
		closeListener(listener)
		t.Cleanup(func() { held.Close() })
		return "127.0.0.1:" + port
	}
	t.Fatal("no free port")
	return ""
}

// closeListener frees the port at once. Close alone would not, if a child that is being started holds a copy.
func closeListener(listener net.Listener) {
	if raw, err := listener.(*net.TCPListener).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = syscall.Shutdown(int(fd), syscall.SHUT_RDWR) })
	}
	listener.Close()
}

// Port is the port of an address.
func Port(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}
