package straws

import (
	"errors"
	"fmt"
)

var (
	// ErrNotFound is what a loader returns, or wraps, to say that the thing
	// does not exist. See [Options.NotFoundAge].
	ErrNotFound = errors.New("straws: not found")

	// ErrInvalidOptions is wrapped by errors about [Options], [Ages] or a
	// [Config]. The message names the fields at fault.
	ErrInvalidOptions = errors.New("straws: invalid options")

	// ErrTooLarge is wrapped by errors about a key or tag over 16 KiB, or a
	// value over [Config.MaxValueBytes].
	ErrTooLarge = errors.New("straws: too large")

	// ErrClosed is returned by calls on a client that has been closed.
	ErrClosed = errors.New("straws: the client is closed")
)

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalidOptions, fmt.Sprintf(format, args...))
}
