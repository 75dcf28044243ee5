package straws

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

// flight is this process's one attempt to get a value for a key, which any
// number of callers wait for. The goroutine that runs it may run others too.
type flight struct {
	key     string
	variant uint64
	solo    bool // it loads without a ticket

	waiting atomic.Int64  // callers that still want it
	hinted  atomic.Bool   // the entry may have changed since it was last read
	wake    chan struct{} // of the goroutine that runs it

	// Set under flights.mu just before the loader is called.
	loadTick clock.Tick
	ticket   uint64

	// For the goroutine that runs it.
	view     view
	holders  int    // tickets of others that it has waited for
	awaited  uint64 // the latest of them
	refusals int
	lost     bool // its own ticket is gone

	done    chan struct{}
	outcome outcome // read it once done is closed
}

// outcome is how a flight ended. If it is zero, callers should look again.
type outcome struct {
	entry.Entry
	asOf   clock.Moment // if set, the entry was in the store no earlier than this
	loaded bool         // the entry, or err, comes from a load in this process
	err    error

	storeErr error // the store failed: do without it
	gaveUp   bool  // others keep taking the ticket in vain: load without one
}

// flights is the table of flights under way.
type flights struct {
	mu    sync.Mutex
	byKey map[string][]*flight
	peak  int
}

// wait is one caller's wait for one key.
type wait struct {
	*view
	solo   bool // it has given up on getting the ticket
	flight *flight
	leads  bool // this caller started the flight
}

// trusts reports whether a caller that saw v may have the result of f. It may
// not if the key could have been invalidated between the start of the load and
// the start of the call.
func (r *request) trusts(v *view, f *flight) bool {
	switch {
	case f.loadTick == 0 || f.loadTick > r.began.Tick:
		return true
	case f.ticket != 0 && f.ticket == v.Ticket:
		return true // an invalidation would have removed it
	case v.err != nil || r.Strategy == CacheAside && f.ticket == 0:
		return r.c.local.UnchangedSince(v.key, r.Tags, f.loadTick) // as far as this process knows
	}
	return false
}

// find returns a flight that a caller who saw v can join, or nil. Hold the lock.
func (r *request) find(v *view, solo bool) *flight {
	for _, f := range r.c.flights.byKey[v.key] {
		// A caller without the store has no use for a flight that waits on it.
		suits := f.solo == solo || v.err != nil && f.loadTick != 0
		if f.variant == r.variant && suits && r.trusts(v, f) {
			return f
		}
	}
	return nil
}

// add enters a new flight for v in the table. Hold the lock.
func (r *request) add(v *view, solo bool, wake chan struct{}) *flight {
	t := &r.c.flights
	f := &flight{key: v.key, variant: r.variant, solo: solo, view: *v, wake: wake, done: make(chan struct{})}
	if t.byKey == nil {
		t.byKey = map[string][]*flight{}
	}
	t.byKey[v.key] = append(t.byKey[v.key], f)
	t.peak = max(t.peak, len(t.byKey))
	return f
}

// join gives each wait a flight, and starts the flights that did not exist.
// It returns the waits that have one.
func (r *request) join(ctx context.Context, waits []*wait) []*wait {
	c := r.c
	waits = slices.DeleteFunc(waits, func(w *wait) bool {
		if w.flight != nil {
			return false
		}
		if r.insideOwnLoad(ctx, w.key) {
			r.fail(errRecursive)
			return true
		}
		if w.err == nil && !c.link.Writable(w.at) && r.rules.Judge(&w.Header, c.clock.Now()) != entry.Held {
			w.err = link.ErrSkipped
		}
		if w.err != nil {
			r.note(ctx, Event{Kind: EventBypass})
		}
		return false
	})

	var shared, solos []*flight
	var wake chan struct{}
	c.flights.mu.Lock()
	for _, w := range waits {
		if w.flight != nil {
			continue
		}
		solo := w.solo || w.err != nil || r.Strategy == CacheAside
		if w.flight = r.kept(w.view); w.flight == nil {
			w.flight = r.find(w.view, solo)
		}
		switch w.leads = w.flight == nil; {
		case w.leads && solo:
			w.flight = r.add(w.view, true, nil)
			solos = append(solos, w.flight)
		case w.leads:
			if wake == nil {
				wake = make(chan struct{}, 1)
			}
			w.flight = r.add(w.view, false, wake)
			shared = append(shared, w.flight)
		}
		w.flight.waiting.Add(1)
	}
	c.flights.mu.Unlock()

	r.launch(ctx, shared, r.claimOrWait)
	r.launch(ctx, solos, r.loadSolo)
	return waits
}

// launch runs flights in a goroutine that the caller's cancellation cannot reach.
func (r *request) launch(ctx context.Context, flights []*flight, run func(context.Context, []*flight)) {
	if len(flights) > 0 && !r.c.workers.Go(func() { run(context.WithoutCancel(ctx), flights) }) {
		r.c.flights.finishAll(flights, outcome{})
	}
}

// begin marks the start of a load. From here on, joining takes trust.
func (t *flights) begin(flights []*flight, c *clock.Clock, ticket uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	tick := c.Tick()
	for _, f := range flights {
		f.loadTick, f.ticket = tick, ticket
	}
}

// finish takes f out of the table and lets its callers go.
func (t *flights) finish(f *flight, o outcome) {
	t.mu.Lock()
	if rest := slices.DeleteFunc(t.byKey[f.key], func(other *flight) bool { return other == f }); len(rest) > 0 {
		t.byKey[f.key] = rest
	} else {
		delete(t.byKey, f.key)
	}
	if len(t.byKey) == 0 && t.peak > 1024 {
		t.byKey, t.peak = nil, 0 // a map never shrinks
	}
	t.mu.Unlock()
	f.outcome = o
	close(f.done)
}

func (t *flights) finishAll(flights []*flight, o outcome) {
	for _, f := range flights {
		t.finish(f, o)
	}
}

// hint tells the flights for key to look at the store again.
func (t *flights) hint(key string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	hintEach(t.byKey[key])
}

func (t *flights) hintAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, flights := range t.byKey {
		hintEach(flights)
	}
}

func hintEach(flights []*flight) {
	for _, f := range flights {
		f.hinted.Store(true)
		host.Signal(f.wake)
	}
}
