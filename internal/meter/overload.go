package meter

import (
	"context"
	"log/slog"
	"sync"
	"time"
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

// Strained logs a line about SlowQueue or StrainedOrigin, if err and others like it look like overload.
func (m *Meter) Strained(ctx context.Context, topic Topic, err error) {
	running := m.loads.now.Load()
	crowded := running >= manyLoads || running > 1 && m.Limit() > 0
	if (topic == SlowQueue || crowded) && m.strain.add(m.monitor.clock.Uptime()) >= signsOfOverload {
		m.Log(ctx, Note{Topic: topic, Err: err})
	}
}

// advice returns how the class stands and what to change, if the topic is one of overload.
func (m *Meter) advice(topic Topic) []slog.Attr {
	if topic != LoadShed && topic != SlowQueue && topic != StrainedOrigin {
		return nil
	}
	const spare = "set StaleIfError to serve old values meanwhile, or load in batches with BatchWait"
	var advice string
	limit := m.Limit()
	adapts := m.monitor.ceilings.Adapts()
	switch atCeiling := limit == int(m.maxLoads.Load()); {
	case adapts && (topic == StrainedOrigin || !atCeiling):
		advice = "AdaptLoads keeps to what the origin takes; " + spare
	case adapts:
		advice = "MaxLoads is holding AdaptLoads back: raise it if the origin has connections to spare, or " + spare
	case topic != StrainedOrigin:
		advice = "raise MaxLoads if the origin has room, or set Config.AdaptLoads to find out; if it has none, " + spare
	case limit > 0:
		advice = "lower MaxLoads, or set Config.AdaptLoads to find the right number"
	default:
		advice = "set Config.AdaptLoads or MaxLoads"
	}
	return []slog.Attr{slog.Int("limit", limit), slog.Int64("running", m.loads.now.Load()), slog.String("advice", advice)}
}
