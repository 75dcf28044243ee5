// Package inline is for a call of straws.Cache whose caller does the work of a load
// itself: on its own goroutine, and before the call returns. That is how strawshttp
// keeps a handler inside its request.
//
// The loader still has a goroutine of its own, but only to stand for that work. So the
// load can end while the work goes on, as it must when a response turns out to be a stream.
package inline

import (
	"context"
	"errors"
	"sync/atomic"
	"time"
)

// ErrUnwanted is the error of a call that had nothing to serve, and wanted no load or was itself part of that.
var ErrUnwanted = errors.New("straws: the caller wants no load")

// Entry is what a call's first read has found.
type Entry struct {
	Value     any // a pointer to the value, even to one that has expired; nil if there is none
	Age, Left time.Duration
	StandsIn  bool // for a load that fails
	Held      bool // it has expired, and a load is under way
}

// Caller is asked on the goroutine of its call.
type Caller interface {
	// Wants reports whether the call may draw for an entry that is due, or wait for one that
	// cannot be served. Unless it has said so, the loader is not called.
	Wants(Entry) bool
	// Work is called with what the loader has sent on Loads, and must make that return.
	// Ctx is the call's own context, and serves as the loader's for AddTags and the like.
	Work(ctx, loader context.Context)
}

// Call is always in the foreground, and its loader is neither started after it has returned
// nor run again for AdaptLoads.
type Call struct {
	Caller
	Key   string
	Loads chan context.Context // the call receives from it while it waits

	Listener     Listener    // of the handler that does its work
	PreviousTags []string    // straws.Previous leaves those of its value here
	Failed       atomic.Bool // the load counts as a failure, though it has a value to store
}

type contextKey struct{}

// In returns a context in which a call of Cache for c.Key is c.
func (c *Call) In(ctx context.Context) context.Context {
	return context.WithValue(ctx, contextKey{}, c)
}

// Of returns the call for key that ctx has, or nil.
func Of(ctx context.Context, key string) *Call {
	if c, ok := ctx.Value(contextKey{}).(*Call); ok && c.Key == key {
		return c
	}
	return nil
}
