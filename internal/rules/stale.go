package rules

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// This file decides when a stale value is served: which one may be (StandsIn), and in
// place of what (fallBack). A caller that has one does not wait for a load that keeps
// failing (waitIsFutile), nor past a certain time (WaitsUntil), nor for a flight that is Slow.

// StandsIn reports whether the entry with this header may be served in place of a load.
func StandsIn(ages *entry.Ages, h *entry.Header, now entry.Millis) bool {
	if h.Kind != entry.KindValue || h.FromTheFuture(now) {
		return false
	}
	_, expiresAt := ages.Deadlines(h)
	window := ages.StaleIfErrorOf(h)
	return window > 0 && now < expiresAt+window
}

// fallBack is for a caller that gets no new value: because its load has failed with
// cause, or because it will not wait. It alone chooses between an old value and an error.
func (c *Caller) fallBack(s *Situation, cause error) Decision {
	// A caller at its deadline can still use an answer. One that was cancelled has no use for it.
	cancelled := errors.Is(s.Ended, context.Canceled)
	failure := cmp.Or(cause, s.Ended)
	switch {
	case c.Servable(s.View, s.Now):
		return serveView(s.View, FromStore)
	case !cancelled && StandsIn(c.Ages, &s.View.Header, s.Now):
		d := serveView(s.View, FromStale)
		d.Err = cause
		return d
	case failure != nil:
		return Decision{Do: GiveUp, Err: failure}
	}
	// The old value that it stopped waiting for is gone. It must not stop for another.
	c.Urgent = c.Urgent || c.waited
	return Decision{Do: ReadAgain}
}

// waitIsFutile reports whether the key's loads keep failing while c has a value to stand in,
// and whether it is time for another try. The fleet counts failures in the entry. Loads
// without a ticket leave no trace there, and are counted in the process.
func (c *Caller) waitIsFutile(s *Situation) (futile, retry bool) {
	v := s.View
	if !StandsIn(c.Ages, &v.Header, s.Now) {
		return false, false
	}
	streak := v.Streak()
	if v.Err != nil || s.Process.Health(v.At) != Up {
		streak = s.Process.Streak(s.Key)
	}
	return streak.Failing(), streak.RetryIsDue(s.Now) && !v.Leased(s.Now)
}

// WaitsUntil returns the uptime at which c stops waiting for a flight, and takes its old value.
// Deadline is the uptime at which its context ends.
func (c *Caller) WaitsUntil(deadline, staleWait time.Duration) time.Duration {
	if c.Urgent {
		return host.Forever
	}
	until := LastMoment(c.Began.Uptime, deadline)
	if staleWait > 0 {
		return min(until, host.After(c.Began.Uptime, staleWait))
	}
	return until
}

// LastMoment returns the uptime at which a call takes its old value, so as to have time to
// use it before its deadline. That is an eighth of the time that it came with.
func LastMoment(began, deadline time.Duration) time.Duration {
	if deadline == host.Forever {
		return deadline
	}
	const least, most = 10 * time.Millisecond, 500 * time.Millisecond
	budget := deadline - began
	return deadline - min(max(budget/8, least), budget/2, most)
}
