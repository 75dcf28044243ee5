package engine

import (
	"context"
	"slices"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// draw enters the draw for the keys of some callers, unless this process has begun one.
func (c *call) draw(ctx context.Context, drawing []*caller) {
	skipped := len(drawing)
	if !c.WithinCall || c.hasTimeToDraw(ctx, drawing) && c.hasPatience() {
		if c.WithinCall {
			c.prepareToWait(ctx, drawing)
		}
		skipped = c.engine.driver.Join(ctx, c.jobFor(ctx), waitersOf(drawing), true)
	}
	for range skipped {
		c.meter.Count(ctx, meter.RefreshSkipped)
	}
	for _, k := range drawing {
		if k.Audits && k.Flight != nil {
			c.audit(k)
		}
	}
}

// hasTimeToDraw reports whether c's deadline lets it see its loader start. A draw that it left before that
// would only put off the next. The retry for a value that has expired is always worth it: that has no Settle.
func (c *call) hasTimeToDraw(ctx context.Context, drawing []*caller) bool {
	const trips = 3 // for the versions, the claim and the look after Settle
	e := c.engine
	uptime := e.clock.Uptime()
	expired := func(k *caller) bool { return !k.Servable(&k.View, e.clock.At(uptime)) }
	left := rules.LastMoment(c.began.Uptime, c.deadline(ctx)) - uptime
	return left > e.setup.Settle+trips*e.link.RoundTrip() || slices.ContainsFunc(drawing, expired)
}

// hasPatience reports whether c may wait for a value in place of one that it has.
func (c *call) hasPatience() bool {
	if c.Paced && c.goroutine == 0 {
		c.goroutine = host.Goroutine()
	}
	return !c.Paced || c.engine.pacer.waitsOf(c.goroutine, c.engine.clock.Uptime()) < patience
}

// A request may meet a hundred due values in a loop. Once it has waited for refreshes for patience in
// all, it leaves them to later callers, until it has waited for none for as long as rest.
//
// A request is told by its goroutine, since that is where waits add up. Its context would not do: a
// loop may make one for each turn, and many requests may share one.
const patience, rest = 100 * time.Millisecond, time.Second

// pacer is how long goroutines have waited for refreshes of late. It is safe for concurrent use.
type pacer struct{ recent *otter.Cache[uint64, waits] }

type waits struct{ total, endedAt time.Duration }

func newPacer() pacer { return pacer{local.NewBounded(10_000, func(uint64, waits) int { return 1 })} }

func (p pacer) waitsOf(goroutine uint64, uptime time.Duration) time.Duration {
	if w, known := p.recent.GetIfPresent(goroutine); known && uptime-w.endedAt < rest {
		return w.total
	}
	return 0
}

// record adds a wait between two uptimes.
func (p pacer) record(goroutine uint64, from, to time.Duration) {
	p.recent.Set(goroutine, waits{p.waitsOf(goroutine, from) + to - from, to})
}
