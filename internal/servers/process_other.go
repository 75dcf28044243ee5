//go:build !linux

package servers

import "syscall"

// DieWithParent has an effect only on Linux.
func DieWithParent(syscall.Signal) *syscall.SysProcAttr { return &syscall.SysProcAttr{} }
