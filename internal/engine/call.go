package engine

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// call is a request on its way. Only its own goroutine touches it, and nothing points
// into it once it has returned: flights and audits take copies.
type call struct {
	// These are set at the start. No string or slice of them is the user's.
	Request
	engine *Engine
	meter  *meter.Meter
	coder  codec.Coder
	query  lookup.Query
	scope  flight.Scope
	began  host.Moment
	found  func(i int, value any) // for a call of many keys

	rounds      int           // that have begun
	job         *flight.Job   // nil until it needs a flight
	paused      *flight.Run   // of the loader that made the call, once that waits
	goroutine   uint64        // zero until the pacer is asked
	queuesUntil time.Duration // see triesTheQueue; an uptime, for all its keys
	leftALoad   bool          // it has been counted as a sign of overload

	value             any   // the latest that was served
	notFound, failure error // the first of each

	// Most calls are for one key, and hit. They allocate none of this.
	caller1   [1]caller
	open1     [1]*caller
	snapshot1 [1]lookup.Snapshot
}

// caller is a call's wait for one of its keys.
type caller struct {
	flight.Waiter
	index  int // among the call's keys
	target lookup.Target
	hash   uint32 // Key.Hash

	copied    any  // the read has failed, and its snapshot is of a local copy with this value
	outOfTime bool // the call gave the read up, to have time to use that copy

	next    rules.Move // as last decided
	draws   bool       // likewise
	counted bool       // as a hit or a miss
	asked   bool       // Inline.Wants
}

var calls = sync.Pool{New: func() any { return new(call) }}

// newCall returns a call that judges by these ages, or why r's type cannot be cached.
func (e *Engine) newCall(ctx context.Context, r *Request, ages *entry.Ages) (*call, error) {
	coder, err := e.coders.For(r.Type, r.Codec)
	if err != nil {
		return nil, err
	}
	c := calls.Get().(*call)
	c.Request = *r
	c.Ages = *ages
	c.Attended = r.Inline != nil
	c.engine = e
	c.coder = coder
	c.scope = flight.ScopeOf(ctx)
	c.began = e.clock.Moment()
	c.meter = e.monitor.Of(r.Name)
	c.meter.SetMaxLoads(r.MaxLoads)
	c.query = lookup.Query{Port: e.link.Port(c.meter), Shapes: &coder.Shapes, Ages: &c.Ages, Copies: r.Local > 0}

	c.Name = c.meter.Name
	if c.Name != r.Name { // there are too many names for each to have a meter
		c.Name = strings.Clone(r.Name)
	}
	if r.Tags != nil {
		c.Tags = detach.Strings(entry.Distinct(r.Tags))
	}
	return c, nil
}

// recycle is the last use of c.
func (c *call) recycle() {
	*c = call{}
	calls.Put(c)
}

func (c *call) callersFor(keys []Key) []*caller {
	callers := c.caller1[:]
	open := c.open1[:]
	if len(keys) != 1 {
		callers = make([]caller, len(keys))
		open = make([]*caller, len(keys))
	}
	for i := range keys {
		k := &callers[i]
		k.Caller = rules.Caller{Ages: &c.Ages, Began: c.began, Foreground: c.WithinCall}
		k.index = i
		k.target = c.query.Target(keys[i].Text, keys[i].tags(&c.Request), keys[i].Owner, keys[i].Arg)
		k.hash = keys[i].Hash
		open[i] = k
	}
	return open
}

// jobFor returns the job of the flights that c starts.
func (c *call) jobFor(ctx context.Context) *flight.Job {
	if c.job == nil {
		spec := c.Spec
		spec.NotFound = slices.Clone(spec.NotFound)
		c.job = c.engine.driver.NewJob(ctx, spec, c.query, c.coder)
	}
	return c.job
}

// run is the way of every call that gets past the local tier. A hit ends in its first round,
// and so do most misses. There is another if a flight has brought a caller nothing.
func (c *call) run(ctx context.Context, open []*caller) {
	if c.scope.Bypassed {
		c.bypass(ctx, open)
		return
	}
	defer c.end(ctx)
	for len(open) > 0 {
		c.rounds++
		c.read(ctx, open)
		open = c.decide(ctx, open)
		open = c.wait(ctx, open)
	}
}

// end tells the call's flights, and the load that it is a part of, that it returns.
func (c *call) end(ctx context.Context) {
	if c.job != nil {
		c.job.CallerReturns(ctx)
	}
	if c.scope.InLoad() {
		c.scope.EndCall(c.engine.clock, c.began.Uptime, c.paused, c.failure != nil)
	}
}

// decide has each caller act on its read, and enters the draws. It returns those that have no answer yet.
func (c *call) decide(ctx context.Context, open []*caller) []*caller {
	var drawing []*caller
	for _, k := range open {
		c.act(ctx, k, rules.Situation{Left: k.outOfTime})
		k.outOfTime = false
		if k.draws {
			drawing = append(drawing, k)
		}
	}
	if len(drawing) > 0 {
		c.draw(ctx, drawing)
	}
	return slices.DeleteFunc(open, (*caller).answered)
}

func (k *caller) answered() bool { return k.next == rules.Serve || k.next == rules.GiveUp }

// act asks the rules what k does next, and gives it its answer if that is the end. S has what
// has just happened, and act adds the rest.
func (c *call) act(ctx context.Context, k *caller, s rules.Situation) {
	e := c.engine
	s.Key = k.Key
	s.View = &k.View
	s.Now = e.clock.Now()
	s.BeganAt = e.clock.At(c.began.Uptime)
	s.Process = e.driver
	if s.Ended == nil {
		s.Ended = e.workers.Interrupted(ctx)
	}

	var d rules.Decision
	for {
		if c.Inline != nil {
			c.askInline(k, &s)
		}
		d = k.Decide(&s)
		if d.Took != nil {
			c.scope.Inherit(d.Took)
		}
		if d.Do != rules.Serve || c.serve(ctx, k, &d) {
			break
		}
		s.Discard(&d)
	}
	k.next = d.Do
	k.draws = d.Draw
	if d.Do == rules.GiveUp && c.failure == nil {
		c.failure = d.Err
	}
	c.report(ctx, k, &s, &d)
}

// serve is the one place where a caller is given a value, or told that there is none. It
// reports whether that could be decoded.
func (c *call) serve(ctx context.Context, k *caller, d *rules.Decision) bool {
	value, ok := c.valueOf(ctx, k, d)
	if !ok {
		return false
	}
	source := d.Source
	if k.copied != nil && d.In == rules.InView && source != rules.FromStale {
		source = rules.FromLocal
	}

	switch {
	case d.Entry.Kind == entry.KindValue:
		c.value = value
		if c.found != nil {
			c.found(k.index, value)
		}
	case c.notFound != nil:
	case d.Err != nil: // the loader's own words
		c.notFound = d.Err
	default:
		c.notFound = flight.NotFoundError(d.Entry.Value, c.NotFound)
	}
	c.engine.tellScope(c.scope, k.Key, &d.Entry.Header, rules.Part{Tags: d.Entry.Tags, Stamp: d.Stamp}, source)
	return true
}

// valueOf returns the value that d serves, as k's own.
func (c *call) valueOf(ctx context.Context, k *caller, d *rules.Decision) (value any, ok bool) {
	switch {
	case d.In == rules.InView && k.copied != nil:
		return k.copied, true
	case d.Took != nil && d.Took.Unencoded != nil, c.scope.Bypassed:
		return d.Took.Unencoded, true
	}
	// A local copy is weighed by its own strings, so it must not point into the entry.
	value, err := c.coder.Decode(d.Entry, c.Local == 0)
	switch {
	case errors.Is(err, codec.ErrUnmet): // the entry is sound, and its own load will show this process the type
	case err != nil:
		c.meter.Note(ctx, meter.Note{Topic: meter.BadEntry, Err: err})
	case c.Local > 0 && d.Source != rules.FromStale:
		value = c.keepCopy(k, d, value)
	}
	return value, err == nil
}

// tellScope does what the scope of a call wants done about an answer with this header.
func (e *Engine) tellScope(scope flight.Scope, key string, h *entry.Header, part rules.Part, source rules.Source) {
	if scope.Report != nil {
		scope.Report(key, source, max(e.clock.Now()-h.CreatedAt, 0).Duration())
	}
	scope.ReadPart(e.driver, part, source == rules.FromStale || h.Flags&entry.FlagMarked != 0)
}

// report counts a decision that has been carried out, and tells the user's hook of a stale value.
func (c *call) report(ctx context.Context, k *caller, s *rules.Situation, d *rules.Decision) {
	cutOff := d.Do == rules.GiveUp && s.Ended != nil
	if !k.counted && d.Do != rules.ReadAgain && !cutOff {
		k.counted = true
		if d.Hit {
			c.meter.CountHit(ctx, meter.Hit)
		} else {
			c.meter.Count(ctx, meter.Miss)
		}
	}
	if d.SkipsRefresh {
		c.meter.Count(ctx, meter.RefreshSkipped)
	}
	if d.Source == rules.FromStale {
		age := (s.Now - d.Entry.CreatedAt).Duration()
		c.meter.Note(ctx, meter.Note{Topic: meter.StaleServed, Duration: age, Err: d.Err})
		if c.OnStale != nil {
			c.OnStale.Served(k.Key, age, d.Err)
		}
	}
	if d.Shared {
		c.meter.Count(ctx, meter.Suppressed)
	}
}
