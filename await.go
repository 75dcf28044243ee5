package straws

import (
	"context"
	"errors"
	"slices"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/host"
)

// maxRounds is how many flights may bring a caller nothing before it loads
// without a ticket.
const maxRounds = 4

// await waits for each flight and serves what it brings. It returns the waits
// that are still without an answer.
func (r *request) await(ctx context.Context, waits []*wait) []*wait {
	return slices.DeleteFunc(waits, func(w *wait) bool {
		c, f := r.c, w.flight
		w.flight = nil
		ended := host.TimedOut
		if r.StaleWait > 0 && r.rules.StandsIn(&w.Header, c.clock.Now()) {
			ended = c.host.Wait(r.StaleWait-(c.host.Uptime()-r.began.Uptime), f.done, ctx.Done())
			if ended == host.TimedOut && r.serveOld(ctx, w, nil) {
				return true // still counted as waiting, so that the flight goes on
			}
		}
		if ended == host.TimedOut {
			ended = c.host.Wait(host.Forever, f.done, ctx.Done())
		}
		if ended == host.Ready {
			return r.land(ctx, w, &f.outcome)
		}
		if f.waiting.Add(-1) == 0 {
			host.Signal(f.wake)
		}
		return false
	})
}

// land answers w from a flight's outcome, if it can.
func (r *request) land(ctx context.Context, w *wait, o *outcome) bool {
	if !o.loaded {
		// What the flight read will do only if it was read after this call began.
		found := view{key: w.key, Entry: o.Entry, asOf: o.asOf}
		if o.asOf.Tick > r.began.Tick && r.serveRead(ctx, &found, r.c.clock.Now()) {
			r.note(ctx, Event{Kind: EventSuppressed})
			return true
		}
		if o.storeErr != nil {
			w.err = o.storeErr
		}
		w.solo = w.solo || o.gaveUp
		return r.serveRead(ctx, w.view, r.c.clock.Now()) // after a lost draw in the foreground
	}

	if !w.leads {
		r.note(ctx, Event{Kind: EventSuppressed})
	}
	switch {
	case o.err == nil:
		if !r.serve(ctx, w.key, &o.Entry, o.asOf) {
			r.fail(errors.New("straws: the codec could not decode what it had encoded"))
		}
	case errors.Is(o.err, ErrNotFound) || !r.serveOld(ctx, w, o.err):
		r.fail(o.err)
	}
	return true
}

// serveOld serves the value that w's own read found, in place of a load that
// failed with cause or is taking too long.
func (r *request) serveOld(ctx context.Context, w *wait, cause error) bool {
	now := r.c.clock.Now()
	if r.serveRead(ctx, w.view, now) {
		return true
	}
	if !r.rules.StandsIn(&w.Header, now) || !r.serve(ctx, w.key, &w.Entry, clock.Moment{}) {
		return false
	}
	age := (now - w.CreatedAt).Duration()
	r.note(ctx, Event{Kind: EventStaleServed, Duration: age, Err: cause})
	if r.OnStale != nil {
		r.OnStale(Stale{Key: w.key, Age: age, Err: cause})
	}
	return true
}

// lookAgain prepares the next round: it reads the keys again, serves those that
// have a value by now, and returns the rest.
func (r *request) lookAgain(ctx context.Context, waits []*wait, round int) []*wait {
	var keys []string
	var readers []*wait
	for _, w := range waits {
		if w.solo = w.solo || round >= maxRounds; w.err == nil && !w.solo {
			keys, readers = append(keys, w.key), append(readers, w)
		}
	}
	if len(keys) > 0 && r.c.interrupted(ctx) == nil {
		for i, v := range r.read(ctx, keys) {
			if w := readers[i]; v.err == nil {
				*w.view = v
			} else {
				w.err = v.err // the old view may yet stand in
			}
		}
	}
	now := r.c.clock.Now()
	waits = slices.DeleteFunc(waits, func(w *wait) bool {
		served := r.serveRead(ctx, w.view, now)
		if served && !w.leads {
			r.note(ctx, Event{Kind: EventSuppressed})
		}
		return served
	})
	if err := r.c.interrupted(ctx); err != nil && len(waits) > 0 {
		r.fail(err)
		return nil
	}
	return waits
}
