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

// This range is below the ephemeral ports, so the kernel never assigns one of its ports automatically.
const (
	firstPort = 20000
	portCount = 10000
)

// Addr returns a free loopback address that is reserved until the test ends, even while nothing listens on it. A file
// lock keeps other tests, in any process, from using it.
func Addr(t testing.TB) string {
	t.Helper()
	dir := filepath.Join(os.TempDir(), "ringback-test-ports-"+strconv.Itoa(os.Getuid()))
	require.NoError(t, os.MkdirAll(dir, 0o700))
	for range portCount {
		port := strconv.Itoa(firstPort + rand.N(portCount))
		lockFile, err := lock(filepath.Join(dir, port), syscall.LOCK_EX|syscall.LOCK_NB)
		if err != nil {
			continue
		}
		listener, err := net.Listen("tcp", "127.0.0.1:"+port)
		if err != nil {
			lockFile.Close()
			continue
		}
		closeListener(listener)
		t.Cleanup(func() { lockFile.Close() })
		return "127.0.0.1:" + port
	}
	t.Fatal("no free port")
	return ""
}

// closeListener frees the port immediately. Close alone does not if a child that is starting has inherited the socket.
func closeListener(listener net.Listener) {
	if raw, err := listener.(*net.TCPListener).SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { _ = syscall.Shutdown(int(fd), syscall.SHUT_RDWR) })
	}
	listener.Close()
}

// Port returns the port of an address.
func Port(addr string) string {
	_, port, _ := net.SplitHostPort(addr)
	return port
}
