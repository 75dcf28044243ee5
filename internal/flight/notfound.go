package flight

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/drawstraws/straws/internal/entry"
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

// namedNotFound is an error of Options.NotFound that also matches ErrNotFound.
type namedNotFound struct{ causes []error }

func (e *namedNotFound) Error() string   { return e.causes[0].Error() }
func (e *namedNotFound) Unwrap() []error { return e.causes }

// alsoNotFound returns a loader's "not found" as its callers get it.
func alsoNotFound(err error) error {
	if errors.Is(err, ErrNotFound) {
		return err
	}
	return &namedNotFound{[]error{err, ErrNotFound}}
}

// whichNotFound returns the value of an entry for "not found": a byte of zero, and the id of each
// of named that err matches. Err is nil for a key that a batch has left out. That is taken to
// mean the named error, if there is no choice.
func whichNotFound(err error, named []error) []byte {
	which := []byte{0}
	for i, target := range named {
		if err == nil && len(named) == 1 || err != nil && errors.Is(err, target) {
			which = binary.BigEndian.AppendUint64(which, idOf(named, i))
		}
	}
	return which
}

// idOf returns the id of named[i]. It goes by the error's text, so that a list may grow or be in another order.
func idOf(named []error, i int) uint64 {
	text := fmt.Sprint(named[i])
	id := entry.Hash(text)
	for _, earlier := range named[:i] {
		if fmt.Sprint(earlier) == text {
			id++
		}
	}
	return id
}

// NotFoundError returns the error for an entry with this value from whichNotFound. Up to commit
// 6c747ea such an entry had no value, and matched all of named.
func NotFoundError(which []byte, named []error) error {
	var causes []error
	for i, target := range named {
		id := binary.BigEndian.AppendUint64(nil, idOf(named, i))
		if target != nil && (len(which) == 0 || bytes.Contains(which, id)) {
			causes = append(causes, target)
		}
	}
	if len(causes) == 0 {
		return ErrNotFound
	}
	return &namedNotFound{append(causes, ErrNotFound)}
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
