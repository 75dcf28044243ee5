package flight

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
)

// ErrNotFound is straws.ErrNotFound.
var ErrNotFound = errors.New("straws: not found")

// Nested returns notFound as a call in this scope returns it. A loader that passes
// that on has not said that its own key is not found.
func (s Scope) Nested(notFound error) error {
	if s.InLoad() {
		return nestedError{notFound}
	}
	return notFound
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

// NotFoundError returns the error for an answer of "not found". Cause is the
// loader's error, or nil if the answer was remembered.
func NotFoundError(cause error, named []error) error {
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
