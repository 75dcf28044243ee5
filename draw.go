package straws

import (
	"context"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/link"
)

// wantsRefresh reports whether a caller that saw s should draw for a refresh:
// because the value is due, or because it is time to try a sick key again.
func (c *call) wantsRefresh(s *snapshot, now entry.Millis) bool {
	switch c.ages.Judge(&s.Header, now) {
	case entry.Fresh:
		return false
	case entry.Due:
		return s.readErr == nil
	default:
		_, retry := c.sickness(s, now)
		return retry
	}
}

// sickness reports whether the key's loads keep failing while s has a value to
// stand in, and whether it is time for another try. The fleet counts failures in
// the entry. Loads without a ticket are counted in the process.
func (c *call) sickness(s *snapshot, now entry.Millis) (sick, retry bool) {
	switch {
	case !c.ages.StandsIn(&s.Header, now):
		return false, false
	case c.ticketless(s):
		return c.client.backoff.Sick(s.key)
	}
	return s.Sick(now)
}

// ticketless reports whether a load for s would have to do without a ticket.
func (c *call) ticketless(s *snapshot) bool {
	return c.Strategy == CacheAside || s.readErr != nil || !c.client.link.Writable(s.at)
}

// serveIfSick serves the old value at once if waiting for a load looks futile.
func (c *call) serveIfSick(ctx context.Context, s *snapshot, now entry.Millis) bool {
	sick, _ := c.sickness(s, now)
	return sick && c.serveOld(ctx, s, nil)
}

// draw enters the draw for the keys that this process is not already refreshing.
// With Foreground it returns, by key, what the caller is to wait for.
func (c *call) draw(ctx context.Context, due []*snapshot) map[string]*waiter {
	client := c.client
	if len(due) == 0 || client.draining.Load() {
		return nil
	}
	now := client.clock.Now()
	waiters, seekers, possible := make([]*waiter, len(due)), make([]flight.Seeker, len(due)), make([]bool, len(due))
	for i, s := range due {
		waiters[i] = c.newWaiter(s)
		if possible[i] = client.link.Writable(s.at); !c.servable(s, now) && c.ticketless(s) {
			possible[i], waiters[i].mode = true, flight.Solo // the retry of a sick key
			if waiters[i].bypass == nil && !client.link.Writable(s.at) {
				waiters[i].bypass = link.ErrSkipped
			}
		} else {
			waiters[i].mode = flight.Ticketed // even for CacheAside, after MarkStale
		}
		seekers[i] = c.seeker(waiters[i])
	}

	// The call holds a place among the refreshes until its task has one.
	var skipped int
	var reserved bool
	client.flights.Lead(seekers, c.Foreground, func(i int) bool {
		if possible[i] && !c.Foreground && !reserved {
			if reserved = client.refreshes.Add(1) <= int64(client.cfg.MaxRefreshes); !reserved {
				client.refreshes.Add(-1)
			}
		}
		room := possible[i] && (c.Foreground || reserved)
		if !room {
			skipped++
		}
		return room
	})
	for i, w := range waiters {
		w.flight, w.leads = seekers[i].Flight, seekers[i].Leads
	}
	if c.launch(ctx, waiters, true); reserved {
		client.refreshes.Add(-1)
	}
	for range skipped {
		c.meter.note(ctx, Event{Kind: EventRefreshSkipped})
	}

	if !c.Foreground {
		return nil
	}
	awaited := make(map[string]*waiter, len(waiters))
	for _, w := range waiters {
		if w.leads {
			awaited[w.key] = w
		}
	}
	return awaited
}

// drawAndRefresh draws for the attempts' keys, and loads those that it wins.
func (t *task) drawAndRefresh(ctx context.Context, attempts []*attempt) {
	h := t.newHolder(ctx, attempts)
	for _, a := range h.takeTickets(ctx) {
		t.meter.note(ctx, Event{Kind: EventDrawLost})
		a.flight.Finish(flight.Result{})
	}
	for range h.claims {
		t.meter.note(ctx, Event{Kind: EventDrawWon})
	}
	h.run(ctx)
}
