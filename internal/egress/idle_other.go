//go:build !unix

package egress

import "net"

// isIdleAndOpen always returns false on systems without a non-blocking read, so connections are not reused there.
func isIdleAndOpen(net.Conn) bool { return false }
