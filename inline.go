package straws

import (
	"context"
	"errors"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/inline"
	"github.com/drawstraws/straws/internal/rules"
)

// This file is the library's side of package inline.

var errStoredFailure = errors.New("straws: the origin failed, and its answer is kept for a moment")

func init() {
	inline.Count = func(ctx context.Context, client any, name string, kind uint8) {
		client.(*Client).meter(name).note(ctx, Event{Kind: EventKind(kind)})
	}
}

// remark tells strawshttp what a handler has said. The loader of one of its parts has
// a context with the same values, but speaks only of that part.
func remark(ctx context.Context, what inline.Remarks) {
	if l := scopeOf(ctx).load; l == nil || l.job.inline != nil {
		inline.Say(ctx, what)
	}
}

func (j *job) foreground() bool { return j.Foreground || j.inline != nil }

// endsAtItsRead answers an inline call from what it has read, if that is fresh or the caller wants
// no load, and reports whether the call is over.
func (c *call) endsAtItsRead(ctx context.Context, snapshots []snapshot, now entry.Millis) bool {
	if len(snapshots) == 0 {
		if errors.Is(c.failure, errRecursive) { // as with one cache inside another
			c.failure = inline.ErrUnwanted
		}
		return false
	}
	s := &snapshots[0]
	hit := !c.wantsRefresh(s, now) && c.serveRead(ctx, s, now, FromStore)
	if !hit && c.inline.Wants(c.describe(s, now)) {
		return false
	}
	hit = hit || c.serveRead(ctx, s, now, FromStore)
	if !hit {
		c.fail(inline.ErrUnwanted)
	}
	c.meter.noteRead(ctx, hit)
	return true
}

func (c *call) describe(s *snapshot, now entry.Millis) inline.Entry {
	e := inline.Entry{StandsIn: c.ages.StandsIn(&s.Header, now), Held: c.ages.Judge(&s.Header, now) == entry.Held}
	if s.Kind != entry.KindValue {
		return e
	}
	e.Value = s.Copy
	if e.Value == nil {
		var err error
		if e.Value, err = c.receiver.decode(&c.job, &s.Entry); err != nil {
			return inline.Entry{}
		}
	}
	e.Age = max(now-s.CreatedAt, 0).Duration()
	if _, expiresAt := c.ages.Deadlines(&s.Header); c.servable(s, now) {
		e.Left = (expiresAt - now).Duration()
	}
	return e
}

// holdOn keeps an inline call with its own flight while that is on its way to the load, and reports
// whether it has answered. If the call took its old value meanwhile, the key would never be loaded.
func (c *call) holdOn(ctx context.Context, w *waiter) (answered bool) {
	const lookEvery = 10 * time.Millisecond
	client := c.client
	last := min(c.lastMoment(w.Deadline), host.After(client.clock.Uptime()+client.cfg.Settle, client.cfg.StoreTimeout))
	for {
		until := min(client.clock.Uptime()+lookEvery, last)
		if ended := c.waitUntil(ctx, w, until, w.Flight.Answered); ended != host.TimedOut {
			return ended == host.Ready
		}
		if state := client.driver.Look(w.Flight).State; until == last || state == rules.Queued || state == rules.Watching {
			return false
		}
	}
}

// waitUntil waits for ready, the end of ctx or an uptime. An inline call that is asked to
// work does that instead, and then has only its commit to wait for.
func (c *call) waitUntil(ctx context.Context, w *waiter, uptime time.Duration, ready <-chan struct{}) host.Outcome {
	clock := c.client.clock
	if c.inline == nil {
		return clock.WaitUntil(uptime, ready, ctx.Done())
	}
	timer := time.NewTimer(uptime - clock.Uptime())
	defer timer.Stop()
	select {
	case loader := <-c.inline.Loads:
		defer func() { <-w.Flight.Answered }() // after a panic too, or the next call could join the failed flight
		c.inline.Work(scopeOf(loader).in(ctx), loader)
		return host.Ready
	case <-ready:
		return host.Ready
	case <-ctx.Done():
		return host.Stopped
	case <-timer.C:
		return host.TimedOut
	}
}
