package flight

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// A key's answer must not depend on the keys that it shares a load with. Where it may, the
// loader is asked again for fewer keys, under the same permit and tickets.
//
// A load that fails as a whole is halved until its bad rows are alone. That takes up to two
// loads for each key, which an origin that is down must be spared. So unless some load of the
// search has worked of late, only the first is halved, and then a few single keys are tried.

const (
	// maxProbes is how many single keys fail before that is put down to the origin.
	maxProbes = 6
	// A load that has worked shows the origin to be up until so many have failed, in so much time. Either
	// alone could be a run of bad rows.
	doubtAfterLoads, doubtAfterTime = 8, 5 * time.Second
	// maxRetries bounds how often a load is run again: see worthRetrying.
	maxRetries = 4
)

// attempt is how the load of some flights has gone.
type attempt struct {
	flights       []*Flight
	results       []keyResult
	endedAt, took time.Duration // the values' ages count from that uptime
	orphaned      bool          // it may have failed because its caller had left, and it is WithinCall
	blameless     bool          // it says nothing of the origin
	retryIn       time.Duration // if AdaptLoads may be to blame for its failure
}

// finding is a result that no further load will change.
type finding struct {
	flight *Flight
	result *rules.Result
}

// search is the load of a run's flights, and those that follow from it. Each flight is in one
// of todo, suspects and found, until it is given its result.
type search struct {
	*batch
	run *Run

	todo     [][]*Flight // to be loaded, one group after another
	suspects []*attempt  // that have failed as a whole
	found    []finding
	over     bool // nothing is left to load, and the permit has been given back

	attempts int
	worked   bool // one of them has
	// These are since the latest that did.
	failures, probes int
	workedAt         time.Duration // uptime

	first, last *load // to begin, and to end
	current     *load // of todo[0]
	halt        error // why no more loads are to begin
	retries     int
	retryAt     time.Duration // uptime
}

func newSearch(b *batch, r *Run) *search {
	return &search{batch: b, run: r, todo: withDistinctKeys(r.flights)}
}

// withDistinctKeys divides flights into as few groups as have no key twice. Keys of different owners
// may have one text, and that is all by which a loader says which it means, in straws.ForKey.
func withDistinctKeys(flights []*Flight) (groups [][]*Flight) {
	if len(flights) == 1 {
		return [][]*Flight{flights}
	}
	taken := make(map[string]int, len(flights))
	for _, f := range flights {
		n := taken[f.Key]
		taken[f.Key]++
		if n == len(groups) {
			groups = append(groups, nil)
		}
		groups[n] = append(groups[n], f)
	}
	return groups
}

// advance does all that takes no waiting.
func (s *search) advance() {
	for !s.over {
		if len(s.todo) == 0 {
			s.narrowDown()
		}
		if len(s.todo) == 0 {
			s.end()
			return
		}
		a := s.try(s.todo[0])
		if a == nil {
			return
		}
		s.todo = s.todo[1:]
		s.sortOut(a)
	}
}

// try starts the load of flights or looks after it. Until that has ended it returns nil,
// and has the batch woken in time.
func (s *search) try(flights []*Flight) *attempt {
	uptime := s.driver.Clock.Uptime()
	if s.driver.Workers.Stopped() {
		s.halt = host.ErrClosed
	}
	if s.current == nil {
		if s.halt != nil || s.leaderLeft() {
			failure := keyResult{err: cmp.Or(s.halt, context.Canceled)}
			timedOut := errors.Is(s.halt, context.DeadlineExceeded)
			return &attempt{flights: flights, results: slices.Repeat([]keyResult{failure}, len(flights)), blameless: !timedOut}
		}
		if uptime < s.retryAt {
			s.wakeAt(s.retryAt)
			return nil
		}
		s.current = s.startLoad(flights)
	}

	l := s.current
	if !host.Fired(l.done) && uptime < l.deadline() && s.halt == nil {
		s.wakeAt(l.deadline())
		return nil
	}
	a := l.end(flights)
	s.current = nil
	s.last = l
	if err := a.results[0].err; errors.Is(err, context.DeadlineExceeded) {
		s.halt = err // the origin is slow, and its callers have waited long enough
	}
	if s.worthRetrying(a) {
		s.retries++
		s.retryAt = uptime + s.driver.Clock.Jitter(time.Duration(s.retries+1)*a.retryIn)
		s.wakeAt(s.retryAt)
		return nil
	}
	return a
}

// worthRetrying reports whether to run a's load again. AdaptLoads finds some limits only by
// going beyond them, and callers should not pay for that. A part has had its own retries,
// which those of its page would multiply.
func (s *search) worthRetrying(a *attempt) bool {
	if a.retryIn == 0 || a.orphaned || s.Attended || s.retries == maxRetries {
		return false
	}
	r := &a.results[0]
	failedAsAWhole := r.kind == entry.KindNone && r.doubt == ofAnyKey
	return failedAsAWhole && !s.last.partFailed.Load() && !errors.Is(r.err, host.ErrPanic)
}

// sortOut accepts the results of a that are beyond doubt, and sees to the others.
func (s *search) sortOut(a *attempt) {
	s.attempts++
	s.failures++
	if slices.ContainsFunc(a.results, func(r keyResult) bool { return r.kind != entry.KindNone }) {
		s.worked = true
		s.workedAt = a.endedAt
		s.failures = 0
		s.probes = 0
	}
	doubtful := *a
	doubtful.flights = nil
	doubtful.results = nil
	for i, f := range a.flights {
		switch r := &a.results[i]; {
		case r.doubt == ofItsKey || len(a.flights) == 1:
			s.accept(a, i)
		case r.doubt == misspelt:
			s.todo = append(s.todo, []*Flight{f})
		default:
			doubtful.flights = append(doubtful.flights, f)
			doubtful.results = append(doubtful.results, *r)
		}
	}
	switch {
	case len(doubtful.flights) == 0:
	case doubtful.results[0].kind == entry.KindNotFound: // which would be remembered for all of them
		s.halve(&doubtful)
	case a.blameless || a.orphaned || !s.shared(doubtful.flights): // the failure is no key's, or nobody would gain from knowing whose
		s.acceptAll(&doubtful)
	default:
		s.suspects = append(s.suspects, &doubtful)
	}
}

// narrowDown decides what to load next of the suspects, if anything.
func (s *search) narrowDown() {
	if len(s.suspects) == 0 {
		return
	}
	streak := s.driver.failures.streak(ofClass(s.Name, s.coder.Shapes.Current))
	knownToBeDown := streak.Failing() && !streak.RetryIsDue(s.driver.Clock.Now())
	switch {
	case s.originIsUp(), s.attempts == 1 && !knownToBeDown:
		for _, a := range s.suspects {
			s.halve(a)
		}
	case s.attempts > 1 && s.probes < maxProbes:
		s.probe()
		return
	default:
		for _, a := range s.suspects {
			s.acceptAll(a)
		}
	}
	s.suspects = nil
}

func (s *search) originIsUp() bool {
	inDoubt := s.failures >= doubtAfterLoads && s.driver.Clock.Uptime()-s.workedAt >= doubtAfterTime
	return s.worked && !inDoubt
}

// halve has a's flights loaded in two groups. Values that came with its error show where to cut.
func (s *search) halve(a *attempt) {
	var answered, others []*Flight
	for i, f := range a.flights {
		if a.results[i].doubt == ofAnother {
			answered = append(answered, f)
		} else {
			others = append(others, f)
		}
	}
	if len(answered) > 0 && len(others) > 0 {
		s.todo = append(s.todo, answered, others)
	} else {
		s.todo = slices.AppendSeq(s.todo, slices.Chunk(a.flights, (len(a.flights)+1)/2))
	}
}

// probe has one of the suspects' flights loaded alone. Bad rows are often neighbours, so
// the probes are spread evenly over all.
func (s *search) probe() {
	all := 0
	for _, a := range s.suspects {
		all += len(a.flights)
	}
	i := all * (2*s.probes + 1) / (2 * maxProbes)
	s.probes++
	for _, a := range s.suspects {
		if i < len(a.flights) {
			s.todo = append(s.todo, []*Flight{a.flights[i]})
			a.flights = slices.Delete(a.flights, i, i+1)
			a.results = slices.Delete(a.results, i, i+1)
			break
		}
		i -= len(a.flights)
	}
	s.suspects = slices.DeleteFunc(s.suspects, func(a *attempt) bool { return len(a.flights) == 0 })
}

// shared reports whether flights are for more than one call. A call that asks for
// keys together gets an error if any of them fails, so it has little to gain.
func (s *search) shared(flights []*Flight) bool {
	return s.gathers() || slices.ContainsFunc(flights, func(f *Flight) bool {
		now := s.driver.Look(f)
		return now.Waiting > 1 || now.Waiting > 0 && now.Background
	})
}

func (s *search) acceptAll(a *attempt) {
	for i := range a.flights {
		s.accept(a, i)
	}
}

// accept makes the result that a has for its ith flight final.
func (s *search) accept(a *attempt, i int) {
	f := a.flights[i]
	result := s.resultOf(s.ctx, a, i)
	f.loading.Store(nil)
	s.found = append(s.found, finding{f, result})
	switch {
	case result.Blameless:
	case result.Kind == entry.KindNone:
		s.driver.failures.failed(ofKey(f.Key))
	default:
		s.driver.failures.worked(ofKey(f.Key))
	}
}

// end notes what the search has shown of the origin, and gives the permit back. A loader that
// ignores its context is still a burden on the origin, so it keeps that for up to another Timeout.
func (s *search) end() {
	d := s.driver
	s.over = true
	if s.originIsUp() {
		d.failures.worked(ofClass(s.Name, s.coder.Shapes.Current))
	} else if s.attempts > 1 {
		d.failures.failed(ofClass(s.Name, s.coder.Shapes.Current))
	}

	permit := s.run.permit
	releaseLater := func() {
		d.Clock.Wait(s.Timeout, s.last.done, d.Workers.Context().Done())
		permit.Release()
	}
	stillRuns := permit != nil && s.last != nil && !host.Fired(s.last.done)
	if !stillRuns || !d.Workers.Go(releaseLater) {
		permit.Release()
	}
}
