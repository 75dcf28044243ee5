package straws

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/drawstraws/straws/internal/entry"
)

var errNoLoader = errors.New("straws: the loader is nil")

// Cache returns the value of key, and calls fn to load it if need be. The whole
// fleet loads a value once: when it is missing, and again each time it is due.
//
// One run of fn serves many callers and may outlive the call that started it.
// Its context has that caller's values, but not its cancellation. The key must
// therefore hold all that the value depends on, the user included.
//
// An error from fn is returned as it is and is not cached; see [ErrNotFound]
// for the exception. A panic in fn becomes an error. A failure of the store is
// never returned: the call loads the value instead.
func Cache[T any](ctx context.Context, key string, fn func(context.Context) (T, error), opts Options) (T, error) {
	if opts.Local > 0 && fn != nil {
		if value := byShortcut[T](ctx, key, &opts); value != nil {
			return *value, nil
		}
	}
	var zero T
	p := policy{Options: &opts}
	c, err := p.admit(ctx, key)
	if err != nil {
		return zero, err
	}
	if fn == nil {
		return zero, errNoLoader
	}
	if value := fromLocal[T](ctx, c, key, &p); value != nil {
		return *value, nil
	}

	var value *T
	r, err := newRequest(c, &p, func(_ string, v *T) { value = v })
	if err != nil {
		return zero, err
	}
	r.load = func(ctx context.Context, _ []string) ([]result, error) {
		v, err := fn(ctx)
		if err != nil {
			return nil, err
		}
		data, err := encode(c.cfg.Codec, v)
		return []result{{data, err}}, nil
	}
	if err := r.get(ctx, []string{key}); err != nil {
		return zero, err
	}
	return *value, nil
}

// CacheMany is [Cache] for many keys, with which it shares entries and tickets.
// It reads the keys together, calls fn once with those that this caller is to
// load, and waits for those that others are loading. Fn is called again only
// for a refresh, or for keys whose holder failed.
//
// Keys that fn leaves out are not found, and are left out of the result. With
// an error, the result holds the values that could be had.
func CacheMany[T any](ctx context.Context, keys []string, fn func(ctx context.Context, missing []string) (map[string]T, error), opts Options) (map[string]T, error) {
	p := policy{Options: &opts}
	c, err := p.admit(ctx, keys...)
	if err != nil {
		return nil, err
	}
	if fn == nil {
		return nil, errNoLoader
	}
	values := make(map[string]T, len(keys))
	r, err := newRequest(c, &p, func(key string, v *T) { values[key] = *v })
	if err != nil {
		return nil, err
	}
	r.load = func(ctx context.Context, keys []string) ([]result, error) {
		loaded, err := fn(ctx, slices.Clone(keys))
		if err != nil {
			return nil, err
		}
		results := make([]result, len(keys))
		for i, key := range keys {
			results[i].err = ErrNotFound
			if v, ok := loaded[key]; ok {
				results[i].value, results[i].err = encode(c.cfg.Codec, v)
			}
		}
		return results, nil
	}

	var remote []string
	seen := make(map[string]bool, len(keys))
	for _, key := range keys {
		if seen[key] {
			continue
		}
		seen[key] = true
		if value := fromLocal[T](ctx, c, key, &p); value != nil {
			values[key] = *value
		} else {
			remote = append(remote, key)
		}
	}
	if len(remote) > 0 {
		if err := r.get(ctx, remote); !errors.Is(err, ErrNotFound) {
			return values, err
		}
	}
	return values, nil
}

// get is the way of every call that gets past the local tier.
func (r *request) get(ctx context.Context, keys []string) error {
	if r.Local > 0 {
		r.c.hints.ListenFor(0)
	}
	views := r.read(ctx, keys)
	if err := r.c.interrupted(ctx); err != nil {
		return err
	}
	now := r.c.clock.Now()

	// Due: draw straws. The winner refreshes in the background (draw.go).
	var dueNow []*view
	for i := range views {
		if r.rules.Judge(&views[i].Header, now) == entry.Due {
			dueNow = append(dueNow, &views[i])
		}
	}
	refreshing := r.draw(ctx, dueNow)

	// Fresh or due: serve what was read.
	var waits []*wait
	for i := range views {
		v := &views[i]
		switch {
		case refreshing[v.key] != nil: // in the foreground
			r.c.noteHit(ctx, r.class, EventHit)
			waits = append(waits, &wait{view: v, flight: refreshing[v.key], leads: true})
		case r.serveRead(ctx, v, now):
			r.c.noteHit(ctx, r.class, EventHit)
		default:
			r.note(ctx, Event{Kind: EventMiss})
			waits = append(waits, &wait{view: v})
		}
	}

	// Missing: join the process's one flight for the key (flight.go). It claims
	// the ticket or waits for its holder (claim.go), loads (load.go) and commits
	// (commit.go). A flight that brings this caller nothing means another round.
	for round := 1; len(waits) > 0; round++ {
		waits = r.await(ctx, r.join(ctx, waits))
		waits = r.lookAgain(ctx, waits, round)
	}
	return r.err
}

// serveRead serves v's entry if it may be served. One that does not decode is
// from then on treated as missing.
func (r *request) serveRead(ctx context.Context, v *view, now entry.Millis) bool {
	if !r.rules.Judge(&v.Header, now).Servable() {
		return false
	}
	if r.serve(ctx, v.key, &v.Entry, v.asOf) {
		return true
	}
	v.Entry = entry.Entry{}
	return false
}

// Peek returns the value of key if the store has one of type T within its age.
// It never loads or draws, and unlike [Cache] it returns a failure of the
// store. If opts sets no ages, those that the value was stored with apply.
func Peek[T any](ctx context.Context, key string, opts Options) (value T, found bool, err error) {
	p := policy{Options: &opts}
	c, err := p.admit(ctx, key)
	if err != nil {
		return value, false, err
	}
	if opts.MinAge == 0 && opts.MaxAge == 0 {
		p.rules.MaxAge = entry.Unlimited
	}
	r, err := newRequest(c, &p, func(_ string, v *T) { value, found = *v, true })
	if err != nil {
		return value, false, err
	}
	r.Local = 0
	v := &r.read(ctx, []string{key})[0]
	if v.err != nil {
		return value, false, c.storeFailure(ctx, "Peek", v.err)
	}
	r.serveRead(ctx, v, c.clock.Now())
	return value, found, nil
}

// Set stores value under key, with the ages and tags of opts. Once it has
// returned nil, no load that began before it can replace the value.
func Set[T any](ctx context.Context, key string, value T, opts Options) error {
	p := policy{Options: &opts}
	c, err := p.admit(ctx, key)
	if err != nil {
		return err
	}
	r, err := newRequest[T](c, &p, nil)
	if err != nil {
		return err
	}
	data, err := encode(c.cfg.Codec, value)
	if err != nil {
		return err
	}
	if err := c.checkSize(data); err != nil {
		return err
	}
	return r.set(ctx, key, data)
}

func (c *Client) checkSize(value []byte) error {
	if len(value) > c.cfg.MaxValueBytes {
		return fmt.Errorf("%w: a value of %d bytes, where the limit is %d", ErrTooLarge, len(value), c.cfg.MaxValueBytes)
	}
	return nil
}
