package straws_test

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func TestAStormOfInvalidationsCostsFewLoadsAndNoFreshness(t *testing.T) {
	opts := straws.Options{Tags: []string{"red"}}
	for name, invalidate := range map[string]func(*straws.Client) error{
		"Delete":    func(c *straws.Client) error { return c.Delete(ctx, "k") },
		"DeleteTag": func(c *straws.Client) error { return c.DeleteTag(ctx, "red") },
		"Reset":     func(c *straws.Client) error { return c.Reset(ctx) },
		"MarkStale": func(c *straws.Client) error { return c.MarkStale(ctx, "k") },
		"Set of another type": func(c *straws.Client) error {
			return straws.Set(ctx, "k", "text", straws.Options{Client: c})
		},
		"a tag from the loader": func(c *straws.Client) error { return c.DeleteTag(ctx, "added") },
	} {
		for _, hinted := range []bool{true, false} {
			t.Run(fmt.Sprint(name, "/hints=", hinted), func(t *testing.T) {
				t.Parallel()
				rig.InMemory(t, func(f *rig.Fleet) {
					var clients []*straws.Client
					for range 8 {
						c, wire := wired(f, time.Millisecond)
						clients, wire.deaf = append(clients, c), !hinted
					}
					var data, invalidated atomic.Int64
					var storm sync.WaitGroup
					storm.Go(func() {
						c := f.Client()
						for range 400 {
							version := data.Add(1)
							rig.Must(f, invalidate(c))
							invalidated.Store(version)
							time.Sleep(10 * time.Millisecond)
						}
					})
					g := &gauge{takes: 300 * time.Millisecond}
					took := rig.Steadily(1500, 2*time.Millisecond, func(i int) {
						least := invalidated.Load()
						if name == "Reset" {
							least -= 100 // others have a second to notice
						}
						got, err := straws.Cache(ctx, "k", func(ctx context.Context) (int64, error) {
							version := data.Load()
							return version, cmp.Or(g.enter(), straws.AddTags(ctx, "added"))
						}, rig.With(clients[i%8], opts))
						if err != nil || got < least && name != "MarkStale" {
							f.Errorf("got version %d, %v, after %d was invalidated", got, err, least)
						}
					})
					storm.Wait()
					loads, peak := g.take()
					f.Logf("%d loads, %d at once, the longest wait %v", loads, peak, took[len(took)-1])
					rig.AtMost(f, "loads", loads, 40)
					rig.AtMost(f, "loads at once", peak, 3)
					rig.AtMost(f, "the longest wait", took[len(took)-1], 3*g.takes+500*time.Millisecond) // and the polls
					rig.Equal(f, "void loads were counted", rig.Total(clients, func(s straws.Stats) uint64 { return s.VoidLoads }) > 0 || strings.HasPrefix(name, "Set"), true)
				})
			})
		}
	}
}

func TestWaitersDoNotTakeAnInvalidatedHolderForAFailedOne(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, _ := wiredFleet(f, 20)
		g := &gauge{takes: time.Second}
		go func() {
			for range 2 {
				time.Sleep(300 * time.Millisecond)
				rig.Must(f, f.Client().Delete(ctx, "k"))
			}
		}()
		rig.Steadily(20, 0, func(i int) { rig.Answers(f, "k", g.load, straws.Options{Client: clients[i]}) })
		loads, _ := g.take()
		rig.Equal(f, "loads", loads, 3)
	})
}

func TestWaitersThatMissEachValueStillGetOne(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		// Each value is deleted before the waiters, which poll, have seen it.
		var clients []*straws.Client
		admin := f.Client()
		for range 12 {
			c, wire := wired(f, time.Millisecond)
			clients, wire.deaf = append(clients, c), true
		}
		g := &gauge{takes: time.Second}
		took := rig.Steadily(12, 0, func(i int) {
			rig.Answers(f, "k", g.load, straws.Options{Client: clients[i]})
			rig.Must(f, admin.Delete(ctx, "k"))
		})
		loads, peak := g.take()
		rig.AtMost(f, "loads", loads, 5)
		rig.AtMost(f, "loads at once", peak, 3)
		rig.AtMost(f, "the longest wait", took[11], 4*g.takes)
	})
}

func TestAPageInheritsTheTagsOfAPartThatAnUntaggedReaderLoadedInAStorm(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, _ := wiredFleet(f, 6)
		g := &gauge{takes: 300 * time.Millisecond}
		var storm sync.WaitGroup
		storm.Go(func() {
			rig.Steadily(500, 10*time.Millisecond, func(i int) {
				rig.Must(f, clients[0].Delete(ctx, "k"))
				rig.Answers(f, "k", g.load, straws.Options{Client: clients[1+i%5]})
			})
		})
		opts, pages := straws.Options{Client: clients[0]}, rig.Numbered(20)
		rig.Steadily(len(pages), 200*time.Millisecond, func(i int) {
			f.Expect("old", pages[i], func(ctx context.Context) (string, error) {
				_, err := straws.Cache(ctx, "k", g.load, straws.Options{Client: clients[0], Tags: []string{"part"}})
				return "old", err
			}, opts)
		})
		storm.Wait()
		rig.Must(f, clients[0].DeleteTag(ctx, "part"))
		for _, page := range pages {
			f.Expect("new", page, rig.Returns("new"), opts)
		}
	})
}

func TestAStormOnAFailingOriginEndsEveryCall(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, _ := wiredFleet(f, 10)
		g := &gauge{takes: time.Second}
		g.failing.Store(true)
		var storm sync.WaitGroup
		storm.Go(func() { rig.Steadily(100, 50*time.Millisecond, func(int) { rig.Must(f, clients[0].Delete(ctx, "k")) }) })
		took := rig.Steadily(10, 0, func(i int) {
			_, err := straws.Cache(ctx, "k", g.load, straws.Options{Client: clients[i]})
			rig.FailsWith(f, err, rig.ErrOrigin)
		})
		storm.Wait()
		rig.AtMost(f, "the longest wait", took[9], 3*g.takes)
	})
}

func TestLoadsWithoutATicketAreBoundedInTheirProcess(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0)
		wire.down.Store(true)
		g := &gauge{takes: 300 * time.Millisecond}
		rig.Steadily(200, 10*time.Millisecond, func(int) {
			rig.FailsWith(f, c.Delete(ctx, "k"), nil)
			rig.Answers(f, "k", g.load, straws.Options{Client: c})
		})
		_, peak := g.take()
		rig.AtMost(f, "loads at once", peak, 3)
	})
}

func TestASickOriginIsRetriedSeldomAndWaitedForByNobodyWithAValue(t *testing.T) {
	for name, size := range map[string]int{"a fleet": 8, "one process on a store that is full": 1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.InMemory(t, func(f *rig.Fleet) {
				var full atomic.Bool
				clients, _ := wiredFleet(f, size)
				if size == 1 {
					var w *wire
					clients[0], w = wired(f, time.Millisecond)
					w.beforeWrite = func(straws.Write) error { return map[bool]error{true: rig.ErrOrigin}[full.Load()] }
				}
				opts, keys := straws.Options{MaxAge: time.Minute, StaleIfError: time.Hour, Background: true}, rig.Numbered(20)
				for _, key := range keys {
					rig.Must(f, straws.Set(ctx, key, "old", rig.With(clients[0], opts)))
				}
				time.Sleep(opts.MaxAge)
				full.Store(true)
				g := &gauge{takes: 200 * time.Millisecond}
				g.failing.Store(true)
				traffic := func(seconds int) []time.Duration {
					return rig.Steadily(200*seconds, 5*time.Millisecond, func(i int) { rig.Answers(f, keys[i%20], g.load, rig.With(clients[i/20%len(clients)], opts)) })
				}
				traffic(1)
				g.take()
				took := traffic(15)
				loads, _ := g.take()
				rig.AtMost(f, "loads in 15 s", loads, 5*len(keys))
				rig.AtMost(f, "the longest wait", took[len(took)-1], 5*time.Millisecond)

				_, err := straws.Cache(ctx, keys[0], g.load, straws.Options{Client: clients[0], MaxAge: time.Minute})
				rig.FailsWith(f, err, rig.ErrOrigin) // with nothing to serve, a caller still tries
				g.failing.Store(false)
				full.Store(false)
				traffic(6)
				for _, key := range keys {
					f.Holds("v", key, clients[0])
				}
			})
		})
	}
}

func TestAProcessThatHearsNothingServesItsCopiesForASecond(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, time.Millisecond)
		opts := straws.Options{Client: c, MaxAge: time.Hour, Local: time.Hour, StaleIfError: time.Hour}
		for _, key := range []string{"a", "a", "b", "b"} {
			f.Expect("old", key, rig.Returns("old"), opts)
		}
		wire.down.Store(true)
		f.Expect("old", "a", rig.Returns("new"), opts)
		time.Sleep(2 * time.Second)
		f.Expect("new", "a", rig.Returns("new"), opts)
		f.Expect("old", "b", rig.Fails(rig.ErrOrigin), opts)
	})
}

func TestCopiesAreServedForKeepInOutageAndCheckedAfterIt(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, time.Millisecond, func(cfg *straws.Config) { cfg.KeepInOutage = time.Minute })
		opts := straws.Options{Client: c, MaxAge: 2 * time.Minute, Local: time.Minute, StaleIfError: time.Hour}
		for _, key := range []string{"k", "k", "deleted", "changed"} {
			f.Expect("old", key, rig.Returns("old"), opts)
		}
		wire.down.Store(true)
		time.Sleep(5 * time.Second)
		rig.FailsWith(f, c.Delete(ctx, "deleted"), nil)
		rig.Must(f, straws.Set(ctx, "changed", "new", rig.With(f.Client(), opts)))
		f.Expect("old", "k", rig.Returns("loaded"), opts)
		f.Expect("old", "changed", rig.Returns("loaded"), opts)
		f.Expect("loaded", "deleted", rig.Returns("loaded"), opts)

		wire.down.Store(false)
		time.Sleep(time.Second)
		f.Expect("new", "changed", rig.Returns("loaded"), opts)

		wire.down.Store(true)
		time.Sleep(time.Minute) // Local has ended
		f.Expect("loaded", "changed", rig.Returns("loaded"), opts)
		time.Sleep(2 * time.Minute)
		f.Expect("old", "k", rig.Fails(rig.ErrOrigin), opts)
		rig.Equal(f, "stale values", c.Stats().StaleServed, 1)
	})
}

func TestResultsAreKeptInAnOutageForEachSetOfTagsAndAsLongAsAsked(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0, func(cfg *straws.Config) { cfg.KeepInOutage = time.Minute })
		wire.down.Store(true)
		o := &rig.Origin{}
		for i := range 200 {
			rig.Answers(f, "k", o.Load, straws.Options{Client: c, Tags: []string{strconv.Itoa(i % 2)}})
			time.Sleep(250 * time.Millisecond)
		}
		rig.Equal(f, "loads", o.Loads.Load(), 2)
		time.Sleep(11 * time.Second)
		f.Expect("v3", "k", o.Load, straws.Options{Client: c, Tags: []string{"0"}})
	})
}

func TestKeptResultsAreFreedWithoutACall(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0)
		wire.down.Store(true)
		before := rig.HeapInUse()
		for _, key := range rig.Numbered(40) {
			rig.Answers(f, key, rig.Returns(strings.Repeat("x", 1<<20)), straws.Options{Client: c})
		}
		rig.AtMost(f, "the heap while they are kept", before+30<<20, rig.HeapInUse())
		time.Sleep(3 * time.Second)
		rig.AtMost(f, "the heap afterwards", rig.HeapInUse(), before+5<<20)
	})
}

func TestAMissThatNobodyWaitsForSendsNoHint(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, time.Millisecond)
		for _, key := range rig.Numbered(20) {
			rig.Answers(f, key, rig.Returns("v"), straws.Options{Client: c, Local: time.Minute})
		}
		_, err := straws.Cache(ctx, "failing", rig.Fails(rig.ErrOrigin), straws.Options{Client: c})
		rig.FailsWith(f, err, rig.ErrOrigin)
		rig.Equal(f, "hints", wire.hinted.Load(), 0)
	})
}
