package rules

import (
	"cmp"
	"slices"

	"github.com/drawstraws/straws/internal/entry"
)

// queue asks for a permit. That comes before any ticket, so that no process waits
// for a holder that is itself waiting. Time in the queue is not spent on a holder.
func (s *step) queue() {
	s.since = 0
	s.become(Queued, Queue)
}

func (s *step) dequeued(e *FlightEvent) {
	limited := s.Terms.MaxLoads > 0
	switch {
	case e.Kind == Shed && e.Err != nil:
		s.end(Outcome{Refusal: e.Err})
	case e.Kind == Shed, limited && !s.wanted():
		s.end(Outcome{})
	case e.Kind == Woke: // it is still wanted, and stays in the queue
	case s.Way == Ticketed || s.Way == Unwritable:
		s.become(Pinning, Pin)
	default:
		s.load(0)
	}
}

func (s *step) pinned(e *FlightEvent) {
	if s.Way == Unwritable {
		s.load(0)
		return
	}
	seen := &s.Seen
	if stamp, _ := e.Versions.Stamp(seen.Tags); stamp != seen.Stamp {
		seen.Entry = entry.Entry{} // it was invalidated after the read
	}
	s.EntryTags = s.Tags
	if !slices.Equal(seen.Declared(), s.Tags) {
		s.EntryTags = entry.Distinct(s.Tags, seen.Declared())
	}
	var err error
	s.stamp, err = e.Versions.Stamp(s.EntryTags)
	switch {
	case err != nil:
		s.end(Outcome{Next: Unwritable})
	default:
		s.Ticket = max(s.Random&^entry.Confirmed, 2) // zero would be no ticket
		s.gate = seen.Gate
		s.enter()
	}
}

// enter takes a place at the gate if the key is crowded, and then claims.
func (s *step) enter() {
	g := entry.ParseGate(s.gate)
	if !s.Seen.Crowded || g.Has(s.Ticket) {
		s.claim()
		return
	}
	switch made, room := g.Enter(s.Ticket, s.Random, s.Now, s.fullLease(), s.Now+s.Terms.Horizon()); {
	case !room || s.tries >= maxTries:
		s.lost(nil)
	case made:
		s.writeGate(Entering, entry.Put, &g)
	default:
		s.writeGate(Entering, entry.Patch, &g)
	}
}

// gateReplied is the reply to a write to the gate. Again says that it was refused.
func (s *step) gateReplied(e *FlightEvent, again bool) {
	if e.Err == nil {
		s.gate = e.Head
	}
	switch {
	case s.State == Staying:
		s.stay(again)
	case s.State == Leaving:
		if !again {
			s.gate = nil
		}
		s.wrapUp()
	case e.Err != nil:
		s.claim() // a gate that the store fails is passed by; the ticket still holds
	default:
		s.enter()
	}
}

func (s *step) atGate() bool {
	g := entry.ParseGate(s.gate)
	return g.Has(s.Ticket)
}

func (s *step) writeGate(next State, op entry.Op, g *entry.Gate) {
	ttl := 2 * max(s.fullLease(), 1000)
	s.write(next, entry.Write{Op: op, Value: g.Head(), TTL: ttl.Duration()})
	s.Write.Key = s.Terms.Keys.Gate(s.Key)
	s.Write.IfHead = s.gate
}

// claim writes the ticket, if the entry is still the one that was read.
func (s *step) claim() {
	seen := &s.Seen
	h := seen.Header
	s.crowdedTill = h.LeaseEnd
	if h.Kind == entry.KindNone {
		// Without a stamp the ticket is void from the start, but it still shows that a load runs.
		h = entry.Header{ID: h.ID, Shape: s.Terms.Shape, Stamp: cmp.Or(s.stamp, s.Ticket)}
		if seen.Provisional() {
			h.ID = s.Ticket
		}
	}
	h = h.Claimed(s.Ticket, seen.Crowded)
	if s.Refresh && s.verdict().Servable() {
		h = h.Drawn(s.Now + s.Terms.GraceOf(&h))
	}
	if ttl := s.extend(&h); h.Kind == entry.KindNone {
		s.write(Claiming, entry.Write{Op: entry.Put, Value: (&entry.Entry{Header: h, Tags: s.EntryTags, Owner: s.Owner}).Encode(seen.At), TTL: ttl})
	} else {
		s.patch(Claiming, h, ttl) // the value stays, to be served meanwhile
	}
}

// claimed is the reply to a claim, or to the write that confirms it.
func (s *step) claimed(e *FlightEvent) {
	first := s.State == Claiming
	created := len(s.Seen.Head) == 0
	lapsed := s.Seen.Ticket != 0
	s.adopt(e.Head)
	switch {
	case e.Err != nil:
		s.end(Outcome{Next: Unwritable}) // and it releases the ticket, in case that has landed
		return
	case !s.holds:
		s.lost(e.Head)
		return
	case first && lapsed:
		s.Notes |= TookOver
	}
	switch {
	case first && s.Refresh && s.verdict().Servable():
		// The claim has decided the draw. Settle is the time for an invalidation that was
		// on its way to take the ticket, which spares the origin a void load.
		s.wait(Settling, s.Terms.Settle)
	case first && created && e.Resent, s.Seen.Ticket != s.Ticket:
		// The holder changes its ticket, to disown a claim that may arrive again:
		// testdata/doubled_claim.txt.
		s.Ticket |= entry.Confirmed
		h := s.Seen.Header
		h.Ticket = s.Ticket
		s.patch(Confirming, h, 0)
	default:
		s.load(s.Ticket)
	}
}

// adopt takes in the entry's head, and notes whether the flight holds the ticket.
// Others may add flags to its head or change the id, which the flight then keeps.
func (s *step) adopt(head []byte) {
	h, _ := entry.ParseHeader(s.Seen.At, head)
	h.StaleIfError = s.Seen.StaleIfError
	s.Seen.Head = head
	// The ticket as it was before it was confirmed is good for no lease or commit.
	unconfirmed := h.Ticket|entry.Confirmed == s.Ticket && (s.State == Confirming || s.State == Releasing)
	s.holds = s.Ticket != 0 && (h.Ticket == s.Ticket || unconfirmed)
	if s.holds {
		s.Seen.Header = h
		s.Seen.Value = nil
	}
}

// lost goes on from a gate that is full, or from a claim that head stood in the way of.
func (s *step) lost(head []byte) {
	other, _ := entry.ParseHeader(s.Seen.At, head)
	switch {
	case s.Refresh:
		s.Notes |= DrawLost
		s.end(Outcome{})
	case !s.atGate():
		s.lostTo(head)
	case s.Terms.Judge(&other, s.Now) == entry.Missing:
		// An invalidation got in first, and may do so every time. The gate bounds
		// this load, and its result reaches the callers through that.
		s.load(0)
	default:
		s.end(Outcome{})
	}
}
