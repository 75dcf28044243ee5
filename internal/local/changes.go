package local

import (
	"slices"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// Changes is when this process last learned of each invalidation. Keys and tags
// share slots by their hash, so its size is fixed. For a key, a collision costs a
// needless read. A result can have hundreds of tags, and would never be stored if
// a collision counted against it, so their slots tell the latest few apart.
type Changes struct {
	reset   host.Latest
	hintGap host.Latest // hints began or ceased, so any may have been missed
	keys    [4096]host.Latest
	tags    [1024]atomic.Pointer[tagSlot]
}

// tagSlot is replaced, never changed in place.
type tagSlot struct {
	latest    host.Tick   // of all its changes
	forgotten host.Tick   // of those that recent no longer has
	recent    []tagChange // oldest first
}

type tagChange struct {
	hash uint64
	at   host.Tick
}

const changesInASlot = 16

func (ch *Changes) key(key string) *host.Latest {
	return &ch.keys[entry.Hash(key)%uint64(len(ch.keys))]
}

// TagChanged records an invalidation of tag.
func (ch *Changes) TagChanged(tag string, at host.Tick) {
	hash := entry.Hash(tag)
	for slot := &ch.tags[hash%uint64(len(ch.tags))]; ; {
		old := slot.Load()
		next := &tagSlot{latest: at}
		own := tagChange{hash, at}
		if old != nil {
			next.latest = max(at, old.latest)
			next.forgotten = old.forgotten
			next.recent = make([]tagChange, 0, len(old.recent)+1)
			for _, c := range old.recent {
				if c.hash == hash {
					own.at = max(at, c.at)
				} else {
					next.recent = append(next.recent, c)
				}
			}
		}
		next.recent = append(next.recent, own)
		if len(next.recent) > changesInASlot {
			next.forgotten = max(next.forgotten, next.recent[0].at)
			next.recent = next.recent[1:]
		}
		if slot.CompareAndSwap(old, next) {
			return
		}
	}
}

func (ch *Changes) tagChangedSince(tag string, tick host.Tick) bool {
	hash := entry.Hash(tag)
	slot := ch.tags[hash%uint64(len(ch.tags))].Load()
	return slot != nil && slot.latest > tick &&
		(slot.forgotten > tick || slices.ContainsFunc(slot.recent, func(c tagChange) bool { return c.hash == hash && c.at > tick }))
}

// AllChanged records a Reset.
func (ch *Changes) AllChanged(at host.Tick) { ch.reset.Raise(at) }

// MayHaveMissed records that hints from before at may not have arrived.
func (ch *Changes) MayHaveMissed(at host.Tick) { ch.hintGap.Raise(at) }

// HintGap returns the latest tick given to MayHaveMissed.
func (ch *Changes) HintGap() host.Tick { return ch.hintGap.Tick() }

// UnchangedSince reports that no invalidation of key or tags is known since tick.
func (ch *Changes) UnchangedSince(key string, tags []string, tick host.Tick) bool {
	return ch.key(key).Tick() <= tick && ch.TagsUnchangedSince(tags, tick)
}

// TagsUnchangedSince reports that no Reset and no invalidation of tags is known since tick.
func (ch *Changes) TagsUnchangedSince(tags []string, tick host.Tick) bool {
	for _, tag := range tags {
		if ch.tagChangedSince(tag, tick) {
			return false
		}
	}
	return ch.reset.Tick() <= tick
}

// CopyValidSince reports that a copy with these tags, made at tick, still
// stands. A change to its own key would have removed it.
func (ch *Changes) CopyValidSince(tags []string, tick host.Tick) bool {
	return ch.HintGap() <= tick && ch.TagsUnchangedSince(tags, tick)
}
