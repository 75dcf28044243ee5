package straws

import (
	"cmp"
	"context"
	"hash/maphash"
	"maps"
	"math"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/backlog"
	"github.com/drawstraws/straws/internal/driver"
	"github.com/drawstraws/straws/internal/keytext"
)

// ClassConfig describes a [Class].
type ClassConfig[K comparable, V any] struct {
	// Options apply to every key. Name is required, and starts each key.
	Options Options

	// Load loads one value, and LoadMany several, as the loaders of [Cache] and
	// [CacheMany] do. Either is enough. With both, Load is for loads of one key.
	// If LoadMany fails for keys of several calls, it is asked again for fewer.
	Load     func(context.Context, K) (V, error)
	LoadMany func(context.Context, []K) (map[K]V, error)

	// Key returns the text for a key, which follows the Name and a colon. It is not
	// needed for strings, integers, booleans, text marshalers and structs of those.
	// TagsOf returns a key's tags, besides those in Options. The results of both
	// must depend on the key alone, since they are remembered. What a key points
	// to must not change after a call, since a refresh may come later.
	Key    func(K) string
	TagsOf func(K) []string

	// BatchWait is how long a load waits for those of other calls, so that they
	// share one call of LoadMany. Its context then has no request's values.
	// Zero means that each call loads its own keys at once.
	BatchWait time.Duration
	// MaxBatch is the most keys in one call of LoadMany. Zero means 100 with
	// BatchWait, and no limit without.
	MaxBatch int
}

// Class caches one kind of value, such as products by their ids, with its types, options,
// tags and loader fixed in one place. It shares values with [Cache] for the same
// [Class.Key], type and tags. It is safe for concurrent use.
type Class[K comparable, V any] struct {
	cfg      ClassConfig[K, V]
	load     loader
	batching batching

	// recent spares the keys in demand the making of their text and tags. It is
	// nil if equal keys may have different texts, as pointers may.
	recent   *recentKeys[K]
	seed     maphash.Seed
	serial   uint64 // no other class has it
	wordKeys bool   // K is an integer of 64 bits, which one multiplication hashes well enough

	clashes *keytext.Clashes // nil unless a MarshalText makes the texts
}

var classSerial atomic.Uint64

// NewClass returns a class, or [ErrInvalidOptions]. It does no I/O. A nil
// Options.Client means whichever is the [Default] at the time of each call.
func NewClass[K comparable, V any](cfg ClassConfig[K, V]) (*Class[K, V], error) {
	cfg.Options.Name = strings.Clone(cfg.Options.Name)
	cfg.Options.ownLists()
	if err := cfg.resolve(); err != nil {
		return nil, err
	}
	c := &Class[K, V]{cfg: cfg, seed: maphash.MakeSeed(), serial: classSerial.Add(1)}
	if zero := reflect.Zero(reflect.TypeFor[K]()); zero.CanInt() || zero.CanUint() {
		c.wordKeys = zero.Type().Size() == 8
	}
	c.load = c.loader()
	c.batching = batching{driver.Group{Wait: cfg.BatchWait}, cfg.MaxBatch}
	if keytext.Immutable(reflect.TypeFor[K]()) {
		c.recent = new(recentKeys[K])
	} else {
		c.load = c.refusingChangedKeys(c.load)
	}
	if cfg.Key == nil {
		c.clashes = keytext.NewClashes(reflect.TypeFor[K]())
	}
	return c, nil
}

func (cfg *ClassConfig[K, V]) resolve() error {
	opts := &cfg.Options
	if err := (&policy{Options: opts}).resolve(); err != nil {
		return err
	}
	switch {
	case opts.Name == "":
		return invalid("a Class needs Options.Name")
	case cfg.Load == nil && cfg.LoadMany == nil:
		return invalid("a Class needs Load or LoadMany")
	case cfg.BatchWait < 0:
		return invalid("BatchWait is negative (%v)", cfg.BatchWait)
	case cfg.MaxBatch < 0:
		return invalid("MaxBatch is negative (%d)", cfg.MaxBatch)
	case cfg.LoadMany == nil && (cfg.BatchWait > 0 || cfg.MaxBatch > 1):
		return invalid("BatchWait and MaxBatch need LoadMany")
	case cfg.BatchWait > 0 && opts.Foreground:
		return invalid("Foreground has no use with BatchWait, whose loads belong to no request")
	case cfg.LoadMany == nil:
		cfg.MaxBatch = 1
	case cfg.BatchWait > 0:
		cfg.MaxBatch = cmp.Or(cfg.MaxBatch, 100)
	default:
		cfg.MaxBatch = cmp.Or(cfg.MaxBatch, math.MaxInt)
	}
	if cfg.Key == nil {
		if err := keytext.Check(reflect.TypeFor[K]()); err != nil {
			return invalid("this Class needs Key: %v", err)
		}
	}
	if opts.Client != nil || opts.Codec != nil { // otherwise the codec is not known yet
		_, err := opts.clientOrDefault().coderFor(reflect.TypeFor[*V](), opts.Codec)
		return err
	}
	return nil
}

func (c *Class[K, V]) loader() loaderFunc {
	keyOf := func(t *target) K { return t.Arg.(*classKey[K]).key }
	many := batchLoader(c.cfg.LoadMany, keyOf, c.cfg.Load != nil)
	return func(ctx context.Context, j *job, targets []*target) ([]keyResult, error) {
		if c.cfg.Load == nil || len(targets) > 1 {
			return many(ctx, j, targets)
		}
		return oneLoader[V](func(ctx context.Context) (V, error) { return c.cfg.Load(ctx, keyOf(targets[0])) }).load(ctx, j, targets)
	}
}

func (c *Class[K, V]) equip(call *call) {
	call.loader = c.load
	call.batching = &c.batching
}

// Key returns the key under which a value is cached, such as "product:42". It is
// empty if the key has no text or is too long, which the other methods report.
func (c *Class[K, V]) Key(key K) string {
	if k, err := c.lookUp(key); err == nil {
		return k.text
	}
	return ""
}

// Get returns the value of key, and calls the class's loader if need be. The whole fleet
// loads it once, as with [Cache]. If there is no such thing, the error matches [ErrNotFound].
func (c *Class[K, V]) Get(ctx context.Context, key K) (value V, err error) {
	if opts := &c.cfg.Options; opts.Local > 0 && c.recent != nil {
		client := opts.clientOrDefault()
		if l := client.local.Shortcut(c.hash(key)); l != nil {
			if k, ok := l.Terms.asked.(*classKey[K]); ok && k.class == c.serial && k.key == key {
				if found := byShortcut[V](ctx, client, l, opts, k.tags); found != nil {
					return *found, nil
				}
			}
		}
	}
	k, err := c.lookUp(key)
	if err != nil {
		return value, err
	}
	return c.get(ctx, k, false)
}

// Refresh loads the value anew and returns it, while other callers are still
// served the old one. It is [Class.MarkStale], and a wait for the load.
func (c *Class[K, V]) Refresh(ctx context.Context, key K) (value V, err error) {
	k, err := c.lookUp(key)
	if err != nil {
		return value, err
	}
	if err := c.cfg.Options.clientOrDefault().invalidate(ctx, c.cfg.Options.Name, backlog.MarkStale, []string{k.text}); err != nil {
		return value, err
	}
	return c.get(ctx, k, true)
}

func (c *Class[K, V]) get(ctx context.Context, k *classKey[K], unmarked bool) (zero V, _ error) {
	p := policy{Options: &c.cfg.Options}
	client, err := p.admit(ctx)
	if err != nil {
		return zero, err
	}
	p.ages.Unmarked = unmarked
	if value, ok := fromLocal[V](ctx, client, k.text, k.tags, &p); ok {
		return localAnswer(ctx, value, p.Options)
	}
	call, err := newCall[V](ctx, client, &p, nil)
	if err != nil {
		return zero, err
	}
	c.equip(call)
	return getOne[V](ctx, call, k.target(call))
}

// GetMany returns the values of keys, and loads the missing ones together. Without
// LoadMany, each has a load of its own, and they run side by side. Keys that do not exist
// are left out. With an error, the result holds the values that could be had.
func (c *Class[K, V]) GetMany(ctx context.Context, keys []K) (map[K]V, error) {
	p := policy{Options: &c.cfg.Options}
	client, err := p.admit(ctx)
	if err != nil {
		return nil, err
	}
	values := make(map[K]V, len(keys))
	byText := make(map[string][]K, len(keys))
	found := func(text string, v *V) {
		for _, key := range byText[text] {
			values[key] = *v
		}
	}
	call, err := newCall(ctx, client, &p, func(t *target, v *V) { found(t.Key, v) })
	if err != nil {
		return nil, err
	}
	c.equip(call)
	var distinct []*classKey[K]
	for _, key := range keys {
		k, err := c.lookUp(key)
		if err != nil {
			return nil, err
		}
		byText[k.text] = append(byText[k.text], key)
		if len(byText[k.text]) == 1 {
			distinct = append(distinct, k)
		}
	}
	var remote []target
	for _, k := range distinct {
		if v, ok := fromLocal[V](ctx, client, k.text, k.tags, &p); !ok {
			remote = append(remote, k.target(call))
		} else if v != nil {
			found(k.text, v)
		}
	}
	call.get(ctx, remote)
	return values, call.failure
}

// Peek returns the value of key if the store has it within its age. It never loads or
// refreshes, and unlike [Class.Get] it returns a failure of the store.
func (c *Class[K, V]) Peek(ctx context.Context, key K) (value V, found bool, err error) {
	k, err := c.lookUp(key)
	if err != nil {
		return value, false, err
	}
	opts := c.cfg.Options
	opts.Tags = k.tags
	return Peek[V](ctx, k.text, opts)
}

// Set stores value under key. Once it has returned nil, no load that began before it can
// replace the value. After an error the key is deleted, at once or when the store is back.
func (c *Class[K, V]) Set(ctx context.Context, key K, value V) error {
	return c.SetMany(ctx, map[K]V{key: value})
}

// SetMany stores several values, in the round trips that [Class.Set] takes for one. After
// an error, each key either has its new value, or is deleted when the store allows.
func (c *Class[K, V]) SetMany(ctx context.Context, values map[K]V) error {
	keys, err := c.lookUpAll(slices.Collect(maps.Keys(values)))
	slices.SortFunc(keys, func(a, b *classKey[K]) int { return cmp.Compare(a.text, b.text) })
	if err != nil {
		client := c.cfg.Options.clientOrDefault()
		return client.lose(client.meter(c.cfg.Options.Name), err, backlog.Delete, textsOf(keys))
	}
	tags := make([][]string, len(keys))
	ordered := make([]V, len(keys))
	for i, k := range keys {
		tags[i] = k.tags
		ordered[i] = values[k.key]
	}
	return setAll(ctx, &c.cfg.Options, textsOf(keys), tags, ordered)
}

// Delete removes the values of keys. Once it has returned nil, no call that starts
// afterwards gets a value whose load began before it. After a failure of the store, the
// client deletes them when that is back: see [Client.Delete].
func (c *Class[K, V]) Delete(ctx context.Context, keys ...K) error {
	return c.invalidate(ctx, backlog.Delete, keys)
}

// MarkStale has the next reader of each key refresh it. The old value is served meanwhile,
// so nobody waits. It fails as [Class.Delete] does.
func (c *Class[K, V]) MarkStale(ctx context.Context, keys ...K) error {
	return c.invalidate(ctx, backlog.MarkStale, keys)
}

func (c *Class[K, V]) invalidate(ctx context.Context, op backlog.Op, keys []K) error {
	client := c.cfg.Options.clientOrDefault()
	found, err := c.lookUpAll(keys)
	if err != nil {
		return client.lose(client.meter(c.cfg.Options.Name), err, op, textsOf(found))
	}
	return client.invalidate(ctx, c.cfg.Options.Name, op, textsOf(found))
}
