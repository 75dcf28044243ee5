package straws

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
)

var (
	// ErrNotFound is what a loader returns, or wraps, to say that the thing
	// does not exist. See [Options.NotFoundAge] and [Options.NotFound].
	//
	// Two cases count as a failed load instead: an ErrNotFound that is joined with another
	// error, and one that the loader passes on from its own call of the cache, since that
	// is about another key. Return ErrNotFound itself if you mean it.
	ErrNotFound = errors.New("straws: not found")

	// ErrInvalidOptions is wrapped by errors about [Options], [Ages] or a
	// [Config]. The message names the fields at fault.
	ErrInvalidOptions = errors.New("straws: invalid options")

	// ErrTooLarge is wrapped by errors about a key or tag over 16 KiB, or a
	// value over [Config.MaxValueBytes].
	ErrTooLarge = errors.New("straws: too large")

	// ErrOverloaded is wrapped by the error of a call whose load has to queue under
	// [Options.MaxLoads] or [Config.AdaptLoads], and would not start within
	// [Config.QueueTimeout] or end before the call's deadline.
	ErrOverloaded = errors.New("straws: overloaded")

	// ErrClosed is returned by calls on a client that has been closed.
	ErrClosed = errors.New("straws: the client is closed")
)

func invalid(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalidOptions, fmt.Sprintf(format, args...))
}

// nestedError is a "not found" that a call returns to a loader.
type nestedError struct{ cause error }

func (e nestedError) Error() string { return e.cause.Error() }
func (e nestedError) Unwrap() error { return e.cause }

// namedNotFound is a "not found" that also matches the errors in Options.NotFound.
type namedNotFound struct {
	cause error
	also  []error
}

func (e *namedNotFound) Error() string   { return e.cause.Error() }
func (e *namedNotFound) Unwrap() []error { return append([]error{e.cause, ErrNotFound}, e.also...) }

// notFoundError returns the error for an answer of "not found". Cause is the
// loader's error, or nil if the answer was remembered.
func notFoundError(cause error, named []error) error {
	cause = cmp.Or(cause, ErrNotFound)
	if len(named) > 0 {
		return &namedNotFound{cause, named}
	}
	return cause
}

// severalWrapped is the type of an error from fmt.Errorf with more than one %w.
var severalWrapped = reflect.TypeOf(fmt.Errorf("%w%w", ErrNotFound, ErrNotFound))

// saysNotFound reports whether err, from a loader, means that what it was asked
// for does not exist, and nothing else.
func saysNotFound(err error, named []error) bool {
	if _, nested := errors.AsType[nestedError](err); nested {
		return false
	}
	for ; err != nil; err = errors.Unwrap(err) {
		if several, ok := err.(interface{ Unwrap() []error }); ok {
			// One message may name a thing twice, as "%w: %w" with sql.ErrNoRows does.
			// Errors that were joined are separate things.
			says := func(part error) bool { return saysNotFound(part, named) }
			parts := several.Unwrap()
			if _, own := err.(*namedNotFound); own || reflect.TypeOf(err) == severalWrapped { //nolint:errorlint // this walks the tree itself
				return slices.ContainsFunc(parts, says)
			}
			return len(parts) > 0 && !slices.ContainsFunc(parts, func(part error) bool { return !says(part) })
		}
		if isItself(err, ErrNotFound) || slices.ContainsFunc(named, func(target error) bool { return isItself(err, target) }) {
			return true
		}
	}
	return false
}

// isItself is errors.Is without the unwrapping.
func isItself(err, target error) bool {
	if matcher, ok := err.(interface{ Is(error) bool }); ok && matcher.Is(target) {
		return true
	}
	return reflect.ValueOf(err).Comparable() && err == target //nolint:errorlint // see above
}
