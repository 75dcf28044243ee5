package straws

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/versions"
)

const (
	// shortestLease keeps a very short Grace from making a refresh fragile.
	shortestLease entry.Millis = 100
	// A large batch gets this much more lease for each key, up to a limit: taking,
	// renewing and committing its tickets takes time too.
	leasePerKey, maxExtraLease = 100 * time.Microsecond, time.Minute
)

// horizon returns a span that no lease of any client exceeds.
func (c *Client) horizon() entry.Millis { return entry.ToMillis(2*maxExtraLease + 10*c.cfg.Lease) }

// fullLease is a tenth short, so that a replacement is under way within Lease.
func (h *holder) fullLease() entry.Millis {
	return entry.ToMillis(h.client.cfg.Lease)*9/10 + h.extraLease()
}

func (h *holder) extraLease() entry.Millis {
	return entry.ToMillis(min(time.Duration(max(len(h.claims)-1000, 0))*leasePerKey, maxExtraLease))
}

// lease returns for how long to hold cl's ticket from now.
func (h *holder) lease(cl *claim, now entry.Millis) entry.Millis {
	if h.refresh {
		// If this winner dies, the next draw must not have to wait out Lease. But
		// the draw's own round trips, and a renewal's, have to fit.
		c := h.client
		short := max(h.ages.GraceOf(&cl.Header), shortestLease) + entry.ToMillis(c.cfg.Settle+6*c.link.RoundTrip()) + h.extraLease()
		if _, expiresAt := h.ages.Deadlines(&cl.Header); now+short < expiresAt {
			return min(h.fullLease(), short)
		}
	}
	return h.fullLease()
}

// extendLease returns the time to live that the entry needs for its new lease.
func (h *holder) extendLease(cl *claim, now entry.Millis) time.Duration {
	// The extra lease of a large batch is a guess. Where the store is slower than
	// that, the tickets that nobody has taken over must still be there for the commit.
	lease, spare := h.lease(cl, now), 10*h.extraLease()
	if cl.Header = cl.Renewed(now + lease); cl.Kind != entry.KindNone && cl.ExpiresAt > now+2*lease+spare {
		return 0 // it has enough, and the store is spared a look
	}
	return (lease + lease/9 + spare).Duration()
}

// swap changes the entries of claims for as long as they are the holder's. It
// makes a claim void when it finds that its entry is not.
func (h *holder) swap(ctx context.Context, claims []*claim, change func(int, *claim) entry.Write) []link.Edited {
	edits := h.meter.port.Edit(ctx, len(claims), func(i int) []byte { return claims[i].head }, func(i int, head []byte) (entry.Write, bool) {
		cl := claims[i]
		// Another head may be from a waiter, or from a write whose reply was lost.
		if cl.state != holding || !bytes.Equal(head, cl.head) && !h.owns(cl, head) {
			cl.state = void
			return entry.Write{}, false
		}
		w := change(i, cl)
		w.Key = cl.at
		return w, true
	})
	for i, e := range edits {
		claims[i].head = e.Head
	}
	return edits
}

// renew extends the leases that are still the holder's. A void load keeps its key
// marked as crowded instead, unless the gate knows of it.
func (h *holder) renew(ctx context.Context) {
	c := h.client
	reachable := slices.DeleteFunc(slices.Clone(h.claims), func(cl *claim) bool { return !c.link.Reachable(cl.at) })
	if h.ticket != 0 {
		held := slices.DeleteFunc(slices.Clone(reachable), func(cl *claim) bool { return cl.state != holding })
		h.swap(ctx, held, func(_ int, cl *claim) entry.Write {
			ttl := h.extendLease(cl, c.clock.Now())
			return entry.Write{Op: entry.Patch, Value: cl.Head(cl.at), TTL: ttl}
		})
		h.visitor.Renew(ctx, passesOf(reachable))
	}
	h.keepPlaceholders(ctx, reachable)
	strays := slices.DeleteFunc(reachable, func(cl *claim) bool {
		return cl.state != void || cl.pass != nil || h.ticket == 0 || c.link.Store.Racy
	})
	h.meter.port.Edit(ctx, len(strays), nil, func(i int, head []byte) (entry.Write, bool) {
		at, lease := strays[i].at, h.fullLease()
		current, err := entry.ParseHeader(at, head)
		if current = current.CrowdedUntil(c.clock.Now() + lease); len(head) == 0 {
			return c.tombstoneWrite(at, &current), true
		}
		return entry.Write{Op: entry.Patch, Key: at, Value: current.Head(at), TTL: lease.Duration()}, err == nil
	})

	if uptime := c.clock.Uptime(); h.asOf.Tick != 0 && uptime-h.pinnedAt >= repinEvery {
		h.pinnedAt = uptime
		c.versions.Pin(ctx, h.meter.port, versions.Need{StoreKey: h.claims[0].at, Tags: tagsOf(h.claims), Life: h.life(h.ages.MaxAge)})
	}
}

// release gives tickets back and leaves the entries as they were.
func (h *holder) release(ctx context.Context, claims []*claim) {
	h.swap(ctx, claims, func(_ int, cl *claim) entry.Write { return h.releaseWrite(cl, cl.Kind == entry.KindNone) })
}

// releaseWrite returns the write that gives cl's ticket back, and removes the entry if asked to.
func (h *holder) releaseWrite(cl *claim, remove bool) entry.Write {
	c := h.client
	after := cl.Released()
	if until := h.crowdedUntil(cl); until != 0 {
		after = after.CrowdedUntil(until)
	}
	w := entry.Write{Op: entry.Patch, Value: after.Head(cl.at)}
	if remove {
		w = c.removalWrite(cl.at, &after)
	}
	if cl.Flags&entry.FlagWaited != 0 || remove && cl.Kind != entry.KindNone {
		w.Hint = c.hints.Text(hints.Key, cl.key)
	}
	return w
}

// crowdedUntil returns until when cl's key is to stay crowded after its load, or zero.
func (h *holder) crowdedUntil(cl *claim) entry.Millis {
	switch {
	case cl.Flags&entry.FlagCrowded == 0 || cl.side || h.client.link.Store.Racy:
		return 0
	case h.refresh && cl.pass != nil && cl.Flags&entry.FlagMarked == 0:
		return cl.mark // or frequent refreshes would keep it crowded for ever
	}
	return h.client.clock.Now() + h.fullLease()
}
