package harness

import "syscall"

// childAttributes makes the kernel kill a child when the test process exits, even if that process is killed.
func childAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
