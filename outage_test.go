package straws_test

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

const storeTimeout = 500 * time.Millisecond // the default

type outage struct{ begin, end func(*rig.Faulty) }

var outages = map[string]outage{
	"down":      {func(s *rig.Faulty) { s.Down.Store(true) }, func(s *rig.Faulty) { s.Down.Store(false) }},
	"frozen":    {func(s *rig.Faulty) { s.Frozen.Store(true) }, (*rig.Faulty).Thaw},
	"read-only": {func(s *rig.Faulty) { s.ReadOnly.Store(true) }, func(s *rig.Faulty) { s.ReadOnly.Store(false) }},
}

func inEveryOutage(t *testing.T, test func(*rig.Fleet, outage)) {
	for name, o := range outages {
		t.Run(name, func(t *testing.T) { rig.InMemory(t, func(f *rig.Fleet) { test(f, o) }) })
	}
}

func TestAnOutageCostsOneTimeoutAndThenNothing(t *testing.T) {
	for _, warm := range []bool{false, true} {
		inEveryOutage(t, func(f *rig.Fleet, o outage) {
			var log rig.LogBuffer
			c, link := f.Faulty(log.Attach)
			opts := rig.With(c, rig.Tagged)
			if warm {
				f.Expect("v", "warm", rig.Returns("v"), opts)
			}
			o.begin(link)
			for i, key := range rig.Numbered(100) {
				limit := storeTimeout
				if i > 0 {
					limit = 0
				}
				rig.AtMost(f, "wait of call "+key, rig.Takes(func() { f.Expect(key, key, rig.Returns(key), opts) }), limit)
			}
			synctest.Wait() // the line may come from a check in the background
			stats := c.Stats()
			rig.Equal(f, "breaker open", stats.BreakerOpen, true)
			rig.Equal(f, "errors counted", stats.StoreErrors > 0, true)
			rig.Equal(f, "bypasses", stats.Bypasses, 100)
			rig.Equal(f, "errors logged", log.Count("the store failed"), 1)

			o.end(link)
			time.Sleep(2 * time.Second)
			rig.Equal(f, "breaker open after recovery", c.Stats().BreakerOpen, false)
			f.Expect("shared", "after", rig.Returns("shared"), opts)
			f.Holds("shared", "after", f.Client())
		})
	}
}

func TestAnOutageDuringALoadCostsOneTimeout(t *testing.T) {
	for _, loadTime := range []time.Duration{100 * time.Millisecond, 700 * time.Millisecond, 10 * time.Second} {
		inEveryOutage(t, func(f *rig.Fleet, o outage) {
			c, link := f.Faulty()
			rig.AtMost(f, "wait", rig.Takes(func() {
				f.Expect("v", "k", func(context.Context) (string, error) {
					o.begin(link)
					time.Sleep(loadTime)
					return "v", nil
				}, straws.Options{Client: c})
			}), loadTime+storeTimeout)
		})
	}
}

func TestInAnOutageTheOriginSeesOneLoadASecond(t *testing.T) {
	inEveryOutage(t, func(f *rig.Fleet, out outage) {
		c, link := f.Faulty()
		out.begin(link)
		o := &rig.Origin{Takes: 10 * time.Millisecond}
		var readers sync.WaitGroup
		for range 20 {
			readers.Go(func() {
				for start := time.Now(); time.Since(start) < 10*time.Second; time.Sleep(7 * time.Millisecond) {
					if _, err := straws.Cache(ctx, "k", o.Load, straws.Options{Client: c}); err != nil {
						f.Error(err)
					}
				}
			})
		}
		readers.Wait()
		if loads := o.Loads.Load(); loads < 9 || loads > 10 {
			f.Errorf("%d loads in ten seconds", loads)
		}
	})
}

func TestAResultKeptInAnOutageObeysItsAgeAndInvalidations(t *testing.T) {
	inEveryOutage(t, func(f *rig.Fleet, out outage) {
		c, link := f.Faulty()
		out.begin(link)
		for _, inv := range rig.Invalidations {
			f.Expect("old", "k", rig.Returns("old"), rig.With(c, rig.Tagged))
			rig.FailsWith(f, inv.Do(c, rig.Tagged), nil, inv.Name, "the store failed")
			f.Expect("new", "k", rig.Returns("new"), rig.With(c, rig.Tagged))
			rig.FailsWith(f, c.MarkStale(ctx, "k"), nil, "MarkStale")
		}
		brief := straws.Options{Client: c, MaxAge: 100 * time.Millisecond}
		f.Expect("old", "brief", rig.Returns("old"), brief)
		f.Expect("old", "brief", rig.Returns("new"), brief)
		time.Sleep(brief.MaxAge)
		f.Expect("new", "brief", rig.Returns("new"), brief)
	})
}

func TestAStoreThatRefusesWritesServesItsHits(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := f.Faulty()
		opts, o := straws.Options{Client: c, MinAge: time.Second, MaxAge: time.Minute}, &rig.Origin{}
		rig.Must(f, straws.Set(ctx, "k", "stored", opts))
		link.ReadOnly.Store(true)
		for range 500 {
			f.Expect("stored", "k", o.Load, opts)
			time.Sleep(100 * time.Millisecond)
		}
		rig.Equal(f, "loads", o.Loads.Load(), 0)
		rig.Equal(f, "draws skipped", c.Stats().RefreshesSkipped > 400, true)
	})
}

func TestARetryAfterAFullStoreLeavesALiveHolderItsTicket(t *testing.T) {
	onEveryPath(t, func(f *rig.Fleet, by path) {
		c, wire := wired(f, 0)
		var full atomic.Bool
		wire.beforeWrite = func(w straws.Write) error {
			if full.Load() {
				return refuseAllButRemovals(w)
			}
			return nil
		}
		opts, other := straws.Options{MaxAge: time.Second, StaleIfError: time.Hour}, f.Client()
		rig.Equal(f, "at first", by(rig.With(c, opts), rig.Returns("old")).says(), "old")
		time.Sleep(2 * time.Second)

		full.Store(true)
		failing := by(rig.With(c, opts), rig.Fails(rig.ErrOrigin))
		for range 3 {
			rig.Equal(f, "while loads fail", failing.says(), "old")
			time.Sleep(2 * time.Second)
		}
		holder := rig.NewGate("new")
		go by(rig.With(other, opts), holder.Load).says()
		time.Sleep(10 * time.Second) // until it is time for another try

		full.Store(false)
		rig.Equal(f, "before the store is known to have room", failing.says(), "old")
		time.Sleep(time.Second)
		holder.Open()
		synctest.Wait()
		f.Holds("new", "item:k", other)
	})
}

func TestPeekAndInspectReportAFailedStore(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := f.Faulty()
		link.Down.Store(true)
		_, _, err := straws.Peek[string](ctx, "k", straws.Options{Client: c})
		rig.FailsWith(f, err, nil, "Peek", "the store failed")
		_, err = c.Inspect(ctx, "k")
		rig.FailsWith(f, err, nil, "Inspect", "the store failed")
	})
}

func TestAFrozenStoreHoldsNeitherCallersNorManyGoroutines(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := f.Faulty()
		link.Frozen.Store(true)
		hurried, cancel := context.WithTimeout(ctx, time.Millisecond)
		defer cancel()
		rig.Equal(f, "wait", rig.Takes(func() {
			_, err := straws.Cache(hurried, "k", rig.Returns("v"), straws.Options{Client: c})
			rig.FailsWith(f, err, context.DeadlineExceeded)
		}), time.Millisecond)

		before := runtime.NumGoroutine()
		for _, key := range rig.Numbered(2000) { // a quarter of an hour
			f.Expect(key, key, rig.Returns(key), straws.Options{Client: c})
			rig.AtMost(f, "wait of Delete", rig.Takes(func() { rig.FailsWith(f, c.Delete(ctx, key), nil) }), storeTimeout)
		}
		synctest.Wait()
		rig.AtMost(f, "goroutines left behind", runtime.NumGoroutine()-before, 150)

		link.Thaw()
		time.Sleep(2 * time.Second)
		rig.Must(f, c.Delete(ctx, "k"))
		rig.Equal(f, "breaker open", c.Stats().BreakerOpen, false)
	})
}

// panicky is a store with a bug.
type panicky struct{ straws.Store }

func (panicky) Get(context.Context, []string) ([][]byte, error) { panic("a bug") }

func TestAStoreThatPanicsIsAnOutage(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client(func(cfg *straws.Config) { cfg.Store = panicky{cfg.Store} })
		f.Expect("v", "k", rig.Returns("v"), straws.Options{Client: c})
		rig.Equal(f, "bypasses", c.Stats().Bypasses, 1)
	})
}

func TestCloseClosesAnOpenBreaker(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var open atomic.Int64
		var log rig.LogBuffer
		c, wire := wired(f, 0, log.Attach, func(cfg *straws.Config) {
			cfg.Observer = straws.ObserverFunc(func(_ context.Context, e straws.Event) {
				open.Add(map[straws.EventKind]int64{straws.EventBreakerOpened: 1, straws.EventBreakerClosed: -1}[e.Kind])
			})
		})
		wire.down.Store(true)
		rig.Steadily(5, time.Millisecond, func(int) { rig.Answers(f, "k", rig.Returns("v"), straws.Options{Client: c}) })
		rig.Equal(f, "open", open.Load(), 1)
		rig.Must(f, c.Close())
		rig.Equal(f, "open after Close, and claims that the store is back", fmt.Sprint(open.Load(), log.Count("is back")), "0 0")
	})
}
