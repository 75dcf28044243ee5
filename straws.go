package straws

import (
	"cmp"
	"context"
	"errors"
	"reflect"

	"github.com/drawstraws/straws/internal/engine"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/lookup"
)

var (
	// ErrNotFound is what a loader returns, or wraps, to say that the thing
	// does not exist. See [Options.NotFoundAge] and [Options.NotFound].
	//
	// Two cases count as a failed load instead: an ErrNotFound that is joined with another
	// error, and one that the loader passes on from its own call of the cache, since that
	// is about another key. Return ErrNotFound itself if you mean it.
	ErrNotFound = flight.ErrNotFound

	// ErrInvalidOptions is wrapped by errors about [Options], [Ages] or a
	// [Config]. The message names the fields at fault.
	ErrInvalidOptions = errors.New("straws: invalid options")

	// ErrTooLarge is wrapped by errors about a key or tag over 16 KiB, an [Options.Name] over
	// 1 KiB, a value over [Config.MaxValueBytes], or one with over 50,000 tags or 1 MiB of them.
	ErrTooLarge = entry.ErrTooLarge

	// ErrOverloaded is wrapped by the error of a call whose load has to queue under
	// [Options.MaxLoads] or [Config.AdaptLoads], and would not start within
	// [Config.QueueTimeout] or end before the call's deadline.
	ErrOverloaded = limit.ErrOverloaded

	// ErrClosed is returned by calls on a client that has been closed.
	ErrClosed = host.ErrClosed
)

var errNoLoader = errors.New("straws: the loader is nil")

// Cache returns the value of key, and calls fn to load it if need be. The whole fleet loads
// a value once: when it is missing, and again each time that it is about to expire. The call that
// wins the draw for such a refresh waits for it, and all others are served the old value. So is
// the winner, if fn fails or would miss its deadline.
//
// Fn starts only while its call waits, unless [Options.Background] is set. But one run of it serves many
// callers, and goes on if its own gives up. Its context has that caller's values, but not its
// cancellation. The key must therefore name all that the value depends on, the user included.
//
// If fn takes a database transaction from its context, the result is for its own caller alone: see
// [Bypass]. If it reads other cached values, the result gets their tags, [DontStore] and [DontShare].
//
// The caller gets a value that is equal to fn's, and its own to change. One that would not come
// back so from the store is returned as it is, and not cached: see [Config.StrictValues].
//
// An error from fn is returned as it is and is not cached; see [ErrNotFound]
// for the exception. A panic in fn becomes an error. A failure of the store is
// never returned: the call loads the value instead, within [Options.MaxLoads].
func Cache[T any](ctx context.Context, key string, fn func(context.Context) (T, error), opts Options) (T, error) {
	e, err := opts.engine()
	if err != nil {
		return typed[T](nil, err)
	}
	if opts.Local > 0 && fn != nil {
		if kept := e.Shortcut(local.Hash(key)); kept != nil && opts.made(kept, key) {
			if value, _ := kept.Value.(*T); value != nil && e.ServesByShortcut(ctx, kept, opts.Local, opts.Audit, opts.Tags) {
				if kept.Copier == nil || opts.ShareLocal {
					return *value, nil
				}
				if own, ok := kept.Copier().(*T); ok {
					return *own, nil
				}
			}
		}
	}
	return get(ctx, e, key, fn, &opts, nil)
}

// CacheInline is [Cache] for package strawshttp, whose handlers have to run on the goroutines
// of their requests. Other programs have no use for it.
func CacheInline[T any](ctx context.Context, key string, fn func(context.Context) (T, error), opts Options, call engine.Inline) (T, error) {
	e, err := opts.engine()
	if err != nil {
		return typed[T](nil, err)
	}
	return get(ctx, e, key, fn, &opts, call)
}

// get erases the type of a call for one key. The engine does the rest: it serves a value that is
// fresh, draws for one that is due, and waits for the one load of a value that is missing.
func get[T any](ctx context.Context, e *engine.Engine, key string, fn func(context.Context) (T, error), opts *Options, inline engine.Inline) (zero T, err error) {
	r := engine.Request{Type: reflect.TypeFor[*T](), Inline: inline}
	if err := opts.fillInForClosure(&r); err != nil {
		return zero, err
	}
	if fn == nil {
		return zero, errNoLoader
	}
	r.Loader = oneLoader[T](fn)
	return typed[T](e.Get(ctx, &r, engine.Key{Text: key}))
}

// typed gives an answer of the engine its type back.
func typed[T any](value any, err error) (zero T, _ error) {
	if err != nil {
		return zero, err
	}
	return *value.(*T), nil
}

// CacheMany returns the values of keys. It reads them together, calls fn once with
// those that this caller is to load, and waits for those that others are loading.
// It shares values and loads with [Cache], whose rules for loaders apply.
//
// Fn is called separately for keys that need a refresh or whose loads keep failing,
// and again for keys that another process began to load and did not store.
//
// Keys that fn leaves out are not found, and are left out of the result. With
// an error, the result holds the values that could be had. An error from fn
// fails all the keys that it was asked for. But if other calls wait for some of
// them, or the error is [ErrNotFound], fn is asked again for fewer keys at a time, to
// find those that the error is about.
func CacheMany[T any](ctx context.Context, keys []string, fn func(ctx context.Context, missing []string) (map[string]T, error), opts Options) (map[string]T, error) {
	r := engine.Request{Type: reflect.TypeFor[*T]()}
	e, err := opts.engine()
	if err = cmp.Or(err, opts.fillInForClosure(&r)); err != nil {
		return nil, err
	}
	if fn == nil {
		return nil, errNoLoader
	}
	r.Loader = &batchLoader[string, T]{load: fn, keyOf: func(t *lookup.Target) string { return t.Key }}

	distinct := make([]engine.Key, 0, len(keys))
	seen := make(map[string]bool, len(keys))
	for _, key := range keys {
		if !seen[key] {
			seen[key] = true
			distinct = append(distinct, engine.Key{Text: key})
		}
	}
	values := make(map[string]T, len(keys))
	err = e.GetMany(ctx, &r, distinct, func(i int, value any) { values[distinct[i].Text] = *value.(*T) })
	return values, err
}

// Peek returns the value of key if the store has one of type T within its age.
// It never loads or refreshes, and unlike [Cache] it returns a failure of the
// store. If opts sets no ages, those that the value was stored with apply.
func Peek[T any](ctx context.Context, key string, opts Options) (value T, found bool, err error) {
	return peek[T](ctx, engine.Key{Text: key}, &opts)
}

func peek[T any](ctx context.Context, key engine.Key, opts *Options) (value T, found bool, err error) {
	r := engine.Request{Type: reflect.TypeFor[*T]()}
	e, err := opts.engine()
	if err = cmp.Or(err, opts.fillIn(&r)); err != nil {
		return value, false, err
	}
	r.Local = 0
	if opts.MinAge == 0 && opts.MaxAge == 0 {
		r.Ages.MaxAge = entry.Unlimited
	}
	stored, err := e.Peek(ctx, &r, key)
	if stored == nil {
		return value, false, err
	}
	return *stored.(*T), true, nil
}
