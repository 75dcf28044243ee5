package engine

import (
	"context"
	"slices"

	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// draw enters the draw for the keys of some callers, unless this process has begun one.
func (c *call) draw(ctx context.Context, drawing []*caller) {
	skipped := len(drawing)
	if !c.WithinCall || c.waitsForARefresh(ctx, drawing) {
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

// waitsForARefresh reports whether c has the time and the patience. Audits have a pace of their own.
func (c *call) waitsForARefresh(ctx context.Context, drawing []*caller) bool {
	audits := func(k *caller) bool { return k.Audits }
	return c.hasTimeToDraw(ctx, drawing) && (slices.ContainsFunc(drawing, audits) || c.hasPatience(ctx))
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
