package straws

import (
	"context"
	"time"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/gate"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/versions"
)

// commitment is what becomes of one key's result.
type commitment struct {
	*claim
	result flight.Result
	linger entry.Millis // how long past its age the entry is of use

	shareable bool // other processes may have the result
	storable  bool // and it is to be remembered
	failed    bool // through the origin's fault
	finished  bool // its flight
}

// commit stores the results of a load where the ticket is still the holder's,
// gives the other tickets back, and lets the callers go.
func (h *holder) commit(ctx context.Context, end loadResult) {
	c := h.client
	all := make([]commitment, len(h.claims))
	for i, cl := range h.claims {
		all[i] = h.newCommitment(ctx, cl, &end.results[i], &end)
	}
	h.stampResults(ctx, all)
	// Whoever finds a ticket given back must find its result at the gate, or it
	// would start another load. A result that is stored has no such hurry.
	h.leaveGates(ctx, all, false)

	var writing []*commitment
	var claims []*claim
	for i := range all {
		m := &all[i]
		if h.ticket == 0 && m.state == holding && m.flight.Changed() {
			m.state = void // even if a write that was sent twice has put its place back
		}
		needed := m.state == holding && (h.ticket != 0 || m.storable || m.removes())
		if needed {
			writing, claims = append(writing, m), append(claims, m.claim)
		}
		// Callers wait for the commit, so that what they were given is in the
		// store when they return. They do not wait for a store that is out.
		if !needed || !c.link.Writable(m.at) {
			h.finish(ctx, m, needed || m.bypass != nil)
		}
	}

	var unsure []*claim
	for i, edited := range h.swap(ctx, claims, func(i int, _ *claim) entry.Write { return h.commitWrite(writing[i]) }) {
		m := writing[i]
		if edited.Applied && (m.stores() || m.removes()) {
			if tick := c.local.Replace(m.key, m.result.Tags, h.asOf.Tick); m.stores() && tick != 0 {
				m.result.AsOf = clock.Moment{Tick: tick, Uptime: h.asOf.Uptime}
			}
		}
		if edited.Applied && m.stores() {
			h.storeOutline(&m.result.Entry)
		}
		if edited.Err != nil && m.stores() && h.ticket != 0 {
			unsure = append(unsure, m.claim)
		}
		h.finish(ctx, m, edited.Err != nil)
	}
	h.release(ctx, unsure)
	h.leaveGates(ctx, all, true)
}

// noteVoid counts the results that an invalidation kept out of the store.
func (h *holder) noteVoid(ctx context.Context, m *commitment) {
	if m.storable && (m.state == void || m.state == holding && !m.stores()) {
		h.meter.note(ctx, Event{Kind: EventCommitRefused})
		if !h.wasVoid {
			h.wasVoid = true
			h.meter.note(ctx, Event{Kind: EventLoadVoid, Refresh: h.refresh})
		}
	}
}

func (m *commitment) stores() bool { return m.storable && m.result.Stamp != 0 }

// removes reports whether the result shows that the stored value is no more.
func (m *commitment) removes() bool {
	return m.result.Kind == entry.KindNotFound && !m.result.Unshared && !m.stores()
}

func (h *holder) newCommitment(ctx context.Context, cl *claim, r *keyResult, end *loadResult) commitment {
	c := h.client
	m := commitment{claim: cl, failed: r.kind == entry.KindNone && !end.excused}
	m.result = flight.Result{
		Ending: flight.Loaded, Entry: h.newEntry(r, cl.entryTags, c.clock.At(end.endedAt)), Err: r.err, Began: cl.began,
		Unshared: r.dontShare, Abandoned: r.kind == entry.KindNone && end.excused,
	}
	m.result.Stamp, m.result.LoadTime = cl.stamp, end.took
	if len(m.result.Added) > 0 {
		m.result.Checked = cl.began.Tick
	}
	if r.kind == entry.KindValue {
		if m.linger = h.ages.StaleIfErrorOf(&m.result.Header); r.wantsPrevious {
			m.linger = max(m.linger, m.result.ExpiresAt-m.result.CreatedAt, entry.ToMillis(time.Minute))
		}
	}

	m.shareable = r.kind != entry.KindNone && !r.dontStore && !r.dontShare
	if err := c.checkSize(r.size); err != nil {
		h.meter.note(ctx, Event{Kind: EventTooLarge, Err: err})
		m.shareable = false
	}
	m.storable = m.shareable && (r.kind == entry.KindValue || h.NotFoundAge > 0)
	if !m.result.Abandoned {
		c.backoff.Record(cl.key, m.failed)
	}
	return m
}

// newEntry returns the entry for a result. Its id and stamp are left to the caller.
func (j *job) newEntry(r *keyResult, declared []string, now entry.Millis) entry.Entry {
	e := entry.Entry{Header: entry.Header{Kind: r.kind, Flags: r.flags, CreatedAt: now}, Tags: declared, Value: r.value}
	if r.staleIfError != nil && r.kind == entry.KindValue {
		e.Flags, e.StaleIfError = e.Flags|entry.FlagOwnStale, *r.staleIfError
	}
	e.Shape = e.Flags.Shape(j.coder.shape)
	if e.Added = entry.Without(r.tags, declared); len(e.Added) > 0 {
		e.Tags = entry.Distinct(declared, e.Added)
	}
	minAge, maxAge := r.minAge, r.maxAge
	switch {
	case r.kind != entry.KindValue:
		minAge, maxAge = j.ages.NotFoundAge, j.ages.NotFoundAge
	case maxAge != 0:
		e.Flags |= entry.FlagOwnAges
	default:
		jitter := entry.Millis(j.client.clock.Float() * float64(j.ages.Jitter))
		minAge, maxAge = j.ages.MinAge+jitter, j.ages.MaxAge+jitter
	}
	e.DueAt, e.NextCheck, e.ExpiresAt = now+minAge, now+minAge, now+maxAge
	if r.marked {
		// A page and its parts are marked together, so its refresh has read old parts.
		// It stays marked, and is made again when their own refreshes have had some time.
		e.Flags, e.NextCheck = e.Flags|entry.FlagMarked, now+min(entry.ToMillis(time.Second), minAge/2)
	}
	return e
}

// stampResults does what the loader's overrides ask of the versions. It makes them
// outlive an entry that is kept for longer, and stamps the results that have tags
// of their own. Where one of those was deleted during the load, the stamp is zero.
func (h *holder) stampResults(ctx context.Context, all []commitment) {
	c := h.client
	need, needed := versions.Need{Life: h.life(h.ages.MaxAge)}, false
	var tagged []*commitment
	for i := range all {
		m := &all[i]
		if m.state != holding || !m.stores() {
			continue
		}
		life := h.life(m.result.ExpiresAt-m.result.CreatedAt-h.ages.Jitter) + max(m.linger-h.ages.StaleIfError, 0)
		if len(m.result.Added) > 0 {
			tagged, m.result.Stamp = append(tagged, m), 0
		} else if life <= h.life(h.ages.MaxAge) {
			continue
		}
		need.StoreKey, need.Life, need.Tags, needed = m.at, max(need.Life, life), append(need.Tags, m.result.Tags...), true
	}
	if !needed || !c.link.Writable(need.StoreKey) {
		return
	}
	need.Tags = entry.Distinct(need.Tags)
	checked := c.clock.Tick()
	later := c.versions.Pin(ctx, h.meter.port, need)
	if len(tagged) == 0 {
		return
	}
	deleted := h.pinned.DeletedSince(ctx, h.meter.port)
	for _, m := range tagged {
		added := m.result.Added
		// What this process has heard covers its backlog, and releases that keep no log.
		if !deleted(added) && c.local.TagsUnchangedSince(added, m.began.Tick) && !c.backlog.Covers(m.key, added) {
			m.result.Stamp, _ = h.pinned.StampWith(m.result.Tags, &later, added)
		}
		if m.result.Stamp != 0 {
			m.result.Checked = checked
			c.extraTags.Remember(m.key, entry.Without(m.result.Tags, m.tags))
		}
	}
}

// commitWrite returns the write that ends m's load.
func (h *holder) commitWrite(m *commitment) entry.Write {
	c := h.client
	now := c.clock.Now()
	if !m.stores() {
		if m.storable {
			m.Header = m.CrowdedUntil(0) // it was invalidated, though its ticket was not
		}
		header := m.Header
		defer func() { m.Header = header }() // the write may have to be made again
		if _, expiresAt := h.ages.Deadlines(&header); m.failed && m.Kind == entry.KindValue {
			m.Header = m.LoadFailed(now, expiresAt, h.ages.GraceOf(&header), c.clock.Float())
		}
		return h.releaseWrite(m.claim, m.Kind == entry.KindNone || m.removes())
	}

	e, waited := m.result.Entry, m.Flags&entry.FlagWaited != 0
	if e.ID = m.ID; h.ticket == 0 && m.Provisional() {
		e.ID = c.clock.ID()
	}
	if until := h.crowdedUntil(m.claim); until != 0 {
		e.Header = e.CrowdedUntil(until)
	} else if waited {
		// If a Delete comes before the waiters have looked, this makes it leave a
		// tombstone. They then know that the load did not fail.
		e.Header = e.Renewed(now + h.fullLease())
	}
	w := entry.Write{Op: entry.Put, Value: e.Encode(m.at), TTL: max(e.ExpiresAt+m.linger-now, 1).Duration()}
	// A hint goes to every process that listens. Few commits need one: those that
	// somebody waits for, and those that replace a value which may have copies.
	if waited || m.Kind == entry.KindValue && now < m.ExpiresAt {
		w.Hint = c.hints.Text(hints.Key, m.key)
	}
	return w
}

// finish lets m's callers go. Unstored says that the store could not be used.
func (h *holder) finish(ctx context.Context, m *commitment, unstored bool) {
	if m.finished {
		return
	}
	h.noteVoid(ctx, m)
	if m.finished = true; !unstored || !m.storable {
		m.flight.Finish(m.result)
		return
	}
	h.client.hints.ListenFor(h.client.cfg.KeepInOutage) // a store that is merely full still carries invalidations
	m.flight.FinishAndKeep(m.result)
}

// leaveGates leaves the results of crowded keys for other processes: those that
// are stored, or the others.
func (h *holder) leaveGates(ctx context.Context, all []commitment, stored bool) {
	var passes []*gate.Pass
	for i := range all {
		m := &all[i]
		if m.pass == nil || m.stores() != stored {
			continue
		}
		if m.pass.Failed = !m.shareable && !m.result.Abandoned; m.shareable {
			m.pass.Result = new(m.result.Entry)
		}
		passes = append(passes, m.pass)
	}
	h.visitor.Leave(ctx, passes)
}
