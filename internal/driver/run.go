package driver

import (
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// repinEvery is how often a long load makes its versions last. Each time, they
// get an hour for the load besides the life of the entry.
const repinEvery = 20 * time.Minute

// Run is the flights of a batch that share a permit, and then a load.
type Run struct {
	flights []*Flight
	ready   int // those of them that have asked for the load

	Permit          *limit.Permit // nil without a limit; it does not change once there is a loader
	askedAt         time.Duration // uptime
	queued, granted bool
	settles         bool            // it has yet to resume its permit after Settle
	regained        <-chan struct{} // and may load when this is closed
	loader          Loader
	nest            nest
	void            bool // it has been counted as such

	// What it keeps in the store while it loads, besides the flights' leases.
	asOf     host.Moment // from before that was written
	need     versions.Need
	pinned   versions.Set
	upkeepAt time.Duration // uptime; zero if there is nothing
}

// tendRuns puts the flights that ask for a permit into a run, and moves each run on.
func (b *batch) tendRuns() {
	for _, f := range b.flights {
		if f.todo.Do != rules.Queue || f.run != nil || b.behindOthers(f) {
			continue
		}
		if n := len(b.runs); n == 0 || b.runs[n-1].granted {
			b.runs = append(b.runs, &Run{askedAt: b.facts.Uptime})
		}
		f.run = b.runs[len(b.runs)-1]
		f.run.flights = append(f.run.flights, f)
	}
	b.runs = slices.DeleteFunc(b.runs, func(r *Run) bool {
		r.flights = slices.DeleteFunc(r.flights, func(f *Flight) bool { return f.run != r })
		switch {
		case len(r.flights) == 0:
			r.Permit.Release()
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
	flights := b.driver.flights[f.Key]
	ahead := 0
	for _, other := range flights[:slices.Index(flights, f)] {
		if other.variant == f.variant && other.Outcome == nil && (other.Began.Tick != 0 || other.Way != rules.Ticketed) {
			ahead++
		}
	}
	return ahead >= 3
}

// pin reads the versions for r's flights. Those that cannot write to the store
// subscribe instead, since only hints can tell them of an invalidation.
func (b *batch) pin(r *Run, flights []*Flight) {
	d := b.driver
	r.asOf = d.Clock.Moment()
	r.upkeepAt = r.asOf.Uptime + b.upkeepEvery()
	if b.way == rules.Unwritable {
		if d.Reachable(flights[0].Seen.At) {
			d.Hints.ListenFor(0)
			d.Hints.AwaitLive(50 * time.Millisecond)
		}
		b.reply(flights, func(int) rules.Event { return rules.Event{Kind: rules.Pinned} })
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
func (b *batch) keepUp(r *Run) {
	r.upkeepAt = b.facts.Uptime + b.upkeepEvery()
	if b.way != rules.Unwritable {
		b.driver.Versions.Pin(b.ctx, b.Port, r.need)
	} else if b.facts.Hearing {
		b.driver.Hints.ListenFor(time.Second)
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
func (b *batch) load(r *Run) bool {
	r.passOnDepth()
	if r.loader == nil {
		if has, gaveUp := b.regainPermit(r); !has {
			return !gaveUp
		}
		r.nest.batch = len(r.flights) > 1
		for _, f := range r.flights {
			f.loading.Store(r)
		}
		r.loader = b.Work.Load(r.flights, r, b.gathers(), b.wake)
	}
	if r.upkeepAt != 0 && r.upkeepAt <= b.facts.Uptime {
		b.keepUp(r)
	}
	deadline, running := r.loader.Advance(b.ctx, func(f *Flight, result *rules.Result) {
		f.loading.Store(nil)
		b.tell(f, rules.Event{Kind: rules.Loaded, Result: result})
	})
	b.wakeAt(deadline)
	if r.upkeepAt != 0 {
		b.wakeAt(r.upkeepAt)
	}
	return running
}
