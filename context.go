package straws

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/pooled"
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

func scopeOf(ctx context.Context) scope {
	if s, ok := ctx.Value(scopeKey{}).(*scope); ok {
		return *s
	}
	return scope{}
}

func (s scope) in(ctx context.Context) context.Context { return context.WithValue(ctx, scopeKey{}, &s) }

// context returns the context for l's loader.
func (l *load) context(ctx context.Context) context.Context {
	if l.job.InheritTags {
		scopesMatter.Store(true)
	}
	return scope{load: l}.in(ctx)
}

// Detacher makes a request's context safe to use after the request has ended. A
// loader needs that, since it may run on for other callers. Contexts of net/http
// are safe as they are, and straws knows how to copy a *gin.Context.
type Detacher interface {
	// Detach returns a context with the values that loaders need. It is called
	// on the caller's goroutine, and only if the call sets off a load.
	Detach(ctx context.Context) context.Context
}

// DetacherFunc makes a [Detacher] of a function.
type DetacherFunc func(ctx context.Context) context.Context

// Detach calls f.
func (f DetacherFunc) Detach(ctx context.Context) context.Context { return f(ctx) }

// detach returns ctx for a task: without its cancellation, and safe to keep.
// A loader is taken to wait for the task unless that runs in the background.
func (c *call) detach(ctx context.Context, background bool) context.Context {
	if detacher := c.client.cfg.Detacher; detacher != nil {
		ctx = cmp.Or(detacher.Detach(ctx), context.Background())
	}
	ctx = context.WithoutCancel(pooled.Detach(ctx))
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
	if s.inherits() && len(tags) > 0 {
		_ = s.override(func(o *overrides) { o.tags = append(o.tags, tags...) }) // too late is no harm
	}
}

func (s *scope) inherits() bool { return s.load != nil && s.load.job.InheritTags }

// overrides is what a loader has said about its result. All the functions below
// work by adding to it.
type overrides struct {
	minAge, maxAge entry.Millis // zero unless it set them
	tags           []string
	dontStore      bool
	dontShare      bool
	wantsPrevious  bool
}

// with returns o and more together. The ages of more go first.
func (o overrides) with(more overrides) overrides {
	if more.maxAge != 0 {
		o.minAge, o.maxAge = more.minAge, more.maxAge
	}
	o.tags = entry.Distinct(o.tags, more.tags)
	o.dontStore, o.dontShare = o.dontStore || more.dontStore, o.dontShare || more.dontShare
	o.wantsPrevious = o.wantsPrevious || more.wantsPrevious
	return o
}

func (l *load) overridesOf(i int) overrides {
	l.mu.Lock()
	defer l.mu.Unlock()
	if own := l.perKey[i]; own != nil {
		return l.all.with(*own)
	}
	return l.all.with(overrides{})
}

var (
	errNotInLoad = errors.New("straws: this needs the context of a loader that is still running")
	errNotLoaded = errors.New("straws: ForKey was given a key that the loader was not asked for")
)

func (s *scope) override(change func(*overrides)) error {
	l := s.load
	switch {
	case l == nil || host.Fired(l.done):
		return errNotInLoad
	case s.key < 0:
		return errNotLoaded
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if s.key == 0 {
		change(&l.all)
		return nil
	}
	if l.perKey == nil {
		l.perKey = map[int]*overrides{}
	}
	if l.perKey[s.key-1] == nil {
		l.perKey[s.key-1] = &overrides{}
	}
	change(l.perKey[s.key-1])
	return nil
}

func override(ctx context.Context, change func(*overrides)) error {
	s := scopeOf(ctx)
	return s.override(change)
}

// ForKey narrows the context of a batch's loader to one of its keys. [AddTags],
// [SetAges], [DontStore], [DontShare] and [Previous] then concern that key alone.
// For a [Class], get the key from [Class.Key].
func ForKey(ctx context.Context, key string) context.Context {
	s := scopeOf(ctx)
	if s.load == nil {
		return ctx
	}
	if i, ok := s.load.find(key); ok {
		s.key = 1 + i
	} else {
		s.key = -1
	}
	return s.in(ctx)
}

// AddTags lets a loader tag its result by what that turned out to contain. Ctx is
// the loader's context. If one of the tags is deleted at any time during the load,
// the result only goes to the callers that were waiting before that. Unlike those
// of [Options], these tags do not pass to the key's next value.
func AddTags(ctx context.Context, tags ...string) error {
	if err := checkKeys("tag", tags...); err != nil {
		DontStore(ctx) // nothing could invalidate it by that tag
		return err
	}
	return override(ctx, func(o *overrides) { o.tags = append(o.tags, tags...) })
}

// SetAges lets a loader give its result other ages than those in [Options], as
// for a token that says when it expires. Ctx is the loader's context. Jitter is
// not added.
//
// If the ages are invalid, SetAges returns an error and the result is not
// stored, which suits a token that has already expired.
func SetAges(ctx context.Context, ages Ages) error {
	minAge, maxAge, err := ages.resolve()
	if ages == (Ages{}) {
		err = invalid("MinAge and MaxAge are both zero")
	}
	return cmp.Or(override(ctx, func(o *overrides) { o.minAge, o.maxAge, o.dontStore = minAge, maxAge, o.dontStore || err != nil }), err)
}

// DontStore lets a loader return its result without storing it. Ctx is the
// loader's context; with any other it does nothing. An older value stays in the
// store for the rest of its age.
//
// The result still goes to every caller in this process that waits for the load.
// For one that belongs to a single user, such as a session, use [DontShare].
func DontStore(ctx context.Context) {
	_ = override(ctx, func(o *overrides) { o.dontStore = true }) // outside a load there is nothing to keep back
}

// DontShare lets a loader say that its result, or its error, is only for the
// caller that set it off. It is not stored, and each of the others that waited
// runs its own loader. Ctx is the loader's context; with any other it does nothing.
func DontShare(ctx context.Context) {
	_ = override(ctx, func(o *overrides) { o.dontShare = true }) // outside a load there is nothing to keep back
}

// Previous gives a loader the value that it is about to replace, so that it can
// ask the origin whether that has changed. Ctx is the loader's context, from
// [ForKey] in a batch, and T is the cached type. A value that was deleted or
// otherwise invalidated is never returned; one that was marked stale is.
//
// The value may be past MaxAge. To that end, the result of a loader that calls
// Previous stays in the store for another MaxAge, and a minute at least.
func Previous[T any](ctx context.Context) (value T, ok bool) {
	s := scopeOf(ctx)
	if s.override(func(o *overrides) { o.wantsPrevious = true }) != nil || s.key == 0 && len(s.load.keys) > 1 {
		return value, false
	}
	j, k := s.load.job, &s.load.keys[max(s.key-1, 0)]
	if k.previous.Kind != entry.KindValue || reflect.TypeFor[*T]() != j.coder.pointer ||
		k.flight.Changed() || !j.client.local.TagsUnchangedSince(k.previous.Tags, s.load.pinned) {
		return value, false
	}
	decoded, err := decode[T](j, k.previous.Value, k.previous.Flags)
	if err != nil {
		return value, false
	}
	return *decoded, true
}
