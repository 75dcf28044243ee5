package flight

import (
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/invalidate"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// Run is the flights of a batch that share a permit, and then a load. Only the batch's
// goroutine touches it, but for permit and nest, which its loader's calls use too.
type Run struct {
	flights []*Flight
	ready   int // those of them that have asked for the load

	permit          *limit.Permit // nil without a limit; it does not change once there is a search
	askedAt         time.Duration // uptime
	queued, granted bool
	settles         bool            // it has yet to resume its permit after Settle
	regained        <-chan struct{} // and may load when this is closed

	pinnedAt host.Moment // from before the versions were read
	demand   versions.Demand
	pinned   versions.Set
	upkeepAt time.Duration // the uptime at which to make them last longer; zero if there are none

	search     *search   // nil until the loader starts
	committing []*Flight // those that were last given their results
	nest       nest
	void       bool // it has been counted as such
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
	going := b.runs[:0]
	for _, r := range b.runs {
		if b.tend(r) {
			going = append(going, r)
		}
	}
	clear(b.runs[len(going):])
	b.runs = going
}

// tend moves r on, and reports whether it has more to do.
func (b *batch) tend(r *Run) bool {
	r.flights = slices.DeleteFunc(r.flights, func(f *Flight) bool { return f.run != r })
	switch {
	case len(r.flights) == 0:
		r.permit.Release()
		return false
	case !r.granted:
		b.awaitPermit(r)
	case r.ready == len(r.flights):
		return b.load(r)
	}
	return true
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
		willLoad := other.Began.Tick != 0 || other.Way != rules.Ticketed
		if willLoad && other.Outcome == nil && other.target.Variant == f.target.Variant {
			ahead++
		}
	}
	return ahead >= 3
}

// load starts r's loader or looks after it, and reports whether some flight still lacks its result.
func (b *batch) load(r *Run) bool {
	r.passOnDepth()
	if r.search == nil {
		if has, gaveUp := b.regainPermit(r); !has {
			return !gaveUp
		}
		r.nest.batch = len(r.flights) > 1
		for _, f := range r.flights {
			f.loading.Store(r)
		}
		r.search = newSearch(b, r)
	}
	if r.upkeepAt != 0 && r.upkeepAt <= b.facts.Uptime {
		b.keepUp(r)
	}
	if r.upkeepAt != 0 {
		b.wakeAt(r.upkeepAt)
	}
	known := len(r.search.found)
	r.search.advance()
	b.deleteRefuted(r.search.found[known:])
	b.handOver(r)
	return !r.search.over || len(r.search.found) > 0
}

// deleteRefuted deletes the old values that may not stand in for these results. A flight
// could do that by itself only with its ticket, and with the store there to take it.
func (b *batch) deleteRefuted(found []finding) {
	var keys []string
	for _, next := range found {
		seen := &next.flight.Seen
		if next.result.Refutes() && (seen.Kind == entry.KindValue || seen.Err != nil) {
			keys = append(keys, next.flight.Key)
		}
	}
	if len(keys) > 0 && !b.driver.Workers.Stopped() {
		_ = b.driver.Invalidator.Invalidate(b.ctx, b.meter, invalidate.Delete, keys) // what fails is owed
		b.updateFacts()
	}
}

// portionBytes is about how much of a run's results is committed at a time.
const portionBytes = 1 << 20

// handOver gives flights the results that have been found. A flight that has its result renews
// its lease no more, and nor can any other while the batch waits for the store. So the results
// go in portions, between which the rest are renewed.
func (b *batch) handOver(r *Run) {
	if slices.ContainsFunc(r.committing, func(f *Flight) bool { return f.State == rules.Stamping || f.State == rules.Committing }) {
		return
	}
	r.committing = nil
	found := r.search.found
	for bytes := 0; len(found) > 0 && bytes < portionBytes; found = found[1:] {
		next := found[0]
		found[0] = finding{}
		b.tell(next.flight, rules.FlightEvent{Kind: rules.Loaded, Result: next.result})
		r.committing = append(r.committing, next.flight)
		bytes += len(next.result.Value)
	}
	r.search.found = found
}
