package straws

import "sync/atomic"

// changes is when this process last learned of an invalidation, as ticks. Keys
// and tags share slots by their hash, so its size is fixed, and a collision
// errs on the side of a needless read.
type changes struct {
	reset atomic.Uint64
	deaf  atomic.Uint64 // hints began or ceased, so anything may have been missed
	keys  [4096]atomic.Uint64
	tags  [1024]atomic.Uint64
}

func (ch *changes) key(key string) *atomic.Uint64 { return &ch.keys[hash(key)%uint64(len(ch.keys))] }
func (ch *changes) tag(tag string) *atomic.Uint64 { return &ch.tags[hash(tag)%uint64(len(ch.tags))] }

// none reports that no invalidation of key or tags is known since tick.
func (ch *changes) none(key string, tags []string, tick uint64) bool {
	return ch.key(key).Load() <= tick && ch.groupsStand(tags, tick)
}

// spare reports that a local copy with these tags, made at tick, still stands.
// A change to its own key would have removed it.
func (ch *changes) spare(tags []string, tick uint64) bool {
	return ch.deaf.Load() <= tick && ch.groupsStand(tags, tick)
}

func (ch *changes) groupsStand(tags []string, tick uint64) bool {
	for _, tag := range tags {
		if ch.tag(tag).Load() > tick {
			return false
		}
	}
	return ch.reset.Load() <= tick
}

func raise(slot *atomic.Uint64, to uint64) {
	for old := slot.Load(); old < to && !slot.CompareAndSwap(old, to); {
		old = slot.Load()
	}
}

// changed brings this process into line with a change in the store, whether
// this client made it or heard of it.
func (c *Client) changed(what hintKind, name string) {
	switch what {
	case hintKey:
		c.replaced(name, nil, 0)
		c.flights.hint(name)
		return
	case hintTag:
		raise(c.changes.tag(name), c.clock.tick())
	default:
		raise(&c.changes.reset, c.clock.tick())
	}
	c.flights.hintAll()
}

// replaced drops the local copy of key and bars the reads under way from making
// one. If nothing else has touched the key since the given tick, it returns a
// tick from which the new value may be copied, or else zero.
func (c *Client) replaced(key string, tags []string, since uint64) uint64 {
	c.local.mu.Lock()
	defer c.local.mu.Unlock()
	tick := c.clock.tick()
	untouched := c.changes.none(key, tags, since) && c.changes.spare(nil, since)
	raise(c.changes.key(key), tick)
	c.local.copies.Invalidate(key)
	if !untouched {
		return 0
	}
	return tick
}
