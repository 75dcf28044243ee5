package straws

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/rules"
)

// This file tells of overload in the log, and says what to change.

const (
	// signsOfOverload is how many it takes within logEvery. One load may fail, and one caller leave, at any time.
	signsOfOverload = 5
	// manyLoads is how many a class without a limit must have running for a failure to be such a sign.
	manyLoads = 8
)

// strain counts the recent signs of overload in a class.
type strain struct {
	mu    sync.Mutex
	since time.Duration // uptime
	signs int
}

func (s *strain) add(uptime time.Duration) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.signs == 0 || uptime-s.since > logEvery {
		s.since = uptime
		s.signs = 0
	}
	s.signs++
	return s.signs
}

// gaveUp reports a caller that has left a flight, which was in this state, without a value.
func (c *call) gaveUp(ctx context.Context, w *waiter, state rules.State) {
	cause := cmp.Or(w.Refusal, ctx.Err())
	c.meter.note(ctx, Event{Kind: EventGaveUp, Duration: c.client.clock.Uptime() - c.began.Uptime, Err: cause})
	switch {
	case c.leftALoad: // a call is one sign, however many keys it has
	case state == rules.Queued:
		c.meter.strained(ctx, logSlowQueue, cause)
	default:
		c.meter.strained(ctx, logStrainedOrigin, cause)
	}
	c.leftALoad = true
}

// strained logs a line of this kind, if err and others like it look like overload.
func (m *meter) strained(ctx context.Context, kind EventKind, err error) {
	running := m.loads.now.Load()
	busy := kind == logSlowQueue || running >= manyLoads || running > 1 && m.limit() > 0
	if busy && m.strain.add(m.client.clock.Uptime()) >= signsOfOverload {
		m.log(ctx, Event{Kind: kind, Err: err})
	}
}

// advice returns how the class stands and what to change, for a line of this kind about overload.
func (m *meter) advice(kind EventKind) []slog.Attr {
	if kind != EventLoadShed && kind != logSlowQueue && kind != logStrainedOrigin {
		return nil
	}
	const spare = "set StaleIfError to serve old values meanwhile, or load in batches with BatchWait"
	var advice string
	limit := m.limit()
	adapts := m.client.cfg.AdaptLoads
	switch atCeiling := limit == int(m.maxLoads.Load()); {
	case adapts && (kind == logStrainedOrigin || !atCeiling):
		advice = "AdaptLoads keeps to what the origin takes; " + spare
	case adapts:
		advice = "MaxLoads is holding AdaptLoads back: raise it if the origin has connections to spare, or " + spare
	case kind != logStrainedOrigin:
		advice = "raise MaxLoads if the origin has room, or set Config.AdaptLoads to find out; if it has none, " + spare
	case limit > 0:
		advice = "lower MaxLoads, or set Config.AdaptLoads to find the right number"
	default:
		advice = "set Config.AdaptLoads or MaxLoads"
	}
	return []slog.Attr{slog.Int("limit", limit), slog.Int64("running", m.loads.now.Load()), slog.String("advice", advice)}
}
