package straws

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/gate"
	"github.com/drawstraws/straws/internal/host"
)

const (
	// maxHolders is how many failed loads by others a flight waits out. With its
	// own after that, no call sits through more than three.
	maxHolders = 2
	// maxRefusals bounds the claims that fail with no holder to show for it, as
	// when reads go to a replica that lags.
	maxRefusals = 6

	// Polls are a safety net while hints arrive, and the only signal otherwise.
	firstPoll, lastPoll             = 20 * time.Millisecond, 200 * time.Millisecond
	firstHintedPoll, lastHintedPoll = 400 * time.Millisecond, time.Second
)

// claimOrWait runs the flights for missing keys. It takes the tickets that are
// free and has those keys loaded. For the others it waits until a value comes,
// or their ticket is free too. It never waits while it holds a ticket, so
// batches that overlap cannot deadlock.
func (t *task) claimOrWait(ctx context.Context, attempts []*attempt) {
	c := t.client
	if !t.backOff(attempts) {
		return
	}
	for _, a := range attempts {
		// Its holder may have finished before there was a flight to hint at. If
		// nobody has asked for a hint yet, asking will show that.
		a.suspect = a.Ticket != 0 && (a.Flags&entry.FlagWaited != 0 || c.link.Store.Racy) || t.gateFullUntil(a) != 0
	}
	patience := c.clock.Uptime() + min(t.timeout(), math.MaxInt64/8)*maxHolders + c.cfg.Lease*maxHolders
	polls, pollAt := 0, host.Forever
	for {
		t.reread(ctx, attempts)
		var free []*attempt
		free, attempts = t.triage(attempts, c.clock.Uptime() > patience)
		if attempts = append(attempts, t.claimAndLoad(ctx, free)...); len(attempts) == 0 {
			return
		}
		t.askForHints(ctx, attempts)

		uptime := c.clock.Uptime()
		if pollAt == host.Forever {
			pollAt = uptime + c.pollDelay(polls)
		}
		pause, now := pollAt-uptime, c.clock.At(uptime)
		for _, a := range attempts {
			if until := cmp.Or(t.heldUntil(a, now), t.gateFullUntil(a)); until != 0 {
				pause = min(pause, (until - now).Duration())
			} else if !a.suspect {
				pause = 0 // what it waited for has just lapsed
			}
		}
		switch c.clock.Wait(pause, t.wake, c.workers.Context().Done()) {
		case host.Stopped:
			finishAll(attempts, flight.Result{})
			return
		case host.TimedOut:
			polls, pollAt = polls+1, host.Forever
			for _, a := range attempts {
				a.suspect = true
			}
		case host.Ready:
			if polls == 0 {
				pollAt = host.Forever // hints may have just begun to arrive
			}
		}
	}
}

func (c *Client) pollDelay(polls int) time.Duration {
	first, last := firstPoll, lastPoll
	if c.hints.Live() {
		first, last = firstHintedPoll, lastHintedPoll
	}
	return c.clock.Jitter(min(first<<min(polls, 8), last))
}

// heldUntil returns when the lease of the holder that a waits for ends, or zero.
func (t *task) heldUntil(a *attempt, now entry.Millis) entry.Millis {
	if t.ages.Judge(&a.Header, now) != entry.Held {
		return 0
	}
	return a.LeaseEnd
}

// gateFullUntil is gate.Gate.FullUntil for a's key.
func (t *task) gateFullUntil(a *attempt) entry.Millis {
	g, now := gate.Parse(a.gateData), t.client.clock.Now()
	return g.FullUntil(now, now+t.client.horizon())
}

// reread renews the snapshots that may be out of date.
func (t *task) reread(ctx context.Context, attempts []*attempt) {
	var snapshots []snapshot
	var suspects []*attempt
	for _, a := range attempts {
		if a.flight.TakeHint() || a.suspect {
			snapshots, suspects = append(snapshots, snapshot{target: a.target}), append(suspects, a)
		}
	}
	t.read(ctx, snapshots)
	for i, a := range suspects {
		a.snapshot, a.suspect = snapshots[i], false
	}
}

// triage ends the flights that have their answer, and parts the rest into those
// that may be loaded now and those that must wait for another holder.
func (t *task) triage(attempts []*attempt, outOfPatience bool) (free, taken []*attempt) {
	now := t.client.clock.Now()
	for _, a := range attempts {
		verdict, status, g := t.ages.Judge(&a.Header, now), a.flight.Status(), gate.Parse(a.gateData)
		if verdict == entry.Held {
			a.waitFor(a.Ticket)
		}
		sick, _ := a.Sick(now)
		if sick {
			a.flight.SetSlow()
		}
		switch {
		case a.readErr != nil:
			a.flight.Finish(flight.Result{Ending: flight.StoreFailed, Err: a.readErr})
		case verdict.Servable():
			a.flight.Finish(flight.Result{Ending: flight.Found, Entry: a.Entry, AsOf: a.asOf})
		case !status.Wanted() && a.awaited != 0, sick && status.Needy == 0, t.client.closed.Load():
			a.flight.Finish(flight.Result{})
		case a.crowded && (!a.sawCrowding || g.HasNews(&a.firstGate)):
			a.flight.Finish(flight.Result{Ending: flight.GateNews})
		case a.holders > maxHolders || a.refusals > maxRefusals || outOfPatience:
			a.flight.Finish(flight.Result{Ending: flight.GaveUp})
		case verdict == entry.Held || t.gateFullUntil(a) != 0:
			taken = append(taken, a)
		case t.leader.gone() && status.Waiting > 0:
			a.flight.Finish(flight.Result{}) // one of those who still wait has a loader that works
		default:
			free = append(free, a)
		}
	}
	return free, taken
}

// waitFor counts a holder that a waits for. In a crowded key it is the gate that
// counts, since a holder that was invalidated has not failed.
func (a *attempt) waitFor(ticket uint64) {
	if ticket|entry.Confirmed != a.awaited && !a.crowded {
		a.holders++
	}
	a.awaited = ticket | entry.Confirmed
}

// claimAndLoad starts a load of the keys whose tickets it can get, and returns
// the other attempts.
func (t *task) claimAndLoad(ctx context.Context, attempts []*attempt) []*attempt {
	if len(attempts) == 0 {
		return nil
	}
	h := t.newHolder(ctx, attempts)
	refused := h.takeTickets(ctx)
	if len(h.claims) == 0 || !t.client.workers.Go(func() { h.run(ctx) }) {
		h.run(ctx) // there is nothing to load, or the client is closing: this only gives things back
	}
	now := t.client.clock.Now()
	return slices.DeleteFunc(refused, func(a *attempt) bool {
		// The head that refused the claim usually says whom to wait for.
		other, _ := entry.ParseHeader(a.at, a.head)
		stamp, _ := h.pinned.Stamp(a.tags)
		a.Entry = entry.Entry{}
		switch {
		case a.crowded:
			a.suspect = true
			host.Signal(t.wake)
		case other.Shape == t.coder.shape && other.Stamp == stamp && other.Flags&entry.FlagCrowded == 0 && t.ages.Judge(&other, now) == entry.Held:
			a.Header = other
			if a.waitFor(other.Ticket); a.holders > maxHolders {
				a.flight.Finish(flight.Result{Ending: flight.GaveUp})
				return true
			}
		default:
			a.suspect = true
			if a.refusals++; a.refusals <= 2 {
				host.Signal(t.wake)
			}
		}
		return false
	})
}

// askForHints subscribes, and marks the entries that attempts wait for. A holder
// tells the fleet that it is done only if it finds that mark.
func (t *task) askForHints(ctx context.Context, attempts []*attempt) {
	c := t.client
	now := c.clock.Now()
	var asking []*attempt
	var writes []entry.Write
	for _, a := range attempts {
		held := t.heldUntil(a, now) != 0
		if held || a.crowded {
			c.hints.ListenFor(0)
		}
		// On a racy store this write could undo the commit, and there are no hints.
		if held && a.Flags&entry.FlagWaited == 0 && !a.suspect && !c.link.Store.Racy && c.link.Writable(a.at) {
			stored, _ := entry.ParseHeader(a.at, a.head)
			stored = stored.Waited()
			asking, writes = append(asking, a), append(writes, entry.Write{Op: entry.Patch, Key: a.at, IfHead: a.head, Value: stored.Head(a.at)})
		}
	}
	for i, reply := range t.meter.port.Write(ctx, writes) {
		switch a := asking[i]; {
		case reply.Err != nil:
		case bytes.Equal(reply.Data, writes[i].Value):
			a.head, a.Header = reply.Data, a.Waited()
		default:
			a.suspect = true
			if a.changes++; a.changes <= maxRefusals {
				host.Signal(t.wake)
			}
		}
	}
}

// loadSolo runs the flights that load without a ticket. Only those of CacheAside
// store their results.
func (t *task) loadSolo(ctx context.Context, attempts []*attempt) {
	c := t.client
	if !t.backOff(attempts) {
		return
	}
	for _, a := range attempts {
		for ahead := c.flights.Crowding(a.flight); ahead != nil && !c.closed.Load(); ahead = c.flights.Crowding(a.flight) {
			c.clock.Wait(host.Forever, ahead.Done(), c.workers.Context().Done())
		}
	}
	// Hints are the usual way to learn that a load without a ticket is void.
	if a := attempts[0]; a.bypass != nil && a.readErr == nil && c.link.Reachable(a.at) {
		c.hints.ListenFor(0)
		c.hints.AwaitLive(50 * time.Millisecond)
	}
	h := t.newHolder(ctx, attempts)
	if t.Strategy == CacheAside && t.mode == flight.Solo {
		h.holdPlaces(ctx)
	}
	h.leavePlaceholders(ctx)
	h.run(ctx)
}
