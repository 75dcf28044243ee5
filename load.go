package straws

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/safe"
)

var (
	errRecursive = errors.New("straws: a loader asked for a key that it is itself loading")
	errExited    = errors.New("straws: the loader ended its goroutine without returning")
	errNotInLoad = errors.New("straws: SetAges needs the context of a loader")
)

// load is one run of a loader, as its context carries it.
type load struct {
	holder *holder
	outer  *load         // the load whose loader is waiting for this one
	done   chan struct{} // closed when the loader has returned
	end    ending        // read it once done is closed

	mu     sync.Mutex
	keys   map[string]bool // built on demand
	wishes wishes
}

// ending is how a load ended.
type ending struct {
	results []result // one for each flight, unless there is an err for all
	err     error
	uptime  time.Duration // the values' ages count from here
	took    time.Duration
	wishes  wishes
}

// wishes is what a loader asked for its result.
type wishes struct {
	minAge, maxAge entry.Millis // zero unless it set them
	dontStore      bool
}

type loadKey struct{}

func loadOf(ctx context.Context) *load {
	l, _ := ctx.Value(loadKey{}).(*load)
	return l
}

// outsideLoads returns ctx for work that no loader waits for.
func outsideLoads(ctx context.Context) context.Context {
	if loadOf(ctx) == nil {
		return ctx
	}
	return context.WithValue(ctx, loadKey{}, (*load)(nil))
}

// SetAges lets a loader give its result other ages than those in [Options], as
// for a token that says when it expires. Ctx is the loader's context. Jitter is
// not added, and in [CacheMany] the ages apply to the whole batch.
//
// If the ages are invalid, SetAges returns an error and the result is not
// stored, which suits a token that has already expired.
func SetAges(ctx context.Context, ages Ages) error {
	l := loadOf(ctx)
	if l == nil {
		return errNotInLoad
	}
	minAge, maxAge, err := ages.resolve()
	if ages == (Ages{}) {
		err = invalid("MinAge and MaxAge are both zero")
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.wishes = wishes{minAge: minAge, maxAge: maxAge, dontStore: l.wishes.dontStore || err != nil}
	return err
}

// DontStore lets a loader return its result to the callers in this process
// without storing it. Ctx is the loader's context; with any other it does
// nothing. An older value stays in the store for the rest of its age.
func DontStore(ctx context.Context) {
	if l := loadOf(ctx); l != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.wishes.dontStore = true
	}
}

// insideOwnLoad reports whether waiting for key would be a loader waiting for itself.
func (r *request) insideOwnLoad(ctx context.Context, key string) bool {
	for l := loadOf(ctx); l != nil && !host.Fired(l.done); l = l.outer {
		if l.holder.c == r.c && l.holder.variant == r.variant && l.includes(key) {
			return true
		}
	}
	return false
}

func (l *load) includes(key string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.keys == nil {
		l.keys = make(map[string]bool, len(l.holder.flights))
		for _, f := range l.holder.flights {
			l.keys[f.key] = true
		}
	}
	return l.keys[key]
}

// loadSolo runs the flights that load without a ticket. Only those of
// CacheAside store their results.
func (r *request) loadSolo(ctx context.Context, flights []*flight) {
	if !r.backOff(flights) {
		return
	}
	h := &holder{request: r, flights: flights}
	for _, f := range flights {
		if r.Strategy == CacheAside && f.view.err == nil {
			if err := h.prepare(ctx, f.view.at); err != nil {
				r.c.flights.finishAll(flights, outcome{storeErr: err})
				return
			}
			break
		}
	}
	h.run(ctx)
}

// run calls the loader, renews the leases while it runs, and commits.
func (h *holder) run(ctx context.Context) {
	c := h.c
	if len(h.flights) == 0 {
		return
	}
	if c.closed.Load() {
		h.commit(ctx, ending{err: ErrClosed})
		return
	}
	c.flights.begin(h.flights, c.clock, h.ticket)
	event := Event{Kind: EventLoadStarted, Keys: len(h.flights), Refresh: h.refresh, Background: h.refresh && !h.Foreground}
	ctx = c.startLoad(ctx, h.class, event)
	started := c.host.Uptime()

	l := &load{holder: h, outer: loadOf(ctx), done: make(chan struct{})}
	loaderCtx, cancel := context.WithTimeout(context.WithValue(ctx, loadKey{}, l), h.timeout())
	defer cancel()
	defer context.AfterFunc(c.workers.Context(), cancel)()
	c.host.Go(func() { l.call(loaderCtx) })
	for c.host.Wait(h.untilRenewal(), l.done, loaderCtx.Done()) == host.TimedOut {
		h.renew(ctx)
	}

	var end ending
	if host.Fired(l.done) {
		end = l.end
	} else {
		end.uptime = c.host.Uptime()
		end.err = fmt.Errorf("straws: the load took longer than Timeout (%v): %w", h.timeout(), context.DeadlineExceeded)
	}
	if end.err != nil && c.closed.Load() {
		end.err = ErrClosed
	}
	l.mu.Lock()
	end.wishes, end.took = l.wishes, end.uptime-started
	l.mu.Unlock()

	event.Kind, event.Duration, event.Err = EventLoadEnded, end.took, end.failure()
	h.note(ctx, event)
	h.reportFailure(ctx, event)
	h.commit(ctx, end)
}

// call runs in a goroutine of its own, which the loader may keep for ever.
func (l *load) call(ctx context.Context) {
	h := l.holder
	keys := make([]string, len(h.flights))
	for i, f := range h.flights {
		keys[i] = f.key
	}
	defer close(l.done)
	h.c.host.Block(func() {
		defer func() { l.end.uptime = h.c.host.Uptime() }()
		defer safe.Catch("the loader", &l.end.err)
		l.end.err = errExited
		l.end.results, l.end.err = h.load(ctx, keys)
	})
}

// untilRenewal allows for two renewals in a row to fail.
func (h *holder) untilRenewal() time.Duration {
	pause, now := host.Forever, h.c.clock.Now()
	for _, f := range h.flights {
		if h.ticket != 0 && !f.lost {
			left := min(h.lease(&f.view, now), max(f.view.LeaseEnd-now, shortestLease))
			pause = min(pause, left.Duration()/3)
		}
	}
	return pause
}

func failed(err error) bool { return err != nil && !errors.Is(err, ErrNotFound) }

// failure returns the first error that is not ErrNotFound, or nil.
func (e *ending) failure() error {
	for _, res := range e.results {
		if failed(res.err) {
			return res.err
		}
	}
	if failed(e.err) {
		return e.err
	}
	return nil
}

// reportFailure makes sure that a failed load is seen by someone.
func (h *holder) reportFailure(ctx context.Context, e Event) {
	if e.Err == nil || errors.Is(e.Err, ErrClosed) {
		return
	}
	if h.refresh {
		e.Kind = EventRefreshFailed
		h.note(ctx, e)
		return
	}
	if h.StaleWait > 0 || h.flights[0].waiting.Load() == 0 {
		e.Name = h.class.name
		h.c.log(ctx, e)
	}
}
