package pgtest

import "syscall"

// dieWithParent keeps a test that crashes from leaving servers behind.
func dieWithParent(attr *syscall.SysProcAttr) { attr.Pdeathsig = syscall.SIGQUIT }
