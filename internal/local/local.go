// Package local is the process's own copies of values, and the invalidations
// that it has heard of.
package local

import (
	"hash/maphash"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// recheckEvery spaces the calls that a due copy sends to the store.
const recheckEvery = 100 * time.Millisecond

const shortcutBits = 13

// Copy is a decoded value. T is the terms of the call that made it. A copy is
// not changed once it is kept.
type Copy[T any] struct {
	// A hit reads these, and is quicker while they take few cache lines.
	Key        string
	Value      any          // a pointer to the cached type
	AsOf       host.Moment  // the entry was in the store no earlier than this
	FreshUntil entry.Millis // under Terms
	Terms      T
	Tags       []string

	Header  entry.Header
	Hash    uint32       // by which Shortcut finds it
	Size    uint32       // of what it holds in memory
	recheck atomic.Int64 // uptime before which no call is sent to the store
}

// TakeRecheck reports whether the caller is the one to go to the store for a
// due copy, to draw or to find a newer entry.
func (c *Copy[T]) TakeRecheck(uptime time.Duration) bool {
	at := c.recheck.Load()
	return int64(uptime) >= at && c.recheck.CompareAndSwap(at, int64(uptime+recheckEvery))
}

// Tier holds copies up to a bound. It is safe for concurrent use.
type Tier[T any] struct {
	Changes
	clock  *host.Clock
	copies *otter.Cache[string, *Copy[T]]

	// shortcuts indexes the copies by the top bits of their Hash, for a quicker
	// look-up than otter's. Of two that collide, it has the newer.
	shortcuts [1 << shortcutBits]atomic.Pointer[Copy[T]]

	mu sync.Mutex // makes Keep and Drop happen one after the other
}

// New returns an empty tier.
func New[T any](maxBytes int, c *host.Clock) *Tier[T] {
	t := &Tier[T]{clock: c}
	opts := boundedOptions(maxBytes, func(key string, c *Copy[T]) int { return len(key) + int(c.Size) + 350 })
	opts.OnAtomicDeletion = func(e otter.DeletionEvent[string, *Copy[T]]) { t.slot(e.Value.Hash).CompareAndSwap(e.Value, nil) }
	t.copies = otter.Must(opts)
	return t
}

var seed = maphash.MakeSeed()

// Hash returns a Copy.Hash for key.
func Hash(key string) uint32 { return uint32(maphash.String(seed, key)) }

func (t *Tier[T]) slot(hash uint32) *atomic.Pointer[Copy[T]] {
	return &t.shortcuts[hash>>(32-shortcutBits)]
}

// Shortcut is a quicker Get that eviction does not see. It may miss the copy with
// this hash, and return nil or that of another key.
func (t *Tier[T]) Shortcut(hash uint32) *Copy[T] { return t.slot(hash).Load() }

// Get returns the copy of key, or nil. It may be out of date: see CopyValidSince.
func (t *Tier[T]) Get(key string) *Copy[T] {
	c, _ := t.copies.GetIfPresent(key)
	return c
}

// Keep makes c the copy of its key, unless an invalidation may have come since c.AsOf.
func (t *Tier[T]) Keep(c *Copy[T]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.untouchedSince(c.Key, c.Tags, c.AsOf.Tick) {
		t.slot(c.Hash).Store(c) // first, since Set may evict it
		t.copies.Set(c.Key, c)
	}
}

func (t *Tier[T]) untouchedSince(key string, tags []string, tick host.Tick) bool {
	return t.UnchangedSince(key, tags, tick) && t.HintGap() <= tick
}

// Drop removes the copy of key, and bars the reads under way from making one.
func (t *Tier[T]) Drop(key string) { t.Replace(key, nil, 0) }

// Replace is Drop for this process's own commit, of a load that began at since.
// It returns the tick as of which the new value may be kept, or zero if it may
// not. The commit's reply alone does not settle that:
//
//  1. This process commits a value.
//  2. Another deletes it, and the hint arrives. There is no copy to drop.
//  3. The reply to the commit arrives. A copy made now would never be dropped.
func (t *Tier[T]) Replace(key string, tags []string, since host.Tick) host.Tick {
	t.mu.Lock()
	defer t.mu.Unlock()
	tick := t.clock.Tick()
	untouched := t.untouchedSince(key, tags, since)
	t.key(key).Raise(tick)
	t.copies.Invalidate(key)
	if !untouched {
		return 0
	}
	return tick
}

// Forget removes c, if it is still the copy of its key.
func (t *Tier[T]) Forget(c *Copy[T]) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.Get(c.Key) == c {
		t.copies.Invalidate(c.Key)
	}
}
