package straws_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// table is a loader of rows that stops at the first bad one, or if it is tolerant goes on.
type table struct {
	bad      map[int]error
	tolerant bool
	calls    atomic.Int64
}

func (tb *table) loadMany(_ context.Context, ids []int) (rows map[int]string, failure error) {
	tb.calls.Add(1)
	time.Sleep(time.Millisecond)
	rows = map[int]string{}
	for _, id := range ids {
		if err := tb.bad[id]; err == nil {
			rows[id] = strconv.Itoa(id)
		} else if failure = fmt.Errorf("row %d: %w", id, err); !tb.tolerant {
			return nil, failure
		}
	}
	return rows, failure
}

// eachGets has n calls ask for a row each, at once, and returns those that got none.
func eachGets(rows *straws.Class[int, string], n int) map[int]error {
	var mu sync.Mutex
	failed := map[int]error{}
	rig.Steadily(n, 0, func(id int) {
		if got, err := rows.Get(ctx, id); got != strconv.Itoa(id) {
			mu.Lock()
			defer mu.Unlock()
			failed[id] = err
		}
	})
	return failed
}

func batched(f *rig.Fleet, tb *table, opts straws.Options) *straws.Class[int, string] {
	opts.Client, opts.NotFound, opts.NotFoundAge = f.Client(), []error{sql.ErrNoRows}, time.Hour
	return newClass(f, straws.ClassConfig[int, string]{Options: opts, LoadMany: tb.loadMany, BatchWait: 10 * time.Millisecond})
}

func TestAHintDoesNotSplitABatchThatHasYetToStart(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, o := f.Client(), &rig.BatchOrigin{}
		rows := newClass(f, straws.ClassConfig[string, string]{Options: straws.Options{Client: c}, LoadMany: o.Load, BatchWait: 10 * time.Millisecond})
		var callers sync.WaitGroup
		callers.Go(func() { gets(f, "of a", rows, "a") })
		time.Sleep(time.Millisecond)
		rig.Must(f, c.Reset(ctx)) // its hint reaches the first flight alone
		gets(f, "of b", rows, "b")
		callers.Wait()
		rig.Equal(f, "loader calls", o.Asked(), "[[a b]]")
	})
}

func TestABadRowAnswersForItselfAlone(t *testing.T) {
	for name, test := range map[string]struct {
		table    *table
		maxCalls int64
	}{
		"missing":             {&table{bad: map[int]error{9: sql.ErrNoRows}}, 11},
		"several missing":     {&table{bad: map[int]error{0: sql.ErrNoRows, 9: sql.ErrNoRows, 31: sql.ErrNoRows}}, 27},
		"missing, among rows": {&table{bad: map[int]error{9: sql.ErrNoRows}, tolerant: true}, 3},
		"corrupt":             {&table{bad: map[int]error{9: rig.ErrOrigin}}, 11},
		"corrupt, among rows": {&table{bad: map[int]error{0: rig.ErrOrigin, 31: rig.ErrOrigin}, tolerant: true}, 5},
	} {
		rig.InMemory(t, func(f *rig.Fleet) {
			failed := eachGets(batched(f, test.table, straws.Options{MaxLoads: 1}), 32)
			rig.Equal(f, name+": failed calls", len(failed), len(test.table.bad))
			for id, want := range test.table.bad {
				rig.FailsWith(f, failed[id], want)
			}
			rig.AtMost(f, name+": loads", test.table.calls.Load(), test.maxCalls)
		})
	}
}

func TestARowThatGoesMissingInARefreshLeavesTheOthersWarm(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		tb := &table{}
		rows := batched(f, tb, straws.Options{MinAge: time.Minute, MaxAge: time.Hour})
		eachGets(rows, 10)
		time.Sleep(time.Minute)
		tb.bad = map[int]error{9: sql.ErrNoRows}
		eachGets(rows, 10)
		time.Sleep(time.Second)
		before := tb.calls.Load()
		failed := eachGets(rows, 10)
		rig.FailsWith(f, failed[9], straws.ErrNotFound)
		rig.Equal(f, "failed calls, and loads", fmt.Sprint(len(failed), tb.calls.Load()-before), "1 0")
	})
}

func TestHoweverBadRowsAreSpreadTheyFailNoOtherCall(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	layouts := [][]int{{10, 90}, {0, 99}, {0, 25, 50, 75}, {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 50}}
	for first := range 10 { // long runs of neighbours
		var run []int
		for id := range 30 {
			run = append(run, 7*first+id)
		}
		layouts = append(layouts, run)
	}
	for range 40 {
		layouts = append(layouts, random.Perm(100)[:2+random.IntN(4)])
	}
	for _, bad := range layouts {
		rig.InMemory(t, func(f *rig.Fleet) {
			tb := &table{bad: map[int]error{}}
			for _, id := range bad {
				tb.bad[id] = rig.ErrOrigin
			}
			rows := batched(f, tb, straws.Options{})
			var failed atomic.Int64
			var callers sync.WaitGroup
			for id := range 100 {
				callers.Go(func() {
					if _, err := rows.Get(ctx, id); err != nil {
						failed.Add(1)
					}
				})
				synctest.Wait() // so that the batch has them in order
			}
			callers.Wait()
			rig.Equal(f, fmt.Sprint("calls that failed for ", bad), failed.Load(), int64(len(bad)))
			rig.AtMost(f, "loads", tb.calls.Load(), int64(7+14*len(bad)))
		})
	}
}

func TestAnOriginThatIsDownIsSearchedBrieflyAndSeldom(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		tb := &table{bad: map[int]error{}}
		for id := range 100 {
			tb.bad[id] = rig.ErrOrigin
		}
		rows := batched(f, tb, straws.Options{})
		rig.Equal(f, "failed calls", len(eachGets(rows, 100)), 100)
		rig.Equal(f, "loads for the first batch", tb.calls.Load(), 9)
		batches := int64(1)
		for start := time.Now(); time.Since(start) < 20*time.Second; batches++ {
			rig.Equal(f, "failed calls", len(eachGets(rows, 100)), 100)
		}
		rig.AtMost(f, "searches in 20 s", (tb.calls.Load()-batches)/8, 8)

		// It comes back with a bad row, which is in every batch.
		tb.bad = map[int]error{50: rig.ErrOrigin}
		time.Sleep(5 * time.Second)
		rig.Equal(f, "failed calls once it is back", len(eachGets(rows, 100)), 1)
	})
}

func TestASearchEndsIfTheOriginGoesDownDuringIt(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var loads atomic.Int64
		rows, err := straws.NewClass(straws.ClassConfig[int, int]{
			Options: straws.Options{Client: f.Client(), Name: "rows"}, BatchWait: time.Millisecond,
			LoadMany: func(_ context.Context, ids []int) (map[int]int, error) {
				time.Sleep(time.Second)
				if loads.Add(1) != 2 {
					return nil, rig.ErrOrigin
				}
				found := map[int]int{}
				for _, id := range ids {
					found[id] = id
				}
				return found, nil
			},
		})
		rig.Must(f, err)
		rig.Steadily(100, 0, func(id int) { _, _ = rows.Get(ctx, id) })
		rig.AtMost(f, "loads", loads.Load(), 25)
	})
}

func TestInCacheManyABadRowAnswersForNoOtherCallAndIsNotRememberedForOtherKeys(t *testing.T) {
	for _, bad := range []error{straws.ErrNotFound, rig.ErrOrigin} {
		rig.InMemory(t, func(f *rig.Fleet) {
			opts := straws.Options{Client: f.Client(), NotFoundAge: time.Hour}
			rig.Steadily(2, time.Millisecond, func(i int) {
				if i == 1 {
					if got, err := straws.Cache(ctx, "good", rig.Returns("alone"), opts); got != "v" {
						f.Errorf("next to %v, the good key is %q, %v", bad, got, err)
					}
					return
				}
				_, _ = straws.CacheMany(ctx, []string{"good", "bad"}, func(_ context.Context, keys []string) (map[string]string, error) {
					if time.Sleep(time.Second); slices.Contains(keys, "bad") {
						return nil, bad
					}
					return map[string]string{"good": "v"}, nil
				}, opts)
			})
			f.Holds("v", "good", opts.Client)
		})
	}
}

func TestASplitLoadGoesNoFurtherOnceItsForegroundCallerHasLeft(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, keys := straws.Options{Client: f.Client(), Foreground: true}, []string{"first", "second"}
		request, leave := context.WithTimeout(ctx, 1500*time.Millisecond) // during the load of the first half
		defer leave()
		var loads atomic.Int64
		rig.Steadily(2, time.Millisecond, func(i int) {
			if i == 1 {
				f.Expect("its own", "second", rig.Returns("its own"), opts)
				return
			}
			_, err := straws.CacheMany(request, keys, func(_ context.Context, keys []string) (map[string]string, error) {
				loads.Add(1)
				time.Sleep(time.Second)
				if len(keys) > 1 {
					return nil, rig.ErrOrigin
				}
				return map[string]string{keys[0]: "v"}, nil
			}, opts)
			rig.FailsWith(f, err, context.DeadlineExceeded)
		})
		rig.Equal(f, "loads", loads.Load(), 2)
	})
}

func TestARowInAnotherSpellingIsNotRememberedAsMissing(t *testing.T) {
	lenient := func(_ context.Context, names []string) (map[string]string, error) {
		rows := map[string]string{}
		for _, name := range names {
			name = strings.NewReplacer("A", "a", "é", "e").Replace(name)
			rows[name] = name
		}
		return rows, nil
	}
	for _, names := range [][]string{{"Alice", "bob"}, {"Alice", "alice"}, {"zoé", "bob"}} {
		rig.InMemory(t, func(f *rig.Fleet) {
			opts := straws.Options{Client: f.Client(), NotFoundAge: time.Hour}
			users := newClass(f, straws.ClassConfig[string, string]{Options: opts, LoadMany: lenient,
				Load: func(context.Context, string) (string, error) { return "found", nil }})
			got, err := users.GetMany(ctx, names)
			rig.Equal(f, names[0], fmt.Sprint(got[names[0]], err), "found<nil>")

			if names[0] == "Alice" {
				_, err = straws.CacheMany(ctx, names, lenient, opts)
				rig.Must(f, err)
				f.Expect("found", "Alice", rig.Returns("found"), opts)
			}
		})
	}
}

// paths is a class whose values need those of their parents.
func paths(f *rig.Fleet, wait time.Duration, parents map[int]int) *straws.Class[int, string] {
	var class *straws.Class[int, string]
	class = newClass(f, straws.ClassConfig[int, string]{Options: straws.Options{Client: f.Client()}, BatchWait: wait,
		LoadMany: func(ctx context.Context, ids []int) (map[int]string, error) {
			time.Sleep(10 * time.Millisecond)
			var needed []int
			for _, id := range ids {
				if parent, ok := parents[id]; ok {
					needed = append(needed, parent)
				}
			}
			above, err := class.GetMany(ctx, needed)
			if err != nil {
				return nil, err
			}
			found := map[int]string{}
			for _, id := range ids {
				if found[id] = fmt.Sprint("/", id); parents[id] != 0 {
					found[id] = above[parents[id]] + found[id]
				}
			}
			return found, nil
		}})
	return class
}

func TestKeysOfOneBatchMayNeedEachOtherButNotInACircle(t *testing.T) {
	for _, wait := range []time.Duration{0, 5 * time.Millisecond} {
		rig.InMemory(t, func(f *rig.Fleet) {
			class := paths(f, wait, map[int]int{2: 1, 3: 2, 8: 9, 9: 8})
			rig.AtMost(f, "the wait", rig.Takes(func() {
				got, err := class.GetMany(ctx, []int{1, 2, 3})
				rig.Equal(f, "paths", fmt.Sprint(got, err), "map[1:/1 2:/1/2 3:/1/2/3] <nil>")
				_, err = class.GetMany(ctx, []int{7, 8, 9})
				rig.FailsWith(f, err, nil, "itself loading")
			}), 200*time.Millisecond)
		})
	}
}

func TestBatchesThatWaitForEachOthersKeysEnd(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		parents := map[int]int{11: 1, 12: 2}
		waits := rig.Steadily(2, 0, func(i int) {
			if got, err := paths(f, 0, parents).GetMany(ctx, []int{1 + i, 12 - i}); len(got) != 2 || err != nil {
				f.Errorf("got %v, %v", got, err)
			}
		})
		rig.AtMost(f, "the wait", slices.Max(waits), time.Second)
	})
}

func TestABatchWaitsOutAnotherClasssSlowLoad(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		settings := &rig.Origin{Takes: 20 * time.Second}
		rig.Steadily(3, 0, func(i int) {
			opts := straws.Options{Client: f.Client(), Name: "row"}
			_, err := straws.CacheMany(ctx, []string{fmt.Sprint("a", i), fmt.Sprint("b", i)}, func(ctx context.Context, _ []string) (map[string]string, error) {
				_, err := straws.Cache(ctx, "settings", settings.Load, straws.Options{Client: opts.Client})
				return nil, err
			}, opts)
			if err != nil {
				f.Error(err)
			}
		})
		rig.Equal(f, "loads", settings.Loads.Load(), 1)
	})
}

func TestAKeyDoesNotWaitForItsNeighboursQueue(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, blocker := blocked(f)
		x := rig.NewGate("x")
		holder := rig.Async(ctx, "x", x.Load, straws.Options{Client: f.Client()})
		f.Until("another process loads x", x.Entered)
		go func() { _, _ = straws.CacheMany(ctx, []string{"x", "y"}, (&rig.BatchOrigin{}).Load, opts) }()
		time.Sleep(10 * time.Millisecond)
		time.AfterFunc(70*time.Millisecond, x.Open)
		rig.AtMost(f, "the wait", rig.Takes(func() { f.Expect("x", "x", rig.Fails(errors.ErrUnsupported), opts) }), 80*time.Millisecond)
		f.Yields("x", holder)
		blocker.Open()
	})
}

func TestAKeyOfAClassWaitsForNeitherTheQueueNorTheLoaderOfItsNeighbour(t *testing.T) {
	for _, maxLoads := range []int{0, 1} {
		for _, wait := range []time.Duration{0, time.Millisecond} {
			rig.InMemory(t, func(f *rig.Fleet) {
				opts, blocker := blocked(f)
				opts.MaxLoads = maxLoads
				rows := newClass(f, straws.ClassConfig[string, string]{Options: opts, BatchWait: wait, LoadMany: (&rig.BatchOrigin{Takes: 8 * time.Second}).Load})
				x := rig.NewGate("x")
				holder := rig.Async(ctx, "limited:x", x.Load, straws.Options{Client: f.Client()})
				f.Until("another process loads x", x.Entered)
				var both sync.WaitGroup
				both.Go(func() { _, _ = rows.GetMany(ctx, []string{"x", "y"}) })
				time.Sleep(10 * time.Millisecond)
				time.AfterFunc(70*time.Millisecond, x.Open)
				rig.AtMost(f, "the wait", rig.Takes(func() { rig.Equal(f, "x", fmt.Sprint(rows.Get(ctx, "x")), "x<nil>") }), 80*time.Millisecond)
				f.Yields("x", holder)
				blocker.Open()
				both.Wait()
			})
		}
	}
}

func TestMaxRefreshesCountsEachLoadOfOneCall(t *testing.T) {
	for _, maxLoads := range []int{0, 100} {
		rig.InMemory(t, func(f *rig.Fleet) {
			origin, ids := &gauge{takes: time.Second}, make([]int, 50)
			c := f.Client(func(cfg *straws.Config) { cfg.MaxRefreshes = 8 })
			rows := newClass(f, straws.ClassConfig[int, string]{Options: straws.Options{Client: c, MaxLoads: maxLoads},
				Load: func(ctx context.Context, _ int) (string, error) { return origin.load(ctx) }})
			for id := range ids {
				ids[id] = id
				rig.Must(f, rows.Set(ctx, id, "v"))
			}
			rig.Must(f, rows.MarkStale(ctx, ids...))
			for range 3 {
				_, err := rows.GetMany(ctx, ids)
				rig.Must(f, err)
				time.Sleep(100 * time.Millisecond)
			}
			time.Sleep(5 * time.Second)
			loads, peak := origin.take()
			rig.Equal(f, "refreshes, at once, and skipped", fmt.Sprint(loads, peak, c.Stats().RefreshesSkipped), "8 8 126")
		})
	}
}

func TestMaxRefreshesCountsEachBatchOfOneCall(t *testing.T) {
	for _, wait := range []time.Duration{0, time.Millisecond} {
		rig.InMemory(t, func(f *rig.Fleet) {
			origin, ids := &gauge{takes: time.Second}, rig.Numbered(100)
			opts := straws.Options{Client: f.Client(func(cfg *straws.Config) { cfg.MaxRefreshes = 4 })}
			rows := newClass(f, straws.ClassConfig[string, string]{Options: opts, MaxBatch: 10, BatchWait: wait,
				LoadMany: func(ctx context.Context, _ []string) (map[string]string, error) {
					_, err := origin.load(ctx)
					return nil, err
				}})
			for _, id := range ids {
				rig.Must(f, errors.Join(rows.Set(ctx, id, "v"), rows.MarkStale(ctx, id)))
			}
			_, err := rows.GetMany(ctx, ids)
			time.Sleep(5 * time.Second)
			loads, peak := origin.take()
			rig.Equal(f, "refreshes, and at once", fmt.Sprint(loads, peak, err), "4 4 <nil>")
		})
	}
}

func TestRefreshesThatHaveQueuedStillKeepToMaxRefreshes(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		origin, cold := &gauge{takes: time.Second}, rig.NewGate("v")
		opts := rig.With(f.Client(func(cfg *straws.Config) { cfg.MaxRefreshes = 2 }), limited(6))
		opts.Background = true
		for _, key := range rig.Numbered(6) {
			rig.Async(ctx, "cold"+key, cold.Load, opts)
			rig.Must(f, errors.Join(straws.Set(ctx, key, "v", opts), opts.Client.MarkStale(ctx, key)))
		}
		f.Until("all permits are taken", func() bool { return cold.Loads.Load() == 6 })
		for _, key := range rig.Numbered(6) {
			f.Expect("v", key, origin.load, opts)
			time.Sleep(50 * time.Millisecond)
		}
		cold.Open()
		time.Sleep(5 * time.Second)
		_, peak := origin.take()
		rig.Equal(f, "queued, and at once", fmt.Sprint(opts.Client.Stats().LoadsQueued >= 6, peak), "true 2")
	})
}

func TestAPartOfASplitLoadMayNeedAKeyOfAnotherPart(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var rows *straws.Class[int, string]
		tb := &table{bad: map[int]error{0: rig.ErrOrigin}}
		rows = newClass(f, straws.ClassConfig[int, string]{Options: straws.Options{Client: f.Client()}, BatchWait: 10 * time.Millisecond,
			LoadMany: func(ctx context.Context, ids []int) (map[int]string, error) {
				if !slices.Contains(ids, 0) && slices.Contains(ids, 1) {
					if _, err := rows.Get(ctx, 2); err != nil {
						return nil, err
					}
				}
				return tb.loadMany(ctx, ids)
			}})
		rig.AtMost(f, "the wait", rig.Takes(func() {
			got, _ := rows.GetMany(ctx, []int{1, 0, 3, 2})
			rig.Equal(f, "rows", fmt.Sprint(got), "map[1:1 2:2 3:3]")
		}), 100*time.Millisecond)
	})
}

func TestALoadThatRunsOutOfTimeIsNotSplitAndEndsASplit(t *testing.T) {
	for _, firstFailsAtOnce := range []bool{false, true} {
		rig.InMemory(t, func(f *rig.Fleet) {
			var calls atomic.Int64
			rows := newClass(f, straws.ClassConfig[int, string]{Options: straws.Options{Client: f.Client(), Timeout: time.Second}, BatchWait: time.Millisecond,
				LoadMany: func(ctx context.Context, _ []int) (map[int]string, error) {
					if calls.Add(1) == 1 && firstFailsAtOnce {
						return nil, rig.ErrOrigin
					}
					deadline, _ := ctx.Deadline()
					time.Sleep(time.Until(deadline) - time.Microsecond) // as a driver that sets the deadline on its socket
					return nil, context.DeadlineExceeded
				}})
			rig.AtMost(f, "the wait", rig.Takes(func() { rig.Equal(f, "failed calls", len(eachGets(rows, 8)), 8) }), 1100*time.Millisecond)
		})
	}
}
