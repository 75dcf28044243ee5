package straws

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/drawstraws/straws/internal/driver"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// waiter is one caller's wait for one key.
type waiter = driver.Waiter

func (c *call) newWaiter(s *snapshot, now entry.Millis) *waiter {
	w := &waiter{Snapshot: s, Caller: rules.Caller{Ages: &c.ages, Began: c.began}}
	w.Urgent = !c.servable(s, now) && !c.ages.StandsIn(&s.Header, now)
	w.See(&s.View, now, c.client.driver.Health(s.At))
	return w
}

// wantsRefresh reports whether a caller that saw s should draw for a refresh: because the
// value is due or to be audited, or because its loads keep failing and it is time for another.
// It never does while the key has a holder, whose ticket a draw would take.
func (c *call) wantsRefresh(s *snapshot, now entry.Millis) bool {
	if verdict := c.ages.Judge(&s.Header, now); verdict.Servable() {
		return verdict == entry.Due && s.Err == nil || s == c.audited
	}
	_, retry := c.keepsFailing(s, now)
	return retry && !s.Leased(now)
}

// keepsFailing reports whether the key's loads keep failing while s has a value to
// stand in, and whether it is time for another try. The fleet counts failures in
// the entry. Loads without a ticket are counted in the process.
func (c *call) keepsFailing(s *snapshot, now entry.Millis) (failing, retry bool) {
	switch {
	case !c.ages.StandsIn(&s.Header, now):
		return false, false
	case s.Err != nil || !c.client.link.Writable(s.At):
		return c.client.driver.Backoff.KeepsFailing(s.Key)
	}
	return s.KeepsFailing(now)
}

// serveIfFailing serves the old value at once if waiting for a load looks futile.
func (c *call) serveIfFailing(ctx context.Context, s *snapshot, now entry.Millis) bool {
	failing, _ := c.keepsFailing(s, now)
	return failing && c.serveOld(ctx, s, nil)
}

// draw enters the draw for the keys that want a refresh, unless this process has begun one.
// With Foreground it returns what the caller is to wait for.
func (c *call) draw(ctx context.Context, snapshots []snapshot, now entry.Millis) (awaited map[*snapshot]*waiter) {
	var drawing []*waiter
	for i := range snapshots {
		s := &snapshots[i]
		if !c.wantsRefresh(s, now) || c.client.draining.Load() {
			continue
		}
		w := c.newWaiter(s, now)
		if c.servable(s, now) {
			if w.Way.Bypass() {
				c.meter.note(ctx, Event{Kind: EventRefreshSkipped})
				continue
			}
		}
		drawing = append(drawing, w)
	}
	if len(drawing) == 0 {
		return nil
	}
	if c.foreground() {
		c.beginWait(ctx, drawing)
	}
	for range c.client.driver.Join(ctx, c, drawing, true) {
		c.meter.note(ctx, Event{Kind: EventRefreshSkipped})
	}
	for _, w := range drawing {
		if w.Flight != nil && w.Snapshot == c.audited {
			c.audit(*w.Snapshot, w.Flight)
		}
		if w.Flight != nil && c.foreground() {
			if awaited == nil {
				awaited = map[*snapshot]*waiter{}
			}
			awaited[w.Snapshot] = w
		}
	}
	return awaited
}

// join gives each waiter a flight, and returns those for which there is one.
func (c *call) join(ctx context.Context, waiters []*waiter) []*waiter {
	client := c.client
	for _, w := range waiters {
		if w.Way.Bypass() && w.Flight == nil {
			c.meter.note(ctx, Event{Kind: EventBypass})
		}
	}
	c.beginWait(ctx, waiters)
	client.driver.Join(ctx, c, waiters, false)
	return slices.DeleteFunc(waiters, func(w *waiter) bool {
		if w.Flight == nil {
			c.fail(ErrClosed)
		}
		return w.Flight == nil
	})
}

// await waits for each flight and serves what it brings. It returns the waiters
// that are still without an answer.
func (c *call) await(ctx context.Context, waiters []*waiter) []*waiter {
	circles := c.watchForCircles()
	return slices.DeleteFunc(waiters, func(w *waiter) bool {
		defer func() { w.Flight = nil }()
		end := c.wait(ctx, w, &circles)
		if end != leaves && host.Fired(w.Flight.Answered) {
			return c.serveOutcome(ctx, w)
		}
		wantsOld := end == takesOld || end == leaves && pastDeadline(ctx) && !w.Urgent
		state := c.client.driver.Leave(w, wantsOld || end == inACircle)
		w.Urgent = true
		switch end {
		case inACircle:
			w.Way = rules.Private
		case overdue:
			w.Refusal = c.Overloaded()
		default:
		}
		if !wantsOld && end != inACircle {
			c.gaveUp(ctx, w, state)
		}
		return wantsOld && c.serveOld(ctx, w.Snapshot, nil) // or else its old value has just run out
	})
}

// serveOutcome answers w from what its flight has brought, if it can.
func (c *call) serveOutcome(ctx context.Context, w *waiter) bool {
	client := c.client
	o := w.Flight.Outcome
	now := c.client.clock.Now()
	if !w.Takes(o, client.clock.At(c.began.Uptime), now, client.driver) {
		return c.serveRead(ctx, w.Snapshot, now, FromStore) // after a lost draw in the foreground
	}
	brought := &snapshot{Target: w.Target, View: rules.View{Entry: o.Entry, AsOf: w.Flight.CopyAsOf}}
	brought.Stamp = o.Stamp
	loaded := !o.Found && o.AsOf.Tick != 0
	switch {
	case o.Found:
		brought.AsOf = o.AsOf
	case loaded:
		c.scope.passOn(o.Result)
		if o.Stamp == 0 && o.AsOf.Tick < c.began.Tick {
			brought.Stamp = unknownStamp
		}
	default: // it was shed, and another process may have stored the value while it queued
		w.Refusal = o.Err
		return false
	}
	if o.Kind == entry.KindNotFound {
		c.notFound = cmp.Or(c.notFound, o.Err)
	}
	if o.Kind == entry.KindNone {
		if !c.serveOld(ctx, w.Snapshot, o.Err) {
			c.fail(o.Err)
		}
	} else if !c.serve(ctx, brought, FromLoad) {
		if o.Found {
			return false
		}
		c.fail(errors.New("straws: the codec could not decode what it had encoded"))
	}
	if o.Found || loaded && !w.Leads {
		c.meter.note(ctx, Event{Kind: EventSuppressed})
	}
	return true
}

// lookAgain prepares the next round: it reads the keys again, serves those that
// have an answer by now, and returns the rest.
func (c *call) lookAgain(ctx context.Context, waiters []*waiter) []*waiter {
	c.readAgain(ctx, waiters)
	now := c.client.clock.Now()
	err := c.client.interrupted(ctx)
	return slices.DeleteFunc(waiters, func(w *waiter) bool {
		w.Urgent = w.Urgent || !c.ages.StandsIn(&w.Header, now)
		served := c.serveRead(ctx, w.Snapshot, now, FromLoad) ||
			w.See(&w.View, now, c.client.driver.Health(w.At)) && c.serveFromGate(ctx, w)
		switch {
		case served:
			if !w.Leads {
				c.meter.note(ctx, Event{Kind: EventSuppressed})
			}
		case w.Refusal != nil:
			if !c.serveOld(ctx, w.Snapshot, w.Refusal) {
				c.fail(w.Refusal)
			}
		case err != nil:
			if !pastDeadline(ctx) || !c.serveOld(ctx, w.Snapshot, nil) {
				c.fail(err)
			}
		default:
			return c.serveIfFailing(ctx, w.Snapshot, now)
		}
		return true
	})
}

// readAgain renews the snapshots of the waiters that still count on the store.
func (c *call) readAgain(ctx context.Context, waiters []*waiter) {
	var readers []*waiter
	var snapshots []snapshot
	for _, w := range waiters {
		if w.Way == rules.Ticketed && c.client.interrupted(ctx) == nil {
			readers = append(readers, w)
			snapshots = append(snapshots, snapshot{Target: w.Target})
		}
	}
	c.read(ctx, snapshots)
	for i, w := range readers {
		w.Err = snapshots[i].Err
		if w.Err == nil { // otherwise what it saw before may yet stand in
			w.Snapshot = &snapshots[i]
		}
	}
}

func (c *call) serveFromGate(ctx context.Context, w *waiter) bool {
	result, err := entry.GateResult(c.client.keys.Gate(w.Key), w.Gate)
	result.Tags = entry.Distinct(result.Tags, w.CallTags)
	result.Stamp = 0 // its loader may have had fewer, and a page inherits these
	return err == nil && result.Shape == result.Flags.Shape(c.coder.shape) &&
		c.serve(ctx, &snapshot{Target: w.Target, View: rules.View{Entry: result}}, FromLoad)
}
