package straws_test

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
)

func limited(n int) straws.Options { return straws.Options{Name: "limited", MaxLoads: n} }

func TestAnAvalancheStaysWithinMaxLoads(t *testing.T) {
	for _, size := range []struct{ clients, maxLoads, keys int }{{8, 32, 2000}, {1, 4, 100}, {20, 3, 200}} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			inMemory(t, func(f *fleet) {
				clients, _ := f.wiredFleet(size.clients)
				g, start := &gauge{takes: 50 * time.Millisecond}, time.Now()
				steadily(size.keys, 100*time.Millisecond/time.Duration(size.keys), func(i int) {
					f.answers(strconv.Itoa(i), g.load, with(clients[i%size.clients], limited(size.maxLoads)))
				})
				loads, peak := g.take()
				ideal := g.takes * time.Duration(size.keys) / time.Duration(size.maxLoads)
				f.Logf("%.2f times the ideal", time.Since(start).Seconds()/ideal.Seconds())
				equal(f, "loads", loads, size.keys)
				equal(f, "loads at once", peak, size.maxLoads)
				atMost(f, "virtual time", time.Since(start), ideal*13/10)
				atMost(f, "half of the loads", uint64(size.keys/2), total(clients, func(s straws.Stats) uint64 { return s.LoadsQueued }))
			})
		})
	}
}

func TestMaxLoadsHoldsOnEveryStore(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		clients, g := f.clients(4), &gauge{takes: 10 * time.Millisecond}
		steadily(120, 0, func(i int) {
			opts := with(clients[i%4], limited(3))
			opts.Strategy = straws.Strategy(i % 3 * 3 / 2) // with tickets and without
			_, err := straws.CacheMany(ctx, []string{strconv.Itoa(i), strconv.Itoa(-i)}, func(context.Context, []string) (map[string]string, error) {
				return nil, g.enter()
			}, opts)
			if err != nil {
				f.Error(err)
			}
		})
		_, peak := g.take()
		atMost(f, "loads at once", peak, 3)
	})
}

func TestAProcessWithOneMissIsNotStarvedByOneWithMany(t *testing.T) {
	inMemory(t, func(f *fleet) {
		clients, _ := f.wiredFleet(4)
		g := &gauge{takes: 50 * time.Millisecond}
		var busy sync.WaitGroup
		busy.Go(func() {
			steadily(300, 0, func(i int) { f.answers(strconv.Itoa(i), g.load, with(clients[i%2], limited(2))) })
		})
		time.Sleep(time.Second)
		took := steadily(2, 0, func(i int) { f.answers(fmt.Sprint("late", i), g.load, with(clients[2+i], limited(2))) })
		busy.Wait()
		atMost(f, "the wait", took[1], 6*g.takes)
	})
}

func TestADeadProcesssShareComesBackWithinTheLease(t *testing.T) {
	inMemory(t, func(f *fleet) {
		dead, wire := f.wired(time.Millisecond)
		stuck := newGate("stuck")
		defer stuck.open()
		go async(ctx, "stuck", stuck.load, with(dead, limited(1)))() //nolint:errcheck // it ends with the test
		f.until("it loads", stuck.entered)
		waiting := async(ctx, "k", returns("v"), with(f.client(), limited(1)))
		time.Sleep(5 * time.Second)
		f.holds("", "k", f.client())
		wire.down.Store(true)
		start := time.Now()
		f.yields("v", waiting)
		atMost(f, "the wait", time.Since(start), 2*time.Second)
	})
}

func TestATrickleOfMissesPaysNoRoundTripForItsPermit(t *testing.T) {
	inMemory(t, func(f *fleet) {
		var took [2]time.Duration
		for i, opts := range []straws.Options{{}, limited(4)} {
			c, _ := f.wired(10 * time.Millisecond)
			took[i] = steadily(40, 300*time.Millisecond, func(n int) { f.answers(fmt.Sprint(i, ":", n), returns("v"), with(c, opts)) })[36]
		}
		atMost(f, "the time of a miss", took[1], took[0]+time.Millisecond)
	})
}

// blocked returns a client whose one permit is taken until the gate opens.
func (f *fleet) blocked(adjust ...func(*straws.Config)) (straws.Options, *gate) {
	opts, first := with(f.client(adjust...), limited(1)), newGate("first")
	wait := async(ctx, "first", first.load, opts)
	f.until("it loads", first.entered)
	f.Cleanup(func() { f.yields("first", wait) })
	return opts, first
}

func TestTheQueueServesMissesFirstAndDropsWhatNobodyWants(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts, first := f.blocked()
		order := make(chan string, 10)
		loader := func(name string) func(context.Context) (string, error) {
			return func(context.Context) (string, error) { order <- name; return name, nil }
		}
		stale := opts
		stale.MaxAge, stale.StaleIfError = time.Second, time.Hour
		must(f, straws.Set(ctx, "due", "old", opts))
		must(f, straws.Set(ctx, "stale", "old", stale))
		must(f, opts.Client.MarkStale(ctx, "due"))
		time.Sleep(time.Second)

		start := time.Now()
		f.expect("old", "due", loader("refresh"), opts)
		time.Sleep(time.Millisecond)
		f.expect("old", "stale", loader("stale"), stale)
		atMost(f, "the wait of those with a value", time.Since(start), 20*time.Millisecond)
		brief, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		_, err := straws.Cache(brief, "left", loader("left"), opts)
		failsWith(f, err, context.DeadlineExceeded)
		miss := async(ctx, "miss", loader("miss"), opts)
		time.Sleep(time.Second)

		first.open()
		f.yields("miss", miss)
		time.Sleep(time.Second)
		equal(f, "loads", fmt.Sprint(<-order, " ", <-order, " ", <-order, " ", len(order)), "miss refresh stale 0")
	})
}

func TestTheQueueIsBoundedInTimeAndSize(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts, first := f.blocked(func(cfg *straws.Config) { cfg.QueueTimeout = 3 * time.Second })
		defer first.open()
		took := steadily(10_050, 0, func(i int) {
			_, err := straws.Cache(ctx, strconv.Itoa(i), returns("v"), opts)
			failsWith(f, err, straws.ErrOverloaded, "limited")
		})
		if took[49] != 0 || took[50] != 3*time.Second || opts.Client.Stats().LoadsShed != 10_050 {
			f.Errorf("the calls around the bound took %v, and %d were counted", took[49:51], opts.Client.Stats().LoadsShed)
		}
	})
}

func TestALoadThatCannotStartInTimeIsShedAtOnce(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts, g := with(f.client(), limited(1)), &gauge{takes: time.Second}
		for _, key := range numbered(30) {
			f.answers(key, g.load, opts)
		}
		took := steadily(100, 0, func(i int) { _, _ = straws.Cache(ctx, fmt.Sprint("more", i), g.load, opts) })
		equal(f, "the wait of most", took[80], 0)
	})
}

func TestLoadersThatCallTheCacheDoNotDeadlock(t *testing.T) {
	inMemory(t, func(f *fleet) {
		clients, _ := f.wiredFleet(2)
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
		took := steadily(60, 0, func(i int) {
			if _, err := fetch(ctx, clients[i%2], []string{"aaa", "a", "aa", "ab", "ba"}[i%5], i/5); err != nil {
				f.Error(err)
			}
		})
		atMost(f, "the longest wait", took[59], 3*time.Second)
	})
}

func TestWithoutTheStoreEachProcessKeepsToItsShare(t *testing.T) {
	inMemory(t, func(f *fleet) {
		clients, cut := f.wiredFleet(8)
		must(f, straws.Set(ctx, "warm", "v", straws.Options{Client: f.client()}))
		for _, c := range clients { // they see nothing but one hit
			f.expect("v", "warm", fails(errOrigin), with(c, limited(32)))
			time.Sleep(time.Millisecond)
		}
		time.Sleep(time.Minute)
		cut(true)
		g := &gauge{takes: 20 * time.Millisecond}
		time.AfterFunc(300*time.Millisecond, func() { cut(false) }) // they notice that one by one
		steadily(2000, 100*time.Microsecond, func(i int) { f.answers(strconv.Itoa(i), g.load, with(clients[i%8], limited(32))) })
		_, peak := g.take()
		equal(f, "loads at once", peak, 32)
	})
}

func TestALoaderThatIgnoresItsTimeoutKeepsItsPermit(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts, g := with(f.client(), limited(1)), &gauge{takes: 1500 * time.Millisecond}
		opts.Timeout = time.Second
		steadily(3, 0, func(i int) { _, _ = straws.Cache(ctx, strconv.Itoa(i), g.load, opts) })
		time.Sleep(time.Second)
		_, peak := g.take()
		equal(f, "loads at once", peak, 1)
	})
}
