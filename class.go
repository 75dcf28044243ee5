package straws

import (
	"cmp"
	"context"
	"hash/maphash"
	"math"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/engine"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/invalidate"
	"github.com/drawstraws/straws/internal/keytext"
	"github.com/drawstraws/straws/internal/local"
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
	// Keys for which it returns one text share a value.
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
	cfg     ClassConfig[K, V]
	request engine.Request // of every call; its keys have the tags

	// recent spares the keys in demand the making of their text and tags. It is
	// nil if equal keys may have different texts, as pointers may.
	recent   *recentKeys[K]
	seed     maphash.Seed
	serial   uint64 // no other class has it
	wordKeys bool   // K is an integer of 64 bits, which one multiplication hashes well enough

	speller *keytext.Speller
}

var classSerial atomic.Uint64

// NewClass returns a class, or [ErrInvalidOptions]. It does no I/O. A nil
// Options.Client means whichever [SetDefault] has set at the time of each call.
func NewClass[K comparable, V any](cfg ClassConfig[K, V]) (*Class[K, V], error) {
	cfg.Options.Name = strings.Clone(cfg.Options.Name)
	cfg.Options.Tags = detach.Strings(entry.Distinct(cfg.Options.Tags))
	cfg.Options.NotFound = slices.Clone(cfg.Options.NotFound)
	r := engine.Request{Type: reflect.TypeFor[*V]()}
	if err := cfg.Options.fillIn(&r); err != nil {
		return nil, err
	}
	if err := cfg.resolve(); err != nil {
		return nil, err
	}
	speller, err := keytext.NewSpeller(reflect.TypeFor[K](), cfg.Key == nil)
	if err != nil {
		return nil, invalid("this Class needs Key: %v", err)
	}
	c := &Class[K, V]{cfg: cfg, request: r, speller: speller, seed: maphash.MakeSeed(), serial: classSerial.Add(1)}
	if zero := reflect.Zero(reflect.TypeFor[K]()); zero.CanInt() || zero.CanUint() {
		c.wordKeys = zero.Type().Size() == 8
	}
	c.request.Tags = nil
	c.request.Loader = classLoader[K, V]{c}
	c.request.MaxBatch = cfg.MaxBatch
	if cfg.BatchWait > 0 {
		c.request.Gather = &flight.Gathering{Wait: cfg.BatchWait}
	}
	if keytext.Immutable(reflect.TypeFor[K]()) {
		c.recent = new(recentKeys[K])
	}
	return c, nil
}

func (cfg *ClassConfig[K, V]) resolve() error {
	opts := &cfg.Options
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
	if opts.Client != nil || opts.Codec != nil { // otherwise the codec is not known yet
		_, err := cmp.Or(opts.Client, Default()).engine().Coders().For(reflect.TypeFor[*V](), opts.Codec)
		return err
	}
	return nil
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
// loads it once, as with [Cache], but a refresh runs in the background. If there is no such
// thing, the error matches [ErrNotFound].
func (c *Class[K, V]) Get(ctx context.Context, key K) (value V, err error) {
	opts := &c.cfg.Options
	e, err := opts.engine()
	if err != nil {
		return value, err
	}
	if opts.Local > 0 && c.recent != nil {
		if kept := e.Shortcut(c.hash(key)); kept != nil && c.made(kept, key) {
			if found, _ := kept.Value.(*V); found != nil && e.ServesByShortcut(ctx, kept, opts.Local, opts.Audit, nil) {
				if kept.Copier == nil || opts.ShareLocal {
					return *found, nil
				}
				if own, ok := kept.Copier().(*V); ok {
					return *own, nil
				}
			}
		}
	}
	k, err := c.lookUp(key)
	if err != nil {
		return value, err
	}
	return typed[V](e.Get(ctx, &c.request, k.forEngine()))
}

// made reports whether this class has made a local copy, for key. That then has the key's tags too.
func (c *Class[K, V]) made(kept *local.Copy, key K) bool {
	k, ok := kept.Arg.(*classKey[K])
	return ok && k.class == c.serial && k.key == key
}

// Refresh loads the value anew and returns it, while other callers are still
// served the old one. It is [Class.MarkStale], and a wait for the load.
func (c *Class[K, V]) Refresh(ctx context.Context, key K) (value V, err error) {
	k, err := c.lookUp(key)
	if err != nil {
		return value, err
	}
	e, err := c.cfg.Options.engine()
	if err != nil {
		return value, err
	}
	if err := e.Invalidate(ctx, c.cfg.Options.Name, invalidate.MarkStale, []string{k.text}); err != nil {
		return value, err
	}
	r := c.request
	r.Ages.Unmarked = true
	return typed[V](e.Get(ctx, &r, k.forEngine()))
}

// GetMany returns the values of keys, and loads the missing ones together. Without
// LoadMany, each has a load of its own, and they run side by side. Keys that do not exist
// are left out. With an error, the result holds the values that could be had.
func (c *Class[K, V]) GetMany(ctx context.Context, keys []K) (map[K]V, error) {
	e, err := c.cfg.Options.engine()
	if err != nil {
		return nil, err
	}
	type name struct {
		text  string
		owner entry.Owner
	}
	var distinct []engine.Key
	byName := make(map[name][]K, len(keys)) // keys that are not equal may have one entry
	for _, key := range keys {
		k, err := c.lookUp(key)
		if err != nil {
			return nil, err
		}
		n := name{k.text, k.owner}
		if byName[n] == nil {
			distinct = append(distinct, k.forEngine())
		}
		byName[n] = append(byName[n], key)
	}
	values := make(map[K]V, len(keys))
	err = e.GetMany(ctx, &c.request, distinct, func(i int, value any) {
		for _, key := range byName[name{distinct[i].Text, distinct[i].Owner}] {
			values[key] = *value.(*V)
		}
	})
	return values, err
}

// Peek returns the value of key if the store has it within its age. It never loads or
// refreshes, and unlike [Class.Get] it returns a failure of the store.
func (c *Class[K, V]) Peek(ctx context.Context, key K) (value V, found bool, err error) {
	k, err := c.lookUp(key)
	if err != nil {
		return value, false, err
	}
	return peek[V](ctx, k.forEngine(), &c.cfg.Options)
}

// Set stores value under key. Once it has returned nil, no load that began before it can
// replace the value. After an error the key is deleted, at once or when the store is back.
func (c *Class[K, V]) Set(ctx context.Context, key K, value V) error {
	return c.SetMany(ctx, map[K]V{key: value})
}

// SetMany stores several values, in the round trips that [Class.Set] takes for one. After
// an error, each key either has its new value, or is deleted when the store allows.
func (c *Class[K, V]) SetMany(ctx context.Context, values map[K]V) error {
	e, err := c.cfg.Options.engine()
	if err != nil {
		return err
	}
	var keys []*classKey[K]
	var refused []K
	var refusal error
	for key := range values {
		if k, err := c.lookUp(key); err == nil {
			keys = append(keys, k)
		} else {
			refused = append(refused, key)
			refusal = cmp.Or(refusal, err)
		}
	}
	if refusal != nil {
		_ = c.Delete(ctx, refused...) // it may be only their tags that are wrong; a failure of the store is made up for
	}

	slices.SortFunc(keys, func(a, b *classKey[K]) int { return cmp.Compare(a.text, b.text) }) // the order of a map must decide nothing
	accepted := make([]engine.Key, len(keys))
	pointers := make([]any, len(keys))
	for i, k := range keys {
		accepted[i] = k.forEngine()
		pointers[i] = new(values[k.key])
	}
	return cmp.Or(refusal, e.Set(ctx, &c.request, accepted, pointers))
}

// Delete removes the values of keys. Once it has returned nil, no call that starts
// afterwards gets a value whose load began before it. After a failure of the store, the
// client deletes them when that is back: see [Client.Delete].
func (c *Class[K, V]) Delete(ctx context.Context, keys ...K) error {
	return c.invalidate(ctx, invalidate.Delete, keys)
}

// MarkStale has the next reader of each key refresh it. The old value is served meanwhile.
// It fails as [Class.Delete] does.
func (c *Class[K, V]) MarkStale(ctx context.Context, keys ...K) error {
	return c.invalidate(ctx, invalidate.MarkStale, keys)
}

// invalidate carries out method for the keys that have a text, and returns the error of one that has none.
func (c *Class[K, V]) invalidate(ctx context.Context, method invalidate.Method, keys []K) error {
	e, err := c.cfg.Options.engine()
	if err != nil {
		return err
	}
	var texts []string
	var refusal error
	for _, key := range keys {
		if text, err := c.textOf(&key); err == nil {
			texts = append(texts, text)
		} else {
			refusal = cmp.Or(refusal, err)
		}
	}
	return cmp.Or(refusal, e.Invalidate(ctx, c.cfg.Options.Name, method, texts))
}
