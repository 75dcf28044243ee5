package engine

import (
	"context"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/local"
)

// A request may meet a hundred due values in a loop. Once it has waited for refreshes for patience in
// all, it leaves them to later callers, until it has waited for none for as long as rest.
//
// A request is told by its goroutine, since that is where waits add up. Its context alone would not
// do: a loop may make one for each turn, and many requests may share one. But a goroutine that comes
// back after a breather with an unrelated context or a bare one, as a worker does, has begun another request.
const patience, rest, breather = 100 * time.Millisecond, time.Second, time.Millisecond

// pacer has the latest request of each goroutine that has met a due value. It is safe for concurrent use.
type pacer = *otter.Cache[uint64, request]

type request struct {
	lineage          detach.Lineage
	waited           time.Duration
	waitedAt, seenAt time.Duration // uptimes
}

func newPacer() pacer { return local.NewBounded(10_000, func(uint64, request) int { return 1 }) }

// hasPatience reports whether c may wait for a value in place of one that it has.
func (c *call) hasPatience(ctx context.Context) bool {
	if !c.Paced {
		return true
	}
	c.goroutine = host.Goroutine()
	uptime := c.engine.clock.Uptime()
	lineage := detach.LineageOf(ctx)
	r, _ := c.engine.pacer.GetIfPresent(c.goroutine)
	related := lineage == r.lineage && lineage != detach.Lineage{}
	another := !related && c.began.Uptime-r.seenAt >= breather
	if another || uptime-r.waitedAt >= rest {
		r.waited = 0
	}
	r.lineage = lineage
	r.seenAt = uptime
	c.engine.pacer.Set(c.goroutine, r)
	return r.waited < patience
}

// spendPatience is for a wait that began at this uptime, and has just ended.
func (c *call) spendPatience(from time.Duration) {
	if c.goroutine == 0 {
		return
	}
	r, _ := c.engine.pacer.GetIfPresent(c.goroutine)
	r.waitedAt = c.engine.clock.Uptime()
	r.seenAt = r.waitedAt
	r.waited += r.waitedAt - from
	c.engine.pacer.Set(c.goroutine, r)
}
