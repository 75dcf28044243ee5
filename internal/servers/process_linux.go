package servers

import "syscall"

// DieWithParent keeps a test that crashes from leaving servers behind: they get signal.
func DieWithParent(signal syscall.Signal) *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: signal}
}
