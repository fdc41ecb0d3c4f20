//go:build unix

package egress

import (
	"crypto/tls"
	"errors"
	"net"
	"syscall"
)

// isIdleAndOpen reports, without blocking, whether the peer has neither sent data nor closed the connection.
func isIdleAndOpen(socket net.Conn) bool {
	if toProxy, ok := socket.(*tls.Conn); ok {
		socket = toProxy.NetConn()
	}
	file, ok := socket.(syscall.Conn)
	if !ok {
		return false
	}
	raw, err := file.SyscallConn()
	if err != nil {
		return false
	}
	var read error
	err = raw.Control(func(fd uintptr) { _, read = syscall.Read(int(fd), make([]byte, 1)) })
	return err == nil && errors.Is(read, syscall.EAGAIN)
}
