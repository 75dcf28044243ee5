package straws_test

import (
	"context"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

func TestAColdKeyIsLoadedOnceInTheFleet(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		clients := f.Clients(8)
		f.Herd(clients, 200, "k", straws.Options{})
		rig.Equal(f, "suppressed", rig.Total(clients, func(s straws.Stats) uint64 { return s.StampedesSuppressed }), 1599)
		rig.Equal(f, "loads counted", rig.Total(clients, func(s straws.Stats) uint64 { return s.Loads }), 1)
	})
}

func TestAColdKeyIsLoadedOnceForAHugeHerd(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		// On the default StoreTimeout: a process this busy must not blame the store.
		f.Herd(f.Clients(1, rig.Impatient), servers.Size(10_000, hugeHerd), "k", straws.Options{})
	})
}

func TestSteadyReadersCauseOneLoadACycleAndNeverWait(t *testing.T) {
	t.Parallel()
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		f.Sleeps()
		clients := f.Clients(8)
		opts := straws.Options{MinAge: 1100 * time.Millisecond, MaxAge: 2 * time.Second}
		var mu sync.Mutex
		var began, ended []time.Time
		load := func(context.Context) (int, error) {
			start := time.Now()
			time.Sleep(150 * time.Millisecond)
			mu.Lock()
			defer mu.Unlock()
			began, ended = append(began, start), append(ended, time.Now())
			return len(ended), nil
		}
		_, err := straws.Cache(ctx, "k", load, rig.With(clients[0], opts))
		rig.Must(f, err)

		var readers sync.WaitGroup
		for _, c := range clients {
			readers.Go(func() {
				for cycle := 0; cycle < 4; time.Sleep(5 * time.Millisecond) {
					var err error
					if cycle, err = straws.Cache(ctx, "k", load, rig.With(c, opts)); err != nil {
						f.Error(err)
						return
					}
				}
			})
		}
		readers.Wait()
		rig.Equal(f, "misses", rig.Total(clients, rig.Misses), 1)
		rig.Equal(f, "draws won", rig.Total(clients, func(s straws.Stats) uint64 { return s.DrawsWon }), 3)
		for i := 1; i < len(began); i++ {
			if age := began[i].Sub(ended[i-1]); age < opts.MinAge {
				f.Errorf("load %d began when the value was %v old", i+1, age)
			}
		}
	})
}

func TestALoaderSlowerThanTheLeaseRunsOnce(t *testing.T) {
	t.Parallel()
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		f.Sleeps()
		o := &rig.Origin{Takes: 2500 * time.Millisecond}
		var calls []func() (string, error)
		for _, c := range f.Clients(8, func(cfg *straws.Config) { cfg.Lease = time.Second }) {
			calls = append(calls, rig.Async(ctx, "k", o.Load, straws.Options{Client: c}))
		}
		for _, call := range calls {
			f.Yields("v1", call)
		}
		rig.Equal(f, "loads", o.Loads.Load(), 1)
	})
}

func TestTheFirstCallerLeavingFailsNobodyElse(t *testing.T) {
	type userKey struct{}
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c, g := f.Client(), rig.NewGate("")
		opts := straws.Options{Client: c}
		first, cancel := context.WithCancel(context.WithValue(ctx, userKey{}, "first"))
		leader := rig.Async(first, "k", func(ctx context.Context) (string, error) {
			_, err := g.Load(ctx)
			return ctx.Value(userKey{}).(string), err
		}, opts)
		f.Until("the load begins", g.Entered)
		var others []func() (string, error)
		for range 20 {
			others = append(others, rig.Async(ctx, "k", rig.Returns("own"), opts))
		}
		f.Until("all have missed", func() bool { return c.Stats().Misses == 21 })

		cancel()
		_, err := leader()
		rig.FailsWith(f, err, context.Canceled)
		g.Open()
		for _, call := range others {
			f.Yields("first", call)
		}
	})
}

func TestADeadWinnerIsReplacedAfterTheGrace(t *testing.T) {
	t.Parallel()
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		// The lease outlasts the value, so only the grace can reopen the draw.
		longLease := func(cfg *straws.Config) { cfg.Lease = time.Minute }
		opts := straws.Options{MinAge: 50 * time.Millisecond, MaxAge: 20 * time.Second, Grace: 500 * time.Millisecond, Background: true}
		doomed, link := f.Faulty(longLease)
		survivor, hang := f.Client(longLease), rig.NewGate("never")
		rig.Must(f, straws.Set(ctx, "k", "old", rig.With(survivor, opts)))
		time.Sleep(opts.MinAge + 5*time.Millisecond)

		drawn := time.Now()
		f.Until("the winner loads", func() bool {
			f.Expect("old", "k", hang.Load, rig.With(doomed, opts))
			return hang.Entered()
		})
		link.Down.Store(true)
		var redrawn atomic.Int64
		f.Until("another refreshes", func() bool {
			got, err := straws.Cache(ctx, "k", func(context.Context) (string, error) {
				redrawn.CompareAndSwap(0, int64(time.Since(drawn)))
				return "new", nil
			}, rig.With(survivor, opts))
			rig.Must(f, err)
			return got == "new"
		})
		if after := time.Duration(redrawn.Load()); after < opts.Grace {
			f.Errorf("the second draw came after %v, within the grace", after)
		}
		rig.Equal(f, "misses", survivor.Stats().Misses, 0)
		rig.Equal(f, "leases taken over", survivor.Stats().LeasesTakenOver, 1)
	})
}

func TestAFailedLoadReachesItsWaitersAndIsRetried(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c, g := f.Client(), rig.NewGate("")
		opts := straws.Options{Client: c}
		var calls []func() (string, error)
		for range 10 {
			calls = append(calls, rig.Async(ctx, "k", func(ctx context.Context) (string, error) {
				_, _ = g.Load(ctx)
				return "", rig.ErrOrigin
			}, opts))
		}
		f.Until("all have missed", func() bool { return c.Stats().Misses == 10 })
		time.Sleep(50 * time.Millisecond)
		g.Open()
		for _, call := range calls {
			_, err := call()
			rig.Equal(f, "error", err, rig.ErrOrigin)
		}
		rig.Equal(f, "loads", g.Loads.Load(), 1)
		rig.Equal(f, "state", f.State(c, "k").State, "absent")
		f.Expect("again", "k", rig.Returns("again"), opts)
	})
}

func TestKeysLoadIndependently(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		opts, slow := straws.Options{Client: f.Client()}, rig.NewGate("slow")
		blocked := rig.Async(ctx, "slow", slow.Load, opts)
		f.Until("the load begins", slow.Entered)
		for i := range 20 {
			key := strconv.Itoa(i)
			f.Expect(key, key, rig.Returns(key), opts)
			f.Expect(key, key, rig.Fails(rig.ErrOrigin), opts)
		}
		slow.Open()
		f.Yields("slow", blocked)
	})
}

func TestSetPeekAndDelete(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		a, b := f.Client(), f.Client()
		f.Holds("", "k", b)
		rig.Must(f, straws.Set(ctx, "k", "set", straws.Options{Client: a}))
		f.Holds("set", "k", b)
		f.Expect("set", "k", rig.Fails(rig.ErrOrigin), straws.Options{Client: b})
		rig.Must(f, b.Delete(ctx, "k", "never there"))
		rig.Must(f, b.Delete(ctx))
		f.Holds("", "k", a)
		rig.Equal(f, "loads", a.Stats().Loads+b.Stats().Loads, 0)
	})
}
