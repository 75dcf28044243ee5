package straws

import (
	"context"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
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
		if r.rules.Judge(&f.view.Header, c.clock.Now()) == entry.Held {
			f.hinted.Store(true)
		}
	}
	patience := c.clock.Now() + maxHolders*(entry.ToMillis(r.timeout())+entry.ToMillis(c.cfg.Lease))
	polls, pollAt := 0, host.Forever
	for {
		r.reread(ctx, flights)
		var free []*flight
		free, flights = r.triage(flights, c.clock.Now() > patience)
		flights = append(flights, r.claimAndLoad(ctx, free)...)
		if len(flights) == 0 {
			return
		}

		uptime := c.host.Uptime()
		if pollAt == host.Forever {
			pollAt = uptime + c.pollDelay(polls)
		}
		pause, now := pollAt-uptime, c.clock.At(uptime)
		for _, f := range flights {
			if f.view.Ticket != 0 {
				pause = min(pause, (f.view.LeaseEnd - now).Duration())
				c.hints.ListenFor(0)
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
	if c.hints.Live() {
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
	now := c.clock.Now()
	for _, f := range flights {
		v := &f.view
		verdict := r.rules.Judge(&v.Header, now)
		if verdict == entry.Held && v.Ticket != f.awaited {
			f.holders, f.awaited = f.holders+1, v.Ticket
		}
		switch {
		case v.err != nil:
			c.flights.finish(f, outcome{storeErr: v.err})
		case verdict.Servable():
			c.flights.finish(f, outcome{Entry: v.Entry, asOf: v.asOf})
		case f.waiting.Load() == 0 && f.holders > 0 || c.closed.Load():
			c.flights.finish(f, outcome{})
		case f.holders > maxHolders || f.refusals > maxRefusals || outOfPatience:
			c.flights.finish(f, outcome{gaveUp: true})
		case verdict == entry.Held:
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
	now := r.c.clock.Now()
	return slices.DeleteFunc(refused, func(f *flight) bool {
		// The head that refused the claim usually says whom to wait for.
		v := &f.view
		other, _ := entry.ParseHeader(v.at, v.head)
		v.Entry = entry.Entry{}
		if other.Shape == r.shape && other.Stamp == h.stamp && r.rules.Judge(&other, now) == entry.Held {
			v.Header = other
			if other.Ticket != f.awaited {
				f.holders, f.awaited = f.holders+1, other.Ticket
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
