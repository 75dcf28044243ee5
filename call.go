package straws

import (
	"cmp"
	"context"
	"reflect"
	"strings"
	"sync"

	"github.com/drawstraws/straws/internal/driver"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/inline"
)

// job is what a call asks for, with its type erased: from here on values are
// bytes. It does not change once the call is under way, so the flights that the
// call starts can go on using it after the caller has left. For the same reason
// no string or slice of a job or a target is the caller's.
type job struct {
	policy
	options Options // what policy points at, with the Tags sorted and copied
	client  *Client
	meter   *meter
	coder   *coder
	variant uint64 // of a target that has the tags of the options

	loader   loader
	batching *batching    // nil unless the call is a Class's
	leader   *leader      // made when a Foreground call starts a flight
	inline   *inline.Call // nil unless the caller does the work of its load
}

// loader is the user's loader, with its types erased.
type loader interface {
	// load returns a result for each target.
	load(ctx context.Context, j *job, targets []*target) ([]keyResult, error)
}

type loaderFunc func(context.Context, *job, []*target) ([]keyResult, error)

func (f loaderFunc) load(ctx context.Context, j *job, targets []*target) ([]keyResult, error) {
	return f(ctx, j, targets)
}

// oneLoader is the loader of Cache. Unlike a closure, it costs a hit no allocation.
type oneLoader[T any] func(context.Context) (T, error)

func (f oneLoader[T]) load(ctx context.Context, j *job, _ []*target) ([]keyResult, error) {
	v, err := f(ctx)
	if err != nil {
		return nil, err
	}
	return []keyResult{encode(ctx, j, v)}, nil
}

type (
	target   = driver.Target
	snapshot = driver.Snapshot
)

func (j *job) target(key string) target {
	at := j.client.keys.Entry(key) // which is a copy of key, too
	return target{Key: at[len(at)-len(key):], Main: at, CallTags: j.Tags, Variant: j.variant}
}

func variantOf(shape uint64, tags []string) uint64 {
	for _, tag := range tags {
		shape = entry.Mix(shape, entry.Hash(tag))
	}
	return shape
}

// call is a job and its caller. Only the caller's goroutine touches it.
type call struct {
	job
	began    host.Moment
	scope    scope
	receiver receiver
	plan     *driver.Job // made when it starts a flight, which then shares its job
	paused   *driver.Run // of the loader that made the call, once that waits
	audited  *snapshot   // the hit that it has refreshed early, if any

	value             any   // the latest that was served
	notFound, failure error // the first of each
	leftALoad         bool

	// Most calls are for one key, and hit. They allocate none of this: see getOne.
	target1   [1]target
	snapshot1 [1]snapshot
}

var calls = sync.Pool{New: func() any { return new(call) }}

// getOne is get for one key. It is the last use of c.
func getOne[T any](ctx context.Context, c *call, t target) (value T, err error) {
	c.target1[0] = t
	c.get(ctx, c.target1[:])
	if err = c.err(); err == nil {
		value = *c.value.(*T)
	}
	if c.plan == nil {
		*c = call{}
		calls.Put(c)
	}
	return value, err
}

// receiver is the typed end of a call.
type receiver interface {
	decode(*job, *entry.Entry) (any, error)
	receive(*target, any)
}

type receiverOf[T any] func(*target, *T)

// decode returns a pointer to e's value. For "not found" that is nil, but still has its type.
func (receiverOf[T]) decode(j *job, e *entry.Entry) (any, error) {
	if e.Kind == entry.KindNotFound {
		return (*T)(nil), nil
	}
	return decode[T](j, e)
}

func (r receiverOf[T]) receive(t *target, value any) {
	if r != nil {
		r(t, value.(*T))
	}
}

// admit checks a call's input, completes p and returns its client.
func (p *policy) admit(ctx context.Context, keys ...string) (*Client, error) {
	if err := p.resolve(); err != nil {
		return nil, err
	}
	c := p.clientOrDefault()
	if err := cmp.Or(checkKeys("key", keys...), c.interrupted(ctx)); err != nil {
		return nil, err
	}
	if p.Strategy == XFetch {
		p.ages.Lead = entry.XFetchLead(cmp.Or(p.Beta, 1), c.clock.Float())
	}
	if c.ceiling(p.MaxLoads) > 0 {
		c.limits.Enrol()
	}
	return c, nil
}

// newCall returns a call for values of type T, which it passes to found if that is set.
func newCall[T any](ctx context.Context, client *Client, p *policy, found func(*target, *T)) (*call, error) {
	coder, err := client.coderFor(reflect.TypeFor[*T](), p.Codec)
	if err != nil {
		return nil, err
	}
	c := calls.Get().(*call)
	c.began = client.clock.Moment()
	c.scope = scopeOf(ctx)
	c.receiver = receiverOf[T](found)
	c.options = *p.Options
	c.client = client
	c.meter = client.meter(p.Name)
	c.coder = coder
	c.policy = policy{&c.options, p.ages}
	if n := int64(p.MaxLoads); n > 0 && n != c.meter.maxLoads.Load() {
		c.meter.maxLoads.Store(n)
	}
	c.ownLists()
	c.Name = c.meter.name
	if c.Name != p.Name { // beyond maxMeters
		c.Name = strings.Clone(p.Name)
	}
	c.variant = variantOf(coder.shape, c.Tags)
	return c, nil
}

// err returns the error of a call for one key.
func (c *call) err() error {
	if c.failure != nil || c.notFound == nil {
		return c.failure
	}
	return c.scope.nested(c.notFound)
}

func (c *call) fail(err error) {
	if c.failure == nil {
		c.failure = err
	}
}

// servable reports whether what s shows may be served as it is.
func (c *call) servable(s *snapshot, now entry.Millis) bool {
	return c.ages.Judge(&s.Header, now).Servable() &&
		(s.Copy == nil || c.client.clock.Uptime()-s.AsOf.Uptime < c.Local)
}

// serveRead serves what s shows, if that is servable.
func (c *call) serveRead(ctx context.Context, s *snapshot, now entry.Millis, source Source) bool {
	return c.servable(s, now) && c.serve(ctx, s, source)
}

// serveOld serves what s shows in place of a load that failed with cause, or
// that the caller does not wait for.
func (c *call) serveOld(ctx context.Context, s *snapshot, cause error) bool {
	now := c.client.clock.Now()
	if c.serveRead(ctx, s, now, FromStore) {
		return true
	}
	if !c.ages.StandsIn(&s.Header, now) || !c.serve(ctx, s, FromStale) {
		return false
	}
	age := (now - s.CreatedAt).Duration()
	c.meter.note(ctx, Event{Kind: EventStaleServed, Duration: age, Err: cause})
	if c.OnStale != nil {
		c.OnStale(Stale{Key: s.Key, Age: age, Err: cause})
	}
	return true
}

// serve hands s's entry to the caller, and reports whether it could be decoded.
// One that could not is from then on treated as missing.
func (c *call) serve(ctx context.Context, s *snapshot, source Source) bool {
	value := s.Copy
	if value == nil {
		var err error
		if value, err = c.receiver.decode(&c.job, &s.Entry); err != nil {
			c.meter.note(ctx, Event{Kind: EventBadEntry, Err: err})
			s.Entry = entry.Entry{}
			return false
		}
		if c.Local > 0 && s.AsOf.Tick != 0 && source != FromStale {
			c.keepCopy(s, value)
		}
	} else if source != FromStale {
		source = FromLocal
	}
	if s.Kind == entry.KindValue {
		c.value = value
		c.receiver.receive(s.Target, value)
	} else {
		c.notFound = cmp.Or(c.notFound, notFoundError(nil, c.NotFound))
	}
	c.scope.served(c.client, s.Key, &s.Header, s.Tags, source)
	return true
}
