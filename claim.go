package straws

import (
	"context"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

const (
	// maxHolders is how many loads by others a flight waits out. With its own
	// after that, no call sits through more than three.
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
func (r *request) claimOrWait(ctx context.Context, flights []*flight) {
	c := r.c
	wake := flights[0].wake
	if !r.backOff(flights) {
		return
	}
	for _, f := range flights {
		// Its holder may have finished before there was a flight to hint at.
		if r.judge(&f.view.header, c.clock.now()) == held {
			f.hinted.Store(true)
		}
	}
	patience := c.clock.now() + maxHolders*(toMillis(r.timeout())+toMillis(c.cfg.Lease))
	polls, pollAt := 0, host.Forever
	for {
		r.reread(ctx, flights)
		var free []*flight
		free, flights = r.triage(flights, c.clock.now() > patience)
		flights = append(flights, r.claimAndLoad(ctx, free)...)
		if len(flights) == 0 {
			return
		}

		uptime := c.host.Uptime()
		if pollAt == host.Forever {
			pollAt = uptime + c.pollDelay(polls)
		}
		pause, now := pollAt-uptime, c.clock.at(uptime)
		for _, f := range flights {
			if f.view.ticket != 0 {
				pause = min(pause, (f.view.leaseEnd - now).duration())
				c.listenFor(0)
			}
		}
		switch c.host.Wait(pause, wake, c.workers.Context().Done()) {
		case host.Stopped:
			c.flights.finishAll(flights, outcome{})
			return
		case host.TimedOut:
			polls, pollAt = polls+1, host.Forever
			for _, f := range flights {
				f.hinted.Store(true)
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
	if c.hints.live.Load() {
		first, last = firstHintedPoll, lastHintedPoll
	}
	return c.host.Jitter(min(first<<min(polls, 8), last))
}

// reread renews the views of the flights that were hinted at.
func (r *request) reread(ctx context.Context, flights []*flight) {
	var keys []string
	var hinted []*flight
	for _, f := range flights {
		if f.hinted.Swap(false) {
			keys, hinted = append(keys, f.key), append(hinted, f)
		}
	}
	if len(keys) > 0 {
		for i, v := range r.read(ctx, keys) {
			hinted[i].view = v
		}
	}
}

// triage ends the flights that have their answer, and parts the rest into
// those whose ticket is free and those whose ticket is taken.
func (r *request) triage(flights []*flight, outOfPatience bool) (free, taken []*flight) {
	c := r.c
	now := c.clock.now()
	for _, f := range flights {
		v := &f.view
		verdict := r.judge(&v.header, now)
		if verdict == held && v.ticket != f.awaited {
			f.holders, f.awaited = f.holders+1, v.ticket
		}
		switch {
		case v.err != nil:
			c.flights.finish(f, outcome{storeErr: v.err})
		case verdict.servable():
			c.flights.finish(f, outcome{entry: v.entry, asOf: v.asOf})
		case f.waiting.Load() == 0 && f.holders > 0 || c.closed.Load():
			c.flights.finish(f, outcome{})
		case f.holders > maxHolders || f.refusals > maxRefusals || outOfPatience:
			c.flights.finish(f, outcome{gaveUp: true})
		case verdict == held:
			taken = append(taken, f)
		default:
			free = append(free, f)
		}
	}
	return free, taken
}

// claimAndLoad starts a load of the keys whose tickets it can get, and returns
// the other flights.
func (r *request) claimAndLoad(ctx context.Context, flights []*flight) []*flight {
	h := &holder{request: r}
	refused := h.claim(ctx, flights)
	if len(h.flights) > 0 && !r.c.workers.Go(func() { h.run(ctx) }) {
		h.run(ctx) // the client is closing: this only releases the tickets
	}
	now := r.c.clock.now()
	return slices.DeleteFunc(refused, func(f *flight) bool {
		// The head that refused the claim usually says whom to wait for.
		v := &f.view
		other, _ := parseHeader(v.at, v.head)
		v.entry = entry{}
		if other.shape == r.shape && other.stamp == h.stamp && r.judge(&other, now) == held {
			v.header = other
			if other.ticket != f.awaited {
				f.holders, f.awaited = f.holders+1, other.ticket
			}
			if f.holders > maxHolders {
				r.c.flights.finish(f, outcome{gaveUp: true})
				return true
			}
			return false
		}
		f.hinted.Store(true)
		if f.refusals++; f.refusals <= 2 {
			host.Signal(f.wake)
		}
		return false
	})
}
