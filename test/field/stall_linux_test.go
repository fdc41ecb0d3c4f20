package field

import (
	"net"
	"net/netip"
	"syscall"
	"testing"

	"github.com/stretchr/testify/require"
)

// stall makes a loopback address ignore new connections, by listening on it with a queue that is already full.
func stall(t *testing.T, ip [4]byte, port int) {
	fd, err := syscall.Socket(syscall.AF_INET, syscall.SOCK_STREAM|syscall.SOCK_CLOEXEC, 0)
	require.NoError(t, err)
	t.Cleanup(func() { syscall.Close(fd) })
	require.NoError(t, syscall.Bind(fd, &syscall.SockaddrInet4{Addr: ip, Port: port}))
	require.NoError(t, syscall.Listen(fd, 0))
	queued, err := net.Dial("tcp", netip.AddrPortFrom(netip.AddrFrom4(ip), uint16(port)).String())
	require.NoError(t, err)
	t.Cleanup(func() { queued.Close() })
}
