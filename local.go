package straws

import (
	"context"
	"hash/maphash"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"
)

// recheckEvery spaces the calls that a due copy sends to the store.
const recheckEvery = 100 * time.Millisecond

// localTier holds decoded values for the calls that set Options.Local.
type localTier struct {
	copies    *otter.Cache[string, *localCopy]
	shortcuts shortcuts
	mu        sync.Mutex // makes a fill and an invalidation happen one after the other
}

type localCopy struct {
	key   string
	value any // a *T
	tags  []string
	asOf  moment // the entry was in the store no earlier than this

	// Of the call that made it.
	class      *class
	freshUntil millis
	terms      *Options

	header  header
	size    int
	recheck atomic.Int64 // uptime before which no call is sent to the store
}

func (t *localTier) init(maxBytes int) {
	t.shortcuts.seed = maphash.MakeSeed()
	opts := bounded(uint64(maxBytes), func(key string, l *localCopy) int { return len(key) + l.size + 350 })
	opts.OnAtomicDeletion = func(e otter.DeletionEvent[string, *localCopy]) {
		t.shortcuts.slot(e.Key).CompareAndSwap(e.Value, nil)
	}
	t.copies = otter.Must(opts)
}

// bounded describes a map that is bounded by weight alone. Deadlines are left
// to its users, which spares it a goroutine and a look at the clock.
func bounded[K comparable, V any](maxWeight uint64, weigh func(K, V) int) *otter.Options[K, V] {
	return &otter.Options[K, V]{
		MaximumWeight: maxWeight,
		Weigher:       func(key K, value V) uint32 { return uint32(min(uint64(weigh(key, value)), math.MaxUint32)) },
		Executor:      func(maintenance func()) { maintenance() },
	}
}

// fromLocal returns this process's copy of key's value if the call may be
// answered with it, or else nil.
func fromLocal[T any](ctx context.Context, c *Client, key string, p *policy) *T {
	if p.Local == 0 {
		return nil
	}
	l, ok := c.local.copies.GetIfPresent(key)
	if !ok {
		return nil
	}
	value, ok := l.value.(*T)
	uptime := c.host.Uptime()
	if !ok || uptime-l.asOf.uptime >= p.Local || !includes(l.tags, p.Tags) || !c.changes.spare(l.tags, l.asOf.tick) {
		return nil
	}
	if !c.hints.live.Load() && c.generation.recent(uptime, generationAge, 0) == nil {
		return nil // without hints, only a read can learn of a Reset
	}
	switch p.judge(&l.header, c.clock.at(uptime)) {
	case held, missing:
		return nil
	case due:
		// One caller goes to the store, to draw or to find a newer entry.
		if at := l.recheck.Load(); int64(uptime) >= at && l.recheck.CompareAndSwap(at, int64(uptime+recheckEvery)) {
			return nil
		}
	case fresh:
	}
	class := l.class
	if class.name != p.Name {
		class = c.class(p.Name)
	}
	c.noteHit(ctx, class, EventLocalHit)
	return value
}

// keepCopy makes value the local copy of key, unless an invalidation may have
// come between asOf and now.
func (r *request) keepCopy(key string, e *entry, value any, asOf moment) {
	c := r.c
	l := &localCopy{
		key: key, value: value, tags: e.tags, asOf: asOf, header: e.header, size: len(e.value),
		class: r.class, freshUntil: r.plainlyFreshUntil(&e.header), terms: r.terms(),
	}
	c.listenFor(min(r.Local, (e.expiresAt - c.clock.now()).duration()))
	c.local.mu.Lock()
	defer c.local.mu.Unlock()
	if c.changes.none(key, e.tags, asOf.tick) && c.changes.spare(nil, asOf.tick) {
		c.local.shortcuts.slot(key).Store(l) // first, since Set may evict it
		c.local.copies.Set(key, l)
	}
}
