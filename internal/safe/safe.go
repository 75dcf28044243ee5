// Package safe keeps users' code from ending the library's goroutines.
package safe

import (
	"fmt"
	"runtime/debug"
)

// Catch, when deferred, turns a panic into an error that keeps the stack.
func Catch(what string, err *error) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("straws: %s panicked: %v\n\n%s", what, p, debug.Stack())
	}
}
