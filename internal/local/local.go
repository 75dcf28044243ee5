// Package local is the process's own copies of values.
package local

import (
	"hash/maphash"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/meter"
)

// recheckEvery spaces the calls that a due copy sends to the store.
const recheckEvery = 100 * time.Millisecond

// shortcutBits sizes the index of shortcuts. Of a thousand keys, one in thirty has none.
const shortcutBits = 14

// CallOptions is the options of a call that can be invalid or bear on a hit, but for its tags. They
// are as the user gave them, so that another call's can be compared without any work.
type CallOptions struct {
	Name       string
	Durations  [10]time.Duration
	Beta       float64
	MaxLoads   int
	Strategy   uint8
	Foreground bool
	Background bool
	Codec      string // its name, or empty for the client's
}

// Copy is a decoded value. It is not changed once it is kept, so callers get copies of it in turn.
type Copy struct {
	// A hit reads these, and is quicker while they take few cache lines.
	Key        string
	Value      any          // a pointer to the cached type, which is nil for "not found"
	Copier     func() any   // of Value; nil if an assignment copies that
	AsOf       host.Moment  // the entry was in the store no earlier than this
	FreshUntil entry.Millis // for the call that made the copy
	Meter      *meter.Meter // of that call
	Options    *CallOptions // of that call, unless it has an Arg
	Arg        any          // the key as that call's Class has it, if Hash is of that
	Tags       []string

	Header   entry.Header
	Owner    entry.Owner
	Codec    string       // its name
	NotFound []byte       // the entry's value, if that is its kind
	Hash     uint32       // by which Shortcut finds it
	Size     uint32       // of what it holds in memory
	recheck  atomic.Int64 // uptime before which no call is sent to the store
}

// Take returns the value for one caller: with shared, the very one that is kept. It returns
// nil if the codec has failed to make another.
func (c *Copy) Take(shared bool) any {
	if shared || c.Copier == nil {
		return c.Value
	}
	return c.Copier()
}

// TakeRecheck reports whether the caller is the one to go to the store for a
// due copy, to draw or to find a newer entry.
func (c *Copy) TakeRecheck(uptime time.Duration) bool {
	at := c.recheck.Load()
	return int64(uptime) >= at && c.recheck.CompareAndSwap(at, int64(uptime+recheckEvery))
}

// Tier holds copies up to a bound. It is safe for concurrent use.
//
// It has no copy from before a known change of that copy's key. The copies of a tag are
// not looked for when that changes: see Stands.
type Tier struct {
	changes *hints.Changes
	copies  *otter.Cache[string, *Copy]

	// shortcuts indexes the copies by the top bits of their Hash, for a quicker
	// look-up than otter's. Of two that collide, it has the newer.
	shortcuts [1 << shortcutBits]atomic.Pointer[Copy]

	options [64]atomic.Pointer[CallOptions] // the latest that were shared, by a hash of their Name

	// A change is recorded before its Drop. So with this lock, either Keep finds the
	// change, or Drop finds the copy.
	mu sync.Mutex
}

// New returns an empty tier.
func New(maxBytes int, changes *hints.Changes) *Tier {
	t := &Tier{changes: changes}
	opts := boundedOptions(maxBytes, func(key string, c *Copy) int { return len(key) + int(c.Size) + 400 })
	opts.OnAtomicDeletion = func(e otter.DeletionEvent[string, *Copy]) { t.slot(e.Value.Hash).CompareAndSwap(e.Value, nil) }
	t.copies = otter.Must(opts)
	return t
}

var seed = maphash.MakeSeed()

// Hash returns a Copy.Hash for key.
func Hash(key string) uint32 { return uint32(maphash.String(seed, key)) }

func (t *Tier) slot(hash uint32) *atomic.Pointer[Copy] { return &t.shortcuts[hash>>(32-shortcutBits)] }

// Shortcut is a quicker Get that eviction does not see. It may miss the copy with
// this hash, and return nil or that of another key.
func (t *Tier) Shortcut(hash uint32) *Copy { return t.slot(hash).Load() }

// Share returns options equal to o, in memory that most copies with those have in common.
func (t *Tier) Share(o *CallOptions) *CallOptions {
	slot := &t.options[Hash(o.Name)%uint32(len(t.options))]
	if known := slot.Load(); known != nil && *known == *o {
		return known
	}
	shared := *o
	shared.Name = strings.Clone(o.Name)
	slot.Store(&shared)
	return &shared
}

// Get returns the copy of key, or nil.
func (t *Tier) Get(key string) *Copy {
	c, _ := t.copies.GetIfPresent(key)
	return c
}

// Stands reports that no invalidation of c is known, and that no hint has been missed since it was read.
func (t *Tier) Stands(c *Copy) bool {
	return t.changes.LatestGap() <= c.AsOf.Tick && t.changes.TagsUnchangedSince(c.Tags, c.AsOf.Tick)
}

// Keep makes c the copy of its key, unless that may have changed since c.AsOf. Committed is
// when this process stored c's value, or zero if it has read it. Even the reply to its own
// commit does not show that a value still stands:
//
//  1. This process commits a value.
//  2. Another deletes it, and the hint arrives. There is no copy to drop.
//  3. The reply to the commit arrives. A copy made now would never be dropped.
func (t *Tier) Keep(c *Copy, committed host.Tick) {
	t.mu.Lock()
	defer t.mu.Unlock()
	replaced := t.changes.CommittedSince(c.Key, max(c.AsOf.Tick, committed))
	if !replaced && t.Stands(c) && t.changes.UnchangedSince(c.Key, nil, c.AsOf.Tick) {
		t.slot(c.Hash).Store(c) // first, since Set may evict it
		t.copies.Set(c.Key, c)
	}
}

// Drop removes the copy of key. Record the change first.
func (t *Tier) Drop(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.copies.Invalidate(key)
}

// Forget removes c, if it is still the copy of its key.
func (t *Tier) Forget(c *Copy) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.Get(c.Key) == c {
		t.copies.Invalidate(c.Key)
	}
}
