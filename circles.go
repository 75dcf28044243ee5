package straws

import (
	"cmp"
	"context"
	"encoding/binary"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// Loads of several keys can wait for each other although no key depends on itself: each
// may have the parent of a child in the other. A loader that finds itself in such a circle
// loads the key that it needs in private.
//
// Within a process, driver.Waiter.InACircle sees that at once. For circles through others,
// a loader that has waited for a while says in the store whose ticket it is waiting for.

// longestCircle bounds the reads of one search.
const longestCircle = 16

// circleWatch is when a call looks for a circle, as uptimes.
type circleWatch struct {
	next, pause time.Duration
	// A loader of an older release, or one that does not pass its context on, says
	// nothing. So a wait of half a batch's Timeout is taken for a circle too.
	anyway time.Duration
}

func (c *call) watchForCircles() circleWatch {
	if c.paused == nil {
		return circleWatch{next: host.Forever}
	}
	w := circleWatch{pause: c.client.cfg.Lease / 8, anyway: host.Forever}
	uptime := c.client.clock.Uptime()
	for l := range c.batchesAbove {
		w.anyway = min(w.anyway, host.After(uptime, l.job.timeout()/2))
	}
	w.next = min(uptime+w.pause, w.anyway)
	return w
}

// lookForACircle reports whether w had better load in private.
func (c *call) lookForACircle(ctx context.Context, w *waiter, watch *circleWatch) bool {
	client := c.client
	f := client.driver.Look(w.Flight)
	var mine, awaited uint64
	for l := range c.scope.load.running { // a load without a ticket speaks for the one that set it off
		mine = cmp.Or(mine, l.ticket)
	}
	if f.Way == rules.Ticketed {
		awaited = f.Seen.Ticket
	}
	if mine != 0 && awaited != 0 && client.link.Writable(client.keys.Waits(mine)) {
		value := binary.BigEndian.AppendUint64(nil, awaited)
		c.meter.port.Write(ctx, []entry.Write{{Op: entry.Put, Key: client.keys.Waits(mine), Value: value, TTL: client.cfg.Lease / 2, Force: true}})
	}
	// If w has set its load off, it is for that one's loader to find the circle.
	ownLoad := w.Leads && (c.plan.Class == nil || w.Way == rules.Private) && (w.Way != rules.Ticketed || f.State > rules.Watching)
	if !ownLoad && watch.anyway != host.Forever && (client.clock.Uptime() >= watch.anyway || c.waitsFor(ctx, awaited, mine)) {
		return true
	}
	watch.pause = min(2*watch.pause, client.cfg.Lease/4)
	watch.next = client.clock.Uptime() + watch.pause
	return false
}

// waitsFor reports whether the loader that has ticket waits for the one that has other, however indirectly.
func (c *call) waitsFor(ctx context.Context, ticket, other uint64) bool {
	for i := 0; i < longestCircle && ticket != 0; i++ {
		reply := c.meter.port.Get(ctx, []string{c.client.keys.Waits(ticket)})[0]
		if len(reply.Data) != 8 {
			return false
		}
		ticket = binary.BigEndian.Uint64(reply.Data)
		if entry.SameTicket(ticket, other) {
			return true
		}
	}
	return false
}

// batchesAbove calls yield with the loads of several keys that wait for this call.
func (c *call) batchesAbove(yield func(*load) bool) {
	for l := range c.scope.load.running {
		if len(l.whole.targets) > 1 && !yield(l) {
			return
		}
	}
}

// inItsOwnBatch reports whether one of those is of the call's class.
func (c *call) inItsOwnBatch() bool {
	for l := range c.batchesAbove {
		if l.job.Name == c.Name && l.job.coder.pointer == c.coder.pointer {
			return true
		}
	}
	return false
}
