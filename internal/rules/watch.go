package rules

import (
	"cmp"
	"math"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

const (
	// maxFailedLoads is how many failed loads by others a flight or a caller waits out. With its
	// own after that, no call sits through more than three.
	maxFailedLoads = 2
	// maxRefusals bounds the writes that fail with no holder to show for it, as
	// when reads go to a replica that lags.
	maxRefusals = 6

	// Polls are a safety net while hints arrive, and the only signal otherwise.
	firstPoll, lastPoll             = 20 * time.Millisecond, 200 * time.Millisecond
	firstHintedPoll, lastHintedPoll = 400 * time.Millisecond, time.Second
)

func (s *step) start() {
	alreadyAsked := s.Seen.Ticket != 0 && s.Seen.Flags&entry.FlagWaited != 0
	switch {
	case s.Way != Ticketed || s.Refresh:
		s.queue()
	case alreadyAsked || s.gateFullUntil() != 0:
		// The holder may have finished before there was a flight to hint at. If
		// nobody has asked for a hint yet, asking will show that.
		s.read()
	default:
		// A hint is no reason to read first, which would part the flight from its batch.
		// Its write is refused if the entry has changed.
		s.decide()
	}
}

func (s *step) read() {
	s.hinted = false
	s.become(Reading, Read)
}

func (s *step) sawEntry(v *View) {
	before := entry.ParseGate(s.Seen.Gate)
	after := entry.ParseGate(v.Gate)
	news := v.Crowded && (!s.Seen.Crowded || after.HasNews(&before))
	s.Seen = *v
	if news && !s.verdict().Servable() {
		s.end(Outcome{}) // each caller has to look at the gate for itself
	} else {
		s.decide()
	}
}

func (s *step) verdict() entry.Verdict { return s.Terms.Judge(&s.Seen.Header, s.Now) }

// decide does what the entry, as last seen, calls for.
func (s *step) decide() {
	seen := &s.Seen
	verdict := s.verdict()
	// In a crowded key it is the gate that counts: a holder that was invalidated has not failed.
	if verdict == entry.Held && !entry.SameTicket(seen.Ticket, s.awaited) {
		s.awaited = seen.Ticket
		if !seen.Crowded {
			s.holders++
		}
	}
	if seen.Streak().Failing() {
		s.Notes |= Slow
	}
	switch {
	case seen.Err != nil:
		s.end(Outcome{Next: Unwritable})
	case verdict.Servable():
		s.end(Outcome{Result: &Result{Entry: seen.Entry, Reach: Store}, Found: true, Stamp: seen.Stamp, AsOf: seen.AsOf, Checked: seen.AsOf.Tick})
	case s.needless():
		s.end(Outcome{})
	case s.outOfPatience():
		s.end(Outcome{Next: Alone})
	case verdict == entry.Held && seen.Flags&entry.FlagWaited == 0 && s.Health == Up:
		// A holder tells the fleet that it is done only if it finds this mark.
		stored, _ := entry.ParseHeader(seen.At, seen.Head)
		s.Notes |= Listen
		s.patch(Asking, stored.Waited(), 0)
	case verdict == entry.Held || s.gateFullUntil() != 0:
		s.watch()
	default:
		s.queue()
	}
}

// outOfPatience reports whether the flight has waited long enough for others' loads.
func (s *step) outOfPatience() bool {
	longest := (min(s.Terms.Timeout, math.MaxInt64/8) + s.Terms.Lease) * maxFailedLoads
	tooLong := s.since != 0 && s.Uptime-s.since > longest
	return tooLong || s.holders > maxFailedLoads || s.refusals > maxRefusals
}

// needless reports whether nobody would gain from more waiting.
func (s *step) needless() bool {
	abandoned := !s.wanted() && s.awaited != 0
	allHaveOldValues := s.Urgent == 0 && s.Seen.Streak().Failing()
	return abandoned || allHaveOldValues
}

func (s *step) wanted() bool { return s.Waiting > 0 || s.Background }

func (s *step) asked(e *FlightEvent) {
	if e.Err == nil && !e.Applied {
		s.lookAfterRefusal()
	} else {
		s.watch()
	}
}

// watch waits for a hint, a poll, or the end of the lease that is in the way.
func (s *step) watch() {
	if s.hinted {
		s.read()
		return
	}
	s.since = cmp.Or(s.since, s.Uptime+1)
	first := firstPoll
	last := lastPoll
	if s.Hearing {
		first = firstHintedPoll
		last = lastHintedPoll
	}
	pause := time.Duration(float64(min(first+s.Uptime-s.since, last)) * (1 + s.chance()) / 2)
	until := s.gateFullUntil()
	if s.Seen.Ticket != 0 && (until == 0 || s.Now < s.Seen.LeaseEnd) { // a ticket that has lapsed is not in the way, as the gate is
		until = s.Seen.LeaseEnd
	}
	if until != 0 {
		pause = min(pause, max(until-s.Now, 1).Duration())
	}
	s.Notes |= Listen
	s.wait(Watching, pause)
}

// look is the end of a watch.
func (s *step) look() {
	if s.needless() {
		s.end(Outcome{})
	} else {
		s.read()
	}
}

// lostTo goes on from a claim that head stood in the way of. That usually says whom to wait for.
func (s *step) lostTo(head []byte) {
	other, _ := entry.ParseHeader(s.Seen.At, head)
	s.Seen.Entry = entry.Entry{}
	alike := other.Shape == s.Terms.Shape && other.Stamp == s.stamp
	crowded := s.Seen.Crowded || other.Flags&entry.FlagCrowded != 0
	if !alike || crowded || s.Terms.Judge(&other, s.Now) != entry.Held {
		s.lookAfterRefusal()
		return
	}
	s.Seen.Head = head
	s.Seen.Header = other
	s.decide()
}

// lookAfterRefusal reads again: at once, unless that keeps being no help.
func (s *step) lookAfterRefusal() {
	if !s.Seen.Crowded {
		s.refusals++
	}
	if s.refusals <= 2 {
		s.read()
	} else {
		s.watch()
	}
}

func (s *step) gateFullUntil() entry.Millis {
	g := entry.ParseGate(s.Seen.Gate)
	return g.FullUntil(s.Now, s.Now+s.Terms.Horizon())
}

// chance returns a random number in [0, 1).
func (s *step) chance() float64 { return float64(s.Random>>11) / (1 << 53) }
