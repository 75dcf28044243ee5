package straws

import (
	"context"
	"errors"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/rules"
)

// This file is for the calls that loaders make, and for what they must not wait for.

var errRecursive = errors.New("straws: a loader asked for a key that it is itself loading")

// running calls yield with l and the loads that wait for it, as long as their loaders run.
func (l *load) running(yield func(*load) bool) {
	for l != nil && !host.Fired(l.done) && yield(l) {
		l = l.outer
	}
}

// has reports whether a call on c that saw s asks for one of l's keys.
func (l *load) has(c *Client, s *snapshot) bool {
	i, ok := l.find(s.Key)
	return ok && (l.job.client == c && l.targets[i].Variant == s.Variant || s.Ticket != 0 && s.Ticket|entry.Confirmed == l.ticket|entry.Confirmed)
}

// setOwnKeysApart takes out the keys of the loads that wait for this call. It cannot
// wait for those, and a refresh that was served its old value would store that as new.
//
// A load of several keys may well need one of them for another, as a child needs
// its parent. That one is loaded in private. Only a load that needs all of its keys
// goes in a circle.
func (c *call) setOwnKeysApart(ctx context.Context, snapshots []snapshot) (others []snapshot, private []*waiter) {
	if c.scope.load == nil {
		return snapshots, nil
	}
	asked := map[*load]int{}
	for i := range snapshots {
		own := false
		for l := range c.scope.load.running {
			own = own || l.whole.has(c.client, &snapshots[i])
			if l.has(c.client, &snapshots[i]) {
				asked[l]++
				if asked[l] == len(l.targets) {
					c.fail(errRecursive)
				}
			}
		}
		if !own {
			others = append(others, snapshots[i])
			continue
		}
		snapshots[i].Entry = entry.Entry{}
		private = append(private, c.newWaiter(&snapshots[i], c.client.clock.Now()))
	}
	if c.failure != nil {
		return others, nil
	}
	for _, w := range private {
		w.Way = rules.Private
		c.meter.noteRead(ctx, false)
	}
	return others, private
}

// patienceInABatch returns how long the call waits for another's load before it loads
// in private. Loads of several keys can wait for each other although no key depends on
// itself: each may have the parent of a child in the other. Only time tells, since they
// may be in different processes. Within one class that is likely enough not to wait long.
func (c *call) patienceInABatch() time.Duration {
	timeout, ofItsClass := c.batchesAbove()
	switch {
	case ofItsClass:
		return min(timeout, c.client.cfg.Lease) / 4
	case timeout == host.Forever:
		return host.Forever
	}
	return timeout / 2
}

// batchesAbove looks at the loads of several keys that wait for this call. It returns
// the shortest of their timeouts, and whether one of them is of the call's class.
func (c *call) batchesAbove() (timeout time.Duration, ofItsClass bool) {
	timeout = host.Forever
	for l := range c.scope.load.running {
		if len(l.whole.targets) > 1 {
			timeout = min(timeout, l.job.timeout())
			ofItsClass = ofItsClass || l.job.Name == c.Name && l.job.coder.pointer == c.coder.pointer
		}
	}
	return timeout, ofItsClass
}

// loadsItself reports whether w waits for no load but the one that it has set off.
func (c *call) loadsItself(w *waiter) bool {
	return w.Leads && (c.plan.Class == nil || w.Way == rules.Private) &&
		(w.Way != rules.Ticketed || c.client.driver.Look(w.Flight).State > rules.Watching)
}

// permitOn returns the permit that a call on c, from within l, can lend to a load.
func (l *load) permitOn(c *Client) *limit.Permit {
	for l := range l.running {
		if l.job.client == c && l.permit != nil {
			return l.permit
		}
	}
	return nil
}
