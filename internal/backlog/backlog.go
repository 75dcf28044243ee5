// Package backlog keeps the invalidations that the store did not take, until it does.
package backlog

import (
	"cmp"
	"context"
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
	Set // the backlog has no values, so it takes what Amends returns
	ops
)

// Amends returns what makes up for op if that has failed.
func (op Op) Amends() Op {
	if op == Set {
		return Delete
	}
	return op
}

// Backlog is safe for concurrent use. Set the exported fields first.
type Backlog struct {
	Host    *host.Host
	Workers *host.Group
	// Replay carries out op for names, and reports for each whether that worked.
	Replay func(op Op, names []string) []bool
	// OnReplayed is called for each name that leaves the backlog that way.
	OnReplayed func(class string)

	size, replayed atomic.Int64 // changed under mu

	mu                sync.Mutex
	names             [ops]map[string]item
	adds              uint64
	bytes             int
	replaying, closed bool
	failing           bool          // the latest attempt left something behind
	wake              chan struct{} // of the goroutine that replays
	untried           chan struct{} // closed when all that was added has been tried; nil if it has
	trying            chan struct{} // the same, for the attempt under way
}

type item struct {
	add   uint64 // the number of the Add that last had it
	class string // of the first
}

// Len returns the number of invalidations that wait.
func (b *Backlog) Len() int { return int(b.size.Load()) }

// Replayed returns the number that have left for the store.
func (b *Backlog) Replayed() int64 { return b.replayed.Load() }

// Add keeps an invalidation. It reports whether that is a new one, and whether there was room.
func (b *Backlog) Add(op Op, name, class string) (added, kept bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	old, known := b.names[op][name]
	if !known {
		if b.closed || b.Len() >= maxItems || b.bytes+len(name) > maxBytes {
			return false, false
		}
		if b.names[op] == nil {
			b.names[op] = map[string]item{}
		}
		old.class = class
		b.bytes = b.bytes + len(name)
		b.size.Add(1)
	}
	b.adds++
	b.names[op][name] = item{b.adds, old.class}
	// While the store is failing, trying everything again for each new name would
	// take time that grows with their square.
	if b.untried == nil && !b.failing {
		b.untried = make(chan struct{})
		host.Signal(b.wake)
	}
	if !b.replaying {
		b.wake = make(chan struct{}, 1)
		b.replaying = b.Workers.Go(b.replay)
	}
	return !known, true
}

// Covers reports whether an invalidation waits that would remove key with these tags.
func (b *Backlog) Covers(key string, tags []string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.names[Reset]) > 0 || b.names[Delete][key].add != 0 ||
		slices.ContainsFunc(tags, func(tag string) bool { return b.names[DeleteTag][tag].add != 0 })
}

// AwaitAttempt waits until everything in the backlog has been tried once. That is
// often all it takes, as when only the caller's context had ended.
func (b *Backlog) AwaitAttempt(ctx context.Context) {
	b.mu.Lock()
	done := cmp.Or(b.untried, b.trying)
	replaying := b.replaying
	b.mu.Unlock()
	if done != nil && replaying {
		b.Host.Wait(host.Forever, done, ctx.Done())
	}
}

// Close empties the backlog for good, and calls lost with what was in it.
func (b *Backlog) Close(lost func(op Op, name, class string)) {
	b.mu.Lock()
	all := b.names
	b.names = [ops]map[string]item{}
	b.bytes = 0
	b.closed = true
	b.size.Store(0)
	b.mu.Unlock()
	for op, names := range all {
		for _, name := range slices.Sorted(maps.Keys(names)) {
			lost(Op(op), name, names[name].class)
		}
	}
}

func (b *Backlog) replay() {
	closing := b.Workers.Context()
	for more := true; more; {
		b.mu.Lock()
		done := b.untried
		wake := b.wake
		b.trying = done
		b.untried = nil
		b.mu.Unlock()
		failed := false
		for op := range ops {
			failed = closing.Err() != nil || !b.replayAll(op) || failed
		}
		b.mu.Lock()
		more = b.untried != nil || b.Len() > 0 && closing.Err() == nil
		b.replaying = more
		b.failing = failed
		b.trying = nil
		b.mu.Unlock()
		if done != nil {
			close(done)
		}
		if more {
			b.Host.Wait(retryEvery, wake, closing.Done())
		}
	}
}

// replayAll reports whether the store took all that it was sent.
func (b *Backlog) replayAll(op Op) bool {
	b.mu.Lock()
	names := slices.Sorted(maps.Keys(b.names[op]))
	asOf := b.adds
	b.mu.Unlock()
	if len(names) == 0 {
		return true
	}
	results := b.Replay(op, names)
	for i, done := range results {
		if done {
			b.remove(op, names[i], asOf)
		}
	}
	return !slices.Contains(results, false)
}

// remove takes name out, unless it was added again after the replay began.
func (b *Backlog) remove(op Op, name string, asOf uint64) {
	b.mu.Lock()
	it, known := b.names[op][name]
	leaves := known && it.add <= asOf
	if leaves {
		delete(b.names[op], name)
		b.bytes -= len(name)
		b.replayed.Add(1)
		b.size.Add(-1)
	}
	b.mu.Unlock()
	if leaves {
		b.OnReplayed(it.class)
	}
}
