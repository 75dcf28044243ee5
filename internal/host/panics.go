package host

import (
	"errors"
	"fmt"
	"runtime/debug"
)

// ErrPanic is in the errors that Catch makes.
var ErrPanic = errors.New("panicked")

// Catch turns a panic into an error that keeps the stack. Defer it.
func Catch(what string, err *error) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("straws: %s %w: %v\n\n%s", what, ErrPanic, p, debug.Stack())
	}
}

// UsableError returns err if it can be printed and unwrapped. Otherwise, as for a nil
// pointer in an error, it returns an error that says so.
func UsableError(whose string, err error) (usable error) {
	if err == nil {
		return nil
	}
	defer func() {
		if p := recover(); p != nil {
			usable = fmt.Errorf("straws: %s returned an error of type %T whose methods panic, as those of a nil pointer do: %v", whose, err, p)
		}
	}()
	_ = err.Error()
	_ = errors.Is(err, errUnmatched)
	return err
}

// errUnmatched makes errors.Is go through the whole tree of an error.
var errUnmatched = errors.New("unmatched")
