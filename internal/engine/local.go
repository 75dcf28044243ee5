package engine

import (
	"bytes"
	"context"
	"math"
	"reflect"
	"strings"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// This file is for local copies: those that answer a call before it reads, and those
// that take the place of a read that has failed. A loader gets neither: a copy may be from
// before an invalidation, and what is made of it would be stored as from after that.

// copyOf returns the copy of key, if that is of r's type and codec and of this owner, and would die with any of these tags.
func (e *Engine) copyOf(r *Request, key string, owner entry.Owner, tags []string) *local.Copy {
	kept := e.copies.Get(key)
	if kept == nil || reflect.TypeOf(kept.Value) != r.Type || kept.Codec != e.coders.NameOf(r.Codec) {
		return nil
	}
	if !kept.Owner.Admits(owner) || !entry.Includes(kept.Tags, tags) {
		return nil
	}
	return kept
}

// vouchesFor reports whether a copy still stands, as far as is promised: no invalidation
// has been heard of, and none can have gone unheard for long.
func (e *Engine) vouchesFor(kept *local.Copy, uptime time.Duration) bool {
	live := e.hints.LiveAt(uptime)
	if !e.copies.Stands(kept) {
		return false
	}
	// Without hints, only a read of the key learns of its invalidation, and only one
	// of the generation learns of a Reset.
	return live || uptime-kept.AsOf.Uptime < rules.WithoutHints && e.versions.Recent(uptime, versions.Age, 0)
}

// fromLocal returns the copy that answers a call for key and the caller's value from that, or nil if it has to read.
func (e *Engine) fromLocal(ctx context.Context, r *Request, ages *entry.Ages, key *Key) (*local.Copy, any) {
	if r.Local == 0 {
		return nil, nil
	}
	kept := e.copyOf(r, key.Text, key.Owner, key.tags(r))
	uptime := e.clock.Uptime()
	if kept == nil || uptime-kept.AsOf.Uptime >= r.Local || !e.vouchesFor(kept, uptime) {
		return nil, nil
	}
	scope := flight.ScopeOf(ctx)
	verdict := ages.Judge(&kept.Header, e.clock.At(uptime))
	if !verdict.Servable() || scope.InLoad() || scope.Bypassed {
		return nil, nil
	}
	if verdict == entry.Due && kept.TakeRecheck(uptime) { // one caller goes to the store, to draw or to find a newer entry
		return nil, nil
	}
	m := kept.Meter
	if m.Name != r.Name {
		m = e.monitor.Of(r.Name)
	}
	if r.Audit > 0 && m.Samples(uptime, r.Audit) && e.auditorOf(m).sendToStore(kept.Key) {
		return nil, nil
	}
	value := kept.Take(r.ShareLocal)
	if value == nil {
		return nil, nil
	}
	m.CountHit(ctx, meter.LocalHit)
	e.tellScope(scope, kept.Key, &kept.Header, rules.Part{Tags: kept.Tags, Stamp: kept.Header.Stamp}, rules.FromLocal)
	return kept, value
}

// Most local hits repeat the call that made the copy, while it is plainly fresh. Checking
// their options and judging the entry again would double their cost, so they take a
// shortcut. It is only an optimisation: whatever it declines goes on to fromLocal.

// Shortcut returns a copy that may be the one with this hash, or nil.
func (e *Engine) Shortcut(hash uint32) *local.Copy { return e.copies.Shortcut(hash) }

// ServesByShortcut reports whether a call with the key, the type and the options of kept is
// answered by it, and counts that. The arguments are those options, and the call's tags.
func (e *Engine) ServesByShortcut(ctx context.Context, kept *local.Copy, life, audit time.Duration, tags []string) bool {
	uptime := e.clock.Uptime()
	if uptime-kept.AsOf.Uptime >= life || e.clock.At(uptime) >= kept.FreshUntil {
		return false
	}
	if !e.hints.LiveAt(uptime) || !e.copies.Stands(kept) || !entry.Includes(kept.Tags, tags) {
		return false
	}
	if audit > 0 && kept.Meter.SampleIsDue(uptime, audit) {
		return false
	}
	if flight.HasScope(ctx) || e.workers.Interrupted(ctx) != nil {
		return false
	}
	if kept.Meter.CountHit(ctx, meter.LocalHit)%64 == 0 {
		e.copies.Get(kept.Key) // so that eviction knows what is in demand
	}
	return true
}

// copyFor returns the copy that k may have if its read fails, or nil. That is the best
// that is known, even though hints may have been missed.
func (c *call) copyFor(k *caller) *local.Copy {
	kept := c.engine.copyOf(&c.Request, k.target.Key, k.target.Owner, k.target.CallTags)
	if kept == nil || !c.engine.changes.TagsUnchangedSince(kept.Tags, kept.AsOf.Tick) || c.scope.InLoad() {
		return nil
	}
	return kept
}

// standsInForASlowRead reports whether a copy, which may be nil, may take the place of a read that
// the call has no more time for. A slow store still takes invalidations, so it must be vouched for.
func (c *call) standsInForASlowRead(kept *local.Copy) bool {
	e := c.engine
	return kept != nil && rules.StandsIn(&c.Ages, &kept.Header, e.clock.Now()) && e.vouchesFor(kept, e.clock.Uptime())
}

// consultCopy squares k's local copy with its read. If that has failed, the copy becomes its view.
func (c *call) consultCopy(k *caller) {
	e := c.engine
	if k.Err == nil {
		if k.Kind != entry.KindNone {
			return // serving it makes a new copy
		}
		if kept := e.copyOf(&c.Request, k.Key, k.target.Owner, k.CallTags); kept != nil {
			e.copies.Forget(kept)
		}
		return
	}
	kept := c.copyFor(k)
	if kept == nil || k.outOfTime && !c.standsInForASlowRead(kept) {
		return
	}
	if k.copied = kept.Take(c.ShareLocal); k.copied == nil {
		return
	}
	k.AsOf = kept.AsOf
	k.Entry = entry.Entry{Header: kept.Header.Released(), Tags: kept.Tags, Value: kept.NotFound}
	uptime := e.clock.Uptime()
	age := uptime - kept.AsOf.Uptime
	k.OnlyStandsIn = age >= c.Local || age >= e.setup.KeepInOutage && !e.vouchesFor(kept, uptime)
}

// keepCopy makes value, which d serves, the local copy of k's key, if the store is known to have had that.
// It returns the value that is left for the caller.
func (c *call) keepCopy(k *caller, d *rules.Decision, value any) any {
	var asOf host.Moment
	var committed host.Tick
	switch {
	case d.In == rules.InView:
		asOf = k.AsOf
	case d.In == rules.AtGate:
	case d.Took != nil:
		asOf = k.Flight.PinnedAt
		committed = k.Flight.Committed
	default: // a flight has found it
		asOf = k.Flight.Outcome.AsOf
	}
	if asOf.Tick == 0 {
		return value
	}

	e := c.engine
	h := d.Entry.Header
	h.Stamp = d.Stamp
	left := h.ExpiresAt - e.clock.Now()
	if window := c.Ages.StaleIfErrorOf(&h); window > 0 { // it may stand in after Local
		e.hints.ListenFor((left + window).Duration())
	} else {
		e.hints.ListenFor(min(c.Local, left.Duration()))
	}

	kept := &local.Copy{
		Key:   strings.Clone(k.Key), // without the rest of its store key
		Value: value, Header: h, Tags: d.Entry.Tags, AsOf: asOf, FreshUntil: c.Ages.PlainlyFreshUntil(&h),
		Meter: c.meter, Owner: d.Entry.Owner, Codec: c.coder.Codec.Name(),
	}
	if h.Kind == entry.KindNotFound {
		kept.NotFound = bytes.Clone(d.Entry.Value)
	}
	var size int
	kept.Copier, size = c.coder.Copier(value, d.Entry)
	size += max(codec.HeapSize(value), len(d.Entry.Value))
	if k.hash != 0 {
		kept.Hash = k.hash
		kept.Arg = k.Arg
		size += codec.HeapSize(k.Arg)
	} else {
		kept.Hash = local.Hash(k.Key)
		kept.Options = e.copies.Share(&c.CopyOptions)
	}
	kept.Size = uint32(min(uint64(size), math.MaxUint32))
	own := kept.Take(c.ShareLocal)
	if own == nil {
		return value
	}
	e.copies.Keep(kept, committed)
	return own
}
