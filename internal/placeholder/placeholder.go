// Package placeholder lets callers share a load on a store that is full.
//
// A full store takes no ticket, and Redis 8 then refuses a subscription too. That
// leaves a caller no way to tell whether it may join a load that is under way:
//
//  1. A load of an absent key begins.
//  2. Another process deletes the key. The store is as it was, and no hint arrives.
//  3. A call begins. Joining the load would give it the old data.
//
// So such a load first puts a placeholder under each absent key that an invalidation
// would change, which a full Redis can be told to allow. A digest of those keys then
// does for a ticket: a caller that reads the same one may join.
package placeholder

import (
	"context"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/rules"
)

// Watch is the store keys of some targets. For each target it has those of which
// any invalidation changes one.
type Watch [][]string

// Add adds a target.
func (w *Watch) Add(keys *entry.Keyspace, key string, tags []string) {
	storeKeys := []string{keys.Entry(key), keys.Generation}
	for _, tag := range tags {
		storeKeys = append(storeKeys, keys.Tag(tag))
	}
	*w = append(*w, entry.Distinct(storeKeys))
}

// plainTombstone reports whether h is a tombstone that is no placeholder. A Delete
// may leave one of those as it is, and a write that arrives again may bring it back.
func plainTombstone(h *entry.Header) bool { return h.Tombstone() && h.Flags != 0 }

// digests returns each target's digest, given the heads under the store keys. It
// is zero if an invalidation might leave those as they are.
func (w Watch) digests(heads map[string][]byte) []uint64 {
	digests := make([]uint64, len(w))
	for i, keys := range w {
		digests[i] = 1
		for _, key := range keys {
			if header, _ := entry.ParseHeader(key, heads[key]); len(heads[key]) == 0 || plainTombstone(&header) {
				digests[i] = 0
			}
			digests[i] = entry.Mix(digests[i], entry.Hash(string(heads[key])))
		}
	}
	return digests
}

// Read returns each target's digest, for a caller.
func (w Watch) Read(ctx context.Context, port link.Port) []uint64 {
	keys, heads := entry.Distinct(w...), map[string][]byte{}
	for i, reply := range port.Get(ctx, keys) {
		heads[keys[i]] = entry.HeadOf(reply.Data)
	}
	return w.digests(heads)
}

// Leave writes the placeholders and returns each target's digest, for a load.
func (w Watch) Leave(ctx context.Context, port link.Port, settings *rules.Settings) []uint64 {
	// What is written to an absent key may arrive again after a Delete. So first comes
	// a tombstone, which gives no digest, and then the placeholder over it.
	keys, heads := entry.Distinct(w...), map[string][]byte{}
	first := port.Edit(ctx, len(keys), nil, func(i int, head []byte) (entry.Write, bool) {
		write := settings.Tombstone(keys[i], &entry.Header{}, port.Clock.Now(), port.Clock.ID())
		write.WhenFull = true
		return write, len(head) == 0
	})
	for i, e := range port.Edit(ctx, len(keys), func(i int) []byte { return first[i].Head }, func(i int, head []byte) (entry.Write, bool) {
		write := entry.Write{Op: entry.Patch, Key: keys[i], TTL: settings.Lease, WhenFull: true}
		if old, _ := entry.ParseHeader(keys[i], head); plainTombstone(&old) && !old.Crowded(false, port.Clock.Now()) {
			placeholder := entry.Entry{Header: entry.Header{ID: port.Clock.ID()}}
			write.Op, write.Value = entry.Put, placeholder.Encode(keys[i])
		}
		return write, first[i].Err == nil
	}) {
		if e.Applied {
			heads[keys[i]] = e.Head
		}
	}
	return w.digests(heads)
}

// Keep makes the keys last for another Lease. If one lapses, callers merely load for themselves.
func (w Watch) Keep(ctx context.Context, port link.Port, settings *rules.Settings) {
	var writes []entry.Write
	for _, key := range entry.Distinct(w...) {
		if port.Reachable(key) {
			writes = append(writes, entry.Write{Op: entry.Patch, Key: key, TTL: settings.Lease, WhenFull: true, Force: true})
		}
	}
	port.Write(ctx, writes)
}
