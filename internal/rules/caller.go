package rules

import (
	"errors"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// maxFlights is how many flights may bring a caller nothing before it loads without
// a ticket. It is high, since a load of its own is what a storm must not cause.
const maxFlights = 16

var (
	// ErrUnwanted is the error of a caller that had nothing to serve, and wanted no load.
	ErrUnwanted    = errors.New("straws: the caller wants no load")
	errUndecodable = errors.New("straws: the codec could not decode what it had encoded")
)

// Caller is one call's wait for one key. It goes in rounds of a read and perhaps a wait
// for a flight, and after each of those, Decide says what it does next.
type Caller struct {
	// What it came with.
	Ages       *entry.Ages
	Began      host.Moment
	Foreground bool // it waits for a refresh that it sets off
	// What it makes of its first read, before it decides.
	Audits      bool // it refreshes the value even if that is fresh
	WantsNoLoad bool // it neither draws nor waits

	// Way only ever moves down its list.
	Way Way
	// Urgent says that it has no old value to fall back on. It stays so.
	Urgent bool
	// Leads says that it started the flight of this round.
	Leads bool
	// Refusal is why no load will be run for it. It still takes a value that it finds.
	Refusal error

	ticket uint64 // that its latest read showed
	gate   entry.GateSeen
	waited bool // for a flight, in any round
	// The flights that have answered it, and those of them that failed through no fault of the key's.
	flights, failures uint8
}

// Situation is how things stand when a caller decides.
type Situation struct {
	Key string
	// View is its latest read. If that has failed, the entry is the best that was known before.
	View *View

	// After a read, these two are zero.
	Outcome *Outcome // the flight that it waited for has brought this
	Left    bool     // it waits no more: it is out of time for the store or its flight, or has been given no flight

	// HasTransaction says that its own context has one too, under the TransactionKey of the Outcome.
	HasTransaction bool

	// Ended is why the call cannot go on: its context has ended, or its client is closed.
	Ended        error
	Now, BeganAt entry.Millis // by the store's clock
	Process      Process
}

// Process is what the rules ask of a caller's process. Asking changes nothing.
type Process interface {
	// These two report that no invalidation is known since tick, its own included.
	UnchangedSince(key string, tags []string, tick host.Tick) bool
	TagsUnchangedSince(tags []string, tick host.Tick) bool
	// EveryHintSince reports that none of the hints since tick can have been missed.
	EveryHintSince(tick host.Tick) bool
	// Health returns what the breakers say about the server of storeKey.
	Health(storeKey string) Health
	// Streak returns the loads of key that have failed in this process.
	Streak(key string) entry.Streak
}

// Move is what a caller does next.
type Move uint8

// The moves.
const (
	Serve     Move = iota // Decision.Entry, which ends the call
	Await                 // a flight
	ReadAgain             // in another round
	GiveUp                // with Decision.Err, which ends the call
)

// Source is where a value that is served comes from. The numbers are those of straws.Source.
type Source uint8

// The sources.
const (
	FromLocal Source = iota + 1
	FromStore
	FromLoad
	FromStale
)

// Place is a part of a Situation that can hold an entry.
type Place uint8

// The places.
const (
	InView Place = iota
	AtGate
	InOutcome
)

// Decision is a move, and what goes with it.
type Decision struct {
	Do Move
	// Draw says that it enters the draw for a refresh. With Await, the flight is that refresh.
	Draw bool

	Entry  *entry.Entry
	In     Place  // where Entry is
	Stamp  uint64 // that Entry has in the store or would have, as a part of another value
	Source Source
	// Err is the call's error, or else that of the load which Entry stands in for or results from.
	Err error
	// Took is set if the answer, or the error behind it, is that of a load in this process.
	Took *Result

	// These are only counted.
	Hit          bool // the first read had a value within its age
	Shared       bool // another caller's load has answered
	SkipsRefresh bool // the value is due, but the store would take no ticket
}

// Decide returns what c does next. It is the only place where that is decided. Like
// Flight.Step, it goes by its arguments alone, and changes nothing but its receiver, and a view that is refuted.
func (c *Caller) Decide(s *Situation) Decision {
	switch {
	case s.Outcome != nil:
		return c.afterFlight(s)
	case s.Left:
		return c.fallBack(s, nil)
	case c.Servable(s.View, s.Now):
		return c.afterHit(s)
	}
	return c.afterMiss(s)
}

// Servable reports whether v shows an answer that is within its age.
func (c *Caller) Servable(v *View, now entry.Millis) bool {
	return !v.OnlyStandsIn && c.Ages.Judge(&v.Header, now).Servable()
}

func serveView(v *View, source Source) Decision {
	return Decision{Do: Serve, Entry: &v.Entry, In: InView, Stamp: v.Stamp, Source: source}
}

// afterHit serves what was read, and draws if that is due. It never draws while the key
// has a holder, whose ticket that would take: such an entry is not Due.
func (c *Caller) afterHit(s *Situation) Decision {
	v := s.View
	if c.waited {
		d := serveView(v, FromLoad)
		d.Shared = !c.Leads
		return d
	}
	d := serveView(v, FromStore)
	d.Hit = true
	due := c.Audits || c.Ages.Judge(&v.Header, s.Now) == entry.Due
	mayDraw := v.Err == nil && s.Ended == nil && !c.WantsNoLoad
	if !due || !mayDraw {
		return d
	}

	c.takeIn(s)
	if c.Way.Bypass() {
		d.SkipsRefresh = true
		return d
	}
	return c.draw(d)
}

// draw returns d, which serves a value, for a caller that also sets off a refresh.
func (c *Caller) draw(d Decision) Decision {
	if c.Foreground {
		c.waited = true
		return Decision{Do: Await, Draw: true, Hit: d.Hit}
	}
	d.Draw = true
	return d
}

// afterMiss goes on from a read that has nothing to serve as it is.
func (c *Caller) afterMiss(s *Situation) Decision {
	v := s.View
	c.Urgent = c.Urgent || !StandsIn(c.Ages, &v.Header, s.Now)
	answeredAtGate := c.takeIn(s)
	switch {
	case answeredAtGate && v.AtGate != nil:
		return Decision{Do: Serve, Entry: v.AtGate, In: AtGate, Source: FromLoad, Shared: !c.Leads}
	case c.WantsNoLoad:
		return Decision{Do: GiveUp, Err: ErrUnwanted}
	case c.Refusal != nil || s.Ended != nil:
		return c.fallBack(s, c.Refusal)
	}

	if futile, retry := c.waitIsFutile(s); futile {
		d := c.fallBack(s, nil)
		if retry && !c.waited {
			return c.draw(d)
		}
		return d
	}
	c.waited = true
	return Decision{Do: Await}
}

// takeIn notes what a read says of the way to load. It reports whether the result at
// the key's gate will do, which it does if its load began after this call.
func (c *Caller) takeIn(s *Situation) (answeredAtGate bool) {
	v := s.View
	gate := entry.ParseGate(v.Gate)
	answeredAtGate, failedAtGate := gate.Since(&c.gate)
	c.ticket = v.Ticket
	switch {
	case v.Err != nil:
		c.Way = max(c.Way, Offline)
	case s.Process.Health(v.At) != Up && c.Ages.Judge(&v.Header, s.Now) != entry.Held:
		c.Way = max(c.Way, Unwritable)
	case failedAtGate+uint64(c.failures) >= maxFailedLoads || c.flights >= maxFlights:
		c.Way = max(c.Way, Alone)
	}
	return answeredAtGate
}

// afterFlight takes what a flight has brought, if that is for this caller.
func (c *Caller) afterFlight(s *Situation) Decision {
	o := s.Outcome
	c.flights++
	c.Way = max(c.Way, o.Next)
	if o.Refusal != nil { // it reads once more: another process may have stored the value while this one queued
		c.Refusal = o.Refusal
	}
	if o.Refutes() {
		s.View.Entry = entry.Entry{}
	}
	if !c.takes(s) {
		c.passOver(s)
		if c.Servable(s.View, s.Now) { // as after a lost draw in the foreground
			return serveView(s.View, FromStore)
		}
		return Decision{Do: ReadAgain}
	}

	d := Decision{Do: Serve, Entry: &o.Entry, In: InOutcome, Stamp: o.Stamp, Source: FromLoad, Err: o.Err}
	if o.Kind == entry.KindNone {
		d = c.fallBack(s, o.Err)
	} else if o.Stamp == 0 && o.AsOf.Tick < c.Began.Tick {
		d.Stamp = unknownStamp
	}
	if !o.Found {
		d.Took = o.Result
	}
	d.Shared = o.Found || !c.Leads
	return d
}

// passOver notes what follows from an outcome that is not for this caller.
func (c *Caller) passOver(s *Situation) {
	switch o := s.Outcome; {
	case o.Result == nil:
	case o.TransactionKey != nil && !s.HasTransaction && c.failures < maxFailedLoads: // the next load may be one to share
		c.failures++
	case o.Reach == Leader:
		c.Way = Private
	case o.Interrupted:
		c.failures++
	}
}

// unknownStamp is for a result whose load was already under way without the store. It
// may be from before any DeleteTag, and no versions will match this.
const unknownStamp = 1

// Discard takes out of s what d was to serve, which could not be decoded. The caller
// then decides again.
func (s *Situation) Discard(d *Decision) {
	switch {
	case d.In == InView:
		s.View.Entry = entry.Entry{}
	case d.In == AtGate:
		s.View.AtGate = nil
	case s.Outcome.Found:
		s.Outcome = &Outcome{}
	default:
		s.Outcome = &Outcome{Result: &Result{Err: errUndecodable, Reach: Waiters}, AsOf: s.Outcome.AsOf}
	}
}
