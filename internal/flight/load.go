package flight

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

var (
	errExited        = errors.New("straws: the loader ended its goroutine without returning")
	errStoredFailure = errors.New("straws: the origin failed, and its answer is kept for a moment")
)

// load is one call of a loader, as its context carries it. Its goroutine may
// outlive its flights, so it reads nothing of theirs that changes.
type load struct {
	// These never change.
	job        *Job
	targets    []*lookup.Target
	replaces   []bool // for each target, whether there was a value
	ticket     uint64
	run        *Run            // nil under Bypass
	background bool            // its call has gone on without it
	outer      *load           // the load whose loader is waiting for this one
	whole      *load           // the one that it was split from, whose other keys wait for it; or itself
	traced     context.Context // for its notes
	cancel     context.CancelFunc
	stopped    <-chan struct{} // closed when the loader's context has ended
	started    time.Duration   // uptime

	done    chan struct{} // closed when the loader has returned; the next two may then be read
	endedAt time.Duration
	results []keyResult

	inCache    atomic.Int64                      // the time that its loader's calls have taken
	partFailed atomic.Bool                       // one of those has failed
	borrows    atomic.Bool                       // it has been lent a transaction
	refused    atomic.Pointer[any]               // the key of a value that holds one, which it did not get
	previous   atomic.Pointer[[]lookup.Snapshot] // see readPrevious

	mu     sync.Mutex     // guards the rest
	index  map[string]int // into targets; built on demand
	all    overrides
	perKey map[int]*overrides
}

// startLoad calls the loader for flights, in a goroutine that it may keep for ever.
func (s *search) startLoad(flights []*Flight) *load {
	clock := s.driver.Clock
	l := &load{job: s.Job, ticket: flights[0].Ticket, run: s.run, background: s.background(), outer: ScopeOf(s.ctx).load, done: make(chan struct{})}
	s.first = cmp.Or(s.first, l)
	l.whole = s.first
	for _, f := range flights {
		l.targets = append(l.targets, new(f.target))
		l.replaces = append(l.replaces, f.Way == rules.Ticketed && f.Seen.Kind == entry.KindValue)
	}
	l.traced = context.WithoutCancel(s.meter.StartLoad(s.ctx, s.loadNote(meter.LoadStarted, flights)))
	l.started = clock.Uptime()
	ctx := l.context()
	wake := s.wake
	clock.Go(func() {
		defer host.Signal(wake)
		defer l.giveUpTurn()
		defer close(l.done)
		clock.Block(func() { l.call(ctx) })
	})
	return l
}

func (j *Job) loadNote(topic meter.Topic, flights []*Flight) meter.Note {
	refresh := flights[0].Refresh
	return meter.Note{Topic: topic, Keys: len(flights), Limit: j.meter.Limit(), Refresh: refresh, Background: refresh && !j.WithinCall}
}

// call is the only place where the methods of the loader's values and errors are needed.
// A panic in any of them fails the load as a whole.
func (l *load) call(ctx context.Context) {
	failure := errExited
	defer func() {
		l.endedAt = l.job.driver.Clock.Uptime()
		if l.results == nil {
			l.results = slices.Repeat([]keyResult{{err: failure, doubt: ofAnyKey}}, len(l.targets))
		}
	}()
	defer host.Catch("the loader", &failure)
	if l.job.leaderLeft() { // hooks and the scheduler have had their turn since that was last asked
		failure = context.Canceled
		return
	}
	l.results = l.job.resultsOf(ctx, l.job.Loader.Load(ctx, l.targets), len(l.targets))
}

func (l *load) deadline() time.Duration { return host.After(l.started, l.job.Timeout) }

// end returns the results of l, or that it has none in time, and reports them.
func (l *load) end(flights []*Flight) *attempt {
	j := l.job
	d := j.driver
	a := &attempt{flights: flights, endedAt: d.Clock.Uptime()}
	if host.Fired(l.done) {
		a.results = l.results
		a.endedAt = l.endedAt
	} else {
		err := fmt.Errorf("straws: the load took longer than Timeout (%v): %w", j.Timeout, context.DeadlineExceeded)
		a.results = slices.Repeat([]keyResult{{err: err}}, len(flights))
	}
	if d.Clock.Uptime() < l.deadline() { // otherwise its context is about to end by itself, and must say why
		l.cancel()
		a.orphaned = j.leaderLeft()
	}
	a.took = a.endedAt - l.started

	var failure error
	var inTransaction bool
	refused := l.refusedKey()
	for i := range a.results {
		r := &a.results[i]
		r.overrides = l.overridesOf(i)
		r.transactionKey = cmp.Or(r.transactionKey, refused)
		inTransaction = inTransaction || r.transactionKey != nil
		if r.kind == entry.KindNone && d.Workers.Stopped() {
			r.err = host.ErrClosed
		}
		if r.kind == entry.KindNone {
			failure = cmp.Or(failure, r.err)
		} else if r.countsAsFailure {
			failure = cmp.Or(failure, errStoredFailure)
		}
	}
	if inTransaction {
		j.meter.Count(l.traced, meter.LoadInTransaction)
	}
	a.blameless = d.Workers.Stopped() || inTransaction || a.orphaned && errors.Is(failure, context.Canceled)
	ended := j.loadNote(meter.LoadEnded, flights)
	ended.Duration = a.took
	ended.Err = failure
	a.retryIn = l.tellLimit(a, failure)
	l.report(a, ended)
	return a
}

// report notes the end of l, and sees to it that someone learns of its failure.
func (l *load) report(a *attempt, ended meter.Note) {
	m := l.job.meter
	if ended.Err != nil && !a.blameless {
		m.Strained(l.traced, meter.StrainedOrigin, ended.Err)
	}
	m.Note(l.traced, ended)
	if ended.Err == nil || l.job.driver.Workers.Stopped() {
		return
	}
	if ended.Refresh {
		ended.Topic = meter.RefreshFailed
		m.Note(l.traced, ended)
	} else if f := l.job.driver.Look(a.flights[0]); f.Waiting == 0 || f.Background {
		m.Log(l.traced, ended)
	}
}

// tellLimit tells the class's limit how l has gone, and returns limit.Permit.Loaded.
func (l *load) tellLimit(a *attempt, err error) (retryIn time.Duration) {
	if l.run.permit == nil || a.blameless {
		return 0
	}
	awaited := func(f *Flight) bool {
		now := l.job.driver.Look(f)
		return now.Waiting > 0 || now.Background
	}
	return l.run.permit.Loaded(limit.LoadReport{
		Took:     a.took,
		AtWork:   max(a.took-time.Duration(l.inCache.Load()), 0),
		Failed:   err != nil,
		TimedOut: errors.Is(err, context.DeadlineExceeded),
		InVain:   !slices.ContainsFunc(a.flights, awaited),
	})
}

// find returns the index of key among l's targets.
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
