// Package driver carries out what package rules decides. It keeps the process's
// flights and lets callers join them (this file), runs each batch of flights on a
// goroutine (batch.go), and takes those that are to load through a permit (permit.go)
// to the loader (run.go), whose own calls are in nested.go.
package driver

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/backoff"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// Driver is safe for concurrent use. Set the exported fields first.
type Driver struct {
	*link.Link
	*local.Changes
	Versions *versions.Tracker
	Hints    *hints.Subscription
	Limits   *limit.Limits
	Backoff  *backoff.Backoff

	QueueTimeout, KeepFor      time.Duration
	MaxRefreshes, MaxKeptBytes int

	batches, refreshes atomic.Int64 // under way

	mu        sync.Mutex           // guards these, and each Step of a flight
	flights   map[string][]*Flight // that may be joined, oldest first
	peak      int                  // of len(flights)
	open      map[batchKind]*batch // that take more flights
	kept      []keptResult         // oldest first; see kept.go
	keptBytes int
	sweeping  bool
}

// Target is one key of a call.
type Target struct {
	Key      string
	Main     string   // the store key of its main entry
	CallTags []string // sorted
	Variant  uint64   // type and tags: calls that differ in these share no flight
	Arg      any      // the key as a Class's loader takes it
	ArgHash  uint32   // by which that Class looks for a local copy; zero if it does not
}

// Snapshot is what one read showed of a target.
type Snapshot struct {
	*Target
	rules.View
	Copy any // the read failed, and Entry and AsOf describe this local copy instead
}

// Flight is a rules.Flight and what it takes to run it. Only its batch changes
// its state, and may read that without the lock.
type Flight struct {
	rules.Flight
	Target *Target
	// Answered is closed when callers may read Outcome and CopyAsOf. Slow is closed
	// by then too, or earlier if those who have an old value had better take it.
	Answered, Slow chan struct{}
	CopyAsOf       host.Moment // for a local copy of the answer; zero if there must be none

	variant uint64
	wake    chan struct{}       // its batch's
	woken   atomic.Bool         // it has asked for rules.Woke
	loading atomic.Pointer[Run] // until the loader has a result for it
	depth   atomic.Int64        // see limit.Need
	waits   waits               // guarded by the lock
	todo    rules.Effects       // the batch's
	run     *Run                // likewise
}

// Waiter is a caller in search of a flight.
type Waiter struct {
	rules.Caller
	*Snapshot
	From     *Run          // if it is a loader, which has paused that
	Deadline time.Duration // the uptime at which its context ends
	Flight   *Flight       // from Join; nil if there is none for it
	Refusal  error         // the queue had no room for its load

	joinedAt time.Duration // uptime
}

// Call is whoever calls Join. It is asked only if a flight has to be started.
type Call interface {
	// Job returns the same job each time, or nil if the call may start no flight.
	// It is called under the lock.
	Job(ctx context.Context) *Job
	// Detach returns ctx in a form that a batch may keep.
	Detach(ctx context.Context, background bool) context.Context
}

// Join gives each waiter a flight unless it has one, and starts those that did not exist. They join
// as one, so that a batch is not split up with another that overlaps it.
//
// For a refresh, only a waiter that leads gets a flight, and waits for it only in the
// Foreground. Skipped is how many found MaxRefreshes under way.
func (d *Driver) Join(ctx context.Context, call Call, waiters []*Waiter, refresh bool) (skipped int) {
	started := make([]*batch, 0, 1)
	d.mu.Lock()
	now := d.Clock.Now()
	for _, w := range waiters {
		if w.Flight != nil {
			continue
		}
		f := d.find(w, now)
		w.Leads = f == nil
		if w.Leads {
			job := call.Job(ctx)
			if job == nil {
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
			f = d.add(b, w)
		}
		if refresh && w.Leads && f.Background {
			w.Flight = f
		} else if !refresh || w.Leads {
			d.attach(w, f)
		}
	}
	for _, b := range started {
		if !b.gathers() {
			delete(d.open, b.batchKind)
		}
	}
	d.mu.Unlock()

	for _, b := range started {
		b.ctx = context.Background()
		if !b.gathers() {
			b.ctx = call.Detach(ctx, b.background())
		}
		if !d.Workers.Go(b.drive) {
			b.drive() // the client is closing, so this only lets the callers go
		}
	}
	return skipped
}

func (d *Driver) find(w *Waiter, now entry.Millis) *Flight {
	d.dropKept()
	for _, f := range d.flights[w.Key] {
		if f.variant == w.Variant && w.Joins(&f.Flight, now, d) {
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
	d.notify(f, rules.Event{Kind: rules.Came, Urgent: w.Urgent})
}

// add starts a flight in b, which w leads.
func (d *Driver) add(b *batch, w *Waiter) *Flight {
	f := &Flight{
		Flight: rules.Flight{
			Terms: &b.Terms, Key: w.Key, Tags: w.CallTags, EntryTags: w.CallTags,
			Way: w.Way, Refresh: b.refresh, Background: b.background(), Seen: w.View,
		},
		Target: w.Target, variant: w.Variant, wake: b.wake, Answered: make(chan struct{}), Slow: make(chan struct{}),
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
	if d.flights == nil {
		d.flights = map[string][]*Flight{}
	}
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
	if len(d.flights) == 0 && d.peak > 1024 {
		d.flights = nil
		d.peak = 0 // a map never shrinks
	}
}

// notify gives f one of the events that may come at any time. It needs the lock.
func (d *Driver) notify(f *Flight, e rules.Event) {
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
	d.notify(w.Flight, rules.Event{Kind: rules.Left, Urgent: w.Urgent, Background: goOn})
	return w.Flight.State
}

// Look returns f as it is now.
func (d *Driver) Look(f *Flight) rules.Flight {
	d.mu.Lock()
	defer d.mu.Unlock()
	return f.Flight
}

// Hint tells the flights of key that its entry may have changed. Changed says that
// the loads which have begun may be out of date.
func (d *Driver) Hint(key string, changed bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, f := range d.flights[key] {
		d.notify(f, rules.Event{Kind: rules.Hinted, Changed: changed})
	}
}

// HintAll tells all flights that their entries may have changed.
func (d *Driver) HintAll() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, flights := range d.flights {
		for _, f := range flights {
			d.notify(f, rules.Event{Kind: rules.Hinted})
		}
	}
}

// Busy reports whether any flight is under way.
func (d *Driver) Busy() bool { return d.batches.Load() > 0 }

// EveryHintSince implements rules.Heard.
func (d *Driver) EveryHintSince(tick host.Tick) bool { return d.Hints.Live() && d.HintGap() < tick }

// Health returns what the breakers say about the server of storeKey.
func (d *Driver) Health(storeKey string) rules.Health {
	switch {
	case d.Writable(storeKey):
		return rules.Up
	case d.Reachable(storeKey):
		return rules.ReadOnly
	}
	return rules.Down
}
