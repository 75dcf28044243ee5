package straws

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/driver"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/rules"
)

var errExited = errors.New("straws: the loader ended its goroutine without returning")

// load is one call of a loader, as its context carries it. Its goroutine may
// outlive its flights, so it has nothing that those change.
type load struct {
	job      *job
	targets  []*target
	tags     []string // that their entries will have; sorted
	replaces []bool   // for each target, whether there was a value
	ticket   uint64
	run      *driver.Run
	outer    *load // the load whose loader is waiting for this one
	whole    *load // the one that it was split from, whose other keys wait for it; or itself

	traced           context.Context // for its events
	cancel           context.CancelFunc
	stopped          <-chan struct{} // closed when the loader's context has ended
	started, endedAt time.Duration   // uptimes; read endedAt and results once done is closed
	results          []keyResult
	done             chan struct{} // closed when the loader has returned

	inCache    atomic.Int64               // the time that its loader's calls have taken
	partFailed atomic.Bool                // one of those has failed
	previous   atomic.Pointer[[]snapshot] // see Previous

	mu     sync.Mutex
	index  map[string]int // into targets; built on demand
	all    overrides
	perKey map[int]*overrides
}

// keyResult is what a loader gave for one key: a value, the fact that there is
// none, or, if kind is KindNone, a failure.
type keyResult struct {
	kind  entry.Kind
	doubt doubt
	value []byte
	flags entry.Flags // of the value's encoding
	size  int         // of the value before any compression
	err   error
	overrides
}

// startLoad calls the loader for flights, in a goroutine that it may keep for ever.
func (s *loads) startLoad(ctx context.Context, flights []*driver.Flight) *load {
	j := s.job
	c := s.client
	l := &load{job: j, ticket: flights[0].Ticket, run: s.run, outer: scopeOf(ctx).load, done: make(chan struct{})}
	s.first = cmp.Or(s.first, l)
	l.whole = s.first
	for _, f := range flights {
		l.targets = append(l.targets, f.Target)
		l.tags = append(l.tags, f.EntryTags...)
		l.replaces = append(l.replaces, f.Way == rules.Ticketed && f.Seen.Kind == entry.KindValue)
	}
	l.traced = j.meter.startLoad(ctx, j.loadEvent(EventLoadStarted, flights))
	l.tags = entry.Distinct(l.tags)
	l.started = c.clock.Uptime()
	ctx, l.cancel = context.WithTimeout(l.context(l.traced), j.timeout())
	l.stopped = ctx.Done()
	c.clock.Go(func() {
		defer host.Signal(s.wake)
		defer close(l.done)
		c.clock.Block(func() { l.call(ctx) })
	})
	return l
}

func (j *job) loadEvent(kind EventKind, flights []*driver.Flight) Event {
	return Event{Kind: kind, Keys: len(flights), Limit: j.meter.limit(), Refresh: flights[0].Refresh, Background: flights[0].Refresh && !j.foreground()}
}

// call is the only place where the methods of the loader's values and errors are needed.
func (l *load) call(ctx context.Context) {
	if len(l.tags) > 0 {
		taggedLoads.Add(1)
		defer taggedLoads.Add(-1)
	}
	j := l.job
	whole := keyResult{err: errExited, doubt: ofAnyKey}
	defer func() {
		l.endedAt = j.client.clock.Uptime()
		if l.results == nil {
			l.results = slices.Repeat([]keyResult{whole}, len(l.targets))
		}
	}()
	defer host.Catch("the loader", &whole.err)
	l.results, whole.err = j.loader.load(ctx, j, l.targets)
	whole.err = host.UsableError("the loader", whole.err)
	if saysNotFound(whole.err, j.NotFound) {
		whole.kind = entry.KindNotFound
		whole.err = notFoundError(whole.err, j.NotFound)
	}
}

func (l *load) deadline() time.Duration { return host.After(l.started, l.job.timeout()) }

// end returns the results of l, or that it has none in time, and reports them.
func (l *load) end(flights []*driver.Flight) attempt {
	j := l.job
	c := l.job.client
	a := attempt{flights: flights, endedAt: c.clock.Uptime(), interrupted: j.interrupted()}
	if host.Fired(l.done) {
		a.results = l.results
		a.endedAt = l.endedAt
	} else {
		err := fmt.Errorf("straws: the load took longer than Timeout (%v): %w", j.timeout(), context.DeadlineExceeded)
		a.results = slices.Repeat([]keyResult{{err: err}}, len(flights))
	}
	l.stop()
	a.took = a.endedAt - l.started
	event := j.loadEvent(EventLoadEnded, flights)
	for i := range a.results {
		r := &a.results[i]
		r.overrides = l.overridesOf(i).with(r.overrides)
		if r.kind == entry.KindNone {
			if c.closed.Load() {
				r.err = ErrClosed
			}
			event.Err = cmp.Or(event.Err, r.err)
		}
	}
	if j.inline != nil && j.inline.Failed.Load() {
		event.Err = cmp.Or(event.Err, errStoredFailure)
	}
	event.Duration = a.took
	a.retryIn = l.tellLimit(&a, event.Err)
	if event.Err != nil && !a.interrupted {
		j.meter.strained(l.traced, logStrainedOrigin, event.Err)
	}
	j.meter.note(l.traced, event)
	switch {
	case event.Err == nil || c.closed.Load():
	case event.Refresh:
		event.Kind = EventRefreshFailed
		j.meter.note(l.traced, event)
	case c.driver.Look(flights[0]).Waiting == 0 || j.StaleWait > 0:
		j.meter.log(l.traced, event) // so that someone sees it
	}
	return a
}

// tellLimit tells the class's limit how l has gone, and returns limit.Permit.Loaded.
func (l *load) tellLimit(a *attempt, err error) (retryIn time.Duration) {
	if l.run.Permit == nil || a.interrupted {
		return 0
	}
	awaited := func(f *driver.Flight) bool {
		now := l.job.client.driver.Look(f)
		return now.Waiting > 0 || now.Background
	}
	return l.run.Permit.Loaded(limit.Result{
		Took: a.took, AtWork: max(a.took-time.Duration(l.inCache.Load()), 0),
		Failed: err != nil, TimedOut: errors.Is(err, context.DeadlineExceeded), InVain: !slices.ContainsFunc(a.flights, awaited),
	})
}

// stop ends the loader's context. One whose Timeout is up is about to end by itself,
// and must then say so.
func (l *load) stop() {
	if l.job.client.clock.Uptime() < l.deadline() {
		l.cancel()
	}
}

// resultOf returns what becomes of the result that a has for its ith flight.
func (j *job) resultOf(ctx context.Context, a *attempt, i int) *rules.Result {
	c := j.client
	f := a.flights[i]
	r := &a.results[i]
	result := &rules.Result{
		Entry: j.newEntry(r, f.EntryTags, c.clock.At(a.endedAt)), Err: r.err,
		Interrupted: a.interrupted && r.kind == entry.KindNone, DontStore: r.dontStore,
	}
	result.LoadTime = max(a.took, time.Microsecond)
	result.Parts = slices.DeleteFunc(r.parts, func(p rules.Part) bool { return !entry.Overlap(result.Added, p.Tags) })
	age := result.ExpiresAt - result.CreatedAt
	if r.kind == entry.KindValue {
		result.Linger = j.ages.StaleIfErrorOf(&result.Header)
		if r.wantsPrevious {
			result.Linger = max(result.Linger, age, entry.ToMillis(time.Minute))
		}
	}
	if life := j.life(age-j.ages.Jitter) + max(result.Linger-j.ages.StaleIfError, 0); life > f.Terms.Life {
		result.Life = life
	}
	tooLarge := c.checkSize(r.size)
	switch {
	case r.dontShare:
		result.Reach = rules.Leader
	case r.kind == entry.KindNone || r.dontStore || tooLarge != nil:
		result.Reach = rules.Process
	case r.kind == entry.KindNotFound && j.NotFoundAge == 0:
		result.Reach = rules.Fleet
	default:
		result.Reach = rules.Store
	}
	if tooLarge != nil {
		j.meter.note(ctx, Event{Kind: EventTooLarge, Err: tooLarge})
	}
	if !result.Interrupted {
		c.driver.Backoff.Record(f.Key, r.kind == entry.KindNone)
	}
	return result
}

// newEntry returns the entry for a result. Its id and stamp are left to the caller.
func (j *job) newEntry(r *keyResult, declared []string, now entry.Millis) entry.Entry {
	e := entry.Entry{Header: entry.Header{Kind: r.kind, Flags: r.flags, CreatedAt: now}, Tags: declared, Value: r.value}
	if r.staleIfError != nil && r.kind == entry.KindValue {
		e.Flags = e.Flags | entry.FlagOwnStale
		e.StaleIfError = *r.staleIfError
	}
	e.Shape = e.Flags.Shape(j.coder.shape)
	e.Added = entry.Without(r.tags, declared)
	if len(e.Added) > 0 {
		e.Tags = entry.Distinct(declared, e.Added)
	}
	minAge := r.minAge
	maxAge := r.maxAge
	switch {
	case r.kind != entry.KindValue:
		minAge = j.ages.NotFoundAge
		maxAge = j.ages.NotFoundAge
	case maxAge != 0:
		e.Flags |= entry.FlagOwnAges
	default:
		jitter := entry.Millis(j.client.clock.Float() * float64(j.ages.Jitter))
		minAge = j.ages.MinAge + jitter
		maxAge = j.ages.MaxAge + jitter
	}
	e.DueAt = now + minAge
	e.NextCheck = now + minAge
	e.ExpiresAt = now + maxAge
	if r.marked {
		// It is made again when the refreshes of its stale parts have had some time.
		e.Flags = e.Flags | entry.FlagMarked
		e.NextCheck = now + min(entry.ToMillis(time.Second), minAge/2)
	}
	return e
}

func (l *load) find(key string) (i int, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.index == nil {
		l.index = make(map[string]int, len(l.targets))
		for i, t := range l.targets {
			l.index[t.Key] = i
		}
	}
	i, ok = l.index[key]
	return i, ok
}
