package straws

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/inline"
	"github.com/drawstraws/straws/internal/rules"
)

// overrides is what a loader has said about its result. All the functions below
// work by adding to it.
type overrides struct {
	minAge, maxAge entry.Millis  // zero unless it set them
	staleIfError   *entry.Millis // nil unless it set that
	tags           []string
	dontStore      bool
	dontShare      bool
	wantsPrevious  bool
	marked         bool         // it is made from a value that was stale
	parts          []rules.Part // the cached values with tags that it is made from
}

// with returns o and more together. The ages of more go first.
func (o overrides) with(more overrides) overrides {
	if more.maxAge != 0 {
		o.minAge = more.minAge
		o.maxAge = more.maxAge
	}
	o.staleIfError = cmp.Or(more.staleIfError, o.staleIfError)
	o.tags = entry.Distinct(o.tags, more.tags)
	o.parts = slices.Concat(o.parts, more.parts)
	o.dontStore = o.dontStore || more.dontStore
	o.dontShare = o.dontShare || more.dontShare
	o.wantsPrevious = o.wantsPrevious || more.wantsPrevious
	o.marked = o.marked || more.marked
	return o
}

func (l *load) overridesOf(i int) overrides {
	l.mu.Lock()
	defer l.mu.Unlock()
	if more := l.perKey[i]; more != nil {
		return l.all.with(*more)
	}
	return l.all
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
// [SetAges], [SetStaleIfError], [DontStore], [DontShare] and [Previous] then
// concern that key alone.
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
	tags = detach.Strings(slices.Clone(tags))
	return override(ctx, func(o *overrides) { o.tags = append(o.tags, tags...) })
}

// SetAges lets a loader give its result other ages than those in [Options], as
// for a token that says when it expires. Ctx is the loader's context. Jitter is
// not added.
//
// If the ages are invalid, SetAges returns an error and the result is not
// stored, which suits a token that has already expired.
//
// In a handler under strawshttp, valid ages also mark the response as one that may be shared.
func SetAges(ctx context.Context, ages Ages) error {
	minAge, maxAge, err := ages.resolve()
	if ages == (Ages{}) {
		err = invalid("MinAge and MaxAge are both zero")
	}
	if err != nil {
		DontStore(ctx)
	} else {
		remark(ctx, inline.Aged)
	}
	return cmp.Or(override(ctx, func(o *overrides) {
		o.minAge = minAge
		o.maxAge = maxAge
	}), err)
}

// SetStaleIfError lets a loader give its result another [Options.StaleIfError],
// which then holds for every reader. Ctx is the loader's context.
func SetStaleIfError(ctx context.Context, window time.Duration) error {
	return cmp.Or(firstNegative([]setting{{"StaleIfError", window}}),
		override(ctx, func(o *overrides) { o.staleIfError = new(entry.ToMillis(max(window, 0))) }))
}

// DontStore lets a loader return its result without storing it. Ctx is the
// loader's context; with any other it does nothing. An older value stays in the
// store for the rest of its age.
//
// The result still goes to every caller in this process that waits for the load.
// For one that belongs to a single user, such as a session, use [DontShare].
func DontStore(ctx context.Context) {
	remark(ctx, inline.Withheld)
	_ = override(ctx, func(o *overrides) { o.dontStore = true }) // outside a load there is nothing to keep back
}

// DontShare lets a loader say that its result, or its error, is only for the
// caller that set it off. It is not stored, and each of the others that waited
// runs its own loader. Ctx is the loader's context; with any other it does nothing.
func DontShare(ctx context.Context) {
	remark(ctx, inline.Withheld)
	_ = override(ctx, func(o *overrides) { o.dontShare = true }) // outside a load there is nothing to keep back
}
