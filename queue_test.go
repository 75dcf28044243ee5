package straws_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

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
		opts.Background = true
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
		rig.Equal(f, "loads", fmt.Sprint(<-order, " ", <-order, " ", <-order, " ", len(order)), "miss stale refresh 0") // a refresh settles first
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

// The origin does 20 loads a second, and is asked for 60. Callers wait half a second.
func TestUnderOverloadNearlyEveryLoadReachesACaller(t *testing.T) {
	const patience = 500 * time.Millisecond
	for name, test := range map[string]struct {
		processes       int
		uneven, hangsUp bool
	}{
		"a deadline": {processes: 1}, "a fleet": {processes: 8}, "uneven loads": {processes: 1, uneven: true},
		"callers that hang up": {processes: 2, hangsUp: true},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				clients, _ := wiredFleet(f, test.processes)
				var mu sync.Mutex
				var loads, served, late int
				var work time.Duration // with uneven loads, their number depends on which were chosen
				var refusals []time.Duration
				// A process refuses calls early only once it has timed a few loads. The more
				// processes share the slots, the longer the unluckiest takes to get that many.
				warmUp, counted := max(240, 90*test.processes), 900 // calls
				rig.Steadily(warmUp+counted+60, time.Second/60, func(i int) {
					request, cancel := context.WithTimeout(ctx, patience)
					if test.hangsUp {
						request, cancel = context.WithCancel(ctx)
						time.AfterFunc(patience, cancel)
					}
					defer cancel()
					takes, began, counts := 100*time.Millisecond, time.Now(), i >= warmUp && i < warmUp+counted
					if test.uneven {
						takes = time.Duration(rand.New(rand.NewPCG(1, uint64(i))).ExpFloat64() * float64(takes))
					}
					var loaded atomic.Bool
					_, err := straws.Cache(request, strconv.Itoa(i), func(context.Context) (string, error) {
						loaded.Store(true)
						time.Sleep(takes)
						return "v", nil
					}, rig.With(clients[i%len(clients)], limited(2)))
					mu.Lock()
					defer mu.Unlock()
					if counts && loaded.Load() {
						loads, work = loads+1, work+takes
					}
					switch {
					case !counts:
					case err == nil:
						served++
					case errors.Is(err, straws.ErrOverloaded):
						refusals = append(refusals, time.Since(began))
					default:
						late++
					}
				})
				time.Sleep(time.Second)
				f.Logf("%d loads in %v, %d served, %d refused, %d late", loads, work, served, len(refusals), late)
				rig.AtMost(f, "loads that the origin had room for, and did not do", 300-int(work/(100*time.Millisecond)), 30)
				rig.AtMost(f, "loads in vain", loads-served, loads/20)
				if !test.hangsUp { // nothing says when those will
					slices.Sort(refusals)
					f.Log(refusals[len(refusals)/2])
					rig.AtMost(f, "callers that met their deadline", late, 30)
					rig.AtMost(f, "the usual wait for a refusal", refusals[len(refusals)/2], patience*9/10)
				}
			})
		})
	}
}

func TestAStallOfTheOriginShedsNothingLater(t *testing.T) {
	for _, stalled := range []int{1, 4, 16} {
		rig.InMemory(t, func(f *rig.Fleet) {
			opts := rig.With(f.Client(func(cfg *straws.Config) { cfg.QueueTimeout = 2 * time.Second }), limited(max(stalled, 4)))
			slow, quick := &gauge{takes: 4 * time.Second}, &gauge{takes: 10 * time.Millisecond}
			rig.Steadily(stalled, time.Millisecond, func(i int) { rig.Answers(f, fmt.Sprint("slow", i), slow.load, opts) })
			rig.Steadily(100, 0, func(i int) {
				request, cancel := context.WithTimeout(ctx, time.Second)
				defer cancel()
				_, err := straws.Cache(request, strconv.Itoa(i), quick.load, opts)
				rig.Must(f, err)
			})
		})
	}
}

func TestALoadThatOutlastsItsCallersStillRunsIfThereIsRoom(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, g := rig.With(f.Client(), limited(1)), &gauge{takes: 100 * time.Millisecond}
		for _, key := range rig.Numbered(20) {
			request, cancel := context.WithTimeout(ctx, g.takes/2)
			_, err := straws.Cache(request, key, g.load, opts)
			cancel()
			rig.FailsWith(f, err, context.DeadlineExceeded)
			time.Sleep(g.takes)
			f.Holds("v", key, opts.Client)
		}
	})
}

func TestEachCallerHasAQueueTimeoutOfItsOwn(t *testing.T) {
	onEveryPath(t, func(f *rig.Fleet, by path) {
		opts := straws.Options{Client: f.Client(), MaxLoads: 1}
		go by(opts, (&gauge{takes: 12 * time.Second}).load)(ctx, "slow") //nolint:errcheck // it only takes the permit
		time.Sleep(time.Second)
		get, errs := by(opts, rig.Returns("v")), make([]error, 2)
		took := rig.Steadily(2, 9990*time.Millisecond, func(i int) { _, errs[i] = get(ctx, "k") })
		rig.FailsWith(f, errs[0], straws.ErrOverloaded)
		rig.Must(f, errs[1])
		rig.Equal(f, "the wait of the first", took[1].Round(10*time.Millisecond), 10*time.Second)
	})
}

func TestACallerThatJoinsAnOldRefreshInTheQueueStartsItsOwnWait(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, first := blocked(f)
		opts.MinAge, opts.MaxAge = time.Second, 10*time.Second
		rig.Must(f, straws.Set(ctx, "k", "old", opts))
		time.Sleep(time.Second)
		f.Expect("old", "k", rig.Returns("new"), opts)
		time.Sleep(9990 * time.Millisecond)
		time.AfterFunc(9*time.Second, first.Open)
		f.Expect("new", "k", rig.Returns("new"), opts)
	})
}

func TestAnOldValueComesInTimeToBeUsed(t *testing.T) {
	for name, opts := range map[string]straws.Options{
		"stale":          {MaxAge: time.Second, StaleIfError: time.Hour},
		"with MaxLoads":  {MaxAge: time.Second, StaleIfError: time.Hour, MaxLoads: 1},
		"with StaleWait": {MaxAge: time.Second, StaleIfError: time.Hour, StaleWait: time.Second},
		"Foreground":     {MinAge: time.Second, MaxAge: time.Hour, StaleIfError: time.Hour, Foreground: true},
	} {
		t.Run(name, func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				opts.Client = f.Client()
				for takes, want := range map[time.Duration]string{250 * time.Millisecond: "v1", 5 * time.Second: "old"} {
					rig.Must(f, straws.Set(ctx, "item:k", "old", rig.With(opts.Client, straws.Options{MinAge: opts.MinAge, MaxAge: opts.MaxAge, StaleIfError: time.Hour})))
					time.Sleep(2 * time.Second)
					request, cancel := context.WithTimeout(ctx, 400*time.Millisecond)
					took := rig.Takes(func() {
						f.Yields(want, func() (string, error) { return by(opts, (&rig.Origin{Takes: takes}).Load)(request, "k") })
					})
					cancel()
					rig.AtMost(f, "the wait", took, 350*time.Millisecond)
					time.Sleep(takes)
					f.Holds("v1", "item:k", opts.Client) // the load has gone on
				}
			})
		})
	}
}

func TestBatchesFillWhileTheyQueue(t *testing.T) {
	for _, due := range []bool{false, true} {
		rig.InMemory(t, func(f *rig.Fleet) {
			origin, opts := &rig.BatchOrigin{Takes: 100 * time.Millisecond}, rig.With(f.Client(), limited(2))
			opts.MinAge, opts.MaxAge = time.Minute, time.Hour
			class := newClass(f, straws.ClassConfig[string, string]{Options: opts, LoadMany: origin.Load, BatchWait: 2 * time.Millisecond, MaxBatch: 12})
			for _, key := range rig.Numbered(400) {
				if due {
					rig.Must(f, class.Set(ctx, key, "old"))
				}
			}
			time.Sleep(time.Minute)
			took := rig.Steadily(400, 5*time.Millisecond, func(i int) {
				_, err := class.Get(ctx, strconv.Itoa(i))
				rig.Must(f, err)
			})
			time.Sleep(time.Second)
			origin.Asked()
			rig.AtMost(f, "the longest wait", took[399], 3*origin.Takes)
			rig.AtMost(f, "loads", len(origin.Calls), 48)
			rig.Equal(f, "keys loaded", len(slices.Concat(origin.Calls...)), 400)
			rig.Equal(f, "the largest batch", len(slices.MaxFunc(origin.Calls, func(a, b []string) int { return len(a) - len(b) })), 12)
		})
	}
}

func TestALargeCallStarvesNoSmallOne(t *testing.T) {
	for _, keys := range []int{1000, 11_000} { // the second is more than the queue takes of single calls
		rig.InMemory(t, func(f *rig.Fleet) {
			g := &gauge{takes: 20 * time.Millisecond}
			class := newClass(f, straws.ClassConfig[string, string]{
				Options: rig.With(f.Client(), limited(4)), Load: func(ctx context.Context, _ string) (string, error) { return g.load(ctx) },
			})
			request, cancel := context.WithCancel(ctx)
			defer time.Sleep(time.Second)
			defer cancel()
			go class.GetMany(request, rig.Numbered(keys)) //nolint:errcheck // it is cancelled
			time.Sleep(100 * time.Millisecond)
			took := rig.Steadily(50, 20*time.Millisecond, func(i int) {
				_, err := class.Get(ctx, fmt.Sprint("single", i))
				rig.Must(f, err)
			})
			rig.AtMost(f, "the longest wait of a single key", took[49], 3*g.takes)
		})
	}
}

// Four permits and loads of 5 ms are 800 loads a second.
func TestADrawHoldsNoPermitWhileItSettles(t *testing.T) {
	for _, test := range []struct {
		maxLoads int
		takes    time.Duration
	}{{4, 5 * time.Millisecond}, {1, 30 * time.Millisecond}, {2, 35 * time.Millisecond}} {
		rig.InMemory(t, func(f *rig.Fleet) {
			opts, g := rig.With(f.Client(), limited(test.maxLoads)), &gauge{takes: test.takes}
			opts.Background = true
			opts.MinAge, opts.MaxAge = time.Second, time.Hour
			for _, key := range rig.Numbered(1500) {
				rig.Must(f, straws.Set(ctx, key, "v", opts))
			}
			time.Sleep(time.Second)
			perLoad := test.takes / time.Duration(test.maxLoads)
			rig.Steadily(1500, perLoad*800/1500, func(i int) { rig.Answers(f, strconv.Itoa(i), g.load, opts) })
			loads, peak := g.take()
			rig.Equal(f, "loads at once", peak, test.maxLoads)
			rig.AtMost(f, "loads short of the 800 that there was time for", 800-loads, 60)
			time.Sleep(20 * time.Second)
		})
	}
}

func TestSlowDrawsDoNotPileUpAheadOfAMiss(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, g := rig.With(f.Client(), limited(2)), &gauge{takes: 300 * time.Millisecond}
		for _, key := range rig.Numbered(30) {
			rig.Must(f, errors.Join(straws.Set(ctx, key, "v", opts), opts.Client.MarkStale(ctx, key)))
			rig.Answers(f, key, g.load, opts)
		}
		time.Sleep(time.Second)
		rig.AtMost(f, "the wait", rig.Takes(func() { rig.Answers(f, "miss", g.load, opts) }), 3*g.takes)
		time.Sleep(10 * time.Second)
	})
}

func TestADrawThatCannotRegainItsPermitGivesItsTicketBack(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, slow := rig.With(f.Client(), limited(1)), rig.NewGate("slow")
		opts.Background = true
		rig.Must(f, errors.Join(straws.Set(ctx, "k", "old", opts), opts.Client.MarkStale(ctx, "k")))
		f.Expect("old", "k", rig.Returns("new"), opts)
		time.Sleep(10 * time.Millisecond)
		miss := rig.Async(ctx, "slow", slow.Load, opts)
		time.Sleep(9 * time.Second)
		rig.Equal(f, "the slow load has begun, and the key", fmt.Sprint(slow.Entered(), " ", f.State(opts.Client, "k").State), "true refreshing")
		time.Sleep(2 * time.Second)
		rig.Equal(f, "after QueueTimeout", f.State(opts.Client, "k").State, "due")
		f.Holds("old", "k", opts.Client)
		slow.Open()
		f.Yields("slow", miss)
	})
}
