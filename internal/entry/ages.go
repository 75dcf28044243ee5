package entry

import (
	"math"
	"time"
)

// Ages is what a reader's options say about ages.
type Ages struct {
	MinAge, MaxAge, Grace, Jitter Millis
	StaleIfError, NotFoundAge     Millis

	Draws  bool    // from MinAge on
	XFetch bool    // it draws by chance, shortly before the expiry
	AnyAge bool    // XFetch may do so before MinAge
	Lead   float64 // XFetch's -beta * ln(random), drawn once for each call

	Unmarked bool // a value that was marked stale counts as expired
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

// Judge decides what a reader with these ages does about an entry.
func (a *Ages) Judge(h *Header, now Millis) Verdict {
	dueAt, expiresAt := a.Deadlines(h)
	if h.FromTheFuture(now) {
		expiresAt = 0
	}
	switch {
	case now >= expiresAt && h.Leased(now):
		return Held
	case now >= expiresAt:
		return Missing
	case !h.OpenToDraws(now):
		return Fresh
	case h.Flags&FlagMarked != 0:
		return Due
	case h.Kind == KindNotFound:
		return Fresh
	case a.Draws && now >= dueAt:
		return Due
	case a.XFetch && a.winsByChance(h, dueAt, expiresAt, now):
		return Due
	}
	return Fresh
}

// winsByChance is the test of XFetch: the slower the last load and the nearer the expiry, the likelier.
func (a *Ages) winsByChance(h *Header, dueAt, expiresAt, now Millis) bool {
	if !a.AnyAge && now < dueAt {
		return false
	}
	return float64(h.LoadTime)/float64(time.Millisecond)*a.Lead >= float64(expiresAt-now)
}

// XFetchLead turns a random number in [0, 1) into Ages.Lead. The logarithm
// is negative, so the lead is positive: the refresh comes before the expiry.
func XFetchLead(beta, random float64) float64 { return -beta * math.Log(1-random) }

// Deadlines returns when the entry comes due and when it expires, for this
// reader. The writer's ages hold unless the reader's are shorter.
func (a *Ages) Deadlines(h *Header) (dueAt, expiresAt Millis) {
	switch {
	case h.Kind == KindNone, a.Unmarked && h.Flags&FlagMarked != 0:
		return 0, 0
	case h.Flags&FlagOwnAges != 0:
		return h.DueAt, h.ExpiresAt
	case h.Kind == KindNotFound:
		expiresAt = min(h.ExpiresAt, h.CreatedAt+a.NotFoundAge)
		return expiresAt, expiresAt
	}
	latest := h.CreatedAt + a.Jitter
	return min(h.DueAt, latest+a.MinAge), min(h.ExpiresAt, latest+a.MaxAge)
}

// Date makes h a value of these ages that was made just now. Random is in [0, 1), for the jitter.
func (a *Ages) Date(h *Header, now Millis, random float64) {
	jitter := Millis(random * float64(a.Jitter))
	h.Date(now, a.MinAge+jitter, a.MaxAge+jitter)
}

// Date makes h an answer that was made just now, and comes due and expires at these ages.
func (h *Header) Date(now, minAge, maxAge Millis) {
	h.CreatedAt = now
	h.DueAt = now + minAge
	h.NextCheck = h.DueAt
	h.ExpiresAt = now + maxAge
}

// StaleIfErrorOf returns how long past its expiry the entry may stand in.
func (a *Ages) StaleIfErrorOf(h *Header) Millis {
	if h.Flags&FlagOwnStale != 0 {
		return h.StaleIfError
	}
	return a.StaleIfError
}

// longestGrace bounds the default Grace, so that a refresh that fails is soon tried again.
const longestGrace Millis = 2000

// GraceOf returns the least time from one draw on this entry to the next.
func (a *Ages) GraceOf(h *Header) Millis {
	dueAt, expiresAt := a.Deadlines(h)
	grace := min((expiresAt-dueAt)/3, longestGrace)
	// A loader may have set ages too close together for the caller's Grace.
	if a.Grace != 0 && (h.Flags&FlagOwnAges == 0 || a.Grace <= expiresAt-dueAt) {
		grace = a.Grace
	}
	return max(grace, 1)
}

// PlainlyFreshUntil returns the time before which Judge is sure to say Fresh.
func (a *Ages) PlainlyFreshUntil(h *Header) Millis {
	if a.XFetch && a.AnyAge || h.Flags&FlagMarked != 0 {
		return 0
	}
	dueAt, _ := a.Deadlines(h)
	return dueAt
}

// Leased reports whether a live holder has h's ticket.
func (h *Header) Leased(now Millis) bool { return h.Ticket != 0 && now < h.LeaseEnd }

// OpenToDraws reports whether h has no live holder, and no draw has put the next one off.
func (h *Header) OpenToDraws(now Millis) bool {
	return !h.Leased(now) && (h.NextCheck == h.DueAt || now >= h.NextCheck)
}

// Crowded reports whether a load of h's key must go through the gate. For an
// entry that is no longer valid, any sign of a recent load is reason enough.
func (h *Header) Crowded(valid bool, now Millis) bool {
	return now < h.LeaseEnd && (!valid || h.Flags&FlagCrowded != 0)
}

// ClockSlack is how far two processes' ideas of the store's time may differ.
const ClockSlack Millis = 1000

// Plausible returns h without what only a clock that has since been set back
// could have written. A lease that ends after horizon has lapsed. A value from
// the future has no known age, so ok is false.
func (h Header) Plausible(now, horizon Millis) (_ Header, ok bool) {
	if h.LeaseEnd > horizon {
		h.LeaseEnd = 0
	}
	return h, !h.FromTheFuture(now)
}

// FromTheFuture reports whether h was written by a clock that has since been set back.
// It is asked again whenever h is judged: that may happen while a call holds on to what it has read.
func (h *Header) FromTheFuture(now Millis) bool { return h.CreatedAt > now+ClockSlack }
