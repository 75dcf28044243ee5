package straws

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/entry"
)

// scope is all that the library keeps in a context.
type scope struct {
	load   *load        // whose loader has the context
	key    int          // 1 + the index of the load's key that ForKey chose; zero for all, -1 for none
	report func(Report) // from WithReport
}

type scopeKey struct{}

// scopesMatter says that the program has a use for a scope even in a local hit.
// Until then, those are spared the look-up.
var scopesMatter atomic.Bool

// taggedLoads counts the loaders at work whose results will have tags. For as long as
// there are any, a hit on a copy with tags has a use for its scope: see allowsCopyOf.
var taggedLoads atomic.Int64

func scopeOf(ctx context.Context) scope {
	if s, ok := ctx.Value(scopeKey{}).(*scope); ok {
		return *s
	}
	return scope{}
}

func (s scope) in(ctx context.Context) context.Context { return context.WithValue(ctx, scopeKey{}, &s) }

// nested returns notFound as a call in this scope returns it.
func (s scope) nested(notFound error) error {
	if s.load != nil {
		return nestedError{notFound}
	}
	return notFound
}

// context returns the context for l's loader.
func (l *load) context(ctx context.Context) context.Context {
	if l.job.InheritTags {
		scopesMatter.Store(true)
	}
	return scope{load: l}.in(ctx)
}

// Detacher makes a request's context safe to use after the request has ended. A
// loader needs that, since it may run on for other callers. Contexts of net/http
// and echo are safe as they are, and straws knows how to copy those of gin, chi,
// Fiber and fasthttp.
type Detacher interface {
	// Detach returns a context with the values that loaders need. It is called on
	// the caller's goroutine, and only if the call may set off a load.
	Detach(ctx context.Context) context.Context
}

// DetacherFunc makes a [Detacher] of a function.
type DetacherFunc func(ctx context.Context) context.Context

// Detach calls f.
func (f DetacherFunc) Detach(ctx context.Context) context.Context { return f(ctx) }

// Detach returns ctx for a batch: without its cancellation, and safe to keep.
// A loader is taken to wait for the batch unless that runs in the background.
func (c *call) Detach(ctx context.Context, background bool) context.Context {
	if detacher := c.client.cfg.Detacher; detacher != nil {
		// Flights are in the table by now, and must be run whatever the Detacher does.
		request := ctx
		ctx = context.Background()
		c.meter.guard(ctx, "the Detacher", func() { ctx = context.WithoutCancel(detacher.Detach(request)) })
	}
	ctx = context.WithoutCancel(detach.Context(ctx))
	switch {
	case c.scope.load == nil:
		return ctx
	case background:
		return scope{}.in(ctx)
	}
	return c.scope.in(ctx) // the Detacher may have left it out
}

// Source says where a call got a value from.
type Source uint8

// The sources.
const (
	// FromLocal is a hit on this process's copy.
	FromLocal Source = iota + 1
	// FromStore is a hit in the store.
	FromStore
	// FromLoad is a miss: the call waited for a load, its own or another's.
	FromLoad
	// FromStale is an old value that stood in under [Options.StaleIfError].
	FromStale
)

// String returns "local", "store", "load" or "stale".
func (s Source) String() string {
	if s < FromLocal || s > FromStale {
		return fmt.Sprintf("Source(%d)", uint8(s))
	}
	return [...]string{"local", "store", "load", "stale"}[s-FromLocal]
}

// Report describes one answer to a call: a value, or that there is none.
type Report struct {
	// Key is the key that was asked for, and Source is where its answer came from.
	Key    string
	Source Source
	// Age is the time since the answer was loaded or set.
	Age time.Duration
}

// WithReport returns a context whose calls tell report of each answer, on the
// caller's goroutine and before they return. Calls that their loaders make do not.
func WithReport(ctx context.Context, report func(Report)) context.Context {
	if !scopesMatter.Load() {
		scopesMatter.Store(true)
	}
	s := scopeOf(ctx)
	s.report = report
	return s.in(ctx)
}

// served does what the scope calls for when a call on c is given an answer.
func (s *scope) served(c *Client, key string, h *entry.Header, tags []string, source Source) {
	if s.report != nil {
		s.report(Report{Key: key, Source: source, Age: max(c.clock.Now()-h.CreatedAt, 0).Duration()})
	}
	if s.load != nil {
		s.readPart(c, h, tags, source)
	}
}
