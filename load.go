package straws

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/safe"
)

var (
	errRecursive = errors.New("straws: a loader asked for a key that it is itself loading")
	errExited    = errors.New("straws: the loader ended its goroutine without returning")
)

// repinEvery is how often a long load makes its versions last. Each time, they
// get an hour for the load besides the life of the entry.
const repinEvery = 20 * time.Minute

// load is one run of a loader, as its context carries it. Its goroutine may
// outlive the holder, so it has nothing that the holder changes.
type load struct {
	job     *job
	keys    []loadKey
	ticket  uint64
	pinned  clock.Tick // from before its versions were read
	permit  *limit.Permit
	outer   *load         // the load whose loader is waiting for this one
	done    chan struct{} // closed when the loader has returned
	results []keyResult   // read them once done is closed
	endedAt time.Duration // uptime; likewise

	mu     sync.Mutex
	index  map[string]int // into keys; built on demand
	all    overrides
	perKey map[int]*overrides
}

// loadKey is one of the keys of a load.
type loadKey struct {
	*target
	flight   *flight.Flight
	previous entry.Entry
}

// keyResult is what a loader gave for one key: a value, the fact that there is
// none, or, if kind is KindNone, a failure.
type keyResult struct {
	kind  entry.Kind
	value []byte
	flags entry.Flags // of the value's encoding
	size  int         // of the value before any compression
	err   error
	overrides
}

// loadResult is how a load ended.
type loadResult struct {
	results []keyResult   // one for each claim
	endedAt time.Duration // uptime; the values' ages count from here
	took    time.Duration
	// excused says that a failure is not the origin's: the client closed, or the
	// caller whose things the loader used has left.
	excused bool
}

// batchLoader returns the loader for a user's function that loads many keys.
func batchLoader[K comparable, V any](fn func(context.Context, []K) (map[K]V, error), keyOf func(*target) K) loaderFunc {
	return func(ctx context.Context, j *job, targets []*target) ([]keyResult, error) {
		keys := make([]K, len(targets))
		for i, t := range targets {
			keys[i] = keyOf(t)
		}
		values, err := fn(ctx, slices.Clone(keys))
		if err != nil && len(values) == 0 {
			return nil, err
		}
		results := make([]keyResult, len(keys))
		if err = safe.Error("the loader", err); err != nil {
			// Next to values, even ErrNotFound cannot mean that there are none.
			return slices.Repeat([]keyResult{{err: err}}, len(keys)), nil
		}
		var answered int
		for i, key := range keys {
			if v, ok := values[key]; ok {
				results[i], answered = encode(ctx, j, v), answered+1
			} else {
				results[i] = keyResult{kind: entry.KindNotFound}
			}
		}
		if unasked := len(values) - answered; unasked > 0 {
			j.meter.note(ctx, Event{Kind: EventUnaskedKeys, Keys: unasked})
			for i := range results { // the answers may be there, under other names
				results[i].dontStore = results[i].kind == entry.KindNotFound && answered == 0
			}
		}
		return results, nil
	}
}

// run calls the loader, renews the leases while it runs, and commits.
func (h *holder) run(ctx context.Context) {
	c := h.client
	if len(h.claims) == 0 || c.closed.Load() {
		h.permit.Release(false)
		h.commit(ctx, loadResult{results: slices.Repeat([]keyResult{{err: ErrClosed}}, len(h.claims)), excused: true})
		return
	}
	l := &load{job: h.job, keys: make([]loadKey, len(h.claims)), ticket: h.ticket, pinned: h.asOf.Tick, permit: h.permit}
	l.outer, l.done = scopeOf(ctx).load, make(chan struct{})
	for i, cl := range h.claims {
		cl.began = cl.flight.Begin(cmp.Or(h.ticket, cl.digest), cl.entryTags)
		l.keys[i] = loadKey{cl.target, cl.flight, cl.previous}
	}
	event := Event{Kind: EventLoadStarted, Keys: len(h.claims), Refresh: h.refresh, Background: h.refresh && !h.Foreground}
	ctx = h.meter.startLoad(ctx, event)
	started := c.clock.Uptime()

	loaderCtx, cancel := context.WithTimeout(l.context(ctx), h.timeout())
	defer cancel()
	defer context.AfterFunc(c.workers.Context(), cancel)()
	c.clock.Go(func() { l.call(loaderCtx) })
	for c.clock.Wait(h.untilRenewal(), l.done, loaderCtx.Done()) == host.TimedOut {
		h.renew(ctx)
	}

	end := h.resultOf(l)
	end.took = end.endedAt - started
	event.Kind, event.Duration, event.Err = EventLoadEnded, end.took, end.failure()
	h.meter.note(ctx, event)
	h.reportFailure(ctx, event)
	h.commit(ctx, end)

	// A loader that ignores its context is still a burden on the origin.
	if h.permit != nil && !host.Fired(l.done) {
		c.clock.Wait(h.timeout(), l.done, c.workers.Context().Done())
		h.permit.Release(false)
	}
}

// call runs in a goroutine of its own, which the loader may keep for ever. It is
// the only place where the methods of the loader's values and errors are needed.
func (l *load) call(ctx context.Context) {
	j := l.job
	targets := make([]*target, len(l.keys))
	for i := range l.keys {
		targets[i] = l.keys[i].target
	}
	defer close(l.done)
	defer l.permit.Release(true)
	j.client.clock.Block(func() {
		whole := keyResult{err: errExited}
		defer func() {
			if l.endedAt = j.client.clock.Uptime(); l.results == nil {
				l.results = slices.Repeat([]keyResult{whole}, len(targets))
			}
		}()
		defer safe.Catch("the loader", &whole.err)
		l.results, whole.err = j.loader.load(ctx, j, targets)
		if whole.err = safe.Error("the loader", whole.err); saysNotFound(whole.err, j.NotFound) {
			whole = keyResult{kind: entry.KindNotFound, err: notFoundError(whole.err, j.NotFound)}
		}
	})
}

// resultOf returns how l ended, or that it did not in time.
func (h *holder) resultOf(l *load) loadResult {
	c := h.client
	end := loadResult{excused: c.closed.Load() || h.leader.gone()}
	if host.Fired(l.done) {
		end.results, end.endedAt = l.results, l.endedAt
	} else {
		err := fmt.Errorf("straws: the load took longer than Timeout (%v): %w", h.timeout(), context.DeadlineExceeded)
		end.results, end.endedAt = slices.Repeat([]keyResult{{err: err}}, len(l.keys)), c.clock.Uptime()
	}
	for i := range end.results {
		r := &end.results[i]
		if r.overrides = l.overridesOf(i).with(r.overrides); r.kind == entry.KindNone && c.closed.Load() {
			r.err = ErrClosed
		}
	}
	return end
}

// untilRenewal allows for two renewals in a row to fail.
func (h *holder) untilRenewal() time.Duration {
	c := h.client
	pause, now := repinEvery, c.clock.Now()
	for _, cl := range h.claims {
		switch {
		case h.ticket != 0 && cl.state == holding:
			pause = min(pause, min(h.lease(cl, now), max(cl.LeaseEnd-now, shortestLease)).Duration()/3)
		case h.ticket != 0 || cl.digest != 0:
			pause = min(pause, h.fullLease().Duration()/3)
		case cl.bypass != nil && cl.readErr == nil && c.hints.Live():
			pause = min(pause, time.Second)
			c.hints.ListenFor(time.Second)
		}
	}
	return pause
}

// failure returns the first error that does not mean "not found", or nil.
func (r *loadResult) failure() error {
	for i := range r.results {
		if r.results[i].kind == entry.KindNone {
			return r.results[i].err
		}
	}
	return nil
}

// reportFailure makes sure that a failed load is seen by someone.
func (h *holder) reportFailure(ctx context.Context, e Event) {
	switch {
	case e.Err == nil || h.client.closed.Load():
	case h.refresh:
		e.Kind = EventRefreshFailed
		h.meter.note(ctx, e)
	case h.claims[0].flight.Status().Waiting == 0 || h.StaleWait > 0:
		h.meter.log(ctx, e)
	}
}

// running calls yield with l and the loads that wait for it, as long as their loaders run.
func (l *load) running(yield func(*load) bool) {
	for l != nil && !host.Fired(l.done) && yield(l) {
		l = l.outer
	}
}

// waitsForItself reports whether a call that saw s, from within l, asks for what
// l or a load that waits for l is loading. Served the old value, a refresh would
// store that as new.
func (l *load) waitsForItself(c *Client, s *snapshot) bool {
	for l := range l.running {
		if i, ok := l.find(s.key); ok && (l.job.client == c && l.keys[i].variant == s.variant || s.Ticket != 0 && s.Ticket == l.ticket) {
			return true
		}
	}
	return false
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

func (l *load) find(key string) (i int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.index == nil {
		l.index = make(map[string]int, len(l.keys))
		for i := range l.keys {
			l.index[l.keys[i].key] = i
		}
	}
	i, ok = l.index[key]
	return i, ok
}
