package straws

import (
	"math"
	"time"
)

// verdict is what an entry's state calls for.
type verdict uint8

const (
	fresh   verdict = iota // serve it
	due                    // serve it, and draw
	held                   // nothing to serve, and someone is loading: wait
	missing                // nothing to serve: claim the key and load
)

func (v verdict) servable() bool { return v <= due }

// judge decides what a reader with this policy does about an entry.
func (p *policy) judge(h *header, now millis) verdict {
	dueAt, expiresAt := p.deadlines(h)
	leased := h.ticket != 0 && now < h.leaseEnd
	drawn := h.nextCheck != h.dueAt
	switch {
	case now >= expiresAt && leased:
		return held
	case now >= expiresAt:
		return missing
	case leased || drawn && now < h.nextCheck:
		return fresh
	case h.flags&flagMarked != 0:
		return due
	case h.kind == kindNotFound:
		return fresh
	case p.Strategy == DrawStraws && now >= dueAt:
		return due
	case p.Strategy == XFetch && (p.MinAge == 0 || now >= dueAt) &&
		float64(h.loadTime)/float64(time.Millisecond)*p.lead >= float64(expiresAt-now):
		return due
	}
	return fresh
}

// xfetchLead turns a random number in [0, 1) into policy.lead. The logarithm
// is negative, so the lead is positive: the refresh comes before the expiry.
func xfetchLead(beta, random float64) float64 { return -beta * math.Log(1-random) }

// deadlines returns when the entry comes due and when it expires, for this
// reader. The writer's ages hold unless the reader's are shorter.
func (p *policy) deadlines(h *header) (dueAt, expiresAt millis) {
	switch {
	case h.kind == kindNone:
		return 0, 0
	case h.kind == kindNotFound:
		expiresAt = min(h.expiresAt, h.createdAt+toMillis(p.NotFoundAge))
		return expiresAt, expiresAt
	case h.flags&flagOwnAges != 0:
		return h.dueAt, h.expiresAt
	}
	latest := h.createdAt + toMillis(p.Jitter)
	return min(h.dueAt, latest+p.minAge), min(h.expiresAt, latest+p.maxAge)
}

// standsIn reports whether the entry may be served in place of a load.
func (p *policy) standsIn(h *header, now millis) bool {
	_, expiresAt := p.deadlines(h)
	return h.kind == kindValue && now < expiresAt+toMillis(p.StaleIfError)
}

// grace returns how long a draw on this entry keeps the next one off.
func (p *policy) grace(h *header) millis {
	dueAt, expiresAt := p.deadlines(h)
	grace := (expiresAt - dueAt) / 3
	// A loader may have set ages too close together for the caller's Grace.
	if p.Grace != 0 && (h.flags&flagOwnAges == 0 || toMillis(p.Grace) <= expiresAt-dueAt) {
		grace = toMillis(p.Grace)
	}
	return max(grace, 1)
}
