package engine

import (
	"context"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// Inline is a call for one key that does the work of a load itself: on its own goroutine, and
// before it returns. That is how strawshttp keeps a handler inside its request.
//
// The loader still has a goroutine of its own, but only to stand for that work. So the load can
// end while the work goes on, as it must when a response turns out to be a stream.
type Inline interface {
	// Wants reports whether the call may draw for an entry that is due, or wait for one that
	// cannot be served. Unless it has said so, the loader is not called.
	Wants(Finding) bool
	// Loads returns the channel on which the loader sends its context, to ask for the work.
	Loads() <-chan context.Context
	// Work must make the loader return. Ctx is the call's own context, and serves as
	// the loader's for AddTags and the like.
	Work(ctx, loader context.Context)
}

// Finding is what a call's first read has found.
type Finding struct {
	Value     any // a pointer to the value, even to one that has expired; nil if there is none
	Age, Left time.Duration
	StandsIn  bool // for a load that fails
	Held      bool // it has expired, and a load is under way
}

// askInline asks the call once whether it wants a load, unless it can simply be served.
func (c *call) askInline(k *caller, s *rules.Situation) {
	verdict := c.Ages.Judge(&k.Header, s.Now)
	fresh := verdict == entry.Fresh && !k.OnlyStandsIn && !k.Audits
	if fresh || k.asked || s.Ended != nil {
		return
	}
	k.asked = true
	k.WantsNoLoad = !c.Inline.Wants(c.describe(k, verdict, s.Now))
}

func (c *call) describe(k *caller, verdict entry.Verdict, now entry.Millis) Finding {
	found := Finding{Value: k.copied, StandsIn: rules.StandsIn(&c.Ages, &k.Header, now), Held: verdict == entry.Held}
	if k.Kind != entry.KindValue {
		found.Value = nil
		return found
	}
	if found.Value == nil {
		var err error
		if found.Value, err = c.coder.Decode(&k.Entry, true); err != nil {
			return Finding{}
		}
	}
	found.Age = max(now-k.CreatedAt, 0).Duration()
	if _, expiresAt := c.Ages.Deadlines(&k.Header); k.Servable(&k.View, now) {
		found.Left = (expiresAt - now).Duration()
	}
	return found
}

// sleepOrWork is sleep for an inline call. If that is asked to work it does so, and then
// has only its commit to wait for.
func (c *call) sleepOrWork(ctx context.Context, k *caller, until time.Duration, signal <-chan struct{}) host.Ending {
	timer := time.NewTimer(until - c.engine.clock.Uptime())
	defer timer.Stop()
	select {
	case loader := <-c.Inline.Loads():
		defer func() { <-k.Flight.Answered }() // after a panic too, or the next call could join the failed flight
		c.Inline.Work(flight.ScopeOf(loader).In(ctx), loader)
		return host.Ready
	case <-signal:
		return host.Ready
	case <-ctx.Done():
		return host.Stopped
	case <-timer.C:
		return host.TimedOut
	}
}
