package straws

import (
	"bytes"
	"context"
	"log/slog"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/audit"
	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/driver"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// An audit is an ordinary draw for a value that is not due yet, and a worker that looks
// at what the refresh brings. The flight knows nothing of it.

// excuseWithin is how long a writer may take from its commit to its invalidation.
const excuseWithin = time.Second

// auditor is what the audits of one class share.
type auditor struct {
	audit.Sampler
	// sent is the key of a local hit that was picked. Only a call that has read the
	// store can draw, so that call goes there, and is picked again.
	sent atomic.Pointer[string]
	// busy keeps the audits of a slow origin from piling up.
	busy atomic.Bool
}

// sendsToStore reports whether a hit on l is to be audited.
func (a *auditor) sendsToStore(l *localCopy, uptime, every time.Duration) bool {
	if !a.Picks(uptime, every) || a.busy.Load() {
		return false
	}
	a.sent.Store(new(l.Key))
	return true
}

// pickForAudit returns the hit that is to be audited, or nil. If the one that is picked
// cannot be, this interval has no audit.
func (c *call) pickForAudit(snapshots []snapshot, now entry.Millis) (picked *snapshot) {
	if c.Audit == 0 {
		return nil
	}
	a := &c.meter.auditor
	uptime := c.client.clock.Uptime()
	for i := range snapshots {
		s := &snapshots[i]
		sent := a.sent.Load()
		if sent != nil && *sent == s.Key && a.sent.CompareAndSwap(sent, nil) || c.servable(s, now) && a.Picks(uptime, c.Audit) {
			picked = s
		}
	}
	switch s := picked; {
	case s == nil || a.busy.Load() || s.Err != nil || !c.servable(s, now):
	case !s.OpenToDraws(now): // it is being refreshed, or that has just failed
	case s.Flags&entry.FlagMarked != 0: // it is known to be out of date
	case (now - s.CreatedAt).Duration() < c.client.cfg.OriginLag: // it may be newer than what the loader sees
	default:
		return picked
	}
	return nil
}

// audit has a worker compare a hit with the result of its refresh, f.
func (j *job) audit(hit snapshot, f *driver.Flight) {
	c := j.client
	a := &j.meter.auditor
	a.busy.Store(true)
	changed, endWatch := c.watches.Begin(hit.Key)
	watchedFrom := c.clock.Tick()
	c.workers.Go(func() {
		defer endWatch()
		ctx := c.workers.Context()
		for ended := host.TimedOut; ended == host.TimedOut; {
			c.hints.ListenFor(2 * excuseWithin)
			ended = c.clock.Wait(excuseWithin, f.Answered, ctx.Done())
		}
		a.busy.Store(false)
		if ctx.Err() != nil || !tellsOfTheOrigin(f.Outcome) {
			return
		}
		o := f.Outcome
		field, compared := j.compare(ctx, &hit.Entry, &o.Entry)
		if compared {
			j.meter.note(ctx, Event{Kind: EventAudited})
		}
		if field == "" || !c.workers.Sleep(excuseWithin) {
			return
		}

		// An invalidation leaves its mark on the entry. But a result that does not last
		// this long, as "not found" by default does not, has only the hints to go by.
		unheard := watchedFrom < o.AsOf.Tick && c.driver.EveryHintSince(o.AsOf.Tick) && !changed()
		brief := (o.ExpiresAt - o.CreatedAt).Duration() < 2*excuseWithin
		if (brief && unheard || j.keptItsID(ctx, &hit)) && j.keptItsVersions(ctx, &hit) {
			event := Event{Kind: EventAuditWrong}
			j.meter.note(ctx, event)
			j.meter.logNow(ctx, event, 0, slog.String("key", hit.Key), slog.String("field", field),
				slog.Duration("age", (c.clock.At(hit.AsOf.Uptime)-hit.CreatedAt).Duration()))
		}
	})
}

// tellsOfTheOrigin reports whether a refresh has brought a result that its loader stands by.
func tellsOfTheOrigin(o *rules.Outcome) bool {
	return o.Result != nil && o.Kind != entry.KindNone && !o.DontStore && o.Reach != rules.Leader && o.Flags&entry.FlagMarked == 0
}

// compare returns the field in which two entries of the job's type differ, or "".
// It reports whether it could tell.
func (j *job) compare(ctx context.Context, before, after *entry.Entry) (field string, ok bool) {
	t := j.coder.pointer.Elem()
	switch {
	case before.Kind != after.Kind:
		return t.String() + " (whether it exists)", true
	case before.Shape == after.Shape && bytes.Equal(before.Value, after.Value):
		return "", true
	}
	a := reflect.New(t).Interface()
	b := reflect.New(t).Interface()
	if j.decodeInto(a, before) == nil && j.decodeInto(b, after) == nil {
		j.meter.guard(ctx, "an Equal method", func() {
			field = codec.Differ(a, b)
			ok = true
		})
	}
	return field, ok
}

// keptItsID reports whether the key still has a valid entry with the hit's id. Refreshes
// keep that, and every invalidation of the key changes it.
func (j *job) keptItsID(ctx context.Context, hit *snapshot) bool {
	return j.readEntry(ctx, hit.Target).ID == hit.ID
}

// keptItsVersions reports whether the hit has been spared by all invalidations of tags and
// of the namespace. Its refresh may have had other tags.
func (j *job) keptItsVersions(ctx context.Context, hit *snapshot) bool {
	c := j.client
	current := c.versions.Read(ctx, j.meter.port, hit.Tags)
	stamp, err := current.Stamp(hit.Tags)
	return err == nil && stamp == hit.Stamp && !hit.Predates(current.MarkedAt(hit.Tags), c.clock.Now()) &&
		c.local.TagsUnchangedSince(hit.Tags, hit.AsOf.Tick) // which covers the backlog
}
