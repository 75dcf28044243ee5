package flight

import (
	"context"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// batch is flights that share round trips and loads: those of one call, or of the
// calls that a Class has gathered. Its goroutine blocks only for a round trip, so no
// flight waits for another's holder, permit or loader.
type batch struct {
	// These do not change once it has started.
	*Job
	batchKind
	ctx  context.Context
	wake chan struct{}

	// Guarded by the driver's lock.
	arrivals []*Flight // that have yet to start
	size     int       // of all its flights
	filling  bool      // BatchWait is over, but it takes more flights while it waits for a permit

	// Its goroutine's.
	flights []*Flight // those that are not Done
	runs    []*Run
	scratch []*Flight // for roundTrip
	counted bool      // among the background refreshes

	facts rules.Facts   // as of the latest wait
	next  time.Duration // uptime at which there is more to do
}

// batchKind is what the flights of a batch have in common.
type batchKind struct {
	group   *Gathering
	way     rules.Way
	refresh bool
}

// batchFor returns the batch for a new flight, or nil if that would be one refresh
// too many.
func (d *Driver) batchFor(job *Job, way rules.Way, refresh bool) *batch {
	kind := batchKind{job.Gather, way, refresh}
	if job.Gather == nil || way == rules.Private {
		kind.group = &job.alone
	}
	if b := d.open[kind]; b != nil {
		return b
	}
	b := &batch{Job: job, batchKind: kind, wake: make(chan struct{}, 1)}
	if !b.countRefresh() {
		return nil
	}
	d.batches.Add(1)
	d.open[kind] = b
	return b
}

func (b *batch) gathers() bool    { return b.group.Wait > 0 }
func (b *batch) background() bool { return b.refresh && !b.WithinCall }

// countRefresh puts a background refresh among those under way, and reports whether
// MaxRefreshes had room for it.
func (b *batch) countRefresh() bool {
	if b.counted || !b.background() {
		return true
	}
	b.counted = true
	if b.driver.refreshes.Add(1) > int64(b.driver.MaxRefreshes) {
		b.uncountRefresh()
	}
	return b.counted
}

func (b *batch) uncountRefresh() {
	if b.counted {
		b.counted = false
		b.driver.refreshes.Add(-1)
	}
}

// drive runs the batch until all its flights are done.
func (b *batch) drive() {
	d := b.driver
	closing := b.driver.Workers.Context()
	defer d.batches.Add(-1)
	defer b.uncountRefresh()
	if b.gathers() {
		b.gather()
	}
	for b.admit(b.filling); len(b.flights)+len(b.runs) > 0; {
		if b.next > 0 {
			d.Clock.WaitUntil(b.next, b.wake, closing.Done())
		}
		b.updateFacts()
		b.next = host.Forever
		if closing.Err() != nil {
			b.tellAll(b.flights, rules.FlightEvent{Kind: rules.Closed})
		}
		b.wakeDue()
		if b.leaderLeft() {
			b.tellAll(b.flights, rules.FlightEvent{Kind: rules.Orphaned})
		}
		b.tendRuns()
		if b.filling {
			b.admit(len(b.runs) > 0)
		}
		b.roundTrip()
		b.flights = slices.DeleteFunc(b.flights, func(f *Flight) bool { return f.State == rules.Done })
	}
}

// gather waits for the flights of other calls, until there are enough or it is time.
func (b *batch) gather() {
	d := b.driver
	until := host.After(d.Clock.Uptime(), b.group.Wait)
	for more := true; more; {
		late := d.Clock.WaitUntil(until, b.wake, d.Workers.Context().Done()) != host.Ready
		d.mu.Lock()
		open := d.open[b.batchKind] == b
		more = open && !late
		b.filling = open && late && b.terms.MaxLoads > 0
		d.mu.Unlock()
	}
}

// admit starts the flights that have come, and reports whether there were any. Unless
// the batch is to go on filling, they are its last.
func (b *batch) admit(filling bool) bool {
	d := b.driver
	d.mu.Lock()
	flights := b.arrivals
	b.arrivals = nil
	b.filling = filling
	if !filling && d.open[b.batchKind] == b {
		delete(d.open, b.batchKind)
	}
	d.mu.Unlock()
	if len(flights) > 0 {
		b.start(flights)
	}
	return len(flights) > 0
}

// start sets flights going. Those whose loads keep failing start later, together.
// A draw has a pause of its own, in the entry.
func (b *batch) start(flights []*Flight) {
	var longest time.Duration
	paused := make([]bool, len(flights))
	for i, f := range flights {
		if pause, failing := b.driver.failures.pause(f.Key); failing && (!b.refresh || b.way != rules.Ticketed) {
			paused[i] = true
			longest = max(longest, pause)
		}
	}
	if len(b.flights) == 0 {
		b.flights = flights
	} else {
		b.flights = append(b.flights, flights...)
	}
	b.updateFacts()
	b.wakeAt(0)
	for i, f := range flights {
		if paused[i] && longest > 0 {
			f.todo.Until = b.facts.Uptime + longest
		} else {
			b.tell(f, rules.FlightEvent{Kind: rules.Woke})
		}
	}
}

// updateFacts brings the facts up to date. Flights that are told of the same ones keep in step.
func (b *batch) updateFacts() {
	d := b.driver
	b.facts = rules.Facts{
		Moment: d.Clock.Moment(), Random: d.Clock.ID(), RoundTrip: d.RoundTrip(), Hearing: d.Hints.Live(),
		BatchSize: len(b.flights),
	}
	b.facts.Now = d.Clock.At(b.facts.Uptime)
}

func (b *batch) tellAll(flights []*Flight, e rules.FlightEvent) {
	for _, f := range flights {
		b.tell(f, e)
	}
}

// tell moves f on by an event.
func (b *batch) tell(f *Flight, e rules.FlightEvent) {
	d := b.driver
	b.facts.Health = d.Health(f.Seen.At)
	d.mu.Lock()
	effects := f.Step(&e, &b.facts)
	f.waits.queued = f.waits.queued && f.State == rules.Queued
	d.indexByTag(f)
	if effects.Notes&rules.Answer != 0 && f.Way != rules.Private {
		d.unlist(f)
		if f.Outcome.Keep {
			d.keep(f)
		}
	}
	d.mu.Unlock()
	if effects.Do != rules.Nothing || f.State == rules.Done {
		f.todo = effects
		b.next = 0
	}
	if effects.Do == rules.Load {
		f.run.ready++
	}
	b.actOnNotes(f, effects.Notes)
}

// topicsOfNotes has the notes of the rules that are only counted.
var topicsOfNotes = [...]struct {
	note  rules.Notes
	topic meter.Topic
}{
	{rules.TookOver, meter.LeaseTakenOver}, {rules.DrawWon, meter.DrawWon}, {rules.DrawLost, meter.DrawLost}, {rules.NotStored, meter.CommitRefused},
}

// actOnNotes carries out f's notes. The callers are let go last, so that they find all else done.
func (b *batch) actOnNotes(f *Flight, notes rules.Notes) {
	d := b.driver
	if notes&rules.NoLoad != 0 {
		f.run = nil
	}
	if notes&rules.Listen != 0 {
		d.Hints.ListenFor(0)
	}
	if notes&rules.Replaced != 0 {
		b.replaced(f, notes&rules.Answer != 0)
	}
	for _, t := range topicsOfNotes {
		if notes&t.note != 0 {
			b.meter.Count(b.ctx, t.topic)
		}
	}
	if notes&rules.NotStored != 0 && !f.run.void {
		f.run.void = true
		b.meter.Note(b.ctx, meter.Note{Topic: meter.LoadVoid, Refresh: b.refresh})
	}
	if notes&rules.Answer != 0 {
		if f.Outcome.Keep {
			d.Hints.ListenFor(d.KeepInOutage) // a store that is merely full still carries invalidations
		}
		close(f.Answered)
	}
	if notes&(rules.Slow|rules.Answer) != 0 {
		f.slow()
	}
}

// replaced is for a flight that has stored its result, or removed the old value. Answering
// says that its callers have yet to be let go.
func (b *batch) replaced(f *Flight, answering bool) {
	d := b.driver
	committed := d.RecordCommit(f.Key)
	d.Copies.Drop(f.Key)
	if f.Outcome.Stamp == 0 || f.Result.Reach != rules.Store {
		return // the key was removed
	}
	b.StoreOutline(&f.Result.Header)
	if len(f.Result.Added) > 0 {
		d.Reader.RememberTags(&f.target, f.Result.Tags)
	}
	if answering {
		f.Committed = committed
		f.PinnedAt = f.run.pinnedAt
	}
}

func (f *Flight) slow() {
	if !host.Fired(f.Slow) {
		close(f.Slow)
	}
}

// wakeDue ends the waits that are over. Polls and renewals do no harm if they are
// early, so all of a kind go with the first and share its round trip.
func (b *batch) wakeDue() {
	due := func(f *Flight) bool { return f.todo.Until != 0 && f.todo.Until <= b.facts.Uptime }
	var early [rules.Done + 1]bool
	for _, f := range b.flights {
		if due(f) && (f.State == rules.Watching || f.State == rules.Loading) {
			early[f.State] = true
		}
	}
	for _, f := range b.flights {
		woken := f.woken.Swap(false) && (f.State == rules.Watching || f.State == rules.Queued)
		if woken || due(f) || early[f.State] {
			b.tell(f, rules.FlightEvent{Kind: rules.Woke})
		} else if f.todo.Until != 0 {
			b.wakeAt(f.todo.Until)
		}
	}
}

func (b *batch) wakeAt(uptime time.Duration) { b.next = min(b.next, uptime) }

// roundTrip does the most pressing thing that flights ask of the store, for all
// those of one run, or of none, that ask for it.
func (b *batch) roundTrip() {
	group := b.scratch[:0]
	for _, f := range b.flights {
		switch do := f.todo.Do; {
		case do == rules.Nothing || do > rules.Read: // nothing for the store
		case len(group) == 0 || do < group[0].todo.Do:
			group = append(group[:0], f)
		case do == group[0].todo.Do && f.run == group[0].run:
			group = append(group, f)
		}
	}
	b.scratch = group
	if len(group) == 0 {
		return
	}
	switch r := group[0].run; group[0].todo.Do {
	case rules.Write:
		writes := make([]entry.Write, len(group))
		resends := b.query.Port.Resends()
		for i, f := range group {
			writes[i] = f.todo.Encode()
		}
		replies := b.query.Port.Write(b.ctx, writes)
		resent := b.query.Port.MayHaveResent(resends)
		b.reply(group, func(i int) rules.FlightEvent { return rules.Reply(&writes[i], replies[i].Data, replies[i].Err, resent) })
	case rules.Pin:
		b.pin(r, group)
	case rules.Stamp:
		stamps := b.stamps(r, group)
		b.reply(group, func(i int) rules.FlightEvent { return rules.FlightEvent{Kind: rules.Stamped, Stamp: stamps[i]} })
	default:
		snapshots := make([]lookup.Snapshot, len(group))
		for i, f := range group {
			snapshots[i].Target = &f.target
		}
		b.driver.Reader.Read(b.ctx, &b.query, snapshots)
		b.reply(group, func(i int) rules.FlightEvent { return rules.FlightEvent{Kind: rules.Saw, View: &snapshots[i].View} })
	}
}

func (b *batch) reply(flights []*Flight, event func(i int) rules.FlightEvent) {
	b.updateFacts()
	for i, f := range flights {
		b.tell(f, event(i))
	}
}
