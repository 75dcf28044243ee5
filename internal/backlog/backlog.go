// Package backlog keeps the invalidations that the store did not take, until it does.
package backlog

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

const (
	maxItems = 10_000
	maxBytes = 16 << 20
	// retryEvery is the longest pause between two attempts.
	retryEvery = 250 * time.Millisecond
)

// Op is a kind of invalidation.
type Op uint8

// The operations.
const (
	Delete Op = iota
	DeleteTag
	Reset
	MarkStale
	MarkTagStale
	ops
)

// Backlog is safe for concurrent use. Set the exported fields first.
type Backlog struct {
	Workers *host.Group
	// Replay carries out op for names, and reports for each whether that worked.
	Replay func(op Op, names []string) []bool
	// OnReplayed is called for each name that leaves the backlog that way.
	OnReplayed func()

	size atomic.Int64 // changed under mu

	mu        sync.Mutex
	names     [ops]map[string]uint64 // to the number of the Add that last had it
	adds      uint64
	bytes     int
	replaying bool
}

// Len returns the number of invalidations that wait.
func (b *Backlog) Len() int { return int(b.size.Load()) }

// Add keeps an invalidation. It reports whether that is a new one, and whether there was room.
func (b *Backlog) Add(op Op, name string) (added, kept bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if _, known := b.names[op][name]; !known {
		if b.Len() >= maxItems || b.bytes+len(name) > maxBytes {
			return false, false
		}
		if b.names[op] == nil {
			b.names[op] = map[string]uint64{}
		}
		added, b.bytes = true, b.bytes+len(name)
		b.size.Add(1)
	}
	b.adds++
	b.names[op][name] = b.adds
	if !b.replaying {
		b.replaying = b.Workers.Go(b.replay)
	}
	return added, true
}

// Covers reports whether an invalidation waits that would remove key with these tags.
func (b *Backlog) Covers(key string, tags []string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.names[Reset]) > 0 || b.names[Delete][key] != 0 ||
		slices.ContainsFunc(tags, func(tag string) bool { return b.names[DeleteTag][tag] != 0 })
}

// Discard empties the backlog, and returns how much was in it.
func (b *Backlog) Discard() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.names, b.bytes = [ops]map[string]uint64{}, 0
	return int(b.size.Swap(0))
}

func (b *Backlog) replay() {
	for more := true; more; {
		for op := range ops {
			b.replayAll(op)
		}
		b.mu.Lock()
		more = b.Len() > 0
		b.replaying = more
		b.mu.Unlock()
		more = more && b.Workers.Sleep(retryEvery)
	}
}

func (b *Backlog) replayAll(op Op) {
	b.mu.Lock()
	names, asOf := slices.Sorted(maps.Keys(b.names[op])), b.adds
	b.mu.Unlock()
	if len(names) == 0 {
		return
	}
	for i, done := range b.Replay(op, names) {
		if done && b.remove(op, names[i], asOf) {
			b.OnReplayed()
		}
	}
}

// remove takes name out, unless it was added again after the replay began.
func (b *Backlog) remove(op Op, name string, asOf uint64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if added := b.names[op][name]; added == 0 || added > asOf {
		return false
	}
	delete(b.names[op], name)
	b.bytes -= len(name)
	b.size.Add(-1)
	return true
}
