package straws_test

import (
	"context"
	"math"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
)

var minuteAges = straws.Options{MinAge: time.Minute, MaxAge: 2 * time.Minute}

// dueEntry stores "old" and waits until it is due.
func (f *fleet) dueEntry(key string, opts straws.Options) {
	f.Helper()
	must(f, straws.Set(ctx, key, "old", opts))
	time.Sleep(opts.MinAge)
}

func TestADrawWritesATicketSettlesAndThenLoads(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, g := f.client(), newGate("new")
		opts := with(c, minuteAges)
		f.dueEntry("k", opts)
		before, drawn := f.state(c, "k"), time.Now()
		equal(f, "state", before.State, "due")

		f.expect("old", "k", g.load, opts)
		equal(f, "the reader's wait", time.Since(drawn), 0)
		time.Sleep(24 * time.Millisecond)
		after := f.state(c, "k")
		equal(f, "state", after.State, "refreshing")
		equal(f, "next check", after.NextCheck.Sub(drawn), 20*time.Second)
		equal(f, "createdAt", after.CreatedAt, before.CreatedAt)
		equal(f, "expiry", after.ExpiresAt, before.ExpiresAt)
		equal(f, "loads within Settle", g.loads.Load(), 0)

		time.Sleep(2 * time.Millisecond)
		equal(f, "loads", g.loads.Load(), 1)
		g.open()
		synctest.Wait()
		f.expect("new", "k", g.load, opts)
		equal(f, "ticket", f.state(c, "k").Ticket, 0)
	})
}

func TestADrawerWhoseTicketIsGoneDoesNotLoad(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, o := f.client(), &origin{}
		opts := with(c, minuteAges)
		f.dueEntry("k", opts)
		f.expect("old", "k", o.load, opts)
		time.Sleep(10 * time.Millisecond)
		must(f, straws.Set(ctx, "k", "set", with(f.client(), opts)))
		time.Sleep(time.Second)
		equal(f, "loads", o.loads.Load(), 0)
		equal(f, "draws lost", c.Stats().DrawsLost, 1)
	})
}

func TestADelayedDrawerNeitherRevivesNorOverwrites(t *testing.T) {
	for _, want := range []string{"", "newer"} {
		inMemory(t, func(f *fleet) {
			slow, link := f.faulty()
			other, o := f.client(), &origin{}
			f.dueEntry("k", with(other, minuteAges))
			held, release := link.holdNextRead()
			call := async(ctx, "k", o.load, with(slow, minuteAges))
			f.until("the read is answered", held)
			if must(f, other.Delete(ctx, "k")); want != "" {
				must(f, straws.Set(ctx, "k", want, with(other, minuteAges)))
			}
			release()
			f.yields("old", call)
			time.Sleep(time.Second)
			f.holds(want, "k", other)
			equal(f, "loads", o.loads.Load(), 0)
		})
	}
}

func TestReadersWaitForARefreshThatOutlastsTheEntry(t *testing.T) {
	inMemory(t, func(f *fleet) {
		clients, o := f.clients(4), &origin{takes: 90 * time.Second}
		opts := minuteAges
		opts.Timeout = time.Hour
		f.dueEntry("k", with(clients[0], opts))
		for range 60 { // through three graces, up to the expiry
			for _, c := range clients {
				f.expect("old", "k", o.load, with(c, opts))
			}
			time.Sleep(time.Second)
		}
		var calls []func() (string, error)
		for _, c := range clients {
			calls = append(calls, async(ctx, "k", o.load, with(c, opts)))
		}
		for _, call := range calls {
			f.yields("v1", call)
		}
		equal(f, "loads", o.loads.Load(), 1)
	})
}

func TestAForegroundWinnerReturnsTheNewValue(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, g := f.client(), newGate("new")
		opts := with(c, minuteAges)
		opts.Foreground = true
		f.dueEntry("k", opts)
		winner := async(ctx, "k", g.load, opts)
		f.until("the refresh begins", g.entered)
		f.expect("old", "k", g.load, opts)
		f.expect("old", "k", g.load, with(f.client(), opts))
		g.open()
		f.yields("new", winner)

		time.Sleep(time.Minute)
		f.expect("new", "k", fails(errOrigin), opts) // still within its age
		equal(f, "failed refreshes", c.Stats().RefreshesFailed, 1)
	})
}

func TestFailingRefreshesAreLoggedAndBackOff(t *testing.T) {
	inMemory(t, func(f *fleet) {
		var log logBuffer
		c := f.client(log.attach)
		opts := straws.Options{Client: c, MinAge: time.Minute, MaxAge: time.Hour, Grace: time.Second}
		f.dueEntry("k", opts)
		tries := make(chan time.Time, 1000)
		for range 900 {
			f.expect("old", "k", func(context.Context) (string, error) {
				tries <- time.Now()
				return "", errOrigin
			}, opts)
			time.Sleep(10 * time.Millisecond)
		}
		time.Sleep(time.Second) // a draw may be settling
		equal(f, "tries in nine seconds, after pauses of 1, 1, 2 and 4 graces at least", len(tries) == 4 || len(tries) == 5, true)
		equal(f, "failed refreshes", c.Stats().RefreshesFailed, uint64(len(tries)))
		first, second := <-tries, <-tries
		equal(f, "the first pause", second.Sub(first), opts.Grace)
		equal(f, "log lines", log.count(errOrigin.Error()), 1)
		equal(f, "ticket", f.state(c, "k").Ticket, 0)
	})
}

func TestAtTheCapReadersSkipTheDraw(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, g := f.client(func(cfg *straws.Config) { cfg.MaxRefreshes = 3 }), newGate("new")
		opts := with(c, minuteAges)
		for i := range 10 {
			must(f, straws.Set(ctx, strconv.Itoa(i), "old", opts))
		}
		time.Sleep(time.Minute)
		for i := range 10 {
			f.expect("old", strconv.Itoa(i), g.load, opts)
		}
		time.Sleep(time.Second)
		equal(f, "loads", g.loads.Load(), 3)
		equal(f, "skipped", c.Stats().RefreshesSkipped, 7)
		equal(f, "state of a skipped key", f.state(c, "9").State, "due")

		g.open()
		synctest.Wait()
		f.expect("old", "9", g.load, opts)
		time.Sleep(time.Second)
		f.holds("new", "9", c)
	})
}

func TestAgesFollowTheStoresClock(t *testing.T) {
	for _, skew := range []time.Duration{-15 * time.Minute, 15 * time.Minute} {
		inMemory(t, func(f *fleet) {
			c, link := f.faulty()
			link.skew = skew
			o := &origin{}
			f.expect("v1", "k", o.load, with(c, minuteAges))
			equal(f, "createdAt, from the host's clock", time.Until(f.state(c, "k").CreatedAt), skew)
			time.Sleep(59 * time.Second)
			equal(f, "state", f.state(c, "k").State, "fresh")
			time.Sleep(time.Second)
			equal(f, "state", f.state(c, "k").State, "due")
		})
	}
}

func TestJitterSpreadsKeysWarmedTogether(t *testing.T) {
	const keys, limit, window = 50_000, 16, 10 * time.Minute
	inMemory(t, func(f *fleet) {
		c := f.client(func(cfg *straws.Config) { cfg.MaxRefreshes = limit })
		opts := straws.Options{Client: c, MinAge: time.Hour, MaxAge: 2 * time.Hour, Jitter: window}
		warmed := time.Now()
		var perMinute [10]int
		for i := range keys {
			key := strconv.Itoa(i)
			if i%2 == 0 {
				must(f, straws.Set(ctx, key, "old", opts))
			} else {
				f.expect("old", key, returns("old"), opts)
			}
			in := f.state(c, key)
			equal(f, "the gap between the ages", in.ExpiresAt.Sub(in.NextCheck), time.Hour)
			perMinute[(in.NextCheck.Sub(warmed)-time.Hour)/time.Minute]++
		}
		for minute, n := range perMinute {
			if math.Abs(float64(n-keys/10)) > 400 { // six standard deviations
				f.Errorf("%d keys come due in minute %d, want about %d", n, minute, keys/10)
			}
		}

		var mu sync.Mutex
		var running, peak int
		refresh := func(context.Context) (string, error) {
			mu.Lock()
			running++
			peak = max(peak, running)
			mu.Unlock()
			time.Sleep(50 * time.Millisecond)
			mu.Lock()
			defer mu.Unlock()
			running--
			return "old", nil
		}
		time.Sleep(time.Hour + window/2)
		for i := range keys {
			f.expect("old", strconv.Itoa(i), refresh, opts)
			time.Sleep(time.Millisecond)
		}
		time.Sleep(time.Second)
		mu.Lock()
		defer mu.Unlock()
		if peak < 2 || peak > limit || c.Stats().RefreshesSkipped == 0 {
			f.Errorf("%d refreshes ran at once and %d were skipped, with a cap of %d", peak, c.Stats().RefreshesSkipped, limit)
		}
	})
}

func TestJitterMovesBothAgesOnEveryStore(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		c, lives := f.client(), map[time.Duration]bool{}
		opts := straws.Options{Client: c, MinAge: time.Hour, MaxAge: 2 * time.Hour, Jitter: time.Hour}
		for _, key := range numbered(20) {
			must(f, straws.Set(ctx, "set"+key, "v", opts))
			f.expect("v", key, returns("v"), opts)
			for _, in := range []straws.Inspection{f.state(c, key), f.state(c, "set"+key)} {
				life := in.ExpiresAt.Sub(in.CreatedAt)
				equal(f, "whole hours of life", life.Truncate(time.Hour), 2*time.Hour)
				equal(f, "the gap between the ages", in.ExpiresAt.Sub(in.NextCheck), time.Hour)
				lives[life] = true
			}
		}
		equal(f, "the lives differ", len(lives) > 35, true)
	})
}

func TestXFetchRefreshesEarlyAsOftenAsTheFormulaSays(t *testing.T) {
	const keys, delta = 4000, 10 * time.Second
	for _, test := range []struct {
		beta     float64
		timeLeft time.Duration
	}{{1, time.Second}, {1, 10 * time.Second}, {1, 30 * time.Second}, {3, 30 * time.Second}} {
		inMemory(t, func(f *fleet) {
			c := f.client(func(cfg *straws.Config) { cfg.MaxRefreshes = keys })
			opts := straws.Options{Client: c, Strategy: straws.XFetch, Beta: test.beta, MaxAge: time.Hour}
			names := numbered(keys)
			_, err := straws.CacheMany(ctx, names, (&batchOrigin{takes: delta}).load, opts)
			must(f, err)
			time.Sleep(opts.MaxAge - test.timeLeft)
			for _, key := range names {
				f.expect("of "+key, key, returns("new"), opts)
			}
			time.Sleep(100 * time.Millisecond)
			got := float64(c.Stats().DrawsWon) / keys
			want := math.Exp(-test.timeLeft.Seconds() / (delta.Seconds() * test.beta))
			if math.Abs(got-want) > 6*math.Sqrt(want*(1-want)/keys) {
				f.Errorf("%+v: %.3f of readers refreshed, want %.3f", test, got, want)
			}
		})
	}
}

func TestStrategiesOnEveryStore(t *testing.T) {
	t.Parallel()
	onEveryStore(t, func(f *fleet) {
		clients := f.clients(4)
		f.herd(clients, 10, "lock only", straws.Options{Strategy: straws.LockOnly})

		// With this Beta every reader wants to refresh, and the ticket lets one.
		eager, g := straws.Options{Strategy: straws.XFetch, Beta: 1e12}, newGate("new")
		f.herd(clients, 10, "xfetch", eager)
		f.until("a refresh begins", func() bool {
			for _, c := range slices.Repeat(clients, 5) {
				f.expect("loaded", "xfetch", g.load, with(c, eager))
			}
			return g.entered()
		})
		time.Sleep(100 * time.Millisecond)
		equal(f, "refreshes", g.loads.Load(), 1)

		aside, g := straws.Options{Strategy: straws.CacheAside}, newGate("aside")
		before := total(clients, misses)
		var calls []func() (string, error)
		for _, c := range slices.Repeat(clients, 10) {
			calls = append(calls, async(ctx, "aside", g.load, with(c, aside)))
		}
		f.until("all have missed", func() bool { return total(clients, misses)-before == 40 && g.loads.Load() >= 4 })
		equal(f, "state while CacheAside loads", f.state(clients[0], "aside").State, "absent")
		time.Sleep(50 * time.Millisecond)
		g.open()
		for _, call := range calls {
			f.yields("aside", call)
		}
		equal(f, "loads, one for each process", g.loads.Load(), 4)
		f.holds("aside", "aside", clients[0])
	})
}

func TestLockOnlyAndCacheAsideNeverRefreshEarly(t *testing.T) {
	for _, strategy := range []straws.Strategy{straws.LockOnly, straws.CacheAside} {
		inMemory(t, func(f *fleet) {
			var o origin
			opts := straws.Options{Client: f.client(), Strategy: strategy, MaxAge: time.Minute}
			for range 60 {
				f.expect("v1", "k", o.load, opts)
				time.Sleep(time.Second)
			}
			equal(f, "loads", o.loads.Load(), 1)
			f.expect("v2", "k", o.load, opts)
		})
	}
}

func TestAPlainBackendDecidesBySettling(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := straws.NewPlainStore(&mapBackend{latency: time.Millisecond})
		f := &fleet{T: t, virtual: true, connect: func() straws.Store { return store }}
		clients := f.clients(8)
		f.herd(clients, 20, "k", minuteAges)

		time.Sleep(time.Minute)
		var refreshes atomic.Int64
		var calls []func() (string, error)
		for _, c := range clients {
			calls = append(calls, async(ctx, "k", func(context.Context) (string, error) {
				refreshes.Add(1)
				return "new", nil
			}, with(c, minuteAges)))
		}
		for _, call := range calls {
			f.yields("loaded", call)
		}
		time.Sleep(time.Second)
		equal(f, "refreshes", refreshes.Load(), 1)
		f.holds("new", "k", clients[0])
	})
}
