package straws_test

import (
	"context"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
)

func TestAColdKeyIsLoadedOnceInTheFleet(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		clients := f.clients(8)
		f.herd(clients, 200, "k", straws.Options{})
		equal(f, "suppressed", total(clients, func(s straws.Stats) uint64 { return s.StampedesSuppressed }), 1599)
		equal(f, "loads counted", total(clients, func(s straws.Stats) uint64 { return s.Loads }), 1)
	})
}

func TestAColdKeyIsLoadedOnceForAHugeHerd(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		// On the default StoreTimeout: a process this busy must not blame the store.
		f.herd(f.clients(1, impatient), hugeHerd, "k", straws.Options{})
	})
}

func TestSteadyReadersCauseOneLoadACycleAndNeverWait(t *testing.T) {
	t.Parallel()
	onEveryStore(t, func(f *fleet) {
		clients := f.clients(8)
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
		_, err := straws.Cache(ctx, "k", load, with(clients[0], opts))
		must(f, err)

		var readers sync.WaitGroup
		for _, c := range clients {
			readers.Go(func() {
				for cycle := 0; cycle < 4; time.Sleep(5 * time.Millisecond) {
					var err error
					if cycle, err = straws.Cache(ctx, "k", load, with(c, opts)); err != nil {
						f.Error(err)
						return
					}
				}
			})
		}
		readers.Wait()
		equal(f, "misses", total(clients, misses), 1)
		equal(f, "draws won", total(clients, func(s straws.Stats) uint64 { return s.DrawsWon }), 3)
		for i := 1; i < len(began); i++ {
			if age := began[i].Sub(ended[i-1]); age < opts.MinAge {
				f.Errorf("load %d began when the value was %v old", i+1, age)
			}
		}
	})
}

func TestALoaderSlowerThanTheLeaseRunsOnce(t *testing.T) {
	t.Parallel()
	onEveryStore(t, func(f *fleet) {
		o := &origin{takes: 2500 * time.Millisecond}
		var calls []func() (string, error)
		for _, c := range f.clients(8, func(cfg *straws.Config) { cfg.Lease = time.Second }) {
			calls = append(calls, async(ctx, "k", o.load, straws.Options{Client: c}))
		}
		for _, call := range calls {
			f.yields("v1", call)
		}
		equal(f, "loads", o.loads.Load(), 1)
	})
}

func TestTheFirstCallerLeavingFailsNobodyElse(t *testing.T) {
	type userKey struct{}
	onEveryStore(t, func(f *fleet) {
		c, g := f.client(), newGate("")
		opts := straws.Options{Client: c}
		first, cancel := context.WithCancel(context.WithValue(ctx, userKey{}, "first"))
		leader := async(first, "k", func(ctx context.Context) (string, error) {
			_, err := g.load(ctx)
			return ctx.Value(userKey{}).(string), err
		}, opts)
		f.until("the load begins", g.entered)
		var others []func() (string, error)
		for range 20 {
			others = append(others, async(ctx, "k", returns("own"), opts))
		}
		f.until("all have missed", func() bool { return c.Stats().Misses == 21 })

		cancel()
		_, err := leader()
		failsWith(f, err, context.Canceled)
		g.open()
		for _, call := range others {
			f.yields("first", call)
		}
	})
}

func TestADeadWinnerIsReplacedAfterTheGrace(t *testing.T) {
	t.Parallel()
	onEveryStore(t, func(f *fleet) {
		// The lease outlasts the value, so only the grace can reopen the draw.
		longLease := func(cfg *straws.Config) { cfg.Lease = time.Minute }
		opts := straws.Options{MinAge: 50 * time.Millisecond, MaxAge: 20 * time.Second, Grace: 500 * time.Millisecond}
		doomed, link := f.faulty(longLease)
		survivor, hang := f.client(longLease), newGate("never")
		must(f, straws.Set(ctx, "k", "old", with(survivor, opts)))
		time.Sleep(opts.MinAge + 5*time.Millisecond)

		drawn := time.Now()
		f.until("the winner loads", func() bool {
			f.expect("old", "k", hang.load, with(doomed, opts))
			return hang.entered()
		})
		link.down.Store(true)
		var redrawn atomic.Int64
		f.until("another refreshes", func() bool {
			got, err := straws.Cache(ctx, "k", func(context.Context) (string, error) {
				redrawn.CompareAndSwap(0, int64(time.Since(drawn)))
				return "new", nil
			}, with(survivor, opts))
			must(f, err)
			return got == "new"
		})
		if after := time.Duration(redrawn.Load()); after < opts.Grace {
			f.Errorf("the second draw came after %v, within the grace", after)
		}
		equal(f, "misses", survivor.Stats().Misses, 0)
		equal(f, "leases taken over", survivor.Stats().LeasesTakenOver, 1)
	})
}

func TestAFailedLoadReachesItsWaitersAndIsRetried(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		c, g := f.client(), newGate("")
		opts := straws.Options{Client: c}
		var calls []func() (string, error)
		for range 10 {
			calls = append(calls, async(ctx, "k", func(ctx context.Context) (string, error) {
				_, _ = g.load(ctx)
				return "", errOrigin
			}, opts))
		}
		f.until("all have missed", func() bool { return c.Stats().Misses == 10 })
		time.Sleep(50 * time.Millisecond)
		g.open()
		for _, call := range calls {
			_, err := call()
			equal(f, "error", err, errOrigin)
		}
		equal(f, "loads", g.loads.Load(), 1)
		equal(f, "state", f.state(c, "k").State, "absent")
		f.expect("again", "k", returns("again"), opts)
	})
}

func TestKeysLoadIndependently(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		opts, slow := straws.Options{Client: f.client()}, newGate("slow")
		blocked := async(ctx, "slow", slow.load, opts)
		f.until("the load begins", slow.entered)
		for i := range 20 {
			key := strconv.Itoa(i)
			f.expect(key, key, returns(key), opts)
			f.expect(key, key, fails(errOrigin), opts)
		}
		slow.open()
		f.yields("slow", blocked)
	})
}

func TestSetPeekAndDelete(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		a, b := f.client(), f.client()
		f.holds("", "k", b)
		must(f, straws.Set(ctx, "k", "set", straws.Options{Client: a}))
		f.holds("set", "k", b)
		f.expect("set", "k", fails(errOrigin), straws.Options{Client: b})
		must(f, b.Delete(ctx, "k", "never there"))
		must(f, b.Delete(ctx))
		f.holds("", "k", a)
		equal(f, "loads", a.Stats().Loads+b.Stats().Loads, 0)
	})
}

func TestTheDefaultClient(t *testing.T) {
	builtin := straws.Default()
	must(t, builtin.Reset(ctx))
	f := at(t, miniredis(t))
	f.expect("in memory", "k", returns("in memory"), straws.Options{})
	f.holds("in memory", "k", builtin)

	c := f.client()
	straws.SetDefault(c)
	defer straws.SetDefault(nil)
	f.expect("in redis", "k", returns("in redis"), straws.Options{})
	f.holds("in redis", "k", c)
	straws.SetDefault(nil)
	equal(t, "default", straws.Default(), builtin)
}
