package straws_test

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func limited(n int) straws.Options { return straws.Options{Name: "limited", MaxLoads: n} }

func TestAnAvalancheStaysWithinMaxLoads(t *testing.T) {
	for _, size := range []struct{ clients, maxLoads, keys int }{{8, 32, 2000}, {1, 4, 100}, {20, 3, 200}} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			rig.InMemory(t, func(f *rig.Fleet) {
				clients, _ := wiredFleet(f, size.clients)
				g, start := &gauge{takes: 50 * time.Millisecond}, time.Now()
				rig.Steadily(size.keys, 100*time.Millisecond/time.Duration(size.keys), func(i int) {
					rig.Answers(f, strconv.Itoa(i), g.load, rig.With(clients[i%size.clients], limited(size.maxLoads)))
				})
				loads, peak := g.take()
				ideal := g.takes * time.Duration(size.keys) / time.Duration(size.maxLoads)
				f.Logf("%.2f times the ideal", time.Since(start).Seconds()/ideal.Seconds())
				rig.Equal(f, "loads", loads, size.keys)
				rig.Equal(f, "loads at once", peak, size.maxLoads)
				rig.AtMost(f, "virtual time", time.Since(start), ideal*13/10)
				rig.AtMost(f, "half of the loads", uint64(size.keys/2), rig.Total(clients, func(s straws.Stats) uint64 { return s.LoadsQueued }))
			})
		})
	}
}

func TestMaxLoadsHoldsOnEveryStore(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		clients, g := f.Clients(4), &gauge{takes: 10 * time.Millisecond}
		rig.Steadily(120, 0, func(i int) {
			opts := rig.With(clients[i%4], limited(3))
			opts.Strategy = straws.Strategy(i % 3 * 3 / 2) // with tickets and without
			_, err := straws.CacheMany(ctx, []string{strconv.Itoa(i), strconv.Itoa(-i)}, func(context.Context, []string) (map[string]string, error) {
				return nil, g.enter()
			}, opts)
			if err != nil {
				f.Error(err)
			}
		})
		_, peak := g.take()
		rig.AtMost(f, "loads at once", peak, 3)
	})
}

func TestAProcessWithOneMissIsNotStarvedByOneWithMany(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, _ := wiredFleet(f, 4)
		g := &gauge{takes: 50 * time.Millisecond}
		var busy sync.WaitGroup
		busy.Go(func() {
			rig.Steadily(300, 0, func(i int) { rig.Answers(f, strconv.Itoa(i), g.load, rig.With(clients[i%2], limited(2))) })
		})
		time.Sleep(time.Second)
		took := rig.Steadily(2, 0, func(i int) { rig.Answers(f, fmt.Sprint("late", i), g.load, rig.With(clients[2+i], limited(2))) })
		busy.Wait()
		rig.AtMost(f, "the wait", took[1], 6*g.takes)
	})
}

func TestADeadProcesssShareComesBackWithinTheLease(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		dead, wire := wired(f, time.Millisecond)
		stuck := rig.NewGate("stuck")
		defer stuck.Open()
		go rig.Async(ctx, "stuck", stuck.Load, rig.With(dead, limited(1)))() //nolint:errcheck // it ends with the test
		f.Until("it loads", stuck.Entered)
		waiting := rig.Async(ctx, "k", rig.Returns("v"), rig.With(f.Client(), limited(1)))
		time.Sleep(5 * time.Second)
		f.Holds("", "k", f.Client())
		wire.down.Store(true)
		start := time.Now()
		f.Yields("v", waiting)
		rig.AtMost(f, "the wait", time.Since(start), 2*time.Second)
	})
}

func TestATrickleOfMissesPaysNoRoundTripForItsPermit(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var took [2]time.Duration
		for i, opts := range []straws.Options{{}, limited(4)} {
			c, _ := wired(f, 10*time.Millisecond)
			took[i] = rig.Steadily(40, 300*time.Millisecond, func(n int) { rig.Answers(f, fmt.Sprint(i, ":", n), rig.Returns("v"), rig.With(c, opts)) })[36]
		}
		rig.AtMost(f, "the time of a miss", took[1], took[0]+time.Millisecond)
	})
}

// blocked returns a client whose one permit is taken until the gate opens.
func blocked(f *rig.Fleet, adjust ...func(*straws.Config)) (straws.Options, *rig.Gate) {
	opts, first := rig.With(f.Client(adjust...), limited(1)), rig.NewGate("first")
	wait := rig.Async(ctx, "first", first.Load, opts)
	f.Until("it loads", first.Entered)
	f.Cleanup(func() { f.Yields("first", wait) })
	return opts, first
}

func TestTheQueueServesMissesFirstAndDropsWhatNobodyWants(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, first := blocked(f)
		order := make(chan string, 10)
		loader := func(name string) func(context.Context) (string, error) {
			return func(context.Context) (string, error) { order <- name; return name, nil }
		}
		stale := opts
		stale.MaxAge, stale.StaleIfError = time.Second, time.Hour
		rig.Must(f, straws.Set(ctx, "due", "old", opts))
		rig.Must(f, straws.Set(ctx, "stale", "old", stale))
		rig.Must(f, opts.Client.MarkStale(ctx, "due"))
		time.Sleep(time.Second)

		start := time.Now()
		f.Expect("old", "due", loader("refresh"), opts)
		time.Sleep(time.Millisecond)
		f.Expect("old", "stale", loader("stale"), stale)
		rig.AtMost(f, "the wait of those with a value", time.Since(start), 20*time.Millisecond)
		brief, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_, err := straws.Cache(brief, "left", loader("left"), opts)
		rig.FailsWith(f, err, context.DeadlineExceeded)
		miss := rig.Async(ctx, "miss", loader("miss"), opts)
		time.Sleep(time.Second)

		first.Open()
		f.Yields("miss", miss)
		time.Sleep(time.Second)
		rig.Equal(f, "loads", fmt.Sprint(<-order, " ", <-order, " ", <-order, " ", len(order)), "miss refresh stale 0")
	})
}

func TestTheQueueIsBoundedInTimeAndSize(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, first := blocked(f, func(cfg *straws.Config) { cfg.QueueTimeout = 3 * time.Second })
		defer first.Open()
		took := rig.Steadily(10_050, 0, func(i int) {
			_, err := straws.Cache(ctx, strconv.Itoa(i), rig.Returns("v"), opts)
			rig.FailsWith(f, err, straws.ErrOverloaded, "limited")
		})
		if took[49] != 0 || took[50] != 3*time.Second || opts.Client.Stats().LoadsShed != 10_050 {
			f.Errorf("the calls around the bound took %v, and %d were counted", took[49:51], opts.Client.Stats().LoadsShed)
		}
	})
}

func TestALoadThatCannotStartInTimeIsShedAtOnce(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, g := rig.With(f.Client(), limited(1)), &gauge{takes: time.Second}
		for _, key := range rig.Numbered(30) {
			rig.Answers(f, key, g.load, opts)
		}
		took := rig.Steadily(100, 0, func(i int) { _, _ = straws.Cache(ctx, fmt.Sprint("more", i), g.load, opts) })
		rig.Equal(f, "the wait of most", took[80], 0)
	})
}

func TestLoadersThatCallTheCacheDoNotDeadlock(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, _ := wiredFleet(f, 2)
		var fetch func(ctx context.Context, c *straws.Client, names string, id int) (string, error)
		fetch = func(ctx context.Context, c *straws.Client, names string, id int) (string, error) {
			return straws.Cache(ctx, fmt.Sprint(names, id), func(ctx context.Context) (string, error) {
				if time.Sleep(10 * time.Millisecond); len(names) == 1 {
					return "v", nil
				}
				return fetch(ctx, c, names[1:], id/2)
			}, straws.Options{Client: c, Name: names[:1], MaxLoads: 2})
		}
		// The short ones queue for keys that the loaders of the long ones then wait for.
		took := rig.Steadily(60, 0, func(i int) {
			if _, err := fetch(ctx, clients[i%2], []string{"aaa", "a", "aa", "ab", "ba"}[i%5], i/5); err != nil {
				f.Error(err)
			}
		})
		rig.AtMost(f, "the longest wait", took[59], 3*time.Second)
	})
}

func TestWithoutTheStoreEachProcessKeepsToItsShare(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, cut := wiredFleet(f, 8)
		rig.Must(f, straws.Set(ctx, "warm", "v", straws.Options{Client: f.Client()}))
		for _, c := range clients { // they see nothing but one hit
			f.Expect("v", "warm", rig.Fails(rig.ErrOrigin), rig.With(c, limited(32)))
			time.Sleep(time.Millisecond)
		}
		time.Sleep(time.Minute)
		cut(true)
		g := &gauge{takes: 20 * time.Millisecond}
		time.AfterFunc(300*time.Millisecond, func() { cut(false) }) // they notice that one by one
		rig.Steadily(2000, 100*time.Microsecond, func(i int) { rig.Answers(f, strconv.Itoa(i), g.load, rig.With(clients[i%8], limited(32))) })
		_, peak := g.take()
		rig.Equal(f, "loads at once", peak, 32)
	})
}

func TestALoaderThatIgnoresItsTimeoutKeepsItsPermit(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, g := rig.With(f.Client(), limited(1)), &gauge{takes: 1500 * time.Millisecond}
		opts.Timeout = time.Second
		rig.Steadily(3, 0, func(i int) { _, _ = straws.Cache(ctx, strconv.Itoa(i), g.load, opts) })
		time.Sleep(time.Second)
		_, peak := g.take()
		rig.Equal(f, "loads at once", peak, 1)
	})
}

func TestASlotThatComesToAProcessWithNoUseForItIsPassedOn(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		busy, gone := rig.With(f.Client(), limited(1)), rig.With(f.Client(), limited(1))
		first := rig.Async(ctx, "a", (&rig.Origin{Takes: 300 * time.Millisecond}).Load, busy)
		time.Sleep(10 * time.Millisecond)
		impatient, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
		defer cancel()
		rig.Async(impatient, "b", rig.Returns("v"), gone)
		rig.AtMost(f, "the wait", rig.Takes(func() { f.Expect("v", "c", rig.Returns("v"), busy) }), 500*time.Millisecond)
		f.Yields("v1", first)
	})
}
