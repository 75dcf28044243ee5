package redistest

import "syscall"

// dieWithParent keeps a test that crashes from leaving servers behind.
func dieWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
