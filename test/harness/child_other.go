//go:build !linux

package harness

import "syscall"

// childAttributes returns the defaults, because only Linux can kill a child when its parent exits.
func childAttributes() *syscall.SysProcAttr { return nil }
