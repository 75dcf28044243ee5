package straws

import (
	"math"
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drawstraws/straws/internal/bounded"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

const (
	// keepFor is how long a result that the store could not take is reused.
	keepFor = time.Second

	// From the second failure in a row, the next load of a key has to wait.
	firstBackoff, lastBackoff = 10 * time.Millisecond, 500 * time.Millisecond
	// forgetAfter is the pause after which failures no longer count as in a row.
	forgetAfter = 10 * time.Second
)

// setbacks shields the origin when the store or the loader fails.
type setbacks struct {
	kept     *otter.Cache[string, *keptResult]
	failures *otter.Cache[uint64, failures] // by the key's hash
}

// keptResult is a finished flight whose result did not reach the store.
type keptResult struct {
	flight
	until time.Duration // uptime
}

type failures struct {
	count   int
	retryAt time.Duration // uptime
}

func (s *setbacks) init(maxValueBytes int) {
	s.kept = bounded.New(2*max(min(maxValueBytes, math.MaxInt/2), 32<<20), func(key string, k *keptResult) int {
		return len(key) + len(k.outcome.Value) + 600
	})
	s.failures = bounded.New(10_000, func(uint64, failures) int { return 1 })
}

// keep holds on to a result that the store did not take, for the callers that
// cannot use the store either.
func (h *holder) keep(f *flight, o *outcome, wishes wishes) {
	c := h.c
	if o.Kind == entry.KindNone || wishes.dontStore || c.checkSize(o.Value) != nil {
		return
	}
	life := min(keepFor, (o.ExpiresAt - c.clock.Now()).Duration())
	k := &keptResult{until: c.host.Uptime() + life}
	k.variant, k.loadTick, k.outcome, k.done = f.variant, f.loadTick, *o, make(chan struct{})
	close(k.done)
	c.setbacks.kept.Set(f.key, k)
	c.hints.ListenFor(life) // a store that is merely full still carries invalidations
}

// kept returns a kept result that a caller who saw v may have, or nil.
func (r *request) kept(v *view) *flight {
	// With tickets, a claim finds out whether the store works before any load.
	if v.err == nil && r.Strategy != CacheAside {
		return nil
	}
	c := r.c
	k, ok := c.setbacks.kept.GetIfPresent(v.key)
	if !ok || k.variant != r.variant || c.host.Uptime() >= k.until ||
		!r.trusts(v, &k.flight) || !r.rules.Judge(&k.outcome.Header, c.clock.Now()).Servable() {
		return nil
	}
	return &k.flight
}

// record notes how a load of key ended.
func (s *setbacks) record(key string, failed bool, h *host.Host) {
	id := entry.Hash(key)
	f, known := s.failures.GetIfPresent(id)
	if !failed {
		if known {
			s.failures.Invalidate(id)
		}
		return
	}
	now := h.Uptime()
	if now-f.retryAt > forgetAfter {
		f.count = 0
	}
	f.count, f.retryAt = f.count+1, now
	if f.count > 1 {
		f.retryAt += h.Jitter(min(firstBackoff<<min(f.count-2, 8), lastBackoff))
	}
	s.failures.Set(id, f)
}

// backOff holds flights back if their keys have been failing. If the client
// closes meanwhile, it ends them and returns false.
func (r *request) backOff(flights []*flight) bool {
	c := r.c
	var retryAt time.Duration
	for _, f := range flights {
		known, _ := c.setbacks.failures.GetIfPresent(entry.Hash(f.key))
		retryAt = max(retryAt, known.retryAt)
	}
	if pause := retryAt - c.host.Uptime(); pause > 0 && !c.workers.Sleep(pause) {
		c.flights.finishAll(flights, outcome{})
		return false
	}
	return true
}
