package flight

import (
	"cmp"
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// Loads of several keys can wait for each other although no key depends on itself: each
// may have the parent of a child in the other. A loader that finds itself in such a circle
// loads the key that it needs in private.
//
// Within a process, InACircle sees that at once. For circles through others, a loader that
// has waited for a while says in the store whose ticket it is waiting for.

// longestCircle bounds the reads of one search.
const longestCircle = 16

// InACircle reports whether w is a loader, and waits for a load that waits for it by way
// of a load of several keys. Without one, the keys themselves depend on each other.
func (w *Waiter) InACircle() bool {
	if w.From == nil {
		return false
	}
	type hop struct {
		run     *Run
		batched bool
	}
	seen := map[hop]bool{}
	var leadsBack func(f *Flight, batched bool) bool
	leadsBack = func(f *Flight, batched bool) bool {
		r := f.loading.Load()
		if r == nil || seen[hop{r, batched}] {
			return false
		}
		seen[hop{r, batched}] = true
		batched = batched || r.nest.batch
		if r == w.From {
			return batched
		}
		return slices.ContainsFunc(r.awaited(), func(f *Flight) bool { return leadsBack(f, batched) })
	}
	return leadsBack(w.Flight, false)
}

// CircleWatch is one round of a call's search for circles through other processes.
type CircleWatch struct {
	// Next is the uptime at which to call Found. It is Forever unless a loader makes the call.
	Next time.Duration

	job   *Job
	pause time.Duration
	// A loader that does not pass its context on says nothing. So a wait until this uptime,
	// for half of a batch's Timeout, is taken for a circle too. It is Forever if no batch waits.
	anyway time.Duration
}

// WatchForCircles returns the watch for a wait of j's call that begins now.
func (j *Job) WatchForCircles() CircleWatch {
	if !j.scope.InLoad() || host.Fired(j.scope.load.done) {
		return CircleWatch{Next: host.Forever}
	}
	c := CircleWatch{job: j, pause: j.terms.Lease / 8, anyway: host.Forever}
	uptime := j.driver.Clock.Uptime()
	for l := range j.batchesAbove {
		c.anyway = min(c.anyway, host.After(uptime, l.job.Timeout/2))
	}
	c.Next = min(uptime+c.pause, c.anyway)
	return c
}

// Found reports whether w had better load in private.
func (c *CircleWatch) Found(ctx context.Context, w *Waiter) bool {
	j := c.job
	d := j.driver
	f := d.Look(w.Flight)
	var mine, awaited uint64
	for l := range j.scope.load.running { // a load without a ticket speaks for the one that set it off
		mine = cmp.Or(mine, l.ticket)
	}
	if f.Way == rules.Ticketed {
		awaited = f.Seen.Ticket
	}
	if mine != 0 && awaited != 0 && d.Writable(d.Keys.Waits(mine)) {
		value := binary.BigEndian.AppendUint64(nil, awaited)
		j.query.Port.Write(ctx, []entry.Write{{Op: entry.Put, Key: d.Keys.Waits(mine), Value: value, TTL: j.terms.Lease / 2, Force: true}})
	}

	if c.anyway != host.Forever && !j.setOffItsLoad(w, f.State) {
		if d.Clock.Uptime() >= c.anyway || j.waitsFor(ctx, awaited, mine) {
			return true
		}
	}
	c.pause = min(2*c.pause, j.terms.Lease/4)
	c.Next = d.Clock.Uptime() + c.pause
	return false
}

// setOffItsLoad reports whether the load that w waits for has w's context. It is then for
// that one's loader to find the circle. State is that of w's flight.
func (j *Job) setOffItsLoad(w *Waiter, state rules.State) bool {
	hasItsContext := j.Gather == nil || w.Way == rules.Private
	loadsItself := w.Way != rules.Ticketed || state > rules.Watching
	return w.Leads && hasItsContext && loadsItself
}

// waitsFor reports whether the loader that has ticket waits for the one that has other, however indirectly.
func (j *Job) waitsFor(ctx context.Context, ticket, other uint64) bool {
	for i := 0; i < longestCircle && ticket != 0; i++ {
		reply := j.query.Port.Get(ctx, []string{j.driver.Keys.Waits(ticket)})[0]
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

// batchesAbove calls yield with the loads of several keys that wait for j's call.
func (j *Job) batchesAbove(yield func(*load) bool) {
	for l := range j.scope.load.running {
		if len(l.whole.targets) > 1 && !yield(l) {
			return
		}
	}
}

// inItsOwnBatch reports whether one of those is of the call's class.
func (j *Job) inItsOwnBatch() bool {
	for l := range j.batchesAbove {
		if l.job.Name == j.Name && l.job.coder.Pointer == j.coder.Pointer {
			return true
		}
	}
	return false
}
