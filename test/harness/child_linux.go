package harness

import "syscall"

// childAttributes makes a child die with the tests, even if they are killed.
func childAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
