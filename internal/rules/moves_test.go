package rules_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rules"
)

// move is one thing that can happen next. In a transcript it is its actor and its verb.
type move struct {
	actor, verb string
	do          func(*world)
}

// moves returns all that can happen next, always in the same order.
func (w *world) moves() (all []move) {
	for i := range w.callers {
		if c := &w.callers[i]; c.name != "" && !w.processes[c.process].dead {
			all = w.callerMoves(all, i)
		}
	}
	for _, f := range w.flights {
		all = w.flightMoves(all, f)
	}
	for i := range w.writers {
		if wr := &w.writers[i]; wr.op != "" && (i == 0 || w.writers[i-1].phase == ended) {
			all = w.writerMoves(all, i)
		}
	}
	for p, name := range [...]string{"A", "B", "C"} {
		busy := slices.ContainsFunc(w.flights, func(f *flight) bool { return f.process == p })
		all = when(all, w.processes[p].hinted, name, "gets the hint", func(w *world) {
			w.processes[p].hinted = false
			w.hint(p)
		})
		all = when(all, busy && w.may("death"), name, "dies", func(w *world) { w.upset(1); w.kill(p) })
		all = when(all, busy && w.has["may-close"] && !w.processes[p].closed, name, "closes", func(w *world) {
			w.allow(1)
			w.processes[p].closed = true
		})
	}
	all = when(all, w.stray != nil, "the stray write", "arrives", func(w *world) {
		w.apply(w.stray, -1)
		w.stray = nil
	})
	all = when(all, w.may("eviction") && len(w.entry.data) > 0, "the store", "evicts the entry", func(w *world) {
		w.upset(1)
		w.entry = item{}
	})
	// Time stands still but for this, which is a fault unless a lease has been left behind.
	orphan := w.faulted > 0 && w.leaseLeftBehind()
	return when(all, orphan || w.may("pause") && len(w.flights) > 0, "time", "passes", func(w *world) {
		if w.uptime += lapse; !orphan {
			w.faulted++
		}
		for _, it := range []*item{&w.entry, &w.gate} {
			if it.expires <= w.uptime {
				*it = item{}
			}
		}
		for _, f := range w.flights {
			if f.Ticket != 0 && f.State != rules.Done { // it has lost its lease
				w.allow(2)
			}
		}
		w.say("every lease has ended, and the store has %s", w.describe(entryKey, w.entry.data))
	})
}

func (w *world) leaseLeftBehind() bool {
	h, _ := entry.ParseHeader(entryKey, w.entry.data)
	tickets := []uint64{0}
	if h.Leased(w.now()) {
		tickets[0] = h.Ticket
	}
	if len(w.gate.data) > 0 {
		tickets = append(tickets, binary.BigEndian.Uint64(w.gate.data[32:]), binary.BigEndian.Uint64(w.gate.data[56:]))
	}
	return slices.ContainsFunc(tickets, func(ticket uint64) bool {
		return ticket != 0 && !slices.ContainsFunc(w.flights, func(f *flight) bool {
			return f.Ticket|1 == ticket|1 && f.State > rules.Pinning && f.State != rules.Done
		})
	})
}

func when(all []move, possible bool, actor, verb string, do func(*world)) []move {
	if possible {
		all = append(all, move{actor, verb, do})
	}
	return all
}

func (w *world) may(fault string) bool { return w.faulted < w.faults && w.has[fault] }

// upset counts a fault that may cost this many more loads.
func (w *world) upset(loads int) {
	w.faulted++
	w.allow(loads)
}

// unbounded is the loads that a fault may cost if it makes a process do without the store.
const unbounded = 100

func (w *world) allow(loads int) {
	if w.spare != unbounded {
		w.spare = min(w.spare+loads, unbounded)
	}
}

func (w *world) kill(p int) {
	for _, f := range w.flights {
		if f.process == p && f.todo == rules.Write && f.reply == nil && w.stray == nil {
			w.stray = f.write // it may have been sent
		}
	}
	w.flights = slices.DeleteFunc(slices.Clone(w.flights), func(f *flight) bool { return f.process == p })
	w.processes[p] = process{dead: true}
	for i, c := range w.callers {
		if c.name != "" && c.process == p {
			w.callers[i] = caller{name: c.name, process: p, phase: ended}
		}
	}
}

// done reports whether every call has ended, and every flight.
func (w *world) done() bool {
	return !slices.ContainsFunc(w.callers[:], func(c caller) bool { return c.name != "" && c.phase != ended }) &&
		!slices.ContainsFunc(w.writers[:], func(wr writer) bool { return wr.op != "" && wr.phase != ended }) &&
		!slices.ContainsFunc(w.flights, func(f *flight) bool { return f.State != rules.Done })
}

// sendMoves adds the ways in which a write can fare. Heard gets what its sender hears.
func (w *world) sendMoves(all []move, actor string, p int, write *entry.Write, heard func(w *world, head []byte, err error, resent bool)) []move {
	changes := write.Op != entry.Patch || len(write.Value) > 0
	all = when(all, true, actor, "writes", func(w *world) { heard(w, w.apply(write, p), nil, false) })
	all = when(all, w.may("late") && w.stray == nil, actor, "times out", func(w *world) {
		w.upset(unbounded)
		w.say("its write is still on its way, and may never arrive")
		w.stray = write
		heard(w, nil, errStore, false)
	})
	all = when(all, w.may("doubled") && changes && w.stray == nil, actor, "writes twice", func(w *world) {
		w.upset(0)
		head := w.apply(write, p)
		w.say("a copy of the write is still on its way")
		w.stray = write
		heard(w, head, nil, true)
	})
	return when(all, w.may("doubled") && changes, actor, "loses the reply", func(w *world) {
		w.upset(0)
		w.apply(write, p)
		w.say("it will send the write again")
	})
}

type phase uint8

const (
	idle phase = iota
	asking
	looking
	waiting
	ended
)

// flight is a rules.Flight, and what the driver is doing for it.
type flight struct {
	rules.Flight
	id      uint64 // its random numbers start with this
	name    string
	process int
	draws   uint64 // random numbers that it has used

	todo  rules.Action
	write *entry.Write
	reply *rules.FlightEvent // on its way back
	woken bool

	deletions uint64 // of the tag, when it pinned
	revision  int    // that its loader has read

	sum uint64
}

func (w *world) flight(id uint64) *flight {
	return w.flights[slices.IndexFunc(w.flights, func(f *flight) bool { return f.id == id })]
}

// flightName names a flight after the caller that started it, with a prime for each earlier round.
func (w *world) flightName(random uint64) string {
	return strings.ToUpper(w.callers[random>>24-1].name) + strings.Repeat("'", int(random>>16&0xff))
}

func (w *world) start(i int, refresh bool) *flight {
	c := &w.callers[i]
	f := &flight{id: uint64(i+1)<<24 | c.round<<16, process: c.process, Flight: rules.Flight{
		Terms: &w.terms, Key: key, Tags: w.tags, EntryTags: w.tags, Way: c.Way, Seen: *c.view,
		Refresh: refresh, Background: refresh && !w.has["foreground"],
	}}
	f.name = w.flightName(f.id)
	c.Leads = true
	w.say("%s starts the flight %s", c.name, f.name)
	return f
}

// change returns a copy of f that has taken its place, and may be changed.
func (w *world) change(f *flight) *flight {
	next := *f
	next.sum = 0
	w.flights = slices.Clone(w.flights)
	if i, found := slices.BinarySearchFunc(w.flights, f.id, func(f *flight, id uint64) int { return int(f.id) - int(id) }); found {
		w.flights[i] = &next
	} else {
		w.flights = slices.Insert(w.flights, i, &next)
	}
	return &next
}

// step is the one place where the model calls Step.
func (w *world) step(old *flight, e rules.FlightEvent) *flight {
	f := w.change(old)
	facts := rules.Facts{Moment: w.moment(f.process), Now: w.now(), Random: f.id | (f.draws+1)<<1, Hearing: w.has["hints"]}
	if w.has["breaker"] {
		facts.Health = rules.ReadOnly
	}
	effects := f.Step(&e, &facts)
	if seen := &transitions[old.State][f.State]; !seen.Load() {
		seen.Store(true)
	}
	f.woken = (f.woken && e.Kind <= rules.Hinted || effects.Notes&rules.Wake != 0) && (f.State == rules.Watching || w.has["limit"])
	if effects.Do == rules.Nothing && f.State == old.State {
		return f
	}
	if f.todo, f.write, f.reply = effects.Do, nil, nil; f.todo == rules.Write {
		f.write = new(effects.Encode())
	}
	if f.Ticket != old.Ticket || f.write != nil && bytes.Contains(f.write.Value, binary.BigEndian.AppendUint64(nil, facts.Random)) {
		f.draws++
	}
	if w.log != nil && (f.todo != rules.Queue || w.has["limit"]) {
		w.say("%s is %s%s", f.name, stateNames[f.State], w.describeEffects(f, &effects))
	}
	if f.State == rules.Done && !f.Outcome.Keep { // how it got here no longer matters
		*f = flight{id: f.id, name: f.name, process: f.process, Flight: rules.Flight{State: rules.Done, Outcome: f.Outcome}}
	}
	switch f.todo {
	case rules.Load:
		f.todo, f.revision = rules.Wait, w.revision
		if w.orphaned(f) {
			w.say("its leader has left, so the driver does not call the loader after all")
			return w.step(f, rules.FlightEvent{Kind: rules.Loaded, Result: &rules.Result{Err: errOrigin, Interrupted: true, Blameless: true, Reach: rules.Waiters}})
		}
		if w.allow(-1); w.spare < 0 {
			w.breaks(5, "that is one load too many")
		}
	case rules.Queue:
		if !w.has["limit"] && !w.orphaned(f) {
			return w.step(f, rules.FlightEvent{Kind: rules.Permitted})
		}
	default:
	}
	return f
}

// orphaned reports whether f's loader is a closure whose call waits no more.
func (w *world) orphaned(f *flight) bool {
	return w.has["foreground"] && w.callers[f.id>>24-1].flight != f.id
}

func (w *world) flightMoves(all []move, f *flight) []move {
	tell := func(e rules.FlightEvent) func(*world) { return func(w *world) { w.step(f, e) } }
	if f.reply != nil {
		return when(all, true, f.name, "gets the reply", tell(*f.reply))
	}
	all = when(all, w.processes[f.process].closed && f.State < rules.Loading, f.name, "stops", tell(rules.FlightEvent{Kind: rules.Closed}))
	// The driver tells a flight of that before it does anything more for it.
	if preparing := f.State >= rules.Queued && f.State < rules.Loading; preparing && w.orphaned(f) {
		return when(all, true, f.name, "finds its leader gone", tell(rules.FlightEvent{Kind: rules.Orphaned}))
	}
	switch f.todo {
	case rules.Read:
		all = when(all, true, f.name, "reads", func(w *world) {
			v := w.read(w.moment(f.process))
			w.sayRead(f.name, v)
			w.change(f).reply = &rules.FlightEvent{Kind: rules.Saw, View: v}
		})
		return when(all, w.may("outage"), f.name, "cannot read", func(w *world) {
			w.upset(unbounded)
			w.step(f, rules.FlightEvent{Kind: rules.Saw, View: &rules.View{At: entryKey, Err: errStore}})
		})
	case rules.Write:
		return w.sendMoves(all, f.name, f.process, f.write, func(w *world, head []byte, err error, resent bool) {
			w.change(f).reply = new(rules.Reply(f.write, head, err, resent))
		})
	case rules.Pin:
		return when(all, true, f.name, "pins", func(w *world) {
			f := w.change(f)
			f.deletions = w.deletions
			w.step(f, rules.FlightEvent{Kind: rules.Pinned, Versions: w.pin()})
		})
	case rules.Stamp:
		return when(all, true, f.name, "stamps", func(w *world) {
			e := &rules.FlightEvent{Kind: rules.Stamped}
			if w.pin(); w.deletions == f.deletions {
				e.Stamp = w.stamp(f.Result.Tags)
			} else {
				w.say("the log shows that the tag was deleted during the load")
			}
			w.change(f).reply = e
		})
	case rules.Queue:
		all = when(all, true, f.name, "gets a permit", tell(rules.FlightEvent{Kind: rules.Permitted}))
		all = when(all, true, f.name, "is shed", tell(rules.FlightEvent{Kind: rules.Shed, Err: errOrigin}))
	default:
	}
	// With hints and no fault, nobody may need a poll to get on.
	polls := f.State == rules.Watching && (!w.has["hints"] || w.faulted > 0)
	all = when(all, f.woken || polls || f.State == rules.Settling || f.State == rules.Loading && w.has["renewals"] && f.Ticket != 0,
		f.name, "wakes", tell(rules.FlightEvent{Kind: rules.Woke}))
	if f.State != rules.Loading {
		return all
	}
	all = when(all, true, f.name, "has loaded", func(w *world) {
		r := &rules.Result{Entry: w.value(f.revision, w.now()), Reach: rules.Store}
		if w.has["not-found"] {
			r.Kind = entry.KindNotFound
			r.Outdates = true
		}
		if w.has["transaction"] && f.id>>24 == 1 {
			r.Reach = rules.Leader
			r.TransactionKey = "tx"
			r.Value = []byte{uncommitted}
			w.allow(2) // as for a failure
		}
		w.step(f, rules.FlightEvent{Kind: rules.Loaded, Result: r})
	})
	all = when(all, w.has["may-refuse"], f.name, "is refused", func(w *world) {
		w.allow(2)
		w.step(f, rules.FlightEvent{Kind: rules.Loaded, Result: &rules.Result{Err: errOrigin, Reach: rules.Waiters, Outdates: true}})
	})
	return when(all, w.has["may-fail"], f.name, "fails", func(w *world) {
		w.allow(2) // one to replace it, and one by a process that gives up on the others
		r := &rules.Result{Err: errOrigin, Reach: rules.Waiters, Interrupted: w.orphaned(f)}
		r.Tags, r.Added = []string{tag}, w.value(0, 0).Added
		w.step(f, rules.FlightEvent{Kind: rules.Loaded, Result: r})
	})
}

func (w *world) hint(p int) {
	for _, f := range w.flights {
		if f.process == p && (f.Outcome == nil || f.Outcome.Keep) {
			w.step(f, rules.FlightEvent{Kind: rules.Hinted})
		}
	}
}

// tidy forgets the flights that nobody can tell of any more.
func (w *world) tidy() {
	gone := func(f *flight) bool {
		return f.State == rules.Done && !f.Outcome.Keep && !slices.ContainsFunc(w.callers[:], func(c caller) bool { return c.flight == f.id })
	}
	if slices.ContainsFunc(w.flights, gone) {
		w.flights = slices.DeleteFunc(slices.Clone(w.flights), gone)
	}
}

// writer changes the origin, and then invalidates. Each begins after the one before has ended.
type writer struct {
	op, name string
	process  int
	phase    phase // asking until a Set has prepared the key, and looking until the last write is done
	head     []byte
	stamp    uint64
	writes   uint64
}

func (w *world) writerMoves(all []move, i int) []move {
	wr := &w.writers[i]
	switch {
	case wr.phase == idle:
		return when(all, true, wr.name, "begins", func(w *world) {
			w.revision, w.writers[i].phase = w.revision+1, looking
			w.allow(2)
			if w.say("the origin now has revision %d, and %s calls %s", w.revision, wr.name, wr.op); wr.op == "Set" {
				w.pin()
				w.writers[i].phase, w.writers[i].stamp = asking, w.stamp([]string{tag})
			}
		})
	case wr.phase == waiting:
		return when(all, true, wr.name, "returns", func(w *world) { w.conclude(i) })
	case wr.phase == ended:
		return all
	case wr.op == "DeleteTag":
		return when(all, true, wr.name, "writes", func(w *world) {
			w.say("the tag's version is gone")
			w.version, w.deletions = 0, w.deletions+1
			for p := range w.processes {
				w.processes[p].hinted = w.has["hints"] && w.inUse(p)
			}
			w.advance(i)
		})
	}
	write, phase := w.nextWrite(wr, uint64(i+9)<<24|wr.writes)
	return w.sendMoves(all, wr.name, wr.process, &write, func(w *world, head []byte, err error, _ bool) {
		next := &w.writers[i]
		if next.phase, next.head, next.writes = phase, head, wr.writes+1; err != nil {
			w.say("%s returns an error", wr.op)
			*next = writer{op: wr.op, phase: ended}
		} else if write.Left(head) {
			w.advance(i)
		}
	})
}

// nextWrite returns a writer's write for the head that it has seen, and the phase that this is of.
func (w *world) nextWrite(wr *writer, id uint64) (write entry.Write, _ phase) {
	switch wr.op {
	case "Set":
		if write, needed := settings.Prepare(entryKey, wr.head, w.now(), id); needed && wr.phase == asking {
			write.IfHead = wr.head
			return write, asking
		}
		e := w.value(w.revision, w.now())
		e.ID, e.Stamp = id, wr.stamp
		write = settings.Set(entryKey, wr.head, e, 0, w.now())
	case "Remove": // a Delete on a full store, or a DEL by hand
		write = entry.Write{Op: entry.Remove, Key: entryKey, Force: true}
	default:
		write = settings.Delete(entryKey, wr.head, wr.op == "MarkStale", w.now(), id)
	}
	write.IfHead, write.Hint = wr.head, settings.KeyHint+key
	return write, looking
}

// advance is for a write that has worked. A writer whose process has no callers returns
// at once after the last: to do so later would only make the laws easier to keep.
func (w *world) advance(i int) {
	wr := &w.writers[i]
	if wr.phase++; wr.phase == waiting && !w.inUse(wr.process) {
		w.conclude(i)
	}
}

func (w *world) conclude(i int) {
	wr := w.writers[i]
	p := &w.processes[wr.process]
	if w.writers[i] = (writer{op: wr.op, phase: ended}); wr.op == "MarkStale" {
		w.stale = w.revision
	} else {
		w.floor, p.floor = w.revision, w.revision
	}
	w.say("%s has returned nil", wr.op)
	switch {
	case !w.inUse(wr.process):
	case wr.op == "DeleteTag":
		p.tagChanged = p.event()
	default:
		p.keyChanged = p.event()
	}
	w.hint(wr.process)
}
