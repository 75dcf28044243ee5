package entry

import (
	"math"
	"time"
)

// Rules is what a reader's options say about ages.
type Rules struct {
	MinAge, MaxAge, Grace, Jitter Millis
	StaleIfError, NotFoundAge     Millis

	Draws  bool    // from MinAge on
	XFetch bool    // it draws by chance, shortly before the expiry
	AnyAge bool    // XFetch may do so before MinAge
	Lead   float64 // XFetch's -beta * ln(random), drawn once for each call
}

// Unlimited is an age that no entry reaches.
const Unlimited Millis = math.MaxInt64 / 4

// Verdict is what an entry's state calls for.
type Verdict uint8

// The verdicts.
const (
	Fresh   Verdict = iota // serve it
	Due                    // serve it, and draw
	Held                   // nothing to serve, and someone is loading: wait
	Missing                // nothing to serve: claim the key and load
)

// Servable reports whether the entry may be served.
func (v Verdict) Servable() bool { return v <= Due }

// Judge decides what a reader with these rules does about an entry.
func (r *Rules) Judge(h *Header, now Millis) Verdict {
	dueAt, expiresAt := r.Deadlines(h)
	leased := h.Ticket != 0 && now < h.LeaseEnd
	drawn := h.NextCheck != h.DueAt
	switch {
	case now >= expiresAt && leased:
		return Held
	case now >= expiresAt:
		return Missing
	case leased || drawn && now < h.NextCheck:
		return Fresh
	case h.Flags&FlagMarked != 0:
		return Due
	case h.Kind == KindNotFound:
		return Fresh
	case r.Draws && now >= dueAt:
		return Due
	case r.XFetch && (r.AnyAge || now >= dueAt) &&
		float64(h.LoadTime)/float64(time.Millisecond)*r.Lead >= float64(expiresAt-now):
		return Due
	}
	return Fresh
}

// XFetchLead turns a random number in [0, 1) into Rules.Lead. The logarithm
// is negative, so the lead is positive: the refresh comes before the expiry.
func XFetchLead(beta, random float64) float64 { return -beta * math.Log(1-random) }

// Deadlines returns when the entry comes due and when it expires, for this
// reader. The writer's ages hold unless the reader's are shorter.
func (r *Rules) Deadlines(h *Header) (dueAt, expiresAt Millis) {
	switch {
	case h.Kind == KindNone:
		return 0, 0
	case h.Kind == KindNotFound:
		expiresAt = min(h.ExpiresAt, h.CreatedAt+r.NotFoundAge)
		return expiresAt, expiresAt
	case h.Flags&FlagOwnAges != 0:
		return h.DueAt, h.ExpiresAt
	}
	latest := h.CreatedAt + r.Jitter
	return min(h.DueAt, latest+r.MinAge), min(h.ExpiresAt, latest+r.MaxAge)
}

// StandsIn reports whether the entry may be served in place of a load.
func (r *Rules) StandsIn(h *Header, now Millis) bool {
	_, expiresAt := r.Deadlines(h)
	return h.Kind == KindValue && now < expiresAt+r.StaleIfError
}

// GraceOf returns the least time from one draw on this entry to the next.
func (r *Rules) GraceOf(h *Header) Millis {
	dueAt, expiresAt := r.Deadlines(h)
	grace := (expiresAt - dueAt) / 3
	// A loader may have set ages too close together for the caller's Grace.
	if r.Grace != 0 && (h.Flags&FlagOwnAges == 0 || r.Grace <= expiresAt-dueAt) {
		grace = r.Grace
	}
	return max(grace, 1)
}

// PlainlyFreshUntil returns the time before which Judge is sure to say Fresh.
func (r *Rules) PlainlyFreshUntil(h *Header) Millis {
	if r.XFetch && r.AnyAge || h.Flags&FlagMarked != 0 {
		return 0
	}
	dueAt, _ := r.Deadlines(h)
	return dueAt
}
