package engine

import (
	"context"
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
	if !c.Foreground || c.hasTimeToDraw(ctx) {
		if c.Foreground {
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

// hasTimeToDraw reports whether c would wait for a refresh. One that it left before its loader
// had started would only put off the next draw.
func (c *call) hasTimeToDraw(ctx context.Context) bool {
	e := c.engine
	uptime := e.clock.Uptime()
	if rules.LastMoment(c.began.Uptime, c.deadline(ctx))-uptime <= e.setup.Settle {
		return false
	}
	if c.Paced {
		c.goroutine = host.Goroutine()
	}
	return !c.Paced || e.pacer.waitsOf(c.goroutine, uptime) < patience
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
