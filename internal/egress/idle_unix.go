//go:build unix

package egress

import (
	"errors"
	"net"
	"syscall"
)

// isIdleAndOpen reports, without blocking, whether the peer has neither sent data nor closed the connection.
func isIdleAndOpen(socket net.Conn) bool {
	file, ok := withoutProxyTLS(socket).(syscall.Conn)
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
