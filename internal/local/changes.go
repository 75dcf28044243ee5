package local

import (
	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
)

// Changes is when this process last learned of each invalidation. Keys and
// tags share slots by their hash, so its size is fixed, and a collision errs on
// the side of a needless read.
type Changes struct {
	reset   clock.Latest
	hintGap clock.Latest // hints began or ceased, so any may have been missed
	keys    [4096]clock.Latest
	tags    [1024]clock.Latest
}

func (ch *Changes) key(key string) *clock.Latest {
	return &ch.keys[entry.Hash(key)%uint64(len(ch.keys))]
}
func (ch *Changes) tag(tag string) *clock.Latest {
	return &ch.tags[entry.Hash(tag)%uint64(len(ch.tags))]
}

// TagChanged records an invalidation of tag.
func (ch *Changes) TagChanged(tag string, at clock.Tick) { ch.tag(tag).Raise(at) }

// AllChanged records a Reset.
func (ch *Changes) AllChanged(at clock.Tick) { ch.reset.Raise(at) }

// MayHaveMissed records that hints from before at may not have arrived.
func (ch *Changes) MayHaveMissed(at clock.Tick) { ch.hintGap.Raise(at) }

// HintGap returns the latest tick given to MayHaveMissed.
func (ch *Changes) HintGap() clock.Tick { return ch.hintGap.Tick() }

// UnchangedSince reports that no invalidation of key or tags is known since tick.
func (ch *Changes) UnchangedSince(key string, tags []string, tick clock.Tick) bool {
	return ch.key(key).Tick() <= tick && ch.TagsUnchangedSince(tags, tick)
}

// TagsUnchangedSince reports that no Reset and no invalidation of tags is known since tick.
func (ch *Changes) TagsUnchangedSince(tags []string, tick clock.Tick) bool {
	for _, tag := range tags {
		if ch.tag(tag).Tick() > tick {
			return false
		}
	}
	return ch.reset.Tick() <= tick
}

// CopyValidSince reports that a copy with these tags, made at tick, still
// stands. A change to its own key would have removed it.
func (ch *Changes) CopyValidSince(tags []string, tick clock.Tick) bool {
	return ch.HintGap() <= tick && ch.TagsUnchangedSince(tags, tick)
}
