package straws

import (
	"context"

	"github.com/drawstraws/straws/internal/entry"
)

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

// needsPlaceholders reports whether a load that does without the store is such a load.
func (c *Client) needsPlaceholders(s *snapshot, bypass error) bool {
	return bypass != nil && s.readErr == nil && !c.hints.Live() && c.link.Store.Full != nil && c.link.Store.Full()
}

// changedBy returns the store keys of which any invalidation of a target changes one.
func (c *Client) changedBy(targets ...*target) []string {
	var keys []string
	for _, t := range targets {
		keys = append(keys, c.keys.Entry(t.key), c.keys.Generation)
		for _, tag := range t.tags {
			keys = append(keys, c.keys.Tag(tag))
		}
	}
	return entry.Distinct(keys)
}

// plainTombstone reports whether h is a tombstone that is no placeholder. A Delete
// may leave one of those as it is, and a write that arrives again may bring it back.
func plainTombstone(h *entry.Header) bool { return h.Tombstone() && h.Flags != 0 }

// digestOf returns the digest for t, given the heads under its store keys. It is
// zero if an invalidation might leave those as they are.
func (c *Client) digestOf(t *target, heads map[string][]byte) uint64 {
	digest := uint64(1)
	for _, key := range c.changedBy(t) {
		if header, _ := entry.ParseHeader(key, heads[key]); len(heads[key]) == 0 || plainTombstone(&header) {
			return 0
		}
		digest = entry.Mix(digest, entry.Hash(string(heads[key])))
	}
	return digest
}

// readDigests returns the digest for each waiter that may need one, in one round trip.
func (c *call) readDigests(ctx context.Context, waiters []*waiter) map[*waiter]uint64 {
	var needing []*waiter
	var targets []*target
	for _, w := range waiters {
		if c.client.needsPlaceholders(w.snapshot, w.bypass) {
			needing, targets = append(needing, w), append(targets, w.target)
		}
	}
	if len(needing) == 0 {
		return nil
	}
	keys, heads, digests := c.client.changedBy(targets...), map[string][]byte{}, map[*waiter]uint64{}
	for i, reply := range c.meter.port.Get(ctx, keys) {
		heads[keys[i]] = entry.HeadOf(reply.Data)
	}
	for _, w := range needing {
		digests[w] = c.client.digestOf(w.target, heads)
	}
	return digests
}

// leavePlaceholders gives each claim that needs one its digest.
func (h *holder) leavePlaceholders(ctx context.Context) {
	c, port := h.client, h.meter.port
	var needing []*claim
	var targets []*target
	for _, cl := range h.claims {
		if c.needsPlaceholders(&cl.snapshot, cl.bypass) {
			needing, targets = append(needing, cl), append(targets, cl.target)
		}
	}
	if len(needing) == 0 {
		return
	}
	// What is written to an absent key may arrive again after a Delete. So first comes
	// a tombstone, which gives no digest, and then the placeholder over it.
	keys, heads := c.changedBy(targets...), map[string][]byte{}
	first := port.Edit(ctx, len(keys), nil, func(i int, head []byte) (entry.Write, bool) {
		w := c.tombstoneWrite(keys[i], &entry.Header{})
		w.WhenFull = true
		return w, len(head) == 0
	})
	for i, e := range port.Edit(ctx, len(keys), func(i int) []byte { return first[i].Head }, func(i int, head []byte) (entry.Write, bool) {
		w := c.keepingWrite(keys[i])
		if old, _ := entry.ParseHeader(keys[i], head); plainTombstone(&old) && !old.Crowded(false, c.clock.Now()) {
			placeholder := entry.Entry{Header: entry.Header{ID: c.clock.ID()}}
			w.Op, w.Value = entry.Put, placeholder.Encode(keys[i])
		}
		return w, first[i].Err == nil
	}) {
		if e.Applied {
			heads[keys[i]] = e.Head
		}
	}
	for _, cl := range needing {
		cl.digest = c.digestOf(cl.target, heads)
	}
}

// keepPlaceholders makes the keys behind the claims' digests last for another Lease.
func (h *holder) keepPlaceholders(ctx context.Context, claims []*claim) {
	var targets []*target
	for _, cl := range claims {
		if cl.digest != 0 {
			targets = append(targets, cl.target)
		}
	}
	var writes []entry.Write
	for _, key := range h.client.changedBy(targets...) {
		w := h.client.keepingWrite(key)
		w.Force = true
		writes = append(writes, w)
	}
	h.meter.port.Write(ctx, writes) // if one lapses, callers merely load for themselves
}

func (c *Client) keepingWrite(storeKey string) entry.Write {
	return entry.Write{Op: entry.Patch, Key: storeKey, TTL: c.cfg.Lease, WhenFull: true}
}
