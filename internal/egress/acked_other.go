//go:build !linux

package egress

import "net"

// bytesAcked returns 0, because only Linux reports how many bytes a peer has acknowledged.
func bytesAcked(net.Conn) uint64 { return 0 }
