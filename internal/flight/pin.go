package flight

import (
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// This file is for what vouches for a run's results, besides their tickets: the versions, from
// before the load and for as long as the results last.

// repinEvery is how often a long load makes its versions last. Each time, they
// get an hour for the load besides the life of the entry.
const repinEvery = 20 * time.Minute

// pin reads the versions for r's flights. Those that cannot write to the store
// subscribe instead, since only hints can tell them of an invalidation.
func (b *batch) pin(r *Run, flights []*Flight) {
	d := b.driver
	r.pinnedAt = d.Clock.Moment()
	r.upkeepAt = r.pinnedAt.Uptime + b.upkeepEvery()
	if b.way == rules.Unwritable {
		if d.Reachable(flights[0].Seen.At) {
			d.Hints.ListenFor(0)
			d.Hints.AwaitLive(50 * time.Millisecond)
		}
		b.reply(flights, func(int) rules.FlightEvent { return rules.FlightEvent{Kind: rules.Pinned} })
		return
	}

	var tags []string
	r.demand = versions.Demand{StoreKey: flights[0].Seen.At, Life: b.terms.Life}
	for i, f := range flights {
		r.demand.After = max(r.demand.After, f.Seen.AsOf.Tick)
		if i == 0 || len(f.Seen.Tags) > 0 || !slices.Equal(f.Tags, flights[0].Tags) { // most flights of a batch have the same
			tags = append(append(tags, f.Tags...), f.Seen.Tags...)
		}
	}
	r.demand.Tags = entry.Distinct(tags)
	r.pinned = b.makeLast(flights, r.demand)
	b.reply(flights, func(int) rules.FlightEvent { return rules.FlightEvent{Kind: rules.Pinned, Versions: &r.pinned} })
}

// makeLast returns the versions, and sees to it that they last as demanded. So do the main
// entries of the flights that are on side keys, which are to those what a version is.
func (b *batch) makeLast(flights []*Flight, demand versions.Demand) versions.Set {
	var mains []string
	for _, f := range flights {
		if f.Seen.Side {
			mains = append(mains, f.target.Main)
		}
	}
	lookup.KeepMains(b.ctx, b.query.Port, mains, demand.Life.Duration())
	return b.driver.Versions.Pin(b.ctx, b.query.Port, demand)
}

// keepUp makes what pin has begun last for longer.
func (b *batch) keepUp(r *Run) {
	r.upkeepAt = b.facts.Uptime + b.upkeepEvery()
	if b.way != rules.Unwritable {
		b.makeLast(r.flights, r.demand)
	} else if b.facts.Hearing {
		b.driver.Hints.ListenFor(time.Second)
	}
	b.updateFacts()
	b.wakeAt(0) // other things may have come due meanwhile
}

func (b *batch) upkeepEvery() time.Duration {
	if b.way == rules.Unwritable {
		return min(b.terms.Lease/4, time.Second)
	}
	return repinEvery
}

// stamps makes the versions outlive the results that are kept for longer than was planned, and
// returns the stamps for those whose loaders added tags. A stamp is zero if one of those may
// have been deleted since its data was read.
func (b *batch) stamps(r *Run, flights []*Flight) []uint64 {
	d := b.driver
	demand := versions.Demand{StoreKey: flights[0].Seen.At}
	for _, f := range flights {
		demand.Life = max(demand.Life, f.Terms.Life, f.Result.Life)
		demand.Tags = append(demand.Tags, f.Result.Tags...)
		for _, part := range f.Result.Parts {
			demand.Tags = append(demand.Tags, part.Tags...)
		}
	}
	demand.Tags = entry.Distinct(demand.Tags)
	later := b.makeLast(flights, demand)

	stamps := make([]uint64, len(flights))
	if !slices.ContainsFunc(flights, func(f *Flight) bool { return len(f.Result.Added) > 0 }) {
		return stamps
	}
	deleted := r.pinned.DeletedSince(b.ctx, b.query.Port)
	// The log does not show a DeleteTag that was half done when the load began, but
	// the stamp of a part does: testdata/races/page_of_a_deleted_part.txt.
	outdated := func(part rules.Part) bool {
		stamp, _ := later.Stamp(part.Tags)
		return stamp != part.Stamp
	}
	for i, f := range flights {
		result := f.Result
		deletedInStore := deleted(result.Added) || slices.ContainsFunc(result.Parts, outdated)
		deletedHere := !d.TagsUnchangedSince(result.Added, f.Began.Tick) || d.Invalidator.Queue.Covers(f.Key, result.Added)
		if !deletedInStore && !deletedHere {
			stamps[i], _ = r.pinned.StampWith(result.Tags, &later, result.Added)
		}
	}
	return stamps
}
