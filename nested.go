package straws

import (
	"context"
	"errors"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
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
// itself: each may have the parent of a child in the other. If they are in different
// processes, only time tells. Within one class that is likely enough not to wait long.
func (c *call) patienceInABatch() time.Duration {
	patience, cfg := host.Forever, &c.client.cfg
	for l := range c.batchesAbove {
		patience = min(patience, (l.deadline()-l.job.client.clock.Uptime())/2)
		if c.isOfTheClassOf(l) {
			patience = min(patience, min(l.job.timeout(), cfg.Lease)/4)
		}
		if l.run.Permit != nil { // other loads may be queueing until it ends
			patience = min(patience, cfg.QueueTimeout/4)
		}
	}
	return max(patience, time.Millisecond)
}

// batchesAbove calls yield with the loads of several keys that wait for this call.
func (c *call) batchesAbove(yield func(*load) bool) {
	for l := range c.scope.load.running {
		if len(l.whole.targets) > 1 && !yield(l) {
			return
		}
	}
}

func (c *call) isOfTheClassOf(l *load) bool {
	return l.job.Name == c.Name && l.job.coder.pointer == c.coder.pointer
}

// loadsItself reports whether w waits for no load but the one that it has set off.
func (c *call) loadsItself(w *waiter) bool {
	return w.Leads && (c.plan.Class == nil || w.Way == rules.Private) &&
		(w.Way != rules.Ticketed || c.client.driver.Look(w.Flight).State > rules.Watching)
}

// pause is for a call that is about to wait for loads. If it is a loader's, that holds no
// permit meanwhile: the loads may need it, however indirectly.
func (c *call) pause() {
	if l := c.scope.load; l != nil && c.paused == nil && !host.Fired(l.done) {
		c.paused = l.run
		l.run.Pause()
	}
}

// resume waits until the loader has its permit again, for as long as its load lasts. The
// call's own context cannot end that wait, since the loader would go on to the origin.
func (c *call) resume() {
	if c.paused == nil {
		return
	}
	if regained := c.paused.Resume(); regained != nil {
		c.client.clock.Wait(host.Forever, regained, c.scope.load.stopped)
	}
}
