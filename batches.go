package straws

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/driver"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// A key's answer must not depend on the keys that it shares a load with. Where it
// may, the loader is asked again for fewer keys, under the same permit and tickets.

// doubt is how a keyResult may be due to the other keys.
type doubt uint8

const (
	ofItsKey  doubt = iota // not at all
	ofAnyKey               // it is the error of the whole load
	ofAnother              // likewise, and the loader had a value for this key
	misspelt               // it was left out, but may have come back under another name
)

// maxFailedBatches is how many loads of several keys fail in a row before that is
// put down to the origin and not to a key. It takes three to tell: a load and its halves.
const maxFailedBatches = 3

// maxRetries bounds how often a load is run again: see worthRetrying.
const maxRetries = 4

// batchLoader returns the loader for a user's function that loads many keys.
// HasLoad says that another function loads single keys.
func batchLoader[K comparable, V any](fn func(context.Context, []K) (map[K]V, error), keyOf func(*target) K, hasLoad bool) loaderFunc {
	return func(ctx context.Context, j *job, targets []*target) ([]keyResult, error) {
		keys := make([]K, len(targets))
		for i, t := range targets {
			keys[i] = keyOf(t)
		}
		values, err := fn(ctx, slices.Clone(keys))
		if err != nil && len(values) == 0 {
			return nil, err
		}
		// Next to values, even ErrNotFound cannot mean that there are none.
		results := make([]keyResult, len(keys))
		err = host.UsableError("the loader", err)
		unasked := len(values)
		for i, key := range keys {
			switch v, ok := values[key]; {
			case err != nil && ok:
				results[i] = keyResult{err: err, doubt: ofAnother}
			case err != nil:
				results[i] = keyResult{err: err, doubt: ofAnyKey}
			case ok:
				results[i] = encode(ctx, j, v)
				unasked = unasked - 1
			default:
				results[i].kind = entry.KindNotFound
			}
		}
		if err != nil {
			return results, nil
		}
		if unasked > 0 {
			j.meter.note(ctx, Event{Kind: EventUnaskedKeys, Keys: unasked})
		}

		// A database may give its own spelling back: asked for "Alice", it returns "alice".
		// Keys that nobody asked for are a sign of that. CacheMany's loader may have other
		// reasons to return those, if it has answered some.
		anyMisspelt := unasked > 0 && (j.batching != nil || unasked == len(values))
		spellings := sync.OnceValue(func() map[string]bool { return spellingsOf(values) })
		for i := range results {
			if r := &results[i]; r.kind == entry.KindNotFound && (anyMisspelt || spellings()[spelling(keys[i])]) {
				r.dontStore = true
				if hasLoad {
					r.doubt = misspelt
				}
			}
		}
		return results, nil
	}
}

// spelling returns a key that is a string as a lenient database sees it, and otherwise "".
func spelling[K comparable](key K) string {
	if reflect.TypeFor[K]().Kind() != reflect.String {
		return ""
	}
	return strings.ToLower(strings.TrimSpace(reflect.ValueOf(key).String()))
}

func spellingsOf[K comparable, V any](values map[K]V) map[string]bool {
	spellings := map[string]bool{}
	for key := range values {
		text := spelling(key)
		spellings[text] = text != ""
	}
	return spellings
}

// attempt is some flights, and once their load has ended, how it did.
type attempt struct {
	flights       []*driver.Flight
	results       []keyResult
	endedAt, took time.Duration // the values' ages count from that uptime
	interrupted   bool          // see rules.Result
	retryIn       time.Duration // if AdaptLoads may be to blame for its failure
}

// loads is a driver.Loader: the load of some flights, and those that follow from it.
type loads struct {
	*job
	run      *driver.Run
	gathered bool // the flights are from separate calls
	wake     chan struct{}

	todo        []attempt
	first, last *load // to begin, and to end
	current     *load // of todo[0]
	halt        error // why no more loads are to begin
	retries     int
	retryAt     time.Duration // uptime
}

// Load implements driver.Work.
func (j *job) Load(flights []*driver.Flight, run *driver.Run, gathered bool, wake chan struct{}) driver.Loader {
	return &loads{job: j, run: run, gathered: gathered, wake: wake, todo: []attempt{{flights: flights}}}
}

// Advance implements driver.Loader.
func (s *loads) Advance(ctx context.Context, loaded func(*driver.Flight, *rules.Result)) (time.Duration, bool) {
	for ; len(s.todo) > 0; s.todo = s.todo[1:] {
		a := s.todo[0]
		if s.client.closed.Load() {
			s.halt = ErrClosed
		}
		if a.results == nil {
			if again, ended := s.try(ctx, &a); !ended {
				return again, true
			}
			if s.failedAsAWhole(&a) {
				s.todo = append(s.todo, a) // how its other half fares will tell what to make of that
				continue
			}
		}
		again := s.split(&a)
		for i, f := range a.flights {
			if a.results[i].doubt == ofItsKey || len(again) == 0 {
				loaded(f, s.resultOf(ctx, &a, i))
			}
		}
		for _, flights := range again {
			s.todo = append(s.todo, attempt{flights: flights})
		}
	}
	s.releasePermit()
	return host.Forever, false
}

// try starts a's load or looks after it, and reports whether a has its results. If not,
// it returns the uptime by which to call it again.
func (s *loads) try(ctx context.Context, a *attempt) (again time.Duration, ended bool) {
	uptime := s.client.clock.Uptime()
	switch {
	case s.current != nil:
	case s.halt != nil || (s.last != nil || s.inline != nil) && s.LeaderLeft():
		a.results = slices.Repeat([]keyResult{{err: cmp.Or(s.halt, context.Canceled)}}, len(a.flights))
		a.interrupted = s.interrupted()
		return 0, true
	case uptime < s.retryAt:
		return s.retryAt, false
	default:
		s.current = s.startLoad(ctx, a.flights)
	}
	l := s.current
	if !host.Fired(l.done) && uptime < l.deadline() && s.halt == nil {
		return l.deadline(), false
	}
	*a = l.end(a.flights)
	s.current = nil
	s.last = l
	if err := a.results[0].err; errors.Is(err, context.DeadlineExceeded) {
		s.halt = err // the origin is slow, and its callers have waited long enough
	}
	if s.worthRetrying(a) {
		s.retries++
		s.retryAt = uptime + s.client.clock.Jitter(time.Duration(s.retries+1)*a.retryIn)
		return s.retryAt, false
	}
	return 0, true
}

// worthRetrying reports whether to run a's load again. AdaptLoads finds some limits only by
// going beyond them, and callers should not pay for that. A part has had its own retries,
// which those of its page would multiply.
func (s *loads) worthRetrying(a *attempt) bool {
	r := &a.results[0]
	return a.retryIn > 0 && s.inline == nil && s.retries < maxRetries && r.kind == entry.KindNone && r.doubt == ofAnyKey &&
		!s.last.partFailed.Load() && !errors.Is(r.err, host.ErrPanic)
}

// releasePermit gives the permit back. A loader that ignores its context is still a
// burden on the origin, so it keeps the permit for up to another Timeout.
func (s *loads) releasePermit() {
	c := s.client
	permit := s.run.Permit
	if permit != nil && s.last != nil && !host.Fired(s.last.done) {
		later := func() {
			c.clock.Wait(s.timeout(), s.last.done, c.workers.Context().Done())
			permit.Release()
		}
		if c.workers.Go(later) {
			return
		}
	}
	permit.Release()
}

// failedAsAWhole counts a load that has just ended toward maxFailedBatches.
func (s *loads) failedAsAWhole(a *attempt) bool {
	r := &a.results[0]
	if r.kind != entry.KindNone {
		s.meter.failedBatches.Store(0)
	}
	failed := r.kind == entry.KindNone && r.doubt != ofItsKey && len(a.flights) > 1 && !a.interrupted
	if failed {
		s.meter.failedBatches.Add(1)
	}
	return failed
}

// split returns the flights whose results are in doubt, in the groups to ask for again.
func (s *loads) split(a *attempt) [][]*driver.Flight {
	var by [misspelt + 1][]*driver.Flight
	for i, f := range a.flights {
		if doubt := a.results[i].doubt; doubt != ofItsKey {
			by[doubt] = append(by[doubt], f)
		}
	}
	switch n := len(a.flights); {
	case n == 1:
		return nil
	case len(by[misspelt]) > 0:
		return slices.Collect(slices.Chunk(by[misspelt], 1))
	case len(by[ofAnyKey])+len(by[ofAnother]) < n: // the load as a whole went well
		return nil
	case a.results[0].kind == entry.KindNone && (a.interrupted || s.meter.failedBatches.Load() >= maxFailedBatches || !s.shared(a.flights)):
		return nil // the failure is not a key's, or nobody would gain from knowing whose
	case len(by[ofAnyKey]) > 0 && len(by[ofAnother]) > 0:
		return [][]*driver.Flight{by[ofAnother], by[ofAnyKey]}
	default:
		return slices.Collect(slices.Chunk(a.flights, (n+1)/2))
	}
}

// shared reports whether flights are for more than one call. A call that asks for
// keys together gets an error if any of them fails, so it has little to gain.
func (s *loads) shared(flights []*driver.Flight) bool {
	return s.gathered || slices.ContainsFunc(flights, func(f *driver.Flight) bool {
		now := s.client.driver.Look(f)
		return now.Waiting > 1 || now.Waiting > 0 && now.Background
	})
}
