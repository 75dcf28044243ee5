package straws_test

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// minuteAges has refreshes go on without their callers, so that a test can look at them meanwhile.
var minuteAges = straws.Options{MinAge: time.Minute, MaxAge: 2 * time.Minute, Background: true}

// dueEntry stores "old" and waits until it is due.
func dueEntry(f *rig.Fleet, key string, opts straws.Options) {
	f.Helper()
	rig.Must(f, straws.Set(ctx, key, "old", opts))
	time.Sleep(opts.MinAge)
}

func TestADrawWritesATicketSettlesAndThenLoads(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, g := f.Client(), rig.NewGate("new")
		opts := rig.With(c, minuteAges)
		dueEntry(f, "k", opts)
		before, drawn := f.State(c, "k"), time.Now()
		rig.Equal(f, "state", before.State, "due")

		f.Expect("old", "k", g.Load, opts)
		rig.Equal(f, "the reader's wait", time.Since(drawn), 0)
		time.Sleep(24 * time.Millisecond)
		after := f.State(c, "k")
		rig.Equal(f, "state", after.State, "refreshing")
		rig.Equal(f, "next check", after.NextCheck.Sub(drawn), 2*time.Second)
		rig.Equal(f, "createdAt", after.CreatedAt, before.CreatedAt)
		rig.Equal(f, "expiry", after.ExpiresAt, before.ExpiresAt)
		rig.Equal(f, "loads within Settle", g.Loads.Load(), 0)

		time.Sleep(2 * time.Millisecond)
		rig.Equal(f, "loads", g.Loads.Load(), 1)
		g.Open()
		synctest.Wait()
		f.Expect("new", "k", g.Load, opts)
		rig.Equal(f, "ticket", f.State(c, "k").Ticket, 0)
	})
}

func TestADrawerWhoseTicketIsGoneDoesNotLoad(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, o := f.Client(), &rig.Origin{}
		opts := rig.With(c, minuteAges)
		dueEntry(f, "k", opts)
		f.Expect("old", "k", o.Load, opts)
		time.Sleep(10 * time.Millisecond)
		rig.Must(f, straws.Set(ctx, "k", "set", rig.With(f.Client(), opts)))
		time.Sleep(time.Second)
		rig.Equal(f, "loads", o.Loads.Load(), 0)
		rig.Equal(f, "draws lost", c.Stats().DrawsLost, 1)
	})
}

func TestADelayedDrawerNeitherRevivesNorOverwrites(t *testing.T) {
	for _, want := range []string{"", "newer"} {
		rig.InMemory(t, func(f *rig.Fleet) {
			slow, link := f.Faulty()
			other, o := f.Client(), &rig.Origin{}
			dueEntry(f, "k", rig.With(other, minuteAges))
			held, release := link.HoldNextRead()
			call := rig.Async(ctx, "k", o.Load, rig.With(slow, minuteAges))
			f.Until("the read is answered", held)
			if rig.Must(f, other.Delete(ctx, "k")); want != "" {
				rig.Must(f, straws.Set(ctx, "k", want, rig.With(other, minuteAges)))
			}
			release()
			f.Yields("old", call)
			time.Sleep(time.Second)
			f.Holds(want, "k", other)
			rig.Equal(f, "loads", o.Loads.Load(), 0)
		})
	}
}

func TestReadersWaitForARefreshThatOutlastsTheEntry(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, o := f.Clients(4), &rig.Origin{Takes: 90 * time.Second}
		opts := minuteAges
		opts.Timeout = time.Hour
		dueEntry(f, "k", rig.With(clients[0], opts))
		for range 60 { // through many graces, up to the expiry
			for _, c := range clients {
				f.Expect("old", "k", o.Load, rig.With(c, opts))
			}
			time.Sleep(time.Second)
		}
		var calls []func() (string, error)
		for _, c := range clients {
			calls = append(calls, rig.Async(ctx, "k", o.Load, rig.With(c, opts)))
		}
		for _, call := range calls {
			f.Yields("v1", call)
		}
		rig.Equal(f, "loads", o.Loads.Load(), 1)
	})
}

// failingRefreshes reads a due key again and again, and returns when its loader was tried.
func failingRefreshes(f *rig.Fleet, opts straws.Options, reads int, every time.Duration) <-chan time.Time {
	dueEntry(f, "k", opts)
	tries := make(chan time.Time, 1000)
	for range reads {
		f.Expect("old", "k", func(context.Context) (string, error) {
			tries <- time.Now()
			return "", rig.ErrOrigin
		}, opts)
		time.Sleep(every)
	}
	return tries
}

func TestFailingRefreshesAreLoggedAndBackOff(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		c := f.Client(log.Attach)
		opts := straws.Options{Client: c, MinAge: time.Minute, MaxAge: time.Hour, Grace: time.Second, Background: true}
		tries := failingRefreshes(f, opts, 900, 10*time.Millisecond)
		time.Sleep(time.Second) // a draw may be settling
		rig.Equal(f, "tries in nine seconds, after pauses of 1, 1, 2 and 4 graces at least", len(tries) == 4 || len(tries) == 5, true)
		rig.Equal(f, "failed refreshes", c.Stats().RefreshesFailed, uint64(len(tries)))
		first, second := <-tries, <-tries
		rig.Equal(f, "the first pause", second.Sub(first), opts.Grace)
		rig.Equal(f, "log lines", log.Count(rig.ErrOrigin.Error()), 1)
		rig.Equal(f, "ticket", f.State(c, "k").Ticket, 0)
	})
}

func TestByDefaultAFailedRefreshIsTriedAgainWithinSecondsHoweverLongTheGap(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(), MinAge: time.Minute, MaxAge: 24 * time.Hour, Background: true}
		tries := failingRefreshes(f, opts, 600, time.Second)
		rig.AtMost(f, "tries in ten minutes", len(tries), 35)
		rig.Equal(f, "at least one in 31 s", len(tries) >= 20, true)
		first, second := <-tries, <-tries
		rig.Equal(f, "the first pause", second.Sub(first), 2*time.Second)
	})
}

func TestAtTheCapReadersSkipTheDraw(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, g := f.Client(func(cfg *straws.Config) { cfg.MaxRefreshes = 3 }), rig.NewGate("new")
		opts := rig.With(c, minuteAges)
		for i := range 10 {
			rig.Must(f, straws.Set(ctx, strconv.Itoa(i), "old", opts))
		}
		time.Sleep(time.Minute)
		for i := range 10 {
			f.Expect("old", strconv.Itoa(i), g.Load, opts)
		}
		time.Sleep(time.Second)
		rig.Equal(f, "loads", g.Loads.Load(), 3)
		rig.Equal(f, "skipped", c.Stats().RefreshesSkipped, 7)
		rig.Equal(f, "state of a skipped key", f.State(c, "9").State, "due")

		g.Open()
		synctest.Wait()
		f.Expect("old", "9", g.Load, opts)
		time.Sleep(time.Second)
		f.Holds("new", "9", c)
	})
}

func TestAgesFollowTheStoresClock(t *testing.T) {
	for _, skew := range []time.Duration{-15 * time.Minute, 15 * time.Minute} {
		rig.InMemory(t, func(f *rig.Fleet) {
			c, link := f.Faulty()
			link.Skew = skew
			o := &rig.Origin{}
			f.Expect("v1", "k", o.Load, rig.With(c, minuteAges))
			rig.Equal(f, "createdAt, from the host's clock", time.Until(f.State(c, "k").CreatedAt), skew)
			time.Sleep(59 * time.Second)
			rig.Equal(f, "state", f.State(c, "k").State, "fresh")
			time.Sleep(time.Second)
			rig.Equal(f, "state", f.State(c, "k").State, "due")
		})
	}
}

func TestJitterSpreadsKeysWarmedTogether(t *testing.T) {
	const limit, window = 16, 10 * time.Minute
	keys := servers.Size(10_000, 50_000)
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client(func(cfg *straws.Config) { cfg.MaxRefreshes = limit })
		opts := straws.Options{Client: c, MinAge: time.Hour, MaxAge: 2 * time.Hour, Jitter: window, Background: true}
		warmed := time.Now()
		var perMinute [10]int
		for i := range keys {
			key := strconv.Itoa(i)
			if i%2 == 0 {
				rig.Must(f, straws.Set(ctx, key, "old", opts))
			} else {
				f.Expect("old", key, rig.Returns("old"), opts)
			}
			in := f.State(c, key)
			rig.Equal(f, "the gap between the ages", in.ExpiresAt.Sub(in.NextCheck), time.Hour)
			perMinute[(in.NextCheck.Sub(warmed)-time.Hour)/time.Minute]++
		}
		for minute, n := range perMinute {
			if math.Abs(float64(n-keys/10)) > 6*math.Sqrt(0.09*float64(keys)) { // six standard deviations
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
			f.Expect("old", strconv.Itoa(i), refresh, opts)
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
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c, lives := f.Client(), map[time.Duration]bool{}
		opts := straws.Options{Client: c, MinAge: time.Hour, MaxAge: 2 * time.Hour, Jitter: time.Hour}
		for _, key := range rig.Numbered(20) {
			rig.Must(f, straws.Set(ctx, "set"+key, "v", opts))
			f.Expect("v", key, rig.Returns("v"), opts)
			for _, in := range []straws.Inspection{f.State(c, key), f.State(c, "set"+key)} {
				life := in.ExpiresAt.Sub(in.CreatedAt)
				rig.Equal(f, "whole hours of life", life.Truncate(time.Hour), 2*time.Hour)
				rig.Equal(f, "the gap between the ages", in.ExpiresAt.Sub(in.NextCheck), time.Hour)
				lives[life] = true
			}
		}
		rig.Equal(f, "the lives differ", len(lives) > 35, true)
	})
}

func TestXFetchRefreshesEarlyAsOftenAsTheFormulaSays(t *testing.T) {
	const keys, delta = 4000, 10 * time.Second
	for _, test := range []struct {
		beta     float64
		timeLeft time.Duration
	}{{1, time.Second}, {1, 10 * time.Second}, {1, 30 * time.Second}, {3, 30 * time.Second}} {
		rig.InMemory(t, func(f *rig.Fleet) {
			c := f.Client(func(cfg *straws.Config) { cfg.MaxRefreshes = keys })
			opts := straws.Options{Client: c, Strategy: straws.XFetch, Beta: test.beta, MaxAge: time.Hour, Background: true}
			names := rig.Numbered(keys)
			_, err := straws.CacheMany(ctx, names, (&rig.BatchOrigin{Takes: delta}).Load, opts)
			rig.Must(f, err)
			time.Sleep(opts.MaxAge - test.timeLeft)
			for _, key := range names {
				f.Expect("of "+key, key, rig.Returns("new"), opts)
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
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		clients := f.Clients(4)
		f.Herd(clients, 10, "lock only", straws.Options{Strategy: straws.LockOnly})

		// With this Beta every reader wants to refresh, and the ticket lets one.
		eager, g := straws.Options{Strategy: straws.XFetch, Beta: 1e12, Background: true}, rig.NewGate("new")
		f.Herd(clients, 10, "xfetch", eager)
		f.Until("a refresh begins", func() bool {
			for _, c := range slices.Repeat(clients, 5) {
				f.Expect("loaded", "xfetch", g.Load, rig.With(c, eager))
			}
			return g.Entered()
		})
		time.Sleep(100 * time.Millisecond)
		rig.Equal(f, "refreshes", g.Loads.Load(), 1)
	})
}

func TestLockOnlyNeverRefreshesEarly(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var o rig.Origin
		opts := straws.Options{Client: f.Client(), Strategy: straws.LockOnly, MaxAge: time.Minute}
		for range 60 {
			f.Expect("v1", "k", o.Load, opts)
			time.Sleep(time.Second)
		}
		rig.Equal(f, "loads", o.Loads.Load(), 1)
		f.Expect("v2", "k", o.Load, opts)
	})
}

func TestDrawsThatAreLostLeaveNothingBehind(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		loser, wire := wired(f, 0, func(cfg *straws.Config) { cfg.MaxRefreshes = 1 })
		wire.beforeWrite = func(w straws.Write) error { f.Plant(w.Key, nil); return nil }
		for _, key := range rig.Numbered(3) {
			dueEntry(f, key, rig.With(f.Client(), minuteAges))
			_, err := straws.Cache(ctx, key, rig.Returns("new"), rig.With(loser, minuteAges))
			rig.Must(f, err)
			time.Sleep(time.Second)
		}
		rig.Equal(f, "draws lost, and skipped", fmt.Sprint(loser.Stats().DrawsLost, loser.Stats().RefreshesSkipped), "3 0")
		rig.AtMost(f, "Shutdown", rig.Takes(func() { rig.Must(f, loser.Shutdown(ctx)) }), 0)
	})
}
