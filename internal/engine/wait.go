package engine

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// wait has each caller that needs a flight join one, wait for it, and act on what comes of
// that. It returns those that have no answer yet.
func (c *call) wait(ctx context.Context, open []*caller) []*caller {
	if !slices.ContainsFunc(open, func(k *caller) bool { return k.next == rules.Await }) {
		return open
	}
	c.join(ctx, open)
	circles := c.job.WatchForCircles()
	for _, k := range open {
		if k.next == rules.Await {
			c.act(ctx, k, c.waitFor(ctx, k, &circles))
			k.Flight = nil
		}
	}
	return slices.DeleteFunc(open, (*caller).answered)
}

// join finds flights for the callers that are to wait, but for those whose flight is their own draw.
func (c *call) join(ctx context.Context, open []*caller) {
	var joining []*caller
	for _, k := range open {
		if k.next != rules.Await || k.draws {
			continue
		}
		joining = append(joining, k)
		if k.Way.Bypass() {
			c.meter.Count(ctx, meter.Bypass)
		}
	}
	c.prepareToWait(ctx, joining)
	c.engine.driver.Join(ctx, c.jobFor(ctx), waitersOf(joining), false)
}

// prepareToWait says who the callers are, before they join their flights.
func (c *call) prepareToWait(ctx context.Context, callers []*caller) {
	if c.paused == nil {
		c.paused = c.scope.Pause()
	}
	deadline := c.deadline(ctx)
	for _, k := range callers {
		k.From = c.paused
		k.Deadline = deadline
	}
}

// deadline returns the uptime at which ctx ends.
func (c *call) deadline(ctx context.Context) time.Duration {
	if at, ok := ctx.Deadline(); ok {
		return host.After(c.engine.clock.Uptime(), time.Until(at))
	}
	return host.Forever
}

// waitEnd is why a caller has stopped waiting for a flight.
type waitEnd uint8

const (
	ready     waitEnd = iota // the flight has answered, or else an old value had better be taken
	ended                    // its context has
	overdue                  // it has queued for QueueTimeout
	inACircle                // the load is waiting for this call
)

// waitFor waits for k's flight, and returns what has happened. Unless that has answered, k has left it.
func (c *call) waitFor(ctx context.Context, k *caller, circles *flight.CircleWatch) rules.Situation {
	driver := c.engine.driver
	switch {
	case k.Flight == nil && k.draws: // another caller is refreshing the key, or none may
		return rules.Situation{Left: true}
	case k.Flight == nil:
		return rules.Situation{Left: true, Ended: host.ErrClosed}
	}

	from := c.engine.clock.Uptime()
	end := c.block(ctx, k, circles)
	if k.Leads && !k.Urgent {
		c.spendPatience(from)
	}
	if end != ended && host.Fired(k.Flight.Answered) {
		o := k.Flight.Outcome
		anothers := o.Result != nil && o.TransactionKey != nil && !k.Leads
		return rules.Situation{Outcome: o, HasTransaction: anothers && detach.BondOf(ctx.Value(o.TransactionKey)) != detach.None}
	}
	atDeadline := end == ended && errors.Is(ctx.Err(), context.DeadlineExceeded)
	takesOld := end == ready || atDeadline && !k.Urgent
	state := driver.Leave(&k.Waiter, takesOld || end == inACircle)
	switch {
	case end == inACircle:
		return rules.Situation{Outcome: &rules.Outcome{Next: rules.Private}}
	case end == overdue:
		refusal := c.engine.limits.Overloaded(c.Name, c.MaxLoads)
		c.countGivingUp(ctx, state, refusal)
		return rules.Situation{Outcome: &rules.Outcome{Refusal: refusal}}
	case !takesOld:
		c.countGivingUp(ctx, state, ctx.Err())
	}
	return rules.Situation{Left: true}
}

// block waits for k's flight, for as long as that makes sense.
func (c *call) block(ctx context.Context, k *caller, circles *flight.CircleWatch) waitEnd {
	e := c.engine
	if k.InACircle() {
		return inACircle
	}
	signal := k.Flight.Answered
	if !k.Urgent {
		signal = k.Flight.Slow
	}
	oldValueAt := k.WaitsUntil(k.Deadline, c.StaleWait)
	overdueAt := host.Forever
	if e.limits.Ceiling(c.MaxLoads) > 0 {
		overdueAt = host.After(c.began.Uptime, e.setup.QueueTimeout)
	}
	leavesQueueAt := host.Forever

	for {
		until := min(oldValueAt, overdueAt, leavesQueueAt, circles.Next)
		switch ending := c.sleep(ctx, k, until, signal); {
		case ending == host.Stopped:
			return ended
		case ending == host.Ready && (signal == k.Flight.Answered || !c.triesTheQueue(ctx, k)):
			return ready
		case ending == host.Ready:
			signal = k.Flight.Answered
			c.queuesUntil = cmp.Or(c.queuesUntil, e.clock.Uptime()+e.setup.Settle)
			leavesQueueAt = c.queuesUntil
		case until == leavesQueueAt:
			if e.driver.Queues(k.Flight) {
				return ready
			}
			leavesQueueAt = e.clock.Uptime() + e.setup.Settle // it may have to queue again after Settle
		case until == oldValueAt:
			if oldValueAt = c.staysUntil(k); oldValueAt <= e.clock.Uptime() {
				return ready
			}
		case until == overdueAt:
			over, askAgainAt := e.driver.Overdue(&k.Waiter)
			if over {
				return overdue
			}
			overdueAt = askAgainAt
		case circles.Found(ctx, &k.Waiter):
			return inACircle
		}
	}
}

// triesTheQueue reports whether k, which has an old value, stays for a moment with a load that has to queue.
// Its loader cannot start without it, so under a busy limit the value would otherwise never be replaced.
func (c *call) triesTheQueue(ctx context.Context, k *caller) bool {
	driver := c.engine.driver
	switch {
	case !k.Leads || !c.WithinCall:
		return false
	case driver.Queues(k.Flight):
		return c.hasPatience(ctx)
	default: // a short queue may be over before k is woken
		return driver.Look(k.Flight).State >= rules.Queued
	}
}

// staysUntil is for a caller whose time for a new value is up. It returns the uptime at which to ask again,
// or zero if it takes its old one now. It stays while its loader is about to start, or that never would,
// and while that has its transaction.
func (c *call) staysUntil(k *caller) time.Duration {
	const lookEvery = time.Millisecond
	e := c.engine
	if k.Leads && c.job.HasLent() {
		return host.Forever
	} else if !k.Leads || !c.WithinCall {
		return 0
	}
	uptime := e.clock.Uptime()
	f := e.driver.Look(k.Flight)
	hasStarted := f.Began.Tick != 0 && uptime-f.Began.Uptime >= lookEvery
	if hasStarted || f.State == rules.Watching {
		return 0
	}
	longest := host.After(c.began.Uptime+e.setup.Settle, e.setup.StoreTimeout)
	return min(uptime+lookEvery, rules.LastMoment(c.began.Uptime, k.Deadline), longest)
}

// sleep waits for signal, the end of ctx or the uptime until.
func (c *call) sleep(ctx context.Context, k *caller, until time.Duration, signal <-chan struct{}) host.Ending {
	if c.Inline != nil {
		return c.sleepOrWork(ctx, k, until, signal)
	}
	return c.engine.clock.WaitUntil(until, signal, ctx.Done())
}

// countGivingUp reports a caller that has left a flight, which was in this state, without a value.
func (c *call) countGivingUp(ctx context.Context, state rules.State, cause error) {
	c.meter.Note(ctx, meter.Note{Topic: meter.GaveUp, Duration: c.engine.clock.Uptime() - c.began.Uptime, Err: cause})
	switch {
	case c.leftALoad: // a call is one sign, however many keys it has
	case state == rules.Queued:
		c.meter.Strained(ctx, meter.SlowQueue, cause)
	default:
		c.meter.Strained(ctx, meter.StrainedOrigin, cause)
	}
	c.leftALoad = true
}
