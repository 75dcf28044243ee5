package straws

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// This file is for how long a caller waits.

// waitEnd is why a caller has stopped waiting for a flight.
type waitEnd uint8

const (
	takesOld  waitEnd = iota // it had better take its old value, unless the flight has answered
	leaves                   // its context has ended
	overdue                  // it has queued for QueueTimeout
	inACircle                // the load is waiting for this call; see circles.go
)

// beginWait says who the waiters are, before they join their flights.
func (c *call) beginWait(ctx context.Context, waiters []*waiter) {
	c.pause()
	deadline := c.deadline(ctx)
	for _, w := range waiters {
		w.From = c.paused
		w.Deadline = deadline
	}
}

// wait waits for w's answer, for as long as that makes sense.
func (c *call) wait(ctx context.Context, w *waiter, circles *circleWatch) waitEnd {
	if w.InACircle() {
		return inACircle
	}
	client := c.client
	ready := w.Flight.Answered
	oldAt := host.Forever
	overdueAt := host.Forever
	if !w.Urgent {
		if c.inline != nil && w.Leads && c.holdOn(ctx, w) {
			return takesOld
		}
		ready = w.Flight.Slow
		oldAt = c.lastMoment(w.Deadline)
		if c.StaleWait > 0 {
			oldAt = min(oldAt, host.After(c.began.Uptime, c.StaleWait))
		}
	}
	if client.ceiling(c.MaxLoads) > 0 {
		overdueAt = host.After(c.began.Uptime, client.cfg.QueueTimeout)
	}
	for {
		until := min(oldAt, overdueAt, circles.next)
		switch ended := c.waitUntil(ctx, w, until, ready); {
		case ended == host.Stopped:
			return leaves
		case ended == host.Ready || until == oldAt:
			return takesOld
		case until == overdueAt:
			var over bool
			over, overdueAt = client.driver.Overdue(w)
			if over {
				return overdue
			}
		case c.lookForACircle(ctx, w, circles):
			return inACircle
		}
	}
}

// deadline returns the uptime at which ctx ends.
func (c *call) deadline(ctx context.Context) time.Duration {
	if at, ok := ctx.Deadline(); ok {
		return host.After(c.client.clock.Uptime(), time.Until(at))
	}
	return host.Forever
}

func pastDeadline(ctx context.Context) bool { return errors.Is(ctx.Err(), context.DeadlineExceeded) }

// lastMoment returns the uptime at which a caller takes its old value, so as to have
// time to use it before its deadline. That is an eighth of the time that it came with.
func (c *call) lastMoment(deadline time.Duration) time.Duration {
	if deadline == host.Forever {
		return deadline
	}
	const least, most = 10 * time.Millisecond, 500 * time.Millisecond
	budget := deadline - c.began.Uptime
	return deadline - min(max(budget/8, least), budget/2, most)
}

// timeForARead returns the context for a call's first read. That ends at the last moment
// if local copies can stand in for all the targets.
func (c *call) timeForARead(ctx context.Context, targets []target) (context.Context, context.CancelFunc) {
	if c.Local == 0 {
		return ctx, func() {}
	}
	left := c.lastMoment(c.deadline(ctx)) - c.began.Uptime
	lacksACopy := func(t target) bool { return !c.takeStandIn(&snapshot{Target: &t}) }
	if left/2 > c.client.cfg.StoreTimeout || slices.ContainsFunc(targets, lacksACopy) {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, left)
}

// takeStandIn fills s with its key's local copy, and reports whether that may take the place
// of a slow read. A slow store still takes invalidations, so the client must vouch for the copy.
func (c *call) takeStandIn(s *snapshot) bool {
	client := c.client
	s.View = rules.View{Err: context.DeadlineExceeded}
	c.consultCopy(s)
	return c.ages.StandsIn(&s.Header, client.clock.Now()) && client.vouchesFor(s.Tags, s.AsOf, client.clock.Uptime())
}

// serveCopies answers the keys whose read there was no more time for, and returns the
// rest. If a copy has gone meanwhile, those are read again in what time is left.
func (c *call) serveCopies(ctx context.Context, snapshots []snapshot) []snapshot {
	unread := func(s snapshot) bool { return s.Err != nil }
	rest := slices.DeleteFunc(snapshots, func(s snapshot) bool {
		served := unread(s) && c.takeStandIn(&s) && c.serveOld(ctx, &s, nil)
		if served {
			c.meter.noteRead(ctx, false)
		}
		return served
	})
	if slices.ContainsFunc(rest, unread) {
		c.read(ctx, blank(rest))
	}
	return rest
}
