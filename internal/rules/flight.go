// Package rules decides what is done about one key. It has no goroutine, lock, clock or
// store: it is told how things stand, and says what to do. docs/code.md has the diagram
// and the words, and testdata has races to read.
//
// A caller decides in caller.go, with sharing.go for whose load it may have, and stale.go
// for when an old value will do. Package engine carries that out.
//
// A flight goes through watch.go until its key is free, claim.go until it has the ticket,
// lease.go while its loader runs, and commit.go to the end. Package flight carries that out.
package rules

import (
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// State is what a flight is waiting for.
type State uint8

// The states. The comments say what each is waiting for.
const (
	New      State = iota // its start
	Reading               // a read of the entry
	Asking                // the write that asks another holder for a hint
	Watching              // a hint, the next poll, or the end of the other's lease

	Queued     // a permit
	Pinning    // the versions that will stamp its result
	Entering   // the write that takes a place at the gate
	Claiming   // the write of its ticket
	Settling   // the end of Settle
	Confirming // the write that shows its ticket to stand

	Loading  // the loader, or the time to renew
	Renewing // the write that extends its lease on the entry
	Staying  // the write that extends its lease at the gate

	Stamping   // the versions of the tags that the loader added
	Committing // the write of the result
	Releasing  // the write that gives the ticket back
	Leaving    // the write that frees its place at the gate
	Done
)

// preparing reports whether a flight in this state has asked for a permit, and has
// yet to use it.
func (s State) preparing() bool { return s >= Queued && s < Loading }

// Way is how a flight comes by its value. A caller starts with the first,
// and only ever moves down the list.
type Way uint8

// The ways. All but the first load without a ticket.
const (
	Ticketed   Way = iota // it takes the ticket, or waits for the holder
	Alone                 // because the loads of others keep failing
	Unwritable            // because the store takes no writes
	Offline               // because the store cannot be read
	Private               // for one caller only
)

// Bypass reports whether the way does without the store because that is failing.
func (w Way) Bypass() bool { return w == Unwritable || w == Offline }

// Flight is one attempt of one process to get a value for one key, which any number
// of callers wait for. Only Step changes it, and never a slice in place, so a copy
// is a flight of its own.
type Flight struct {
	// These never change.
	Terms   *Terms
	Key     string
	Owner   entry.Owner // its leader's, or else that of the entry which it replaces
	Tags    []string
	Way     Way
	Refresh bool // a draw set it off

	State State
	tries uint8 // times in a row that it has returned to State
	Seen  View  // the entry, as last read or written

	// What it has been told.
	Waiting, Urgent int  // callers, and those of them that have no old value to fall back on
	Background      bool // the value is wanted even if nobody waits
	hinted          bool // the entry may have changed since Seen was read

	// What it has put up with; see watch.go.
	holders  uint8         // whose loads it has waited for
	refusals uint8         // of its writes, with no holder to show for them
	awaited  uint64        // the latest of those holders' tickets
	since    time.Duration // uptime at which it began to watch

	// What it has in the store; see claim.go.
	EntryTags   []string // Tags, and those that the entry was declared with
	stamp       uint64   // of those; zero if one has been invalidated
	Ticket      uint64
	holds       bool         // the entry is as the flight left it, as far as it knows
	gate        []byte       // the head of the gate, as last written
	crowdedTill entry.Millis // as the entry said before the claim

	// Its load.
	Began   host.Moment // zero until then
	proof   uint64      // a caller whose read shows this knows that the load still counts
	Result  *Result
	checked host.Tick // when it asked for the versions of the tags that the loader added

	Outcome *Outcome // nil until the callers are answered
}

// step is one call of Step.
type step struct {
	*Flight
	*Facts
	Effects
}

// Step moves f on by one event, and returns what is to be done next.
//
// Came, Left and Hinted may come at any time, and change no state. Any other event
// is the reply to the latest effect, or comes before that was begun and cancels it.
func (f *Flight) Step(e *FlightEvent, facts *Facts) Effects {
	s := step{Flight: f, Facts: facts}
	switch e.Kind {
	case Came, Left, Hinted:
		s.notice(e)
	case Closed:
		if f.State < Loading {
			s.end(Outcome{})
		}
	case Orphaned: // those who still wait have loaders of their own
		if f.State.preparing() {
			s.end(Outcome{})
		}
	case Loaded:
		s.loaded(e.Result)
	default:
		s.resume(e)
	}
	return s.Effects
}

// resume goes on from what the flight was waiting for.
func (s *step) resume(e *FlightEvent) {
	again := e.Err == nil && !e.Applied && s.tries < maxTries // another head was in a write's way
	switch s.State {
	case New:
		s.start()
	case Reading:
		s.sawEntry(e.View)
	case Asking:
		s.asked(e)
	case Watching:
		s.look()
	case Queued:
		s.dequeued(e)
	case Pinning:
		s.pinned(e)
	case Entering, Staying, Leaving:
		s.gateReplied(e, again)
	case Claiming, Confirming:
		s.claimed(e)
	case Settling:
		s.write(Confirming, entry.Write{Op: entry.Patch, Force: true})
	case Loading:
		s.renew()
	case Renewing:
		s.renewed(e, again)
	case Stamping:
		s.stamped(e.Stamp)
	case Committing, Releasing:
		s.committed(e, again)
	case Done:
	}
}

// notice records news, and has a flight that is idle woken for it.
func (s *step) notice(e *FlightEvent) {
	switch e.Kind {
	case Came:
		s.countCaller(+1, e.Urgent)
	case Left:
		s.countCaller(-1, e.Urgent)
		s.Background = s.Background || e.Background
	default:
		s.hinted = true
	}
	// In the queue, the first urgent caller moves it ahead, and the last to leave may end it.
	reranked := s.State == Queued && e.Kind != Hinted && s.Urgent <= 1
	watchIsOver := s.State == Watching && (s.hinted || s.needless())
	if reranked || watchIsOver {
		s.Notes |= Wake
	}
}

func (s *step) countCaller(n int, urgent bool) {
	s.Waiting += n
	if urgent {
		s.Urgent += n
	}
}

// become is the one place where the state changes.
func (s *step) become(next State, do Action) {
	s.tries++
	if next != s.State {
		s.tries = 0
	}
	if s.State.preparing() && !next.preparing() && next != Loading {
		s.Notes |= NoLoad
	}
	s.State = next
	s.Do = do
}

func (s *step) wait(next State, pause time.Duration) {
	s.become(next, Wait)
	s.Until = s.Uptime + pause
}

// write asks for w, on the condition that the entry is as it was last seen.
func (s *step) write(next State, w entry.Write) {
	s.become(next, Write)
	w.Key = s.Seen.At
	w.IfHead = s.Seen.Head
	s.Write = w
}

// patch is write for a new header over the same body, to be kept for ttl at least.
func (s *step) patch(next State, h entry.Header, ttl time.Duration) {
	s.write(next, entry.Write{Op: entry.Patch, Value: h.Head(s.Seen.At), TTL: ttl})
}
