package straws

import (
	"cmp"
	"context"
	"maps"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/keytext"
	"github.com/drawstraws/straws/internal/lookup"
)

// This file is the user's loader: what it may say and ask through its context, and how
// its types are erased.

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

// ForKey narrows the context of a batch's loader to one of its keys. [AddTags],
// [SetAges], [SetStaleIfError], [DontStore], [DontShare] and [Previous] then
// concern that key alone.
// For a [Class], get the key from [Class.Key].
func ForKey(ctx context.Context, key string) context.Context {
	if scope := flight.ScopeOf(ctx); scope.InLoad() {
		return scope.ForKey(key).In(ctx)
	}
	return ctx
}

// AddTags lets a loader tag its result by what that turned out to contain. Ctx is
// the loader's context. If one of the tags is deleted at any time during the load,
// the result only goes to the callers that were waiting before that. Unlike those
// of [Options], these tags do not pass to the key's next value.
//
// If a tag is too long or they are too many, AddTags returns [ErrTooLarge] and the result is not stored.
func AddTags(ctx context.Context, tags ...string) error { return flight.ScopeOf(ctx).AddTags(tags) }

// SetAges lets a loader give its result other ages than those in [Options], as
// for a token that says when it expires. Ctx is the loader's context. Jitter is
// not added. A "not found" is remembered for that MaxAge too, whatever NotFoundAge is.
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
		return err
	}
	return flight.ScopeOf(ctx).SetAges(minAge, maxAge)
}

// SetStaleIfError lets a loader give its result another [Options.StaleIfError],
// which then holds for every reader. Ctx is the loader's context.
//
// If the window is zero and the loader then fails, the key's old value is deleted, and stands in for
// nobody. That is for a refusal by the origin, such as a 403, which is no outage.
func SetStaleIfError(ctx context.Context, window time.Duration) error {
	err := flight.ScopeOf(ctx).SetStaleIfError(entry.ToMillis(max(window, 0)))
	return cmp.Or(firstNegative([]setting{{"StaleIfError", window}}), err)
}

// DontStore lets a loader return its result without storing it. Ctx is the
// loader's context; with any other it does nothing. An older value stays in the
// store for the rest of its age.
//
// The result still goes to every caller in this process that waits for the load.
// For one that belongs to a single user, such as a session, use [DontShare].
func DontStore(ctx context.Context) { flight.ScopeOf(ctx).DontStore() }

// DontShare lets a loader say that its result, or its error, is only for the
// caller that set it off. It is not stored, and each of the others that waited
// runs its own loader. Ctx is the loader's context; with any other it does nothing.
func DontShare(ctx context.Context) { flight.ScopeOf(ctx).DontShare() }

// Previous gives a loader the value that it is about to replace, so that it can
// ask the origin whether that has changed. Ctx is the loader's context, from
// [ForKey] in a batch, and T is the cached type. A value that was deleted or
// otherwise invalidated is never returned; one that was marked stale is. To be sure
// of that, Previous reads the store: in a batch, once for all the keys.
//
// The value may be past MaxAge. To that end, the result of a loader that calls
// Previous stays in the store for another MaxAge, and a minute at least.
func Previous[T any](ctx context.Context) (value T, ok bool) {
	if previous := flight.ScopeOf(ctx).Previous(ctx, reflect.TypeFor[*T]()); previous != nil {
		return *previous.(*T), true
	}
	return value, false
}

// Bypass returns a context under which reads neither use nor fill the cache. That is how a transaction
// sees its own writes. Each runs its loader at once, on the caller's goroutine and with its cancellation,
// whatever [Options.MaxLoads] says. So do the calls that the loader makes. [Peek] finds nothing.
// Invalidations work as usual, [Set] among them.
func Bypass(ctx context.Context) context.Context {
	scope := flight.ScopeOf(ctx)
	scope.Bypassed = true
	return scope.In(ctx)
}

// oneLoader is the loader of Cache. Unlike a closure, it costs a hit no allocation.
type oneLoader[T any] func(context.Context) (T, error)

// Load implements flight.Loader.
func (f oneLoader[T]) Load(ctx context.Context, _ []*lookup.Target) flight.Rows {
	value, err := f(ctx)
	if err != nil {
		return flight.Rows{Err: err}
	}
	return flight.Rows{Rows: []flight.Row{{Value: &value}}}
}

// batchLoader is the loader for a user's function that loads many keys.
type batchLoader[K comparable, V any] struct {
	load  func(context.Context, []K) (map[K]V, error)
	keyOf func(*lookup.Target) K
	// ofAClass says that the function has no other use than these keys, and besideLoad
	// that another one loads single keys.
	ofAClass, besideLoad bool
}

// Load implements flight.Loader.
func (l *batchLoader[K, V]) Load(ctx context.Context, targets []*lookup.Target) flight.Rows {
	keys := make([]K, len(targets))
	for i, t := range targets {
		keys[i] = l.keyOf(t)
	}
	values, err := l.load(ctx, slices.Clone(keys))
	rows := flight.Rows{Rows: make([]flight.Row, len(keys)), Err: err}
	// A database gives a time back in the zone of its session, and without a monotonic reading.
	byInstant := sync.OnceValue(func() map[K]K { return unaskedInUTC(values, keys) })
	answered := make(map[K]bool, len(values))
	for i, key := range keys {
		value, ok := values[key]
		if !ok && keytext.InUTC(&key) {
			key, ok = byInstant()[key]
			value = values[key]
		}
		if ok {
			rows.Rows[i].Value = &value
			answered[key] = true
		}
	}
	rows.Unasked = len(values) - len(answered)

	// A database may give its own spelling back: asked for "Alice", it returns "alice".
	// Keys that nobody asked for are a sign of that. CacheMany's loader may have other
	// reasons to return those, if it has answered some.
	anyMisspelt := rows.Unasked > 0 && (l.ofAClass || rows.Unasked == len(values))
	spellings := sync.OnceValue(func() map[string]bool { return spellingsOf(values) })
	for i := range rows.Rows {
		if row := &rows.Rows[i]; row.Value == nil {
			row.Misspelt = anyMisspelt || spellings()[spelling(keys[i])]
			row.AskAlone = l.besideLoad
		}
	}
	return rows
}

// unaskedInUTC returns the keys of values that were not asked for, each under its form with all times in UTC.
func unaskedInUTC[K comparable, V any](values map[K]V, asked []K) map[K]K {
	unasked := maps.Clone(values)
	for _, key := range asked {
		delete(unasked, key)
	}
	keys := make(map[K]K, len(unasked))
	for key := range unasked {
		normal := key
		keytext.InUTC(&normal)
		keys[normal] = key
	}
	return keys
}

// spelling returns a key that is a string as a lenient database sees it, and otherwise "".
func spelling[K comparable](key K) string {
	if reflect.TypeFor[K]().Kind() != reflect.String {
		return ""
	}
	return strings.ToLower(strings.TrimSpace(reflect.ValueOf(key).String()))
}

func spellingsOf[K comparable, V any](values map[K]V) map[string]bool {
	spellings := map[string]bool{}
	for key := range values {
		text := spelling(key)
		spellings[text] = text != ""
	}
	return spellings
}
