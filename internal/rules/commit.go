package rules

import (
	"github.com/drawstraws/straws/internal/entry"
)

func (s *step) loaded(r *Result) {
	s.Result = r
	switch {
	case !s.stores() || len(r.Added) == 0 && r.Life == 0:
		s.wrapUp()
	case s.Health == Up:
		s.checked = s.Tick
		s.become(Stamping, Stamp)
	default:
		s.stamped(0)
	}
}

// stamped takes in the stamp for a result with the tags that its loader added. That
// is zero if one of them was deleted during the load.
func (s *step) stamped(stamp uint64) {
	if len(s.Result.Added) > 0 {
		s.stamp = stamp
	}
	s.wrapUp()
}

func (s *step) storable() bool { return s.Result != nil && s.Result.Reach == Store }

func (s *step) stores() bool { return s.storable() && s.holds && s.stamp != 0 }

// removes reports whether the stored value has to go, if the result does not take its place.
func (s *step) removes() bool { return s.Result != nil && s.Result.Outdates }

// end answers the callers of a flight that will not load, and gives back what it has.
func (s *step) end(o Outcome) {
	s.Outcome = &o
	s.Notes |= Answer
	s.wrapUp()
}

// answer gives the callers the result of the load, unless they have it.
func (s *step) answer(storeFailed bool) {
	if s.Outcome != nil {
		return
	}
	o := &Outcome{Result: s.Result, Stamp: s.stamp, AsOf: s.Began}
	o.Keep = s.storable() && (storeFailed || s.Way.Bypass())
	if len(o.Added) > 0 { // a caller that saw the ticket could not see whether these had been deleted
		o.Checked = s.checked
		if s.checked == 0 || s.stamp == 0 {
			o.Checked = s.Began.Tick
			o.Stamp = 0
		}
	}
	s.Outcome = o
	s.Notes |= Answer
	if s.storable() && s.Way == Ticketed && !s.stores() {
		s.Notes |= NotStored
	}
}

// wrapUp makes the next of the writes that end a flight. Each leaves it with less
// in the store, and comes back here.
func (s *step) wrapUp() {
	// Callers wait for the commit, so that what they were given is in the store when
	// they return. They do not wait for a store that is out.
	if !s.holds || s.Health != Up {
		s.answer(s.holds)
	}
	switch {
	case s.stores():
		s.commit()
	case s.atGate():
		// Whoever finds the ticket given back must find the result at the gate, or it
		// would start another load.
		s.leaveGate()
	case s.holds:
		s.release()
	default:
		s.become(Done, Nothing)
	}
}

func (s *step) commit() {
	e := s.Result.Entry
	old := &s.Seen.Header
	e.ID = old.ID
	e.Stamp = s.stamp
	waited := old.Flags&entry.FlagWaited != 0
	if until := s.crowdedUntil(old); until != 0 {
		e.Header = e.CrowdedUntil(until)
	} else if waited {
		// If a Delete comes before the waiters have looked, this makes it leave a
		// tombstone. They then know that the load did not fail.
		e.Header = e.Renewed(s.Now + s.fullLease())
	}
	w := entry.Write{Op: entry.Put, TTL: max(e.ExpiresAt+s.Result.Linger-s.Now, 1).Duration()}
	// A hint goes to every process that listens. Few commits need one: those that
	// somebody waits for, and those that replace an answer which may have copies. A class
	// without copies spares it for a value that has simply come due: if another call has
	// made one after all, that is due too, and soon sends a caller to the store.
	routine := old.DueAt <= s.Now && old.Flags&entry.FlagMarked == 0 && e.Kind == old.Kind
	copiesNeedIt := s.Now < old.ExpiresAt && (s.Terms.Copies || !routine)
	if waited || copiesNeedIt {
		w.Hint = s.Terms.KeyHint + s.Key
	}
	s.write(Committing, w)
	s.Then = &e
}

// release gives the ticket back, and leaves the value as it was unless that is no more.
func (s *step) release() {
	old := s.Seen.Header
	r := s.Result
	if s.storable() && s.stamp == 0 {
		old = old.CrowdedUntil(0) // it was invalidated, though its ticket was not
	}
	if failed := r != nil && r.Kind == entry.KindNone && !r.Blameless; failed && old.Kind == entry.KindValue {
		_, expiresAt := s.Terms.Deadlines(&old)
		old = old.LoadFailed(s.Now, expiresAt, s.Terms.GraceOf(&old), s.chance())
	}
	h := old.Released()
	if until := s.crowdedUntil(&old); until != 0 {
		h = h.CrowdedUntil(until)
	}
	w := entry.Write{Op: entry.Patch, Value: h.Head(s.Seen.At)}
	if old.Kind == entry.KindNone || s.removes() {
		w = s.Terms.Removal(s.Seen.At, &h, s.Now, s.Random)
	}
	if old.Flags&entry.FlagWaited != 0 || s.removes() && old.Kind != entry.KindNone {
		w.Hint = s.Terms.KeyHint + s.Key
	}
	s.write(Releasing, w)
}

// crowdedUntil returns until when the key is to stay crowded after the load on h, or zero.
func (s *step) crowdedUntil(h *entry.Header) entry.Millis {
	switch {
	case h.Flags&entry.FlagCrowded == 0 || h.LeaseEnd == 0 || s.Seen.Side:
		return 0
	case s.Refresh && s.Seen.Crowded && h.Flags&entry.FlagMarked == 0:
		return s.crowdedTill // or frequent refreshes would keep it crowded for ever
	}
	return s.Now + s.fullLease()
}

// committed is the reply to a commit or a release. Again says that it was refused.
func (s *step) committed(e *FlightEvent, again bool) {
	if e.Applied && (s.State == Committing || s.removes()) {
		s.Notes |= Replaced
	}
	if again {
		s.adopt(e.Head) // the other head may be a waiter's, or from a write whose reply was lost
	} else {
		s.answer(!e.Applied)
		// After a commit that may never land, the ticket still has to be given back.
		s.holds = !e.Applied && s.State == Committing
		s.stamp = 0
	}
	s.wrapUp()
}

func (s *step) leaveGate() {
	g := entry.ParseGate(s.gate)
	r := s.Result
	op := entry.Patch
	shared := r != nil && r.Reach >= Fleet
	if g.Leave(s.Ticket, shared, r != nil && !shared && !r.Blameless) {
		op = entry.Put
		s.Then = new(r.Entry)
	}
	s.writeGate(Leaving, op, &g)
	s.Write.Hint = s.Terms.KeyHint + s.Key
}
