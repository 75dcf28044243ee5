package straws

import (
	"context"
	"errors"

	"github.com/drawstraws/straws/internal/host"
)

// commit stores the results of a load where the ticket is still the holder's,
// gives the other tickets back, and lets the callers go.
func (h *holder) commit(ctx context.Context, end ending) {
	c, wishes := h.c, end.wishes
	if wishes.maxAge > h.maxAge && h.stamp != 0 && c.link.writable(h.flights[0].view.at) {
		// Only for its effect: the versions must outlive the longer age.
		_, _ = h.pin(ctx, h.flights[0].view.at, h.life(wishes.maxAge), false)
	}
	var flights []*flight
	var writes []Write
	var outcomes []outcome
	now := c.clock.now()
	for i, f := range h.flights {
		res := result{err: end.err}
		if end.err == nil {
			res = end.results[i]
		}
		c.setbacks.record(f.key, failed(res.err), c.host)
		o := outcome{entry: h.newEntry(res, wishes, c.clock.at(end.uptime)), loaded: true, err: res.err}
		o.id, o.stamp, o.loadTime = h.identity(&f.view), h.stamp, end.took
		w, needed := h.commitWrite(ctx, f, &o, wishes, now)

		// Callers wait for the commit, so that what they were given is in the
		// store when they return. They do not wait for a store that is out.
		if !needed || !c.link.writable(f.view.at) {
			if needed || f.view.err != nil {
				h.keep(f, &o, wishes)
			}
			c.flights.finish(f, o)
		}
		if needed {
			flights, writes, outcomes = append(flights, f), append(writes, w), append(outcomes, o)
		}
	}

	var unsure []*flight
	for i, reply := range h.swap(ctx, flights, writes) {
		f, o, stored := flights[i], &outcomes[i], writes[i].Op == Put
		switch {
		case reply.Err != nil:
			h.keep(f, o, wishes)
			if stored && h.ticket != 0 {
				unsure = append(unsure, f)
			}
		case f.lost && stored:
			h.note(ctx, Event{Kind: EventCommitRefused})
		case !f.lost:
			if tick := c.replaced(f.key, h.Tags, h.asOf.tick); stored && tick != 0 {
				o.asOf = moment{tick, h.asOf.uptime}
			}
		}
		if !host.Fired(f.done) {
			c.flights.finish(f, *o)
		}
	}
	h.release(ctx, unsure)
}

// commitWrite returns the write that ends f's load, if one is needed.
func (h *holder) commitWrite(ctx context.Context, f *flight, o *outcome, wishes wishes, now millis) (w Write, needed bool) {
	c, v := h.c, &f.view
	store := o.kind != kindNone && !wishes.dontStore
	if err := c.checkSize(o.value); err != nil {
		h.note(ctx, Event{Kind: EventTooLarge, Err: err})
		store = false
	}
	switch {
	case f.lost:
		if store {
			h.note(ctx, Event{Kind: EventCommitRefused})
		}
		return w, false
	case h.stamp == 0 || v.err != nil || h.ticket == 0 && !c.changes.none(f.key, h.Tags, f.loadTick):
		return w, false
	case store:
		return h.putWrite(f.key, v.at, &o.entry, now), true
	case errors.Is(o.err, ErrNotFound):
		return c.hinted(Write{Op: Remove}, hintKey, f.key), len(v.head) > 0
	case h.ticket == 0:
		return w, false
	}
	if h.refresh && failed(o.err) && !errors.Is(o.err, ErrClosed) {
		// After one failure the draw reopens when the grace ends. After more, later.
		if v.failures = min(v.failures+1, 20); v.failures > 1 {
			pause := float64(h.grace(&v.header)) * float64(int(1)<<(v.failures-2)) * (1 + c.host.Float()/2)
			v.nextCheck = min(now+millis(pause), v.expiresAt)
		}
	}
	return h.releaseWrite(v), true
}

// newEntry returns the entry for a result, which is of kindNone if there is
// nothing to remember. Its id and stamp are left to the caller.
func (r *request) newEntry(res result, wishes wishes, now millis) entry {
	e := entry{header: header{shape: r.shape, createdAt: now}, tags: r.Tags, value: res.value}
	minAge, maxAge := wishes.minAge, wishes.maxAge
	switch {
	case res.err == nil && maxAge != 0:
		e.kind, e.flags = kindValue, flagOwnAges
	case res.err == nil:
		jitter := millis(r.c.host.Float() * float64(toMillis(r.Jitter)))
		e.kind, minAge, maxAge = kindValue, r.minAge+jitter, r.maxAge+jitter
	case errors.Is(res.err, ErrNotFound) && r.NotFoundAge > 0:
		e.kind, minAge, maxAge = kindNotFound, toMillis(r.NotFoundAge), toMillis(r.NotFoundAge)
	}
	e.dueAt, e.nextCheck, e.expiresAt = now+minAge, now+minAge, now+maxAge
	return e
}

// putWrite returns the write that stores e, for as long as it can be of use.
func (r *request) putWrite(key, storeKey string, e *entry, now millis) Write {
	ttl := e.expiresAt - now
	if e.kind == kindValue {
		ttl += toMillis(r.StaleIfError)
	}
	return r.c.hinted(Write{Op: Put, Key: storeKey, Value: e.encode(storeKey), TTL: max(ttl, 1).duration()}, hintKey, key)
}

// set stores value over whatever is there, a ticket included.
func (r *request) set(ctx context.Context, key string, value []byte) error {
	c, storeKey := r.c, r.c.keys.entry(key)
	defer c.changed(hintKey, key)
	_, err := c.awaitGeneration(ctx, r.began.uptime, 0) // for the clock
	if _, elsewhere := c.lastGeneration(storeKey); err != nil && !elsewhere {
		return c.storeFailure(ctx, "Set", err)
	}
	stamp, err := r.pin(ctx, storeKey, r.life(r.maxAge), err == nil)
	if err != nil {
		return c.storeFailure(ctx, "Set", err)
	}
	e := r.newEntry(result{value: value}, wishes{}, c.clock.now())
	e.id, e.stamp = c.host.ID(), stamp
	w := r.putWrite(key, storeKey, &e, e.createdAt)
	w.Force = true
	return c.storeFailure(ctx, "Set", r.write(ctx, []Write{w})[0].Err)
}
