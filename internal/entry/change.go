package entry

// These are all the ways in which a stored header changes short of a new value.

// Claimed returns h under a new holder's ticket.
func (h Header) Claimed(ticket uint64, leaseEnd Millis) Header {
	h.Ticket, h.LeaseEnd = ticket, leaseEnd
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

// Released returns h after its holder has given the ticket back.
func (h Header) Released() Header {
	h.Ticket, h.LeaseEnd = 0, 0
	return h
}

// RefreshFailed returns h after a failed refresh. After one failure the draw
// reopens when the grace ends, and after more, later. Random is in [0, 1).
func (h Header) RefreshFailed(now, grace Millis, random float64) Header {
	if h.Failures = min(h.Failures+1, 20); h.Failures > 1 {
		pause := float64(grace) * float64(int(1)<<(h.Failures-2)) * (1 + random/2)
		h.NextCheck = min(now+Millis(pause), h.ExpiresAt)
	}
	return h
}

// Marked returns h after MarkStale. The new id leaves the side entries behind,
// which cannot be found to be marked.
func (h Header) Marked(id uint64) Header {
	h = h.Released()
	h.ID, h.Failures, h.NextCheck = id, 0, h.DueAt
	h.Flags |= FlagMarked
	return h
}
