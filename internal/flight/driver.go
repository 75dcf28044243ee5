// Package flight carries out what package rules decides for flights, and runs the loaders.
//
// The driver keeps the process's flights, and lets callers join them (this file). Each batch
// of flights has a goroutine (batch.go), which takes those that are to load through a permit
// (permit.go) and their versions (pin.go) to the loader (run.go, search.go, load.go). That has
// a context (context.go), through which it says things of its result (overrides.go) and makes
// calls of its own (nested.go, circles.go).
package flight

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/invalidate"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// Services is the rest of the client, and its settings. None of it changes.
type Services struct {
	*link.Link
	*hints.Changes
	Settings    *rules.Settings
	Versions    *versions.Tracker
	Hints       *hints.Subscription
	Limits      *limit.Limits
	Reader      *lookup.Reader
	Copies      *local.Tier
	Invalidator *invalidate.Invalidator

	QueueTimeout, KeepInOutage time.Duration
	MaxRefreshes, MaxKeptBytes int
	StrictValues               bool
	// Outlines says that tools may inspect the store, and want the names of fields.
	Outlines bool
	// Detach is the user's Detacher, or nil.
	Detach func(context.Context) context.Context
}

// Driver is the flights of one client. It is safe for concurrent use, and is a rules.Process.
type Driver struct {
	Services
	failures   failures
	outlinedAt sync.Map // the shape of an entry to the uptime at which its outline was last stored

	batches   atomic.Int64 // under way
	refreshes atomic.Int64 // the batches that count toward MaxRefreshes
	draining  atomic.Bool

	mu sync.Mutex // guards the rest, and each Step of a flight
	// flights has those that may be joined, by key and oldest first: all that have yet to
	// answer and are not Private, and the results that are kept.
	flights map[string][]*Flight
	peak    int // of len(flights)
	// watching has the flights that are Watching, by the tags whose deletion would end that.
	watching map[string]map[*Flight]bool
	open     map[batchKind]*batch // those that take more flights
	kept     keptResults
}

// NewDriver returns a driver that has no flights.
func NewDriver(services Services) *Driver {
	return &Driver{
		Services: services, failures: newFailures(services.Clock),
		flights: map[string][]*Flight{}, watching: map[string]map[*Flight]bool{}, open: map[batchKind]*batch{},
	}
}

// Flight is a rules.Flight and what it takes to run it. Only its batch changes
// its State, and may read that without the lock.
type Flight struct {
	rules.Flight
	// Answered is closed when callers may read Outcome and Committed. Slow is closed
	// by then too, or earlier if those who have an old value had better take it.
	Answered, Slow chan struct{}
	// Committed is when its result was stored, and PinnedAt is from before the versions that
	// vouch for that were read. They are zero unless the answer is in the store.
	Committed host.Tick
	PinnedAt  host.Moment

	target  lookup.Target
	wake    chan struct{}       // its batch's
	woken   atomic.Bool         // it has asked for rules.Woke
	loading atomic.Pointer[Run] // until the loader has a result for it
	depth   atomic.Int64        // see limit.Need

	// Guarded by the driver's lock.
	waits   waits
	watched []string // the tags under which Driver.watching has it

	// Its batch's.
	todo rules.Effects
	run  *Run
}

// Waiter is a caller in search of a flight.
type Waiter struct {
	rules.Caller
	*lookup.Snapshot
	From     *Run          // if it is a loader, which has paused that
	Deadline time.Duration // the uptime at which its context ends
	Flight   *Flight       // from Join; nil if there is none for it

	joinedAt time.Duration // uptime
}

// Join gives each waiter a flight, and starts those that did not exist. They join as one, so that
// a batch is not split up with another that overlaps it. Once the driver drains, it starts only
// the flights that loaders wait for.
//
// For a refresh, only a waiter that leads gets a flight, and waits for it only if its
// job is WithinCall. Skipped is how many found MaxRefreshes under way.
func (d *Driver) Join(ctx context.Context, job *Job, waiters []*Waiter, refresh bool) (skipped int) {
	started := make([]*batch, 0, 1)
	mayStart := !d.draining.Load() || job.scope.InLoad() && !refresh
	d.mu.Lock()
	now := d.Clock.Now()
	for _, w := range waiters {
		f := d.find(w, now)
		w.Leads = f == nil
		if f != nil && !refresh {
			d.attach(w, f)
		}
		if f != nil || !mayStart {
			continue
		}

		b := d.batchFor(job, w.Way, refresh)
		if b == nil {
			skipped++
			continue
		}
		if b.size == 0 {
			started = append(started, b)
		}
		w.Flight = d.add(b, w)
		if !b.background() {
			d.attach(w, w.Flight)
		}
	}
	for _, b := range started {
		if !b.gathers() {
			delete(d.open, b.batchKind)
		}
	}
	d.mu.Unlock()

	for _, b := range started {
		b.ctx = b.contextFrom(ctx)
		job.caller.wakes = append(job.caller.wakes, b.wake)
		if !d.Workers.Go(b.drive) {
			b.drive() // the client is closed, so this only lets the callers go
		}
	}
	return skipped
}

func (d *Driver) find(w *Waiter, now entry.Millis) *Flight {
	d.dropKept()
	for _, f := range d.flights[w.Key] {
		if f.target.Variant == w.Variant && w.Joins(&f.Flight, now, d) {
			return f
		}
	}
	return nil
}

// attach makes w wait for f.
func (d *Driver) attach(w *Waiter, f *Flight) {
	w.Flight = f
	w.joinedAt = d.Clock.Uptime()
	w.From.waitFor(f)
	f.waits.joinedAt = w.joinedAt
	f.waits.endBy = max(f.waits.endBy, w.Deadline)
	if f.waits.queued {
		host.Signal(f.wake)
	}
	d.notify(f, rules.FlightEvent{Kind: rules.Came, Urgent: w.Urgent})
}

// add starts a flight in b, which w leads.
func (d *Driver) add(b *batch, w *Waiter) *Flight {
	f := &Flight{
		Flight: rules.Flight{
			Terms: &b.terms, Key: w.Key, Owner: cmp.Or(w.Owner, w.Entry.Owner), Tags: w.CallTags, EntryTags: w.CallTags,
			Way: w.Way, Refresh: b.refresh, Background: b.background(), Seen: w.View,
		},
		target: *w.Target, wake: b.wake, Answered: make(chan struct{}), Slow: make(chan struct{}),
	}
	b.arrivals = append(b.arrivals, f)
	b.size++
	if b.size == b.MaxBatch {
		delete(d.open, b.batchKind)
	}
	if b.size == b.MaxBatch || b.filling {
		host.Signal(b.wake)
	}
	if w.Way != rules.Private {
		d.list(f)
	}
	return f
}

func (d *Driver) list(f *Flight) {
	d.flights[f.Key] = append(d.flights[f.Key], f)
	d.peak = max(d.peak, len(d.flights))
}

func (d *Driver) unlist(f *Flight) {
	rest := slices.DeleteFunc(d.flights[f.Key], func(other *Flight) bool { return other == f })
	d.flights[f.Key] = rest
	if len(rest) == 0 {
		delete(d.flights, f.Key)
	}
	for _, other := range rest {
		host.Signal(other.wake) // f may have been in its way: see behindOthers
	}
	if len(d.flights) == 0 && d.peak > 1024 { // a map never shrinks
		d.flights = map[string][]*Flight{}
		d.peak = 0
	}
}

// notify gives f one of the events that may come at any time. It needs the lock.
func (d *Driver) notify(f *Flight, e rules.FlightEvent) {
	if f.Step(&e, &rules.Facts{Now: d.Clock.Now()}).Notes&rules.Wake != 0 {
		f.woken.Store(true)
		host.Signal(f.wake)
	}
}

// Leave is for a waiter that stops waiting. GoOn says that it still wants the load to happen.
// It returns what the flight was waiting for.
func (d *Driver) Leave(w *Waiter, goOn bool) rules.State {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.notify(w.Flight, rules.FlightEvent{Kind: rules.Left, Urgent: w.Urgent, Background: goOn})
	return w.Flight.State
}

// Look returns f as it is now.
func (d *Driver) Look(f *Flight) rules.Flight {
	d.mu.Lock()
	defer d.mu.Unlock()
	return f.Flight
}

// Drain is for a client that is about to close: see Join.
func (d *Driver) Drain() { d.draining.Store(true) }

// Busy reports whether any flight is under way.
func (d *Driver) Busy() bool { return d.batches.Load() > 0 }

// Refreshing reports whether a flight is under way that is to replace a value which callers
// have been served meanwhile. Nobody else would take that over before the value is read again.
func (d *Driver) Refreshing() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, flights := range d.flights {
		if slices.ContainsFunc(flights, func(f *Flight) bool { return f.Refresh || f.Background }) {
			return true
		}
	}
	return false
}

// EveryHintSince implements rules.Process.
func (d *Driver) EveryHintSince(tick host.Tick) bool { return d.Hints.EveryHintSince(tick) }

// Streak implements rules.Process.
func (d *Driver) Streak(key string) entry.Streak { return d.failures.streak(ofKey(key)) }

// Health implements rules.Process.
func (d *Driver) Health(storeKey string) rules.Health {
	switch {
	case d.Writable(storeKey):
		return rules.Up
	case d.Reachable(storeKey):
		return rules.ReadOnly
	}
	return rules.Down
}
