package straws_test

import (
	"context"
	"runtime"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
)

const storeTimeout = 500 * time.Millisecond // the default

type outage struct{ begin, end func(*faulty) }

var outages = map[string]outage{
	"down":      {func(s *faulty) { s.down.Store(true) }, func(s *faulty) { s.down.Store(false) }},
	"frozen":    {func(s *faulty) { s.frozen.Store(true) }, (*faulty).thaw},
	"read-only": {func(s *faulty) { s.readOnly.Store(true) }, func(s *faulty) { s.readOnly.Store(false) }},
}

func inEveryOutage(t *testing.T, test func(*fleet, outage)) {
	for name, o := range outages {
		t.Run(name, func(t *testing.T) { inMemory(t, func(f *fleet) { test(f, o) }) })
	}
}

// takes returns the virtual time that fn takes.
func takes(fn func()) time.Duration {
	start := time.Now()
	fn()
	return time.Since(start)
}

func atMost[N int | int64 | uint64 | time.Duration](t testing.TB, what string, got, limit N) {
	t.Helper()
	if got > limit {
		t.Fatalf("%s = %v, want at most %v", what, got, limit)
	}
}

func TestAnOutageCostsOneTimeoutAndThenNothing(t *testing.T) {
	for _, warm := range []bool{false, true} {
		inEveryOutage(t, func(f *fleet, o outage) {
			var log logBuffer
			c, link := f.faulty(log.attach)
			opts := with(c, tagged)
			if warm {
				f.expect("v", "warm", returns("v"), opts)
			}
			o.begin(link)
			for i, key := range numbered(100) {
				limit := storeTimeout
				if i > 0 {
					limit = 0
				}
				atMost(f, "wait of call "+key, takes(func() { f.expect(key, key, returns(key), opts) }), limit)
			}
			synctest.Wait() // the line may come from a check in the background
			stats := c.Stats()
			equal(f, "breaker open", stats.BreakerOpen, true)
			equal(f, "errors counted", stats.StoreErrors > 0, true)
			equal(f, "bypasses", stats.Bypasses, 100)
			equal(f, "errors logged", log.count("the store failed"), 1)

			o.end(link)
			time.Sleep(2 * time.Second)
			equal(f, "breaker open after recovery", c.Stats().BreakerOpen, false)
			f.expect("shared", "after", returns("shared"), opts)
			f.holds("shared", "after", f.client())
		})
	}
}

func TestAnOutageDuringALoadCostsOneTimeout(t *testing.T) {
	for _, loadTime := range []time.Duration{100 * time.Millisecond, 700 * time.Millisecond, 10 * time.Second} {
		inEveryOutage(t, func(f *fleet, o outage) {
			c, link := f.faulty()
			atMost(f, "wait", takes(func() {
				f.expect("v", "k", func(context.Context) (string, error) {
					o.begin(link)
					time.Sleep(loadTime)
					return "v", nil
				}, straws.Options{Client: c})
			}), loadTime+storeTimeout)
		})
	}
}

func TestInAnOutageTheOriginSeesOneLoadASecond(t *testing.T) {
	for _, strategy := range []straws.Strategy{straws.DrawStraws, straws.CacheAside} {
		inEveryOutage(t, func(f *fleet, out outage) {
			c, link := f.faulty()
			out.begin(link)
			o := &origin{takes: 10 * time.Millisecond}
			var readers sync.WaitGroup
			for range 20 {
				readers.Go(func() {
					for start := time.Now(); time.Since(start) < 10*time.Second; time.Sleep(7 * time.Millisecond) {
						if _, err := straws.Cache(ctx, "k", o.load, straws.Options{Client: c, Strategy: strategy}); err != nil {
							f.Error(err)
						}
					}
				})
			}
			readers.Wait()
			if loads := o.loads.Load(); loads < 9 || loads > 10 {
				f.Errorf("%d loads in ten seconds", loads)
			}
		})
	}
}

func TestAResultKeptInAnOutageObeysItsAgeAndInvalidations(t *testing.T) {
	inEveryOutage(t, func(f *fleet, out outage) {
		c, link := f.faulty()
		out.begin(link)
		for _, inv := range invalidations {
			f.expect("old", "k", returns("old"), with(c, tagged))
			failsWith(f, inv.do(c, tagged), nil, inv.name, "the store failed")
			f.expect("new", "k", returns("new"), with(c, tagged))
			failsWith(f, c.MarkStale(ctx, "k"), nil, "MarkStale")
		}
		brief := straws.Options{Client: c, MaxAge: 100 * time.Millisecond}
		f.expect("old", "brief", returns("old"), brief)
		f.expect("old", "brief", returns("new"), brief)
		time.Sleep(brief.MaxAge)
		f.expect("new", "brief", returns("new"), brief)
	})
}

func TestAStoreThatRefusesWritesServesItsHits(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.faulty()
		opts, o := straws.Options{Client: c, MinAge: time.Second, MaxAge: time.Minute}, &origin{}
		must(f, straws.Set(ctx, "k", "stored", opts))
		link.readOnly.Store(true)
		for range 500 {
			f.expect("stored", "k", o.load, opts)
			time.Sleep(100 * time.Millisecond)
		}
		equal(f, "loads", o.loads.Load(), 0)
		equal(f, "draws skipped", c.Stats().RefreshesSkipped > 400, true)
	})
}

func TestPeekAndInspectReportAFailedStore(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.faulty()
		link.down.Store(true)
		_, _, err := straws.Peek[string](ctx, "k", straws.Options{Client: c})
		failsWith(f, err, nil, "Peek", "the store failed")
		_, err = c.Inspect(ctx, "k")
		failsWith(f, err, nil, "Inspect", "the store failed")
	})
}

func TestAFrozenStoreHoldsNeitherCallersNorManyGoroutines(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.faulty()
		link.frozen.Store(true)
		hurried, cancel := context.WithTimeout(ctx, time.Millisecond)
		defer cancel()
		equal(f, "wait", takes(func() {
			_, err := straws.Cache(hurried, "k", returns("v"), straws.Options{Client: c})
			failsWith(f, err, context.DeadlineExceeded)
		}), time.Millisecond)

		before := runtime.NumGoroutine()
		for _, key := range numbered(2000) { // a quarter of an hour
			f.expect(key, key, returns(key), straws.Options{Client: c})
			atMost(f, "wait of Delete", takes(func() { failsWith(f, c.Delete(ctx, key), nil) }), storeTimeout)
		}
		synctest.Wait()
		atMost(f, "goroutines left behind", runtime.NumGoroutine()-before, 150)

		link.thaw()
		time.Sleep(2 * time.Second)
		must(f, c.Delete(ctx, "k"))
		equal(f, "breaker open", c.Stats().BreakerOpen, false)
	})
}

// panicky is a store with a bug.
type panicky struct{ straws.Store }

func (panicky) Get(context.Context, []string) ([][]byte, error) { panic("a bug") }

func TestAStoreThatPanicsIsAnOutage(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client(func(cfg *straws.Config) { cfg.Store = panicky{cfg.Store} })
		f.expect("v", "k", returns("v"), straws.Options{Client: c})
		equal(f, "bypasses", c.Stats().Bypasses, 1)
	})
}
