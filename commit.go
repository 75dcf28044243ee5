package straws

import (
	"context"
	"errors"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

// commit stores the results of a load where the ticket is still the holder's,
// gives the other tickets back, and lets the callers go.
func (h *holder) commit(ctx context.Context, end ending) {
	c, wishes := h.c, end.wishes
	if wishes.maxAge > h.rules.MaxAge && h.stamp != 0 && c.link.Writable(h.flights[0].view.at) {
		// Only for its effect: the versions must outlive the longer age.
		_, _ = h.pin(ctx, h.flights[0].view.at, h.life(wishes.maxAge), false)
	}
	var flights []*flight
	var writes []link.Write
	var outcomes []outcome
	now := c.clock.Now()
	for i, f := range h.flights {
		res := result{err: end.err}
		if end.err == nil {
			res = end.results[i]
		}
		c.setbacks.record(f.key, failed(res.err), c.host)
		o := outcome{Entry: h.newEntry(res, wishes, c.clock.At(end.uptime)), loaded: true, err: res.err}
		o.ID, o.Stamp, o.LoadTime = h.identity(&f.view), h.stamp, end.took
		w, needed := h.commitWrite(ctx, f, &o, wishes, now)

		// Callers wait for the commit, so that what they were given is in the
		// store when they return. They do not wait for a store that is out.
		if !needed || !c.link.Writable(f.view.at) {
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
		f, o, stored := flights[i], &outcomes[i], writes[i].Op == link.Put
		switch {
		case reply.Err != nil:
			h.keep(f, o, wishes)
			if stored && h.ticket != 0 {
				unsure = append(unsure, f)
			}
		case f.lost && stored:
			h.note(ctx, Event{Kind: EventCommitRefused})
		case !f.lost:
			if tick := c.local.Replace(f.key, h.Tags, h.asOf.Tick); stored && tick != 0 {
				o.asOf = clock.Moment{Tick: tick, Uptime: h.asOf.Uptime}
			}
		}
		if !host.Fired(f.done) {
			c.flights.finish(f, *o)
		}
	}
	h.release(ctx, unsure)
}

// commitWrite returns the write that ends f's load, if one is needed.
func (h *holder) commitWrite(ctx context.Context, f *flight, o *outcome, wishes wishes, now entry.Millis) (w link.Write, needed bool) {
	c, v := h.c, &f.view
	store := o.Kind != entry.KindNone && !wishes.dontStore
	if err := c.checkSize(o.Value); err != nil {
		h.note(ctx, Event{Kind: EventTooLarge, Err: err})
		store = false
	}
	switch {
	case f.lost:
		if store {
			h.note(ctx, Event{Kind: EventCommitRefused})
		}
		return w, false
	case h.stamp == 0 || v.err != nil || h.ticket == 0 && !c.local.UnchangedSince(f.key, h.Tags, f.loadTick):
		return w, false
	case store:
		return h.putWrite(f.key, v.at, &o.Entry, now), true
	case errors.Is(o.err, ErrNotFound):
		return c.hinted(link.Write{Op: link.Remove}, hints.Key, f.key), len(v.head) > 0
	case h.ticket == 0:
		return w, false
	}
	if h.refresh && failed(o.err) && !errors.Is(o.err, ErrClosed) {
		v.Header = v.RefreshFailed(now, h.rules.GraceOf(&v.Header), c.host.Float())
	}
	return h.releaseWrite(v), true
}

// newEntry returns the entry for a result, which is of kindNone if there is
// nothing to remember. Its id and stamp are left to the caller.
func (r *request) newEntry(res result, wishes wishes, now entry.Millis) entry.Entry {
	e := entry.Entry{Header: entry.Header{Shape: r.shape, CreatedAt: now}, Tags: r.Tags, Value: res.value}
	minAge, maxAge := wishes.minAge, wishes.maxAge
	switch {
	case res.err == nil && maxAge != 0:
		e.Kind, e.Flags = entry.KindValue, entry.FlagOwnAges
	case res.err == nil:
		jitter := entry.Millis(r.c.host.Float() * float64(entry.ToMillis(r.Jitter)))
		e.Kind, minAge, maxAge = entry.KindValue, r.rules.MinAge+jitter, r.rules.MaxAge+jitter
	case errors.Is(res.err, ErrNotFound) && r.NotFoundAge > 0:
		e.Kind, minAge, maxAge = entry.KindNotFound, entry.ToMillis(r.NotFoundAge), entry.ToMillis(r.NotFoundAge)
	}
	e.DueAt, e.NextCheck, e.ExpiresAt = now+minAge, now+minAge, now+maxAge
	return e
}

// putWrite returns the write that stores e, for as long as it can be of use.
func (r *request) putWrite(key, storeKey string, e *entry.Entry, now entry.Millis) link.Write {
	ttl := e.ExpiresAt - now
	if e.Kind == entry.KindValue {
		ttl += entry.ToMillis(r.StaleIfError)
	}
	return r.c.hinted(link.Write{Op: link.Put, Key: storeKey, Value: e.Encode(storeKey), TTL: max(ttl, 1).Duration()}, hints.Key, key)
}

// set stores value over whatever is there, a ticket included.
func (r *request) set(ctx context.Context, key string, value []byte) error {
	c, storeKey := r.c, r.c.keys.Entry(key)
	defer c.changed(hints.Key, key)
	_, err := c.generation.Await(ctx, r.began.Uptime, 0) // for the clock
	if _, elsewhere := c.generation.LastKnown(storeKey); err != nil && !elsewhere {
		return c.storeFailure(ctx, "Set", err)
	}
	stamp, err := r.pin(ctx, storeKey, r.life(r.rules.MaxAge), err == nil)
	if err != nil {
		return c.storeFailure(ctx, "Set", err)
	}
	e := r.newEntry(result{value: value}, wishes{}, c.clock.Now())
	e.ID, e.Stamp = c.host.ID(), stamp
	w := r.putWrite(key, storeKey, &e, e.CreatedAt)
	w.Force = true
	return c.storeFailure(ctx, "Set", r.write(ctx, []link.Write{w})[0].Err)
}
