package strawstest

import (
	"context"
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rig"
)

// These tests of AdaptLoads are simulations so that they go the same way each time. Package
// adapt tries the controller alone on many more origins.

const meanQuery = 50 * time.Millisecond

// site is a fleet with AdaptLoads in front of a database.
type site struct {
	*workload
	db       *rig.Database
	opts     straws.Options
	distance time.Duration
	uneven   bool // one query in ten does nine tenths of the work
	keys     int
}

func onSite(t *testing.T, processes, cores, connections int, script func(*site)) {
	t.Parallel()
	sim := Sim{Nodes: processes, Seeds: max(*seeds/200, 1), Config: straws.Config{AdaptLoads: true}, Faults: Faults{Latency: 500 * time.Microsecond}}
	Simulate(t, sim, func(f *Fleet) { script(&site{workload: newWorkload(f), db: rig.NewDatabase(cores, connections)}) })
}

func atMost[N int | time.Duration](s *site, what string, got, limit N) {
	if got > limit {
		s.record.violate("%s = %v, want at most %v", what, got, limit)
	}
}

func (s *site) query(context.Context) (_ string, err error) {
	work := meanQuery
	if s.uneven {
		work = meanQuery * time.Duration(1+s.rand.IntN(10)/9*90) / 10
	}
	s.Sleep(s.distance)
	s.host.Block(func() { err = s.db.Query(work) })
	return "v", err
}

// misses asks for n new keys within a span. It returns how many calls failed, and how
// long it took until the last had ended.
func (s *site) misses(n int, span time.Duration) (failed int, took time.Duration) {
	began := time.Now()
	s.together(n, span, func(i int) {
		s.keys++
		if _, err := straws.Cache(context.Background(), fmt.Sprint(s.keys), s.query, rig.With(s.Client(i%s.Size()), s.opts)); err != nil {
			failed++
		}
	})
	return failed, time.Since(began)
}

// flush asks at once for what is 3 s of work for so many cores.
func (s *site) flush(cores int) (failed int, took time.Duration) {
	return s.misses(cores*int(3*time.Second/meanQuery), 300*time.Millisecond)
}

// plant replaces what the fleet has learnt. Nil is what a flush leaves.
func (s *site) plant(t *testing.T, data []byte) {
	w := straws.Write{Op: straws.Put, Key: new(entry.NewKeyspace("")).Limit(s.opts.Name), Value: data, TTL: time.Hour, Force: true}
	if data == nil {
		w.Op = straws.Remove
	}
	if _, err := s.store.Write(context.Background(), []straws.Write{w}); err != nil {
		t.Error(err)
	}
}

func TestAdaptLoadsHealsAFlushWithNoNumber(t *testing.T) {
	for name, test := range map[string]struct {
		processes, cores int
		opts             straws.Options
		uneven, newFleet bool
	}{
		"no name":                   {processes: 8, cores: 8},
		"a ceiling that is far off": {processes: 4, cores: 16, opts: straws.Options{Name: "rows", MaxLoads: 200}},
		"a new fleet":               {processes: 4, cores: 16, newFleet: true},
		"more processes than cores": {processes: 24, cores: 4},
		"uneven queries":            {processes: 4, cores: 8, uneven: true},
	} {
		t.Run(name, func(t *testing.T) {
			onSite(t, test.processes, test.cores, 4*test.cores, func(s *site) {
				s.opts, s.uneven = test.opts, test.uneven
				if !test.newFleet {
					s.misses(test.cores*60/8, 3*time.Second)
					s.plant(t, nil)
				}
				failed, took := s.flush(test.cores)
				atMost(s, "calls that failed", failed, 0)
				atMost(s, "queries at once", s.db.Peak(), 3*test.cores)
				if test.uneven {
					took -= 2 * time.Second // for the luck of the draw, and the last long query
				}
				atMost(s, "the time to heal", took, 4500*time.Millisecond)
			})
		})
	}
}

func TestAdaptLoadsFollowsAnOriginThatShrinksAndGrows(t *testing.T) {
	for name, within := range map[string]time.Duration{"with the store": 3 * time.Second, "without": 6 * time.Second} {
		t.Run(name, func(t *testing.T) {
			onSite(t, 2, 16, 128, func(s *site) {
				s.misses(500, 2*time.Second)
				if name == "without" {
					s.fullUntil = time.Now().Add(time.Minute)
				}
				s.db.Resize(4)
				s.Go(func() { s.Sleep(within); s.db.Peak() })
				s.misses(600, 4*time.Second)
				atMost(s, "queries at once on 4 cores", s.db.Peak(), 12)
				s.db.Resize(16)
				failed, took := s.flush(16)
				atMost(s, "calls that failed", failed, 0)
				atMost(s, "the time to heal on 16", took, 4500*time.Millisecond)
			})
		})
	}
}

func TestAFleetThatHasNeverBeenCountedFindsALimitAllTheSame(t *testing.T) {
	onSite(t, 2, 16, 64, func(s *site) {
		s.fullUntil = time.Now().Add(time.Minute)
		failed, took := s.flush(16)
		atMost(s, "calls that failed", failed, 0)
		atMost(s, "the time to heal", took, 4500*time.Millisecond)
	})
}

func TestMaxLoadsIsTheCeilingOfAdaptLoads(t *testing.T) {
	onSite(t, 4, 100, 100, func(s *site) {
		s.opts = straws.Options{Name: "rows", MaxLoads: 10}
		s.misses(200, 0)
		if peak, limit := s.db.Peak(), s.Client(0).StatsByName()["rows"].LoadLimit; peak != 10 || limit != 10 {
			t.Errorf("%d queries ran at once, and the limit is %d", peak, limit)
		}
	})
}

func TestWhatAFleetHasLearntOutlivesAFlushAndReachesANewProcess(t *testing.T) {
	onSite(t, 2, 10_000, 10_000, func(s *site) {
		s.distance = 200 * time.Millisecond
		s.misses(400, 0)
		for _, data := range [][]byte{nil, []byte("damaged")} {
			s.plant(t, data)
			s.misses(1, 0)
			s.Sleep(2 * time.Second)
			s.Crash(0)
			s.Crash(1)
			s.Sleep(3 * time.Second)
			_, took := s.misses(60, 0)
			atMost(s, "the time of 60 loads of 250 ms", took, 600*time.Millisecond)
		}
	})
}

func TestAnOriginThatRefusesAtOnceFailsHardlyACall(t *testing.T) {
	onSite(t, 4, 1000, 20, func(s *site) {
		failed, took := s.flush(20)
		atMost(s, "calls that failed, of 1,200", failed, 6)
		atMost(s, "the time to heal", took, 5500*time.Millisecond)
	})
}

func TestOnlyALoadThatTheLimitMayHaveFailedIsRunAgain(t *testing.T) {
	for name, test := range map[string]struct {
		ahead, loads           int
		panics, leaves, nested bool
	}{
		"the limit is not in use":        {ahead: 0, loads: 1},
		"it is":                          {ahead: 20, loads: 5},
		"the loader panics":              {ahead: 20, panics: true, loads: 1},
		"a Foreground caller has left":   {ahead: 20, leaves: true, loads: 1},
		"a part, and not its page again": {ahead: 20, nested: true, loads: 5},
	} {
		t.Run(name, func(t *testing.T) {
			onSite(t, 1, 1000, 1000, func(s *site) {
				s.opts = straws.Options{Name: "rows", MaxLoads: 4, Foreground: test.leaves}
				s.misses(40, 0)
				s.Go(func() { s.misses(test.ahead, 0) })
				s.Go(func() { s.Sleep(meanQuery); s.misses(5*test.ahead, 0) })
				s.Sleep(20 * time.Millisecond)
				request, leave := context.WithCancel(context.Background())
				defer leave()
				loads, opts := 0, rig.With(s.Client(0), s.opts)
				bad := func(context.Context) (string, error) {
					loads++
					if test.panics {
						panic(errOrigin)
					}
					if test.leaves {
						s.Go(func() { s.Sleep(10 * time.Millisecond); leave() })
					}
					return "", errOrigin
				}
				load := bad
				if test.nested {
					load = func(ctx context.Context) (string, error) { return straws.Cache(ctx, "part", bad, opts) }
				}
				_, err := straws.Cache(request, "bad", load, opts)
				s.Sleep(5 * time.Second)
				if err == nil || loads != test.loads {
					t.Errorf("it took %d loads to get %v, want %d", loads, err, test.loads)
				}
			})
		})
	}
}

func TestAFewLongLoadsDoNotShutOutTheRest(t *testing.T) {
	onSite(t, 2, 1000, 1000, func(s *site) {
		s.distance = 30 * time.Second
		s.Go(func() { s.misses(5, 0) })
		s.Sleep(2 * time.Second)
		s.distance = 0
		failed, took := s.misses(20, 0)
		atMost(s, "calls that failed", failed, 0)
		atMost(s, "their time", took, 3*time.Second)
	})
}

func TestTimeSpentWaitingForAPartSaysNothingOfTheOrigin(t *testing.T) {
	onSite(t, 1, 1000, 1000, func(s *site) {
		c, lowest := s.Client(0), math.MaxInt
		s.together(600, 0, func(i int) {
			s.Sleep(time.Duration(i) * 5 * time.Millisecond)
			part := func(ctx context.Context) (string, error) { return "v", s.sleep(ctx, time.Duration(i/300)*meanQuery) }
			_, err := straws.Cache(context.Background(), fmt.Sprint("page", i), func(ctx context.Context) (string, error) {
				s.Sleep(meanQuery)
				return straws.Cache(ctx, fmt.Sprint("part", i), part, straws.Options{Client: c, Name: fmt.Sprint("part", i)})
			}, straws.Options{Client: c, Name: "page"})
			if err != nil {
				t.Error(err)
			}
			if i >= 300 && i%10 == 0 {
				lowest = min(lowest, c.StatsByName()["page"].LoadLimit)
			}
		})
		atMost(s, "the pages at work", 10, lowest)
	})
}
