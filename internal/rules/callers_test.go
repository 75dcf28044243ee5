package rules_test

import (
	"context"
	"errors"
	"slices"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// caller is a call of Cache. Its moves are those of the engine's loop, and rules.Caller.Decide
// says which comes next.
type caller struct {
	rules.Caller
	name    string
	process int
	phase   phase
	view    *rules.View
	flight  uint64 // that it waits for
	round   uint64

	floor, ownFloor int // the world's and its process's, when it began
}

func (w *world) callerMoves(all []move, i int) []move {
	c := &w.callers[i]
	switch c.phase {
	case idle:
		// Of the callers in one process, it makes no difference which is first.
		first := !slices.ContainsFunc(w.callers[:i], func(other caller) bool { return other.process == c.process && other.phase == idle })
		return when(all, first, c.name, "calls", func(w *world) { w.begin(i) })
	case asking:
		all = when(all, true, c.name, "reads", func(w *world) {
			w.callers[i].phase = looking
			w.callers[i].view = w.read(w.moment(c.process))
			w.sayRead(c.name, w.callers[i].view)
		})
		return when(all, w.may("outage"), c.name, "cannot read", func(w *world) {
			w.upset(unbounded)
			before := *c.view // it may yet stand in
			before.Err = errStore
			w.callers[i].phase = looking
			w.callers[i].view = &before
		})
	case looking:
		return when(all, true, c.name, "acts", func(w *world) { w.act(i, rules.Situation{}) })
	case waiting:
		f := w.flight(c.flight)
		waits := f.Outcome == nil
		all = when(all, !waits, c.name, "wakes", func(w *world) { w.act(i, rules.Situation{Outcome: f.Outcome}) })
		all = when(all, waits && w.has["may-leave"] && i == 0, c.name, "leaves", func(w *world) { w.leave(i, context.Canceled) })
		all = when(all, waits && w.has["may-hurry"] && !c.Urgent, c.name, "stops waiting", func(w *world) { w.leave(i, nil) })
		return when(all, waits && w.has["may-hurry"] && i == 0, c.name, "runs out of time", func(w *world) { w.leave(i, context.DeadlineExceeded) })
	case ended:
	}
	return all
}

func (w *world) begin(i int) {
	c := &w.callers[i]
	p := &w.processes[c.process]
	c.Caller = rules.Caller{Ages: &w.terms.Ages, Began: w.moment(c.process), Foreground: w.has["foreground"]}
	c.Began.Tick = p.event()
	c.phase = asking
	c.view = nothing
	c.floor = w.floor
	c.ownFloor = p.floor
}

var nothing = &rules.View{At: entryKey}

func (w *world) sayRead(name string, v *rules.View) {
	if w.log == nil {
		return
	}
	text := w.describe(entryKey, w.entry.data)
	if h, _ := entry.ParseHeader(entryKey, v.Head); h.Shape != 0 && v.Shape == 0 {
		text += ", with a stamp that is no longer valid"
	}
	if v.Gate != nil {
		text += "; " + w.describeGate(v.Gate)
	}
	w.say("%s sees %s", name, text)
}

// leave is for a caller that stops waiting for its flight: because its context has ended with
// why, or if that is nil, to take its old value.
func (w *world) leave(i int, why error) {
	c := w.callers[i]
	f := w.flight(c.flight)
	w.allow(1)
	w.act(i, rules.Situation{Left: true, Ended: why})
	w.step(f, rules.FlightEvent{Kind: rules.Left, Urgent: c.Urgent, Background: !c.Urgent && !errors.Is(why, context.Canceled)})
}

// act has a caller decide after its read or its wait, and carries that out.
func (w *world) act(i int, s rules.Situation) {
	c := &w.callers[i]
	p := &w.processes[c.process]
	s.Key = key
	s.View = c.view
	if s.Outcome != nil && s.Outcome.Refutes() { // Decide changes it
		c.view = new(*c.view)
		s.View = c.view
	}
	s.Now = w.now()
	s.BeganAt = epoch + entry.ToMillis(c.Began.Uptime)
	s.Process = p
	if p.closed && s.Ended == nil {
		s.Ended = host.ErrClosed
	}
	d := c.Decide(&s)
	w.checkDecision(c, &s, &d)
	c.flight = 0

	switch {
	case d.Do == rules.Await && d.Draw && w.joinable(c) != nil:
		w.act(i, rules.Situation{Left: true})
	case d.Do == rules.Await:
		w.await(i, d.Draw)
	case d.Do == rules.ReadAgain && c.Way == rules.Ticketed:
		w.say("%s goes another round", c.name)
		c.phase = asking
	case d.Do == rules.ReadAgain:
		w.say("%s will load without a ticket", c.name)
		c.phase = looking
	default:
		if d.Draw && w.joinable(c) == nil {
			w.step(w.start(i, true), rules.FlightEvent{Kind: rules.Woke})
		}
		w.end(i, &d)
	}
}

// checkDecision holds a decision against the laws, by the scenario's own account of the ages.
func (w *world) checkDecision(c *caller, s *rules.Situation, d *rules.Decision) {
	v := c.view
	hasValue := v.Kind == entry.KindValue
	expired := hasValue && w.now() >= v.ExpiresAt
	standsIn := expired && w.has["stale"]
	servesOld := d.Do == rules.Serve && d.In == rules.InView && expired
	loadFailed := s.Outcome != nil && s.Outcome.Result != nil && s.Outcome.Err != nil
	mustWait := !s.Left && s.Ended == nil && c.Refusal == nil
	switch {
	case servesOld != (d.Source == rules.FromStale), servesOld && !standsIn:
		w.breaks(3, "%s is served a value past its age", c.name)
	case d.Do == rules.Serve && s.Outcome != nil && s.Outcome.Refutes():
		w.breaks(3, "%s is served an old value in place of a refusal", c.name)
	case servesOld && mustWait && !loadFailed && v.Failures < entry.FailingAfter:
		w.breaks(3, "%s is served its old value, though a load might have worked", c.name)
	case d.Do == rules.GiveUp && standsIn && !errors.Is(s.Ended, context.Canceled):
		w.breaks(6, "%s fails, though it has an old value", c.name)
	case d.Do != rules.Serve && hasValue && !expired && !c.Foreground:
		w.breaks(6, "%s is not served the value that it has read", c.name)
	case d.Do == rules.GiveUp && hasValue && !expired:
		w.breaks(6, "%s fails, though it has read a value within its age", c.name)
	case d.Do == rules.Await && s.Ended != nil:
		w.breaks(6, "%s waits, though its call has ended", c.name)
	case d.Took != nil && d.Took.Interrupted && !c.Leads:
		w.breaks(6, "%s gets an error that may be due to another caller's leaving", c.name)
	case d.Do == rules.GiveUp && s.Ended == nil && !errors.Is(d.Err, errOrigin):
		w.breaks(9, "%s has failed, though the origin answers", c.name)
	}
}

func (w *world) joinable(c *caller) *flight {
	for _, f := range w.flights {
		if f.process == c.process && c.Joins(&f.Flight, w.now(), &w.processes[c.process]) {
			return f
		}
	}
	return nil
}

// await has a caller wait for a flight, which is its own if it draws or finds none.
func (w *world) await(i int, draws bool) {
	c := &w.callers[i]
	f := w.joinable(c)
	if f == nil {
		f = w.start(i, draws)
	} else {
		c.Leads = false
		w.say("%s joins %s", c.name, f.name)
	}
	c.phase = waiting
	c.flight = f.id
	c.round++
	mayFallBack := c.view.Kind == entry.KindValue && (w.has["may-fail"] || w.has["may-refuse"])
	if c.Urgent && !c.Way.Bypass() && !mayFallBack {
		c.view = nothing // what it saw is of no more use, so worlds that differ in that are one
	}
	if f = w.step(f, rules.FlightEvent{Kind: rules.Came, Urgent: c.Urgent}); f.State == rules.New {
		w.step(f, rules.FlightEvent{Kind: rules.Woke})
	}
}

// end is the return of a call.
func (w *world) end(i int, d *rules.Decision) {
	c := w.callers[i]
	w.callers[i] = caller{name: c.name, process: c.process, phase: ended}
	if d.Do == rules.GiveUp {
		w.say("%s returns an error", c.name)
		return
	}
	if d.In == rules.AtGate {
		w.say("%s takes the result at the gate", c.name)
	}
	revision := int(d.Entry.Value[0])
	if d.Source == rules.FromStale {
		w.say("%s returns revision %d, which is stale", c.name, revision)
	} else {
		w.say("%s returns revision %d", c.name, revision)
	}
	if revision == uncommitted && i != 0 {
		w.breaks(8, "%s is served what another's transaction has read", c.name)
	}
	floor := c.floor
	if c.Way.Bypass() {
		floor = c.ownFloor // see "A process cannot reach Redis" in docs/guarantees.md
	}
	if revision < floor {
		w.breaks(1, "%s began after revision %d was invalidated", c.name, revision)
	}
}
