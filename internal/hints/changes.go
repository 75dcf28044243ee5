package hints

import (
	"sync"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// Changes is the one record of what this process knows to have changed, and when. Whoever
// holds something that was read or loaded asks it whether that still stands. A change is
// recorded before anything is done about it, so those who are not told will find it here.
//
// It is safe for concurrent use, and a question takes no lock.
type Changes struct {
	clock *host.Clock

	keys, tags index       // invalidations, whether made here or heard of
	commits    index       // keys whose values this process's own loads have replaced
	anyTag     host.Latest // the latest in tags
	reset      host.Latest // of the namespace
	gap        host.Latest // hints began or ceased, so any before it may have been missed
}

// NewChanges returns a record of nothing.
func NewChanges(clock *host.Clock) *Changes { return &Changes{clock: clock} }

// Record notes an invalidation.
func (c *Changes) Record(what Subject, name string) {
	switch tick := c.clock.Tick(); what {
	case Key:
		c.keys.record(name, tick)
	case Tag:
		c.anyTag.Raise(tick)
		c.tags.record(name, tick)
	default:
		c.reset.Raise(tick)
	}
}

// RecordCommit notes that a load of this process has replaced the value of key, and returns when.
func (c *Changes) RecordCommit(key string) host.Tick {
	tick := c.clock.Tick()
	c.commits.record(key, tick)
	return tick
}

// RecordGap notes that hints from before now may not have arrived.
func (c *Changes) RecordGap() { c.gap.Raise(c.clock.Tick()) }

// LatestReset returns the tick of the latest known Reset.
func (c *Changes) LatestReset() host.Tick { return c.reset.Tick() }

// LatestGap returns the tick before which hints may have been missed.
func (c *Changes) LatestGap() host.Tick { return c.gap.Tick() }

// UnchangedSince reports that no invalidation of key, tags or the namespace is known since tick.
func (c *Changes) UnchangedSince(key string, tags []string, tick host.Tick) bool {
	return !c.keys.changedSince(key, tick) && c.TagsUnchangedSince(tags, tick)
}

// TagsUnchangedSince reports that no invalidation of tags or the namespace is known since tick.
func (c *Changes) TagsUnchangedSince(tags []string, tick host.Tick) bool {
	if len(tags) > 0 && c.anyTag.Tick() > tick { // there may be thousands
		for _, tag := range tags {
			if c.tags.changedSince(tag, tick) {
				return false
			}
		}
	}
	return c.reset.Tick() <= tick
}

// CommittedSince reports whether a load of this process may have replaced the value of key since tick.
func (c *Changes) CommittedSince(key string, tick host.Tick) bool {
	return c.commits.changedSince(key, tick)
}

// index is when each of many names last changed. Its size is bounded: it tells some thousands
// of the latest apart, and a change that it has forgotten counts against every older tick.
// A result can have hundreds of tags, and would never be stored if each collision counted.
type index [1024]atomic.Pointer[bucket]

// bucket is the names of an index that have a like hash.
type bucket struct {
	latest    host.Latest // of all its changes
	forgotten host.Latest // of those that recent no longer has

	mu     sync.Mutex // of the writers
	recent [16]struct {
		hash atomic.Uint64
		at   host.Latest
	}
}

func (x *index) record(name string, tick host.Tick) {
	hash := entry.Hash(name)
	place := &x[hash%uint64(len(x))]
	if place.Load() == nil {
		place.CompareAndSwap(nil, new(bucket))
	}
	b := place.Load()
	b.mu.Lock()
	defer b.mu.Unlock()
	defer b.latest.Raise(tick)

	oldest := &b.recent[0]
	for i := range b.recent {
		change := &b.recent[i]
		if change.hash.Load() == hash {
			change.at.Raise(tick)
			return
		}
		if change.at.Tick() < oldest.at.Tick() {
			oldest = change
		}
	}
	// In this order, a reader that no longer finds the oldest finds it forgotten.
	b.forgotten.Raise(oldest.at.Tick())
	oldest.at.Raise(tick)
	oldest.hash.Store(hash)
}

func (x *index) changedSince(name string, tick host.Tick) bool {
	hash := entry.Hash(name)
	b := x[hash%uint64(len(x))].Load()
	if b == nil || b.latest.Tick() <= tick {
		return false
	}
	for i := range b.recent {
		if change := &b.recent[i]; change.hash.Load() == hash && change.at.Tick() > tick {
			return true
		}
	}
	return b.forgotten.Tick() > tick
}
