package rules

import (
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

const (
	// shortestLease keeps a very short Grace from making a refresh fragile.
	shortestLease entry.Millis = 100
	// slowestCommit is how long a ticket stays in the store after its lease. A large value
	// cannot be renewed while it travels, and is still stored unless another has taken over.
	slowestCommit entry.Millis = 60_000
	// A large batch gets this much more lease for each key, up to a limit: taking,
	// renewing and committing its tickets takes time too.
	leasePerKey, maxExtraLease = 100 * time.Microsecond, time.Minute
)

// load has the loader run. Until now any caller could join. From now on, only one
// for whom the load cannot be too old: see Caller.Joins.
func (s *step) load(proof uint64) {
	if s.Refresh && s.Way == Ticketed {
		s.Notes |= DrawWon
	}
	s.Began = s.Moment
	s.proof = proof
	s.awaitLoader()
	s.Do = Load
}

// awaitLoader renews early enough for two renewals in a row to fail.
func (s *step) awaitLoader() {
	switch h := &s.Seen.Header; {
	case s.Ticket == 0:
		s.become(Loading, Wait)
	case s.holds:
		s.wait(Loading, min(s.lease(h), max(h.LeaseEnd-s.Now, shortestLease)).Duration()/3)
	default:
		s.wait(Loading, s.fullLease().Duration()/3)
	}
}

// renew extends the lease on the ticket. A void load keeps its key marked as
// crowded instead, unless the gate knows of it.
func (s *step) renew() {
	seen := &s.Seen
	other, damage := entry.ParseHeader(seen.At, seen.Head)
	other = other.CrowdedUntil(s.Now + s.fullLease())
	switch h := seen.Header; {
	case s.Health == Down || s.Ticket == 0:
		s.awaitLoader()
	case s.holds:
		ttl := s.extend(&h)
		s.patch(Renewing, h, ttl)
	case s.atGate() || damage != nil && len(seen.Head) > 0:
		s.stay(true)
	case len(seen.Head) == 0:
		s.write(Renewing, s.Terms.Tombstone(seen.At, &other, s.Now, s.Random))
	default:
		s.patch(Renewing, other, s.fullLease().Duration())
	}
}

func (s *step) renewed(e *FlightEvent, again bool) {
	if e.Err == nil && s.holds {
		s.adopt(e.Head)
	} else if e.Err == nil {
		s.Seen.Head = e.Head // a void load stays void
	}
	if again {
		s.renew()
	} else {
		s.stay(true)
	}
}

// stay extends the lease on the place at the gate, if there is one and that is still to do.
func (s *step) stay(toDo bool) {
	if g := entry.ParseGate(s.gate); toDo && g.Has(s.Ticket) {
		g.Renew(s.Ticket, s.Now+s.fullLease())
		s.writeGate(Staying, entry.Patch, &g)
	} else {
		s.awaitLoader()
	}
}

// extend gives h a new lease, and returns the time to live that its entry needs for that.
func (s *step) extend(h *entry.Header) time.Duration {
	lease := s.lease(h)
	*h = h.Renewed(s.Now + lease)
	if h.Kind != entry.KindNone && h.ExpiresAt > s.Now+lease+slowestCommit {
		return 0 // it has enough, and the store is spared a look
	}
	return (lease + slowestCommit).Duration()
}

// lease returns for how long to hold the ticket on h from now.
func (s *step) lease(h *entry.Header) entry.Millis {
	// If a draw's winner dies, the next draw must not have to wait out Lease. But
	// the draw's own round trips, and a renewal's, have to fit.
	short := max(s.Terms.GraceOf(h), shortestLease) + entry.ToMillis(s.Terms.Settle+6*s.RoundTrip) + s.extraLease()
	if _, expiresAt := s.Terms.Deadlines(h); s.Refresh && s.Now+short < expiresAt {
		return min(s.fullLease(), short)
	}
	return s.fullLease()
}

// fullLease is a tenth short, so that a replacement is under way within Lease.
func (s *step) fullLease() entry.Millis { return entry.ToMillis(s.Terms.Lease)*9/10 + s.extraLease() }

func (s *step) extraLease() entry.Millis {
	return entry.ToMillis(min(time.Duration(max(s.BatchSize-1000, 0))*leasePerKey, maxExtraLease))
}
