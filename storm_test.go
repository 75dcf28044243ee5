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
				inMemory(t, func(f *fleet) {
					var clients []*straws.Client
					for range 8 {
						c, wire := f.wired(time.Millisecond)
						clients, wire.deaf = append(clients, c), !hinted
					}
					var data, invalidated atomic.Int64
					var storm sync.WaitGroup
					storm.Go(func() {
						c := f.client()
						for range 400 {
							version := data.Add(1)
							must(f, invalidate(c))
							invalidated.Store(version)
							time.Sleep(10 * time.Millisecond)
						}
					})
					g := &gauge{takes: 300 * time.Millisecond}
					took := steadily(1500, 2*time.Millisecond, func(i int) {
						least := invalidated.Load()
						if name == "Reset" {
							least -= 100 // others have a second to notice
						}
						got, err := straws.Cache(ctx, "k", func(ctx context.Context) (int64, error) {
							version := data.Load()
							return version, cmp.Or(g.enter(), straws.AddTags(ctx, "added"))
						}, with(clients[i%8], opts))
						if err != nil || got < least && name != "MarkStale" {
							f.Errorf("got version %d, %v, after %d was invalidated", got, err, least)
						}
					})
					storm.Wait()
					loads, peak := g.take()
					f.Logf("%d loads, %d at once, the longest wait %v", loads, peak, took[len(took)-1])
					atMost(f, "loads", loads, 40)
					atMost(f, "loads at once", peak, 3)
					atMost(f, "the longest wait", took[len(took)-1], 3*g.takes+500*time.Millisecond) // and the polls
					equal(f, "void loads were counted", total(clients, func(s straws.Stats) uint64 { return s.VoidLoads }) > 0 || strings.HasPrefix(name, "Set"), true)
				})
			})
		}
	}
}

func TestWaitersDoNotTakeAnInvalidatedHolderForAFailedOne(t *testing.T) {
	inMemory(t, func(f *fleet) {
		clients, _ := f.wiredFleet(20)
		g := &gauge{takes: time.Second}
		go func() {
			for range 2 {
				time.Sleep(300 * time.Millisecond)
				must(f, f.client().Delete(ctx, "k"))
			}
		}()
		steadily(20, 0, func(i int) { f.answers("k", g.load, straws.Options{Client: clients[i]}) })
		loads, _ := g.take()
		equal(f, "loads", loads, 3)
	})
}

func TestWaitersThatMissEachValueStillGetOne(t *testing.T) {
	inMemory(t, func(f *fleet) {
		// Each value is deleted before the waiters, which poll, have seen it.
		var clients []*straws.Client
		admin := f.client()
		for range 12 {
			c, wire := f.wired(time.Millisecond)
			clients, wire.deaf = append(clients, c), true
		}
		g := &gauge{takes: time.Second}
		took := steadily(12, 0, func(i int) {
			f.answers("k", g.load, straws.Options{Client: clients[i]})
			must(f, admin.Delete(ctx, "k"))
		})
		loads, peak := g.take()
		atMost(f, "loads", loads, 5)
		atMost(f, "loads at once", peak, 3)
		atMost(f, "the longest wait", took[11], 4*g.takes)
	})
}

func TestAPageInheritsTheTagsOfAPartThatAnUntaggedReaderLoadedInAStorm(t *testing.T) {
	inMemory(t, func(f *fleet) {
		clients, _ := f.wiredFleet(6)
		g := &gauge{takes: 300 * time.Millisecond}
		var storm sync.WaitGroup
		storm.Go(func() {
			steadily(500, 10*time.Millisecond, func(i int) {
				must(f, clients[0].Delete(ctx, "k"))
				f.answers("k", g.load, straws.Options{Client: clients[1+i%5]})
			})
		})
		opts, pages := straws.Options{Client: clients[0], InheritTags: true}, numbered(20)
		steadily(len(pages), 200*time.Millisecond, func(i int) {
			f.expect("old", pages[i], func(ctx context.Context) (string, error) {
				_, err := straws.Cache(ctx, "k", g.load, straws.Options{Client: clients[0], Tags: []string{"part"}})
				return "old", err
			}, opts)
		})
		storm.Wait()
		must(f, clients[0].DeleteTag(ctx, "part"))
		for _, page := range pages {
			f.expect("new", page, returns("new"), opts)
		}
	})
}

func TestAStormOnAFailingOriginEndsEveryCall(t *testing.T) {
	inMemory(t, func(f *fleet) {
		clients, _ := f.wiredFleet(10)
		g := &gauge{takes: time.Second}
		g.failing.Store(true)
		var storm sync.WaitGroup
		storm.Go(func() { steadily(100, 50*time.Millisecond, func(int) { must(f, clients[0].Delete(ctx, "k")) }) })
		took := steadily(10, 0, func(i int) {
			_, err := straws.Cache(ctx, "k", g.load, straws.Options{Client: clients[i]})
			failsWith(f, err, errOrigin)
		})
		storm.Wait()
		atMost(f, "the longest wait", took[9], 3*g.takes)
	})
}

func TestLoadsWithoutATicketAreBoundedInTheirProcess(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, g := f.client(), &gauge{takes: 300 * time.Millisecond}
		steadily(200, 10*time.Millisecond, func(int) {
			must(f, c.Delete(ctx, "k"))
			f.answers("k", g.load, straws.Options{Client: c, Strategy: straws.CacheAside})
		})
		_, peak := g.take()
		atMost(f, "loads at once", peak, 3)
	})
}

func TestASickOriginIsRetriedSeldomAndWaitedForByNobodyWithAValue(t *testing.T) {
	for _, strategy := range []straws.Strategy{straws.DrawStraws, straws.CacheAside} {
		t.Run(strategy.String(), func(t *testing.T) {
			t.Parallel()
			inMemory(t, func(f *fleet) {
				clients, _ := f.wiredFleet(map[straws.Strategy]int{straws.DrawStraws: 8, straws.CacheAside: 1}[strategy])
				opts, keys := straws.Options{MaxAge: time.Minute, StaleIfError: time.Hour, Strategy: strategy}, numbered(20)
				for _, key := range keys {
					must(f, straws.Set(ctx, key, "old", with(clients[0], opts)))
				}
				time.Sleep(opts.MaxAge)
				g := &gauge{takes: 200 * time.Millisecond}
				g.failing.Store(true)
				traffic := func(seconds int) []time.Duration {
					return steadily(200*seconds, 5*time.Millisecond, func(i int) { f.answers(keys[i%20], g.load, with(clients[i/20%len(clients)], opts)) })
				}
				traffic(1)
				g.take()
				took := traffic(15)
				loads, _ := g.take()
				atMost(f, "loads in 15 s", loads, 5*len(keys))
				atMost(f, "the longest wait", took[len(took)-1], 5*time.Millisecond)

				_, err := straws.Cache(ctx, keys[0], g.load, straws.Options{Client: clients[0], MaxAge: time.Minute, Strategy: strategy})
				failsWith(f, err, errOrigin) // with nothing to serve, a caller still tries
				g.failing.Store(false)
				traffic(6)
				for _, key := range keys {
					f.holds("v", key, clients[0])
				}
			})
		})
	}
}

func TestCopiesAreServedInAnOutageAndCheckedAfterIt(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, wire := f.wired(time.Millisecond)
		opts := straws.Options{Client: c, MaxAge: 2 * time.Minute, Local: time.Minute, StaleIfError: time.Hour}
		for _, key := range []string{"k", "k", "deleted", "changed"} {
			f.expect("old", key, returns("old"), opts)
		}
		wire.down.Store(true)
		time.Sleep(5 * time.Second)
		failsWith(f, c.Delete(ctx, "deleted"), nil)
		must(f, straws.Set(ctx, "changed", "new", with(f.client(), opts)))
		f.expect("old", "k", returns("loaded"), opts)
		f.expect("old", "changed", returns("loaded"), opts)
		f.expect("loaded", "deleted", returns("loaded"), opts)

		wire.down.Store(false)
		time.Sleep(time.Second)
		f.expect("new", "changed", returns("loaded"), opts)

		wire.down.Store(true)
		time.Sleep(time.Minute) // Local has ended
		f.expect("loaded", "changed", returns("loaded"), opts)
		time.Sleep(2 * time.Minute)
		f.expect("old", "k", fails(errOrigin), opts)
		equal(f, "stale values", c.Stats().StaleServed, 1)
	})
}

func TestResultsAreKeptInAnOutageForEachSetOfTagsAndAsLongAsAsked(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, wire := f.wired(0, func(cfg *straws.Config) { cfg.KeepInOutage = time.Minute })
		wire.down.Store(true)
		o := &origin{}
		for i := range 200 {
			f.answers("k", o.load, straws.Options{Client: c, Tags: []string{strconv.Itoa(i % 2)}})
			time.Sleep(250 * time.Millisecond)
		}
		equal(f, "loads", o.loads.Load(), 2)
		time.Sleep(11 * time.Second)
		f.expect("v3", "k", o.load, straws.Options{Client: c, Tags: []string{"0"}})
	})
}

func TestKeptResultsAreFreedWithoutACall(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, wire := f.wired(0)
		wire.down.Store(true)
		before := heapInUse()
		for _, key := range numbered(40) {
			f.answers(key, returns(strings.Repeat("x", 1<<20)), straws.Options{Client: c})
		}
		atMost(f, "the heap while they are kept", before+30<<20, heapInUse())
		time.Sleep(3 * time.Second)
		atMost(f, "the heap afterwards", heapInUse(), before+5<<20)
	})
}

func TestAMissThatNobodyWaitsForSendsNoHint(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, wire := f.wired(time.Millisecond)
		for _, key := range numbered(20) {
			f.answers(key, returns("v"), straws.Options{Client: c, Local: time.Minute})
		}
		_, err := straws.Cache(ctx, "failing", fails(errOrigin), straws.Options{Client: c})
		failsWith(f, err, errOrigin)
		equal(f, "hints", wire.hinted.Load(), 0)
	})
}
