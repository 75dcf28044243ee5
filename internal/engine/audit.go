package engine

import (
	"bytes"
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// An audit is an ordinary draw for a value that is not due yet, and a worker that looks
// at what the refresh brings. The flight knows nothing of it.

// excuseWithin is how long a writer may take from its commit to its invalidation.
const excuseWithin = time.Second

// auditor is what the audits of one class share.
type auditor struct {
	// sent is the key of a local hit that was picked. Only a call that has read the
	// store can draw, so that call goes there, and is picked again.
	sent atomic.Pointer[string]
	// busy keeps the audits of a slow origin from piling up.
	busy atomic.Bool
}

func (e *Engine) auditorOf(m *meter.Meter) *auditor {
	a, known := e.audits.Load(m)
	if !known {
		a, _ = e.audits.LoadOrStore(m, new(auditor))
	}
	return a.(*auditor)
}

// sendToStore reports whether a local hit on key that has been picked is to be audited.
func (a *auditor) sendToStore(key string) bool {
	if a.busy.Load() {
		return false
	}
	a.sent.Store(&key)
	return true
}

func (a *auditor) wasSent(key string) bool {
	sent := a.sent.Load()
	return sent != nil && *sent == key && a.sent.CompareAndSwap(sent, nil)
}

// pickForAudit has one of the callers audit its hit, if it is time. If the one that is picked
// cannot, this interval has no audit.
func (c *call) pickForAudit(open []*caller) {
	a := c.engine.auditorOf(c.meter)
	uptime := c.engine.clock.Uptime()
	now := c.engine.clock.At(uptime)
	var k *caller
	for _, other := range open {
		if a.wasSent(other.Key) || other.Servable(&other.View, now) && c.meter.Samples(uptime, c.Audit) {
			k = other
		}
	}
	switch {
	case k == nil || a.busy.Load():
	case k.Err != nil || !k.Servable(&k.View, now):
	case !k.Has(c.coder.Shapes.Current): // an earlier release may have stored less than its loader gave
	case !k.OpenToDraws(now): // it is being refreshed, or that has just failed
	case k.Flags&entry.FlagMarked != 0: // it is known to be out of date
	case (now - k.CreatedAt).Duration() < c.engine.setup.OriginLag: // it may be newer than what the loader sees
	default:
		k.Audits = true
	}
}

// audit is one hit on its way to being compared with the origin.
type audit struct {
	*Engine
	query   *lookup.Query
	coder   codec.Coder
	hit     lookup.Snapshot
	refresh *flight.Flight
}

// audit has a worker compare k's hit with the result of its refresh.
func (c *call) audit(k *caller) {
	a := &audit{Engine: c.engine, query: c.job.Query(), coder: c.coder, hit: *k.Snapshot, refresh: k.Flight}
	a.hit.Target = new(k.target)
	auditor := a.auditorOf(c.meter)
	auditor.busy.Store(true)
	a.workers.Go(func() {
		ctx := a.workers.Context()
		a.awaitRefresh(ctx)
		auditor.busy.Store(false)
		if ctx.Err() == nil && tellsOfTheOrigin(a.refresh.Outcome) {
			a.judge(ctx)
		}
	})
}

// awaitRefresh listens for hints meanwhile, and for long enough afterwards.
func (a *audit) awaitRefresh(ctx context.Context) {
	for ending := host.TimedOut; ending == host.TimedOut; {
		a.hints.ListenFor(2 * excuseWithin)
		ending = a.clock.Wait(excuseWithin, a.refresh.Answered, ctx.Done())
	}
}

// tellsOfTheOrigin reports whether a refresh has brought a result that its loader stands by.
func tellsOfTheOrigin(o *rules.Outcome) bool {
	if o.Result == nil || o.Kind == entry.KindNone {
		return false
	}
	return !o.DontStore && o.Reach != rules.Leader && o.Flags&entry.FlagMarked == 0
}

// judge reports the hit if it differs from the origin, and no invalidation accounts for that.
func (a *audit) judge(ctx context.Context) {
	m := a.query.Port.Meter
	o := a.refresh.Outcome
	field, compared := a.compare(ctx, &o.Entry)
	if compared {
		m.Count(ctx, meter.Audited)
	}
	if field == "" || !a.workers.Sleep(excuseWithin) {
		return
	}

	// An invalidation leaves its mark on the entry. But a result that does not last
	// this long, as "not found" by default does not, has only the hints to go by.
	brief := (o.ExpiresAt - o.CreatedAt).Duration() < 2*excuseWithin
	unheardOf := a.hints.EveryHintSince(o.AsOf.Tick) && a.changes.UnchangedSince(a.hit.Key, nil, a.hit.AsOf.Tick)
	spared := brief && unheardOf || a.keptItsID(ctx)
	if spared && a.keptItsVersions(ctx) {
		wrong := meter.Note{Topic: meter.AuditWrong}
		age := (a.clock.At(a.hit.AsOf.Uptime) - a.hit.CreatedAt).Duration()
		m.Note(ctx, wrong)
		m.LogNow(ctx, wrong, 0, slog.String("key", a.hit.Key), slog.String("field", field), slog.Duration("age", age))
	}
}

// compare returns the field in which the hit differs from loaded, or "". It reports whether it could tell.
func (a *audit) compare(ctx context.Context, loaded *entry.Entry) (field string, ok bool) {
	switch {
	case a.hit.Kind != loaded.Kind:
		return a.coder.Pointer.Elem().String() + " (whether it exists)", true
	case a.hit.Shape == loaded.Shape && bytes.Equal(a.hit.Value, loaded.Value):
		return "", true
	}
	before, errBefore := a.coder.Decode(&a.hit.Entry, true)
	after, errAfter := a.coder.Decode(loaded, true)
	if errBefore == nil && errAfter == nil {
		a.query.Port.Meter.Guard(ctx, "an Equal method", func() {
			field = codec.Differ(before, after)
			ok = true
		})
	}
	return field, ok
}

// keptItsID reports whether the key still has a valid entry with the hit's id. Refreshes
// keep that, and every invalidation of the key changes it.
func (a *audit) keptItsID(ctx context.Context) bool {
	return a.reader.Entry(ctx, a.query, a.hit.Target).ID == a.hit.ID
}

// keptItsVersions reports whether the hit has been spared by all invalidations of tags and
// of the namespace. Its refresh may have had other tags.
func (a *audit) keptItsVersions(ctx context.Context) bool {
	hit := &a.hit
	current := a.versions.Read(ctx, a.query.Port, hit.Tags)
	if stamp, err := current.Stamp(hit.Tags); err != nil || stamp != hit.Stamp {
		return false
	}
	// The record also has the invalidations that the store has yet to take.
	return !hit.Predates(current.MarkedAt(hit.Tags), a.clock.Now()) && a.changes.TagsUnchangedSince(hit.Tags, hit.AsOf.Tick)
}
