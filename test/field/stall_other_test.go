//go:build !linux

package field

import "testing"

// stall does nothing, because on macOS a loopback address other than 127.0.0.1 already ignores connections.
func stall(*testing.T, [4]byte, int) {}
