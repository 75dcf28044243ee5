package driver

import (
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/placeholder"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// repinEvery is how often a long load makes its versions last. Each time, they
// get an hour for the load besides the life of the entry.
const repinEvery = 20 * time.Minute

// run is the flights of a batch that share a permit, and then a load.
type run struct {
	flights []*Flight
	ready   int // those of them that have asked for the load

	askedAt         time.Duration // uptime
	permit          *limit.Permit // nil without MaxLoads
	queued, granted bool
	loader          Loader
	void            bool // it has been counted as such

	// What it keeps in the store while it loads, besides the flights' leases.
	asOf         clock.Moment // from before that was written
	need         versions.Need
	pinned       versions.Set
	placeholders placeholder.Watch
	upkeepAt     time.Duration // uptime; zero if there is nothing
}

// tendRuns puts the flights that ask for a permit into a run, and moves each run on.
func (b *batch) tendRuns() {
	for _, f := range b.flights {
		if f.todo.Do != rules.Queue || f.run != nil || b.behindOthers(f) {
			continue
		}
		if n := len(b.runs); n == 0 || b.runs[n-1].granted {
			b.runs = append(b.runs, &run{askedAt: b.facts.Uptime})
		}
		f.run = b.runs[len(b.runs)-1]
		f.run.flights = append(f.run.flights, f)
	}
	b.runs = slices.DeleteFunc(b.runs, func(r *run) bool {
		r.flights = slices.DeleteFunc(r.flights, func(f *Flight) bool { return f.run != r })
		switch {
		case len(r.flights) == 0:
			r.permit.Release(false)
			return true
		case !r.granted:
			b.awaitPermit(r)
		case r.ready == len(r.flights):
			return !b.load(r)
		}
		return false
	})
}

// behindOthers reports whether f has to wait, because three loads of its key are
// ahead of it in this process. Where there are tickets, the gate sees to that.
func (b *batch) behindOthers(f *Flight) bool {
	if f.Way == rules.Ticketed || f.Way == rules.Private {
		return false
	}
	b.driver.mu.Lock()
	defer b.driver.mu.Unlock()
	flights, ahead := b.driver.flights[f.Key], 0
	for _, other := range flights[:slices.Index(flights, f)] {
		if other.variant == f.variant && other.Outcome == nil && (other.Began.Tick != 0 || other.Way != rules.Ticketed) {
			ahead++
		}
	}
	return ahead >= 3
}

// awaitPermit tells r's flights if MaxLoads has room for them, or the queue is too slow.
func (b *batch) awaitPermit(r *run) {
	state, urgent := b.askForPermit(r)
	note := func(kind rules.Notes, err error) {
		b.Work.Note(b.ctx, Note{Notes: kind, Keys: len(r.flights), Waited: b.facts.Uptime - r.askedAt, Err: err, Refresh: b.refresh})
	}
	switch deadline := host.After(r.askedAt, b.driver.QueueTimeout); {
	case state == limit.Granted && (!r.queued || b.countRefresh() || urgent):
		r.granted = true
		if r.queued {
			note(LoadDequeued, nil)
		}
		b.tellAll(r.flights, rules.Event{Kind: rules.Permitted})
	case state == limit.Granted: // a refresh that has queued, and now finds MaxRefreshes under way
		note(Skipped, nil)
		b.tellAll(r.flights, rules.Event{Kind: rules.Shed})
	case state == limit.Refused || b.facts.Uptime >= deadline:
		err := b.Work.Overloaded()
		note(LoadShed, err)
		b.tellAll(r.flights, rules.Event{Kind: rules.Shed, Err: err})
	case state == limit.Queued:
		if !r.queued {
			r.queued = true
			b.uncountRefresh() // or one class's queue would keep all others from refreshing
			note(LoadQueued, nil)
		}
		for _, f := range r.flights {
			f.slow()
		}
		fallthrough
	default:
		b.wakeAt(deadline)
	}
}

// askForPermit returns how r stands in the queue, and whether a caller has nothing else to serve.
func (b *batch) askForPermit(r *run) (_ limit.State, urgent bool) {
	if b.MaxLoads <= 0 {
		return limit.Granted, false
	}
	d := b.driver
	var loans []*limit.Permit
	d.mu.Lock()
	for _, f := range r.flights {
		urgent, loans = urgent || f.Needy > 0, append(loans, f.loans...)
	}
	d.mu.Unlock()
	if r.permit == nil {
		r.permit = d.Limits.Request(b.Name, b.MaxLoads, urgent, b.way.Bypass(), loans, b.wake)
	}
	return r.permit.Update(urgent, loans), urgent
}

// pin reads the versions for r's flights. Those that cannot write to the store get
// another way to learn of invalidations: hints, or else placeholders.
func (b *batch) pin(r *run, flights []*Flight) {
	d := b.driver
	r.asOf = d.Clock.Moment()
	r.upkeepAt = r.asOf.Uptime + b.upkeepEvery()
	if b.way == rules.Unwritable {
		if d.Reachable(flights[0].Seen.At) {
			d.Hints.ListenFor(0)
			d.Hints.AwaitLive(50 * time.Millisecond)
		}
		digests := make([]uint64, len(flights))
		if d.Blind() {
			for _, f := range flights {
				r.placeholders.Add(d.Keys, f.Key, f.Tags)
			}
			digests = r.placeholders.Leave(b.ctx, b.Port, b.Settings)
		}
		b.reply(flights, func(i int) rules.Event { return rules.Event{Kind: rules.Pinned, Stamp: digests[i]} })
		return
	}

	var tags []string
	r.need = versions.Need{StoreKey: flights[0].Seen.At, Life: b.Life}
	for i, f := range flights {
		r.need.After = max(r.need.After, f.Seen.AsOf.Tick)
		if i == 0 || len(f.Seen.Tags) > 0 || !slices.Equal(f.Tags, flights[0].Tags) {
			tags = append(append(tags, f.Tags...), f.Seen.Tags...)
		}
	}
	r.need.Tags = entry.Distinct(tags)
	r.pinned = d.Versions.Pin(b.ctx, b.Port, r.need)
	b.reply(flights, func(int) rules.Event { return rules.Event{Kind: rules.Pinned, Versions: &r.pinned} })
}

// keepUp makes what pin has written last for longer.
func (b *batch) keepUp(r *run) {
	r.upkeepAt = b.facts.Uptime + b.upkeepEvery()
	if b.way != rules.Unwritable {
		b.driver.Versions.Pin(b.ctx, b.Port, r.need)
	} else {
		r.placeholders.Keep(b.ctx, b.Port, b.Settings)
		if b.facts.Hearing {
			b.driver.Hints.ListenFor(time.Second)
		}
	}
	b.look()
	b.wakeAt(0) // other things may have come due meanwhile
}

func (b *batch) upkeepEvery() time.Duration {
	if b.way == rules.Unwritable {
		return min(b.Lease/4, time.Second)
	}
	return repinEvery
}

// load starts r's loader or looks after it, and reports whether it still runs.
func (b *batch) load(r *run) bool {
	if r.loader == nil {
		r.loader = b.Work.Load(r.flights, r.permit, b.gathers(), b.wake)
	}
	if r.upkeepAt != 0 && r.upkeepAt <= b.facts.Uptime {
		b.keepUp(r)
	}
	deadline, running := r.loader.Advance(b.ctx, func(f *Flight, result *rules.Result) {
		b.tell(f, rules.Event{Kind: rules.Loaded, Result: result})
	})
	b.wakeAt(deadline)
	if r.upkeepAt != 0 {
		b.wakeAt(r.upkeepAt)
	}
	return running
}
