package entry

// Confirmed is the bit by which a holder changes its ticket, to disown a claim that may arrive again.
const Confirmed = 1

// SameTicket reports whether a and b are one holder's ticket, confirmed or not.
func SameTicket(a, b uint64) bool { return a != 0 && a|Confirmed == b|Confirmed }

// These are all the ways in which a stored header changes short of a new value.

// Claimed returns h under a new holder's ticket. Gated says that the holder came
// through the key's gate, as all after it then must.
func (h Header) Claimed(ticket uint64, gated bool) Header {
	h.Ticket = ticket
	h.Flags &^= FlagWaited | FlagCrowded
	if gated {
		h.Flags |= FlagCrowded
	}
	return h
}

// Drawn returns h with the next draw put off until nextCheck.
func (h Header) Drawn(nextCheck Millis) Header {
	h.NextCheck = nextCheck
	return h
}

// Renewed returns h with its lease extended.
func (h Header) Renewed(leaseEnd Millis) Header {
	h.LeaseEnd = leaseEnd
	return h
}

// Waited returns h with the request for a hint when its load ends.
func (h Header) Waited() Header {
	h.Flags |= FlagWaited
	return h
}

// Released returns h after its holder has given the ticket back.
func (h Header) Released() Header {
	h.Ticket = 0
	h.LeaseEnd = 0
	h.Flags &^= FlagWaited | FlagCrowded
	return h
}

// CrowdedUntil returns h with the mark that sends loads through the key's gate.
// A holder's lease is left as it is.
func (h Header) CrowdedUntil(until Millis) Header {
	h.Flags |= FlagCrowded
	if h.Ticket == 0 {
		h.LeaseEnd = max(h.LeaseEnd, until)
	}
	return h
}

// Voided returns what Delete leaves of h while a load of the key may be running
// or its waiters have yet to look: a tombstone. No reader takes it for an entry,
// but it tells them to go through the gate. The id makes it unlike any before it.
func (h Header) Voided(id uint64) Header {
	return Header{ID: id}.CrowdedUntil(h.LeaseEnd)
}

// Provisional reports whether h's id may have been written to an absent key. Such
// a write can arrive again after a Delete, so the id must not name side keys or
// pass to another's value. A first claim has its ticket for an id, to say so.
func (h *Header) Provisional() bool {
	return h.Kind == KindNone && (h.Ticket == 0 || h.ID == h.Ticket&^Confirmed)
}

// Named returns h with an id that is not provisional.
func (h Header) Named(id uint64) Header {
	h.ID = id
	return h
}

// Tombstone reports whether h only holds a place. It has no stamp, so it is never valid.
func (h *Header) Tombstone() bool { return h.ID != 0 && h.Stamp == 0 }

// Disowned returns h with its value, and without what loads have done to it since. The
// new id leaves the side entries behind, which cannot be found.
func (h Header) Disowned(id uint64, now Millis) Header {
	bare := h.Released()
	bare.ID = id
	bare.Failures = 0
	bare.NextCheck = h.DueAt
	if now < h.LeaseEnd {
		return bare.CrowdedUntil(h.LeaseEnd)
	}
	return bare
}

// Marked returns h after MarkStale.
func (h Header) Marked(id uint64, now Millis) Header {
	h.Flags |= FlagMarked
	return h.Disowned(id, now)
}

// longestPause bounds the pauses between failed refreshes, unless the grace is longer.
const longestPause Millis = 20_000

// LoadFailed returns h after a load has failed to replace its value. After one
// failure the next try is not put off. After more it is: by a growing number of
// graces until the value expires, and as for any Streak from then on. Random is in [0, 1).
func (h Header) LoadFailed(now, expiresAt, grace Millis, random float64) Header {
	streak := h.Streak().Failed(now, random)
	h.Failures = uint8(min(streak.Failures, 20))
	switch {
	case now >= expiresAt:
		h.NextCheck = streak.RetryAt
	case streak.Failing():
		pause := min(float64(grace)*float64(int(1)<<(h.Failures-FailingAfter)), float64(max(grace, longestPause))) * (1 + random/2)
		h.NextCheck = min(now+Millis(pause), h.ExpiresAt)
	}
	return h
}
