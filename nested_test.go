package straws_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// via returns a loader that works for a while, and then asks for another key.
func via(work time.Duration, key string, fn loader, opts straws.Options) loader {
	return func(ctx context.Context) (string, error) {
		time.Sleep(work)
		return straws.Cache(ctx, key, fn, opts)
	}
}

func named(c *straws.Client, name string, maxLoads int) straws.Options {
	return straws.Options{Client: c, Name: name, MaxLoads: maxLoads}
}

// allSucceed makes n calls at once, and returns how long the slowest took.
func allSucceed(f *rig.Fleet, n int, call func(i int) (string, error)) time.Duration {
	return rig.Steadily(n, 0, func(i int) {
		if _, err := call(i); err != nil {
			f.Error(err)
		}
	})[n-1]
}

func TestALoaderNeedsItsOwnClassByAnyDetour(t *testing.T) {
	for _, elsewhere := range []bool{false, true} {
		onEveryPath(t, func(f *rig.Fleet, by path) {
			c, other := f.Client(), f.Client()
			if !elsewhere {
				other = c
			}
			g := &gauge{takes: 10 * time.Millisecond}
			detour := by(straws.Options{Client: other}, func(ctx context.Context) (string, error) {
				return straws.Cache(ctx, fmt.Sprint("inner", time.Now().UnixNano()), g.load, named(other, "db", 1))
			})
			took := allSucceed(f, 20, func(i int) (string, error) {
				return straws.Cache(ctx, strconv.Itoa(i), func(ctx context.Context) (string, error) {
					_, err := detour(ctx, strconv.Itoa(i))
					return "v", errors.Join(err, g.enter())
				}, named(c, "db", 1))
			})
			_, peak := g.take()
			rig.Equal(f, "queries at once", peak, 1)
			rig.AtMost(f, "the longest wait", took, time.Second)
		})
	}
}

// Pages have filled the depth at which the shared load then asks for a permit.
func TestALoadThatWaitingLoadersNeedGoesFirst(t *testing.T) {
	for _, processes := range []int{1, 3} {
		rig.InMemory(t, func(f *rig.Fleet) {
			clients, _ := wiredFleet(f, processes)
			settings := func(c *straws.Client) loader {
				return via(0, "settings", via(50*time.Millisecond, "row", rig.Returns("v"), named(c, "db", 2)), straws.Options{Client: c})
			}
			go settings(clients[0])(ctx) //nolint:errcheck // the pages get its result
			time.Sleep(10 * time.Millisecond)
			took := allSucceed(f, 200, func(i int) (string, error) {
				c := clients[i%processes]
				return via(0, fmt.Sprint("page", i), via(0, fmt.Sprint("item", i), settings(c), named(c, "db", 2)), straws.Options{Client: c})(ctx)
			})
			rig.AtMost(f, "the longest wait", took, time.Second)
		})
	}
}

// Each process has a depth full of loaders that wait for the other's shared load.
func TestTwoProcessesWhoseWaitingLoadersNeedEachOther(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, _ := wiredFleet(f, 2)
		shared := func(c *straws.Client, n int) loader {
			return via(0, fmt.Sprint("shared", n), via(400*time.Millisecond, fmt.Sprint("row", n), rig.Returns("v"), named(c, "db", 1)), straws.Options{Client: c})
		}
		for n, c := range clients {
			go shared(c, n)(ctx) //nolint:errcheck // the pages get its result
		}
		time.Sleep(10 * time.Millisecond)
		took := allSucceed(f, 16, func(i int) (string, error) {
			c := clients[i%2]
			return via(0, fmt.Sprint("page", i), via(0, fmt.Sprint("item", i), shared(c, 1-i%2), named(c, "db", 1)), straws.Options{Client: c})(ctx)
		})
		rig.AtMost(f, "the longest wait", took, 2*time.Second)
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
			}, named(c, names[:1], 1))
		}
		// The short ones queue for keys that the loaders of the long ones then wait for.
		took := allSucceed(f, 60, func(i int) (string, error) {
			return fetch(ctx, clients[i%2], []string{"aaa", "a", "aa", "ab", "ba"}[i%5], i/5)
		})
		rig.AtMost(f, "the longest wait", took, 3*time.Second)

		deep := fmt.Sprintf("%0100d", 0)
		rig.AtMost(f, "the wait for a deep chain", allSucceed(f, 1, func(int) (string, error) { return fetch(ctx, clients[0], deep, 0) }), 3*time.Second)
	})
}

func TestALoaderThatStopsWaitingRegainsItsPermitFirst(t *testing.T) {
	for name, adjust := range map[string]func(context.Context, *straws.Options) context.Context{
		"the load queues": func(ctx context.Context, _ *straws.Options) context.Context { return ctx },
		"StaleWait": func(ctx context.Context, opts *straws.Options) context.Context {
			opts.StaleWait = 10 * time.Millisecond
			return ctx
		},
		"its context ends": func(ctx context.Context, _ *straws.Options) context.Context {
			ctx, cancel := context.WithCancel(ctx)
			time.AfterFunc(10*time.Millisecond, cancel)
			return ctx
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				opts, g := named(f.Client(), "db", 4), &gauge{takes: 50 * time.Millisecond}
				opts.MaxAge, opts.StaleIfError = time.Minute, time.Hour
				for _, key := range rig.Numbered(12) {
					rig.Must(f, straws.Set(ctx, key, "old", opts))
				}
				time.Sleep(2 * time.Minute)
				allSucceed(f, 12, func(i int) (string, error) {
					return straws.Cache(ctx, fmt.Sprint("page", i), func(ctx context.Context) (string, error) {
						_, inner := g.enter(), opts
						ctx = adjust(ctx, &inner)
						_, _ = straws.Cache(ctx, strconv.Itoa(i), g.load, inner)
						return g.load(ctx)
					}, opts)
				})
				time.Sleep(time.Second)
				_, peak := g.take()
				rig.Equal(f, "queries at once", peak, 4)
			})
		})
	}
}

func TestLoadersThatWaitAreBoundedAndLeaveTheirPermitsToOthers(t *testing.T) {
	for name, test := range map[string]struct {
		processes, most int
		apart           time.Duration // between the bursts of the processes
		underPages      bool
	}{
		"one process":               {processes: 1, most: 8},
		"a fleet":                   {processes: 4, most: 12},
		"one process after another": {processes: 4, most: 12, apart: 300 * time.Millisecond},
		"two, one after the other":  {processes: 2, most: 10, apart: 300 * time.Millisecond},
		"more processes than slots": {processes: 16, most: 3 * 16, apart: 60 * time.Millisecond},
		"under pages":               {processes: 1, most: 8 + 8, underPages: true},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				clients, _ := wiredFleet(f, test.processes)
				for _, c := range clients { // for the census
					rig.Answers(f, "warm", rig.Returns("v"), named(c, "db", 4))
				}
				time.Sleep(5 * time.Second)
				var connections gauge
				shared := &rig.Origin{Takes: 2 * time.Second}
				item := func(ctx context.Context, i int) (string, error) {
					c := clients[i%len(clients)]
					return straws.Cache(ctx, fmt.Sprint("item", i), func(ctx context.Context) (string, error) {
						defer connections.begin()()
						return via(10*time.Millisecond, "shared", shared.Load, straws.Options{Client: c})(ctx)
					}, named(c, "db", 4))
				}
				allSucceed(f, 200, func(i int) (string, error) {
					time.Sleep(time.Duration(i%len(clients)) * test.apart)
					if !test.underPages {
						return item(ctx, i)
					}
					return straws.Cache(ctx, fmt.Sprint("page", i), func(ctx context.Context) (string, error) { return item(ctx, i) }, straws.Options{Client: clients[0]})
				})
				_, peak := connections.take()
				rig.AtMost(f, "loaders under way", peak, test.most)
				rig.AtMost(f, "MaxLoads and one", 5, peak)
			})
		})
	}
}

func TestAProcessGetsItsShareFromOneWhoseLoadersAllWait(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, _ := wiredFleet(f, 2)
		for _, c := range clients { // for the census
			rig.Answers(f, "warm", rig.Returns("v"), named(c, "db", 4))
		}
		time.Sleep(5 * time.Second)
		shared, g := &rig.Origin{Takes: 2 * time.Second}, &gauge{takes: 50 * time.Millisecond}
		var others sync.WaitGroup
		others.Go(func() {
			time.Sleep(300 * time.Millisecond)
			took := allSucceed(f, 10, func(i int) (string, error) {
				return straws.Cache(ctx, fmt.Sprint("plain", i), g.load, named(clients[1], "db", 4))
			})
			rig.AtMost(f, "the longest wait", took, 500*time.Millisecond)
		})
		allSucceed(f, 50, func(i int) (string, error) {
			waits := via(10*time.Millisecond, "shared", shared.Load, straws.Options{Client: clients[0]})
			return straws.Cache(ctx, fmt.Sprint("item", i), waits, named(clients[0], "db", 4))
		})
		others.Wait()
		_, peak := g.take()
		rig.AtMost(f, "half of MaxLoads", 2, peak)
	})
}

func TestALoaderMayWaitOnSeveralGoroutines(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, g := named(f.Client(), "db", 1), &gauge{takes: 10 * time.Millisecond}
		took := allSucceed(f, 5, func(page int) (string, error) {
			return straws.Cache(ctx, fmt.Sprint("page", page), func(ctx context.Context) (string, error) {
				var parts sync.WaitGroup
				errs := make([]error, 6)
				for i := range errs {
					parts.Go(func() {
						_, errs[i] = via(time.Duration(i)*7*time.Millisecond, fmt.Sprint(page, ":", i), g.load, opts)(ctx)
					})
				}
				parts.Wait()
				return "v", errors.Join(g.enter(), errors.Join(errs...))
			}, opts)
		})
		_, peak := g.take()
		rig.Equal(f, "queries at once", peak, 1)
		rig.AtMost(f, "the longest wait", took, time.Second)
	})
}

func TestAPartInTheForegroundHasItsLoadersPermit(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		// The refresh asks for the permit while the call is still busy with its other key.
		slow := straws.ObserverFunc(func(_ context.Context, e straws.Event) {
			if e.Kind == straws.EventHit {
				time.Sleep(100 * time.Millisecond)
			}
		})
		opts := named(f.Client(func(cfg *straws.Config) { cfg.Observer = slow }), "db", 1)
		opts.Foreground = true
		rig.Must(f, errors.Join(straws.Set(ctx, "other", "v", opts), straws.Set(ctx, "part", "old", opts), opts.Client.MarkStale(ctx, "part")))
		f.Expect("new", "page", func(ctx context.Context) (string, error) {
			parts, err := straws.CacheMany(ctx, []string{"other", "part"}, func(context.Context, []string) (map[string]string, error) {
				return map[string]string{"part": "new"}, nil
			}, opts)
			return parts["part"], err
		}, opts)
	})
}

// Without tickets, nothing in the store could show the circle.
func TestBatchesThatWaitForEachOtherInAProcessFindThatAtOnce(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0)
		wire.down.Store(true)
		var classes [2]*straws.Class[int, string]
		for i := range classes {
			opts := named(c, fmt.Sprint("class", i), 1)
			classes[i] = newClass(f, straws.ClassConfig[int, string]{Options: opts, LoadMany: func(ctx context.Context, ids []int) (_ map[int]string, err error) {
				time.Sleep(10 * time.Millisecond)
				values := map[int]string{0: "v"}
				if slices.Contains(ids, 1) {
					values[1], err = classes[1-i].Get(ctx, 0)
				}
				return values, err
			}})
		}
		// Key 1 of each class needs key 0 of the other, which is in that one's batch.
		took := allSucceed(f, 2, func(i int) (string, error) {
			_, err := classes[i].GetMany(ctx, []int{0, 1})
			return "", err
		})
		rig.AtMost(f, "the longest wait", took, 100*time.Millisecond)
	})
}
