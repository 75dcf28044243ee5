package straws

import (
	"context"
	"errors"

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
	return ok && (l.job.client == c && l.targets[i].Variant == s.Variant || entry.SameTicket(s.Ticket, l.ticket))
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

// pause is for a call that is about to wait for loads. If it is a loader's, that holds no
// permit meanwhile: the loads may need it, however indirectly.
func (c *call) pause() {
	if l := c.scope.load; l != nil && c.paused == nil && !host.Fired(l.done) {
		c.paused = l.run
		l.run.Pause()
	}
}

// resume is the end of a call. If a loader has made that, it waits until the loader has its
// permit again, for as long as its load lasts. The call's own context cannot end that wait,
// since the loader would go on to the origin.
func (c *call) resume() {
	l := c.scope.load
	clock := c.client.clock
	if l == nil {
		return
	}
	if c.paused != nil {
		if regained := c.paused.Resume(); regained != nil {
			clock.Wait(host.Forever, regained, l.stopped)
		}
	}
	l.inCache.Add(int64(clock.Uptime() - c.began.Uptime))
	if c.failure != nil {
		l.partFailed.Store(true)
	}
}
