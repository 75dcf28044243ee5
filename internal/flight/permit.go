package flight

import (
	"time"

	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// waits is what says how long a flight may queue. The times are uptimes.
type waits struct {
	queued   bool // it waits for a permit
	queuedAt time.Duration
	joinedAt time.Duration // of its latest caller
	endBy    time.Duration // the latest of its callers' deadlines
}

// startBy returns when a caller that joined at this uptime has queued for long enough.
func (d *Driver) startBy(f *Flight, joinedAt time.Duration) time.Duration {
	return host.After(max(f.waits.queuedAt, joinedAt), d.QueueTimeout)
}

// Overdue reports whether w has queued for QueueTimeout, and has to leave by itself
// because its flight stays for later callers. If not, it returns when to ask again.
func (d *Driver) Overdue(w *Waiter) (overdue bool, again time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f := w.Flight
	uptime := d.Clock.Uptime()
	switch own := d.startBy(f, w.joinedAt); {
	case !f.waits.queued:
		return false, host.After(uptime, d.QueueTimeout)
	case uptime < own:
		return false, own
	default: // if w is the latest, the flight is being shed
		return d.startBy(f, f.waits.joinedAt) > own, host.After(uptime, d.QueueTimeout/16+time.Millisecond)
	}
}

// Queues reports whether f is waiting for a permit: its first, or the one that it gave up for Settle.
func (d *Driver) Queues(f *Flight) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return f.waits.queued || f.State == rules.Loading && f.loading.Load() == nil
}

// usePermit lets r's flights load, now that it has a permit. Urgent says that a caller has nothing but this load.
func (b *batch) usePermit(r *Run, urgent bool) {
	if b.filling {
		if joined := b.admit(false); joined {
			return // those go with it, on the next pass
		}
	}
	if r.queued {
		if counted := b.countRefresh(); !counted && !urgent { // MaxRefreshes others have begun meanwhile
			b.noteRun(r, meter.RefreshSkipped, r.flights, nil)
			b.tellAll(r.flights, rules.FlightEvent{Kind: rules.Shed})
			return
		}
		b.noteRun(r, meter.LoadDequeued, r.flights, nil)
	}
	r.granted = true
	b.tellAll(r.flights, rules.FlightEvent{Kind: rules.Permitted})
}

// awaitPermit tells r's flights if the limit has room for them, or the queue is too slow.
func (b *batch) awaitPermit(r *Run) {
	state, urgent, overdue := b.askForPermit(r)
	switch {
	case state == limit.Granted:
		b.usePermit(r, urgent)
	case len(overdue) > 0:
		err := b.driver.Limits.Overloaded(b.Name, b.MaxLoads)
		b.noteRun(r, meter.LoadShed, overdue, err)
		b.tellAll(overdue, rules.FlightEvent{Kind: rules.Shed, Err: err})
	case state == limit.Queued:
		if !r.queued {
			r.queued = true
			b.uncountRefresh() // or one class's queue would keep all others from refreshing
			b.noteRun(r, meter.LoadQueued, r.flights, nil)
		}
		r.slow()
	}
}

func (r *Run) slow() {
	for _, f := range r.flights {
		f.slow()
	}
}

func (b *batch) noteRun(r *Run, topic meter.Topic, flights []*Flight, err error) {
	b.meter.Note(b.ctx, meter.Note{Topic: topic, Keys: len(flights), Duration: b.facts.Uptime - r.askedAt, Err: err, Refresh: b.refresh})
}

// askForPermit returns how r stands in the queue, whether a caller has nothing else
// to serve, and the flights that are to wait no longer.
func (b *batch) askForPermit(r *Run) (_ limit.PermitState, urgent bool, overdue []*Flight) {
	if b.terms.MaxLoads <= 0 {
		return limit.Granted, false, nil
	}
	need, overdue := b.need(r)
	if r.permit == nil {
		r.settles = b.settles()
		r.permit = b.driver.Limits.Request(limit.Load{
			Name: b.Name, MaxLoads: b.terms.MaxLoads, Party: &b.party, Bypass: b.way.Bypass(), Settles: r.settles, Wake: b.wake,
		}, need)
	}
	state, again := r.permit.Update(need)
	b.wakeAt(again)
	if state == limit.Refused {
		overdue = r.flights
	}
	return state, need.Urgent, overdue
}

// need returns what the callers of r's flights ask, and the flights whose callers have
// all queued for QueueTimeout.
func (b *batch) need(r *Run) (need limit.Need, overdue []*Flight) {
	d := b.driver
	d.mu.Lock()
	defer d.mu.Unlock()
	need.Depth = int(r.depth())
	for _, f := range r.flights {
		if !f.waits.queued {
			f.waits.queued = true
			f.waits.queuedAt = b.facts.Uptime
		}
		startBy := d.startBy(f, f.waits.joinedAt)
		endBy := f.waits.endBy
		if f.Background || f.Urgent == 0 { // the value is of use whenever it comes
			endBy = host.Forever
		}
		if startBy <= b.facts.Uptime {
			overdue = append(overdue, f)
		}
		b.wakeAt(startBy)
		need.Urgent = need.Urgent || f.Urgent > 0
		need.StartBy = max(need.StartBy, startBy)
		need.EndBy = max(need.EndBy, endBy)
	}
	return need, overdue
}

// settles reports whether the batch's claims wait for Settle.
func (b *batch) settles() bool { return b.way == rules.Ticketed && b.refresh }

// regainPermit reports whether r, whose loader is to start, has its permit. If that takes
// QueueTimeout, its flights give their tickets back, and their callers queue anew.
func (b *batch) regainPermit(r *Run) (has, gaveUp bool) {
	if r.settles {
		r.settles = false
		r.regained = r.permit.Resume()
		r.askedAt = b.facts.Uptime
	}
	neverStarts := b.driver.Workers.Context().Err() != nil || b.leaderLeft()
	if r.regained == nil || host.Fired(r.regained) || neverStarts {
		return true, false
	}
	if deadline := host.After(r.askedAt, b.driver.QueueTimeout); b.facts.Uptime < deadline {
		b.wakeAt(deadline)
		r.slow()
		return false, false
	}
	r.permit.Release()
	err := b.driver.Limits.Overloaded(b.Name, b.MaxLoads)
	b.noteRun(r, meter.LoadShed, r.flights, err)
	b.tellAll(r.flights, rules.FlightEvent{Kind: rules.Loaded, Result: &rules.Result{Err: err, Reach: rules.Waiters, Interrupted: true, Blameless: true}})
	return false, true
}
