package straws

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/gate"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

const (
	// maxRounds is how many flights may bring a caller nothing before it loads
	// without a ticket. One that ends because of an invalidation counts for less:
	// nothing has failed, and a load of its own is what a storm must not cause.
	maxRounds, detoursInARound = 4, 4

	// blindFor is how long a load is shared, or a local copy served, while there is
	// no way to tell whether other processes have invalidated it.
	blindFor = time.Second
)

// waiter is one caller's wait for one key.
type waiter struct {
	*snapshot
	mode   flight.Mode
	bypass error // why it does without the store
	needy  bool  // it has no old value to fall back on

	flight *flight.Flight
	leads  bool // this caller started the flight

	setbacks int       // flights that brought nothing, in detours
	sighting gate.Gate // the key's gate, as this call first saw it
}

func (c *call) newWaiter(s *snapshot) *waiter {
	now := c.client.clock.Now()
	w := &waiter{snapshot: s, bypass: s.readErr, sighting: gate.Parse(s.gateData), needy: !c.servable(s, now) && !c.ages.StandsIn(&s.Header, now)}
	if c.Strategy == CacheAside {
		w.mode = flight.Solo
	}
	return w
}

func (c *call) seeker(w *waiter) flight.Seeker {
	s := flight.Seeker{
		Key: w.key, Variant: w.variant, Mode: w.mode, Began: c.began.Tick, Saw: w.Ticket,
		Bypass: w.bypass != nil, Needy: w.needy, Loan: c.scope.load.permitOn(c.client),
	}
	if s.Bypass || c.Strategy == CacheAside {
		s.Vouch = func(load clock.Moment, tags []string, kept *entry.Header) bool { return c.vouch(w, load, tags, kept) }
	}
	return s
}

// vouch is flight.Seeker.Vouch.
func (c *call) vouch(w *waiter, load clock.Moment, tags []string, kept *entry.Header) bool {
	client := c.client
	switch {
	case !client.local.TagsUnchangedSince(tags, load.Tick):
		return false
	case kept != nil && !c.ages.Judge(kept, client.clock.Now()).Servable():
		return false
	case w.bypass == nil:
		return kept == nil // CacheAside promises no more of a load that is under way
	case w.readErr != nil:
		return true // there is no way to know more
	}
	// A store that only refuses writes, as a full one does, still takes a Delete.
	return client.hints.Live() && client.local.HintGap() < load.Tick || c.began.Uptime-load.Uptime < blindFor
}

// join gives each waiter a flight, and starts the flights that did not exist.
func (c *call) join(ctx context.Context, waiters []*waiter) {
	client := c.client
	joining, seekers := make([]*waiter, 0, len(waiters)), make([]flight.Seeker, 0, len(waiters))
	for _, w := range waiters {
		if w.flight != nil {
			continue
		}
		if w.bypass == nil && !client.link.Writable(w.at) && c.ages.Judge(&w.Header, client.clock.Now()) != entry.Held {
			w.bypass = link.ErrSkipped
		}
		if w.bypass != nil {
			w.mode = max(w.mode, flight.Solo)
			c.meter.note(ctx, Event{Kind: EventBypass})
		}
		joining, seekers = append(joining, w), append(seekers, c.seeker(w))
	}
	if slices.ContainsFunc(joining, func(w *waiter) bool { return w.bypass != nil && !errors.Is(w.bypass, errInvalidationPending) }) {
		client.link.Bypassed(c.began.Tick)
	}
	digests := c.readDigests(ctx, joining)
	for i, w := range joining {
		seekers[i].Saw = cmp.Or(seekers[i].Saw, digests[w])
	}
	client.flights.Join(seekers)
	for i, w := range joining {
		w.flight, w.leads = seekers[i].Flight, seekers[i].Leads
	}
	c.launch(ctx, joining, false)
}

// await waits for each flight and serves what it brings. It returns the waiters
// that are still without an answer.
func (c *call) await(ctx context.Context, waiters []*waiter) []*waiter {
	h := c.client.clock
	return slices.DeleteFunc(waiters, func(w *waiter) bool {
		f, patience, ready := w.flight, host.Forever, w.flight.Done()
		if w.flight = nil; !w.needy {
			if ready = f.Slow(); c.StaleWait > 0 {
				patience = c.StaleWait - (h.Uptime() - c.began.Uptime)
			}
		}
		ended := h.Wait(patience, ready, ctx.Done())
		if ended != host.Stopped && host.Fired(f.Done()) {
			return c.serveResult(ctx, w, f.Result())
		}
		f.Leave(w.needy, ended != host.Stopped)
		w.needy = true // if it goes on at all, its old value has just run out
		return ended != host.Stopped && c.serveOld(ctx, w.snapshot, nil)
	})
}

// serveResult answers w from a flight's result, if it can.
func (c *call) serveResult(ctx context.Context, w *waiter, r *flight.Result) bool {
	brought := &snapshot{target: w.target, Entry: r.Entry, asOf: r.AsOf}
	w.setbacks += detoursInARound
	switch r.Ending {
	case flight.Loaded:
		if w.leads || c.mayShare(w, r) {
			c.serveLoaded(ctx, w, brought, r.Err)
			return true
		}
	case flight.Found:
		// What the flight read will do only if it was read after this call began.
		if r.AsOf.Tick > c.began.Tick && c.serveRead(ctx, brought, c.client.clock.Now(), FromLoad) {
			c.meter.note(ctx, Event{Kind: EventSuppressed})
			return true
		}
	case flight.GateNews:
		w.setbacks -= detoursInARound - 1
	case flight.StoreFailed:
		w.bypass = r.Err
	case flight.GaveUp:
		w.mode = max(w.mode, flight.Solo)
	case flight.Overloaded:
		// Another process may have stored the value while this one queued.
		if w.bypass == nil {
			c.readAgain(ctx, []*waiter{w})
		}
		if !c.serveOld(ctx, w.snapshot, r.Err) {
			c.fail(r.Err)
		}
		return true
	case flight.LookAgain:
	}
	return c.serveRead(ctx, w.snapshot, c.client.clock.Now(), FromStore) // after a lost draw in the foreground
}

// mayShare reports whether w may have the result of another caller's load.
func (c *call) mayShare(w *waiter, r *flight.Result) bool {
	_, expiresAt := c.ages.Deadlines(&r.Header)
	switch {
	case r.Unshared:
		w.mode = flight.Private
		return false
	case r.Kind == entry.KindValue && expiresAt < c.client.clock.At(c.began.Uptime):
		// It expired before this call began, in a slow commit or a pause of the process.
	case r.Checked == 0 || c.began.Tick < r.Checked:
		return !r.Abandoned
	case w.bypass != nil && c.vouch(w, r.Began, r.Tags, nil):
		return true
	}
	w.setbacks -= detoursInARound - 1
	return false
}

// serveLoaded answers w with what a load in this process brought, or its error.
func (c *call) serveLoaded(ctx context.Context, w *waiter, brought *snapshot, err error) {
	if !w.leads {
		c.meter.note(ctx, Event{Kind: EventSuppressed})
	}
	if brought.Kind == entry.KindNotFound {
		c.notFound = cmp.Or(c.notFound, err)
	}
	switch {
	case brought.Kind == entry.KindNone:
		if !c.serveOld(ctx, w.snapshot, err) {
			c.fail(err)
		}
	case !c.serve(ctx, brought, FromLoad):
		c.fail(errors.New("straws: the codec could not decode what it had encoded"))
	}
}

// lookAgain prepares the next round: it reads the keys again, serves those that
// have an answer by now, and returns the rest.
func (c *call) lookAgain(ctx context.Context, waiters []*waiter) []*waiter {
	var readers []*waiter
	for _, w := range waiters {
		if w.setbacks >= maxRounds*detoursInARound {
			w.mode = max(w.mode, flight.Solo)
		}
		if w.bypass == nil && (w.mode == flight.Ticketed || w.mode == flight.Solo && c.Strategy == CacheAside) {
			readers = append(readers, w)
		}
	}
	c.readAgain(ctx, readers)

	now := c.client.clock.Now()
	waiters = slices.DeleteFunc(waiters, func(w *waiter) bool {
		served := c.serveRead(ctx, w.snapshot, now, FromLoad) || c.serveFromGate(ctx, w)
		if served && !w.leads {
			c.meter.note(ctx, Event{Kind: EventSuppressed})
		}
		w.needy = w.needy || !c.ages.StandsIn(&w.Header, now)
		return served || c.client.interrupted(ctx) == nil && c.serveIfSick(ctx, w.snapshot, now)
	})
	err := c.client.interrupted(ctx)
	if err == nil && c.refused() {
		err = ErrClosed
	}
	if err != nil && len(waiters) > 0 {
		c.fail(err)
		return nil
	}
	return waiters
}

func (c *call) readAgain(ctx context.Context, waiters []*waiter) {
	if len(waiters) == 0 || c.client.interrupted(ctx) != nil {
		return
	}
	snapshots := make([]snapshot, len(waiters))
	for i, w := range waiters {
		snapshots[i].target = w.target
	}
	c.read(ctx, snapshots)
	for i, w := range waiters {
		if err := snapshots[i].readErr; err != nil {
			w.bypass, w.readErr = err, err // what it saw before may yet stand in
		} else {
			w.snapshot = &snapshots[i]
		}
	}
}

// serveFromGate serves the result at the key's gate, if its load began after this call.
func (c *call) serveFromGate(ctx context.Context, w *waiter) bool {
	current := gate.Parse(w.gateData)
	if !current.Same(&w.sighting) {
		w.sighting = current
		return false
	}
	if current.FailuresSince(&w.sighting) >= maxHolders {
		w.mode = max(w.mode, flight.Solo)
	}
	if !current.Answers(&w.sighting) {
		return false
	}
	result, err := gate.Result(c.client.keys.Gate(w.key), w.gateData)
	result.Tags = entry.Distinct(result.Tags, w.tags) // its loader may have had fewer, and a page inherits these
	return err == nil && result.Shape == result.Flags.Shape(c.coder.shape) &&
		c.serve(ctx, &snapshot{target: w.target, Entry: result}, FromLoad)
}
