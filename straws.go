package straws

import (
	"context"
	"errors"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/inline"
	"github.com/drawstraws/straws/internal/local"
)

var errNoLoader = errors.New("straws: the loader is nil")

// Cache returns the value of key, and calls fn to load it if need be. The whole
// fleet loads a value once: when it is missing, and again in the background each
// time that it is about to expire.
//
// One run of fn serves many callers and may outlive the call that started it.
// Its context has that caller's values, but not its cancellation. The key must
// therefore hold all that the value depends on, the user included. Cache copies
// the key and the tags, but a string in fn's closure must stay as it is: clone one
// from Fiber or fasthttp first, or use a [Class].
//
// An error from fn is returned as it is and is not cached; see [ErrNotFound]
// for the exception. A panic in fn becomes an error. A failure of the store is
// never returned: the call loads the value instead, within [Options.MaxLoads].
func Cache[T any](ctx context.Context, key string, fn func(context.Context) (T, error), opts Options) (T, error) {
	if opts.Local > 0 && fn != nil {
		client := opts.clientOrDefault()
		if l := client.local.Shortcut(local.Hash(key)); l != nil && l.Key == key {
			if terms, ok := l.Terms.asked.(*Options); ok && sameTerms(terms, &opts) {
				if value := byShortcut[T](ctx, client, l, &opts, opts.Tags); value != nil {
					return *value, nil
				}
			}
		}
	}
	var zero T
	p := policy{Options: &opts}
	client, err := p.admit(ctx, key)
	if err != nil {
		return zero, err
	}
	if fn == nil {
		return zero, errNoLoader
	}
	if value, ok := fromLocal[T](ctx, client, key, opts.Tags, &p); ok {
		return localAnswer(ctx, value, &opts)
	}

	c, err := newCall[T](ctx, client, &p, nil)
	if err != nil {
		return zero, err
	}
	c.loader = oneLoader[T](fn)
	c.inline = inline.Of(ctx, key)
	return getOne[T](ctx, c, c.target(key))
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
	p := policy{Options: &opts}
	client, err := p.admit(ctx, keys...)
	if err != nil {
		return nil, err
	}
	if fn == nil {
		return nil, errNoLoader
	}
	values := make(map[string]T, len(keys))
	c, err := newCall(ctx, client, &p, func(t *target, v *T) { values[t.Key] = *v })
	if err != nil {
		return nil, err
	}
	c.loader = batchLoader(fn, func(t *target) string { return t.Key }, false)

	var remote []target
	seen := make(map[string]bool, len(keys))
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		if value, ok := fromLocal[T](ctx, client, key, opts.Tags, &p); !ok {
			remote = append(remote, c.target(key))
		} else if value != nil {
			values[key] = *value
		}
	}
	c.get(ctx, remote)
	return values, c.failure
}

// get is the way of every call that gets past the local tier.
func (c *call) get(ctx context.Context, targets []target) {
	defer c.resume()
	snapshots, waiters := c.setOwnKeysApart(ctx, c.firstRead(ctx, targets))
	now := c.client.clock.Now()
	c.audited = c.pickForAudit(snapshots, now)
	if c.inline != nil && c.endsAtItsRead(ctx, snapshots, now) {
		return
	}

	// Due: draw straws. The winner refreshes in the background.
	refreshing := c.draw(ctx, snapshots, now)

	// Fresh or due: serve what was read.
	for i := range snapshots {
		s := &snapshots[i]
		switch {
		case refreshing[s] != nil: // in the foreground
			c.meter.noteRead(ctx, c.servable(s, now))
			waiters = append(waiters, refreshing[s])
		case c.serveRead(ctx, s, now, FromStore):
			c.meter.noteRead(ctx, true)
		default:
			c.meter.noteRead(ctx, false)
			if !c.serveIfFailing(ctx, s, now) {
				waiters = append(waiters, c.newWaiter(s, now))
			}
		}
	}

	// Missing: join the process's one flight for the key (await.go). That claims the
	// ticket or waits for its holder, loads and commits (internal/rules). A flight
	// that brings this caller nothing means another round.
	for len(waiters) > 0 {
		waiters = c.lookAgain(ctx, c.await(ctx, c.join(ctx, waiters)))
	}
	if c.leader != nil { // not deferred: a panic in the caller's own load is a failure like any other
		c.leader.left.Store(true)
	}
}

// Peek returns the value of key if the store has one of type T within its age.
// It never loads or refreshes, and unlike [Cache] it returns a failure of the
// store. If opts sets no ages, those that the value was stored with apply.
func Peek[T any](ctx context.Context, key string, opts Options) (value T, found bool, err error) {
	p := policy{Options: &opts}
	client, err := p.admit(ctx, key)
	if err != nil {
		return value, false, err
	}
	if opts.MinAge == 0 && opts.MaxAge == 0 {
		p.ages.MaxAge = entry.Unlimited
	}
	c, err := newCall(ctx, client, &p, func(_ *target, v *T) {
		value = *v
		found = true
	})
	if err != nil {
		return value, false, err
	}
	c.Local = 0
	s := c.readEntry(ctx, new(c.target(key)))
	if s.Err != nil && !errors.Is(s.Err, errInvalidationPending) {
		return value, false, client.storeFailure(ctx, "Peek", s.Err)
	}
	c.serveRead(ctx, s, client.clock.Now(), FromStore)
	return value, found, nil
}
