package straws_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
)

var local = straws.Options{MaxAge: time.Hour, Local: time.Hour, Tags: tagged.Tags}

// copied reads "k" until c answers from its own copy.
func (f *fleet) copied(want string, opts straws.Options) {
	f.Helper()
	f.until("there is a copy", func() bool {
		before := opts.Client.Stats().LocalHits
		f.expect(want, "k", returns(want), opts)
		return opts.Client.Stats().LocalHits > before
	})
}

// radio is a store whose hints can be lost, and whose subscription can be cut.
type radio struct {
	*faulty
	listeners atomic.Int64
	deaf      atomic.Bool
	cut       chan struct{}
}

func (f *fleet) radio() (*straws.Client, *radio) {
	r := &radio{faulty: &faulty{Store: f.connect()}, cut: make(chan struct{})}
	return f.client(func(cfg *straws.Config) { cfg.Store = r }), r
}

func (r *radio) Listen(ctx context.Context, channel string, ready func(), hint func(string)) error {
	r.listeners.Add(1)
	defer r.listeners.Add(-1)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		select {
		case <-r.cut:
			cancel()
		case <-ctx.Done():
		}
	}()
	return r.Store.(straws.Notifier).Listen(ctx, channel, ready, func(text string) {
		if !r.deaf.Load() {
			hint(text)
		}
	})
}

func TestALocalCopyIsServedWithoutTheStoreUntilLocalEnds(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.radio()
		opts := straws.Options{Client: c, Local: 10 * time.Second}
		f.copied("old", opts)
		link.deaf.Store(true)
		must(f, straws.Set(ctx, "k", "new", straws.Options{Client: f.client()}))
		reads := link.gets.Load()
		time.Sleep(9 * time.Second)
		f.expect("old", "k", fails(errOrigin), opts)
		f.expectMany("map[k:old]", []string{"k"}, &batchOrigin{}, opts)
		equal(f, "reads", link.gets.Load(), reads)
		f.holds("new", "k", c) // a call without Local never gets the copy
		time.Sleep(time.Second)
		f.expect("new", "k", fails(errOrigin), opts)
	})
}

func TestALocalCopyNeverOutlivesItsEntry(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts := straws.Options{Client: f.client(), Strategy: straws.LockOnly, MaxAge: time.Minute, Local: time.Hour}
		must(f, straws.Set(ctx, "k", "old", opts))
		time.Sleep(59 * time.Second)
		f.copied("old", opts)
		time.Sleep(time.Second)
		f.expect("new", "k", returns("new"), opts)
	})
}

func TestChangesReachOtherProcessesCopiesByPush(t *testing.T) {
	t.Parallel()
	markStale := invalidation{"MarkStale", func(c *straws.Client, _ straws.Options) error { return c.MarkStale(ctx, "k") }}
	refresh := invalidation{"a refresh", func(c *straws.Client, _ straws.Options) error {
		_, err := straws.Cache(ctx, "k", returns("new"), straws.Options{Client: c, MinAge: 1e6, MaxAge: time.Hour, Tags: local.Tags})
		return err
	}}
	for _, inv := range append([]invalidation{markStale, refresh}, invalidations...) {
		t.Run(inv.name, func(t *testing.T) {
			onEveryStore(t, func(f *fleet) {
				opts := with(f.client(), local)
				f.copied("old", opts)
				time.Sleep(100 * time.Millisecond) // for the subscription
				f.copied("old", opts)
				must(f, inv.do(f.client(), local))
				f.until("the copy is replaced", func() bool {
					got, err := straws.Cache(ctx, "k", returns("new"), opts)
					return got == "new" && err == nil
				})
			})
		})
	}
}

func TestAnInvalidationReachesItsOwnProcesssCopyAtOnce(t *testing.T) {
	for _, inv := range invalidations {
		inMemory(t, func(f *fleet) {
			c, link := f.radio()
			link.deaf.Store(true)
			f.copied("old", with(c, local))
			synctest.Wait()
			f.copied("old", with(c, local))
			must(f, inv.do(c, local))
			f.expect("new", "k", returns("new"), with(c, local))
		})
	}
}

func TestAReadThatRacedAnInvalidationMakesNoCopy(t *testing.T) {
	for _, inv := range invalidations {
		inMemory(t, func(f *fleet) {
			c, link := f.radio()
			opts, other := with(c, local), f.client()
			f.expect("v", "subscribe", returns("v"), opts)
			must(f, straws.Set(ctx, "k", "old", with(other, local)))
			synctest.Wait()
			held, release := link.holdNextRead()
			racing := async(ctx, "k", returns("new"), opts)
			f.until("the read is answered", held)
			must(f, inv.do(other, local))
			release()
			_, err := racing()
			must(f, err)
			f.expect("new", "k", returns("new"), opts)
		})
	}
}

func TestCopiesThatMayHaveMissedAHintAreDropped(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.radio()
		opts, other := with(c, local), f.client()
		f.copied("a", opts)
		synctest.Wait()
		f.copied("a", opts)

		link.deaf.Store(true)
		must(f, straws.Set(ctx, "k", "b", with(other, local)))
		link.cut <- struct{}{}
		synctest.Wait()
		f.copied("b", opts) // made while there is no subscription
		equal(f, "listeners", link.listeners.Load(), 0)

		must(f, straws.Set(ctx, "k", "c", with(other, local)))
		f.until("it listens again", func() bool { return link.listeners.Load() == 1 })
		f.expect("c", "k", fails(errOrigin), opts)
	})
}

func TestWithoutHintsAResetStillReachesCopiesWithinASecond(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, _ := f.faulty()
		f.copied("old", with(c, local))
		must(f, f.client().Reset(ctx))
		time.Sleep(time.Second)
		f.expect("new", "k", returns("new"), with(c, local))
	})
}

func TestCopiesStillDrawOnceACycle(t *testing.T) {
	inMemory(t, func(f *fleet) {
		deaf, link := f.radio() // it has to find the newer entries by itself
		link.deaf.Store(true)
		clients, o := append(f.clients(3), deaf), &origin{takes: 50 * time.Millisecond}
		for range 1000 {
			for _, c := range clients {
				_, err := straws.Cache(ctx, "k", o.load, straws.Options{Client: c, MinAge: 9 * time.Second, MaxAge: 20 * time.Second, Local: time.Hour})
				must(f, err)
			}
			time.Sleep(90 * time.Millisecond)
		}
		equal(f, "loads", o.loads.Load(), 10)
		equal(f, "misses", total(clients, misses), 1)
		atMost(f, "hits in the store", total(clients, func(s straws.Stats) uint64 { return s.Hits - s.LocalHits }), 150)
		f.expect("v10", "k", o.load, straws.Options{Client: deaf, Local: time.Hour})
	})
}

func TestOnlyWaitersAndCopiesNeedASubscription(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.radio()
		listening := func(when string, want int64) {
			f.Helper()
			synctest.Wait()
			equal(f, "listeners "+when, link.listeners.Load(), want)
		}
		f.expect("v", "own", returns("v"), straws.Options{Client: c})
		listening("after a load of its own", 0)

		g := newGate("v")
		async(ctx, "held", g.load, straws.Options{Client: f.client()})
		f.until("the load begins", g.entered)
		waiter := async(ctx, "held", g.load, straws.Options{Client: c})
		time.Sleep(5 * time.Second)
		listening("while waiting", 1)
		g.open()
		f.yields("v", waiter)
		time.Sleep(2 * time.Second)
		listening("after waiting", 0)

		f.copied("v", straws.Options{Client: c, Local: time.Minute})
		time.Sleep(59 * time.Second)
		listening("with a copy", 1)
		time.Sleep(3 * time.Second)
		listening("after the copy", 0)
	})
}

func TestTheLocalTierIsBounded(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client(func(cfg *straws.Config) { cfg.LocalBytes = 100_000 })
		value := strings.Repeat("x", 1000)
		for _, key := range append(numbered(1000), numbered(1000)...) {
			f.expect(value, key, returns(value), with(c, local))
		}
		atMost(f, "copies that lasted", c.Stats().LocalHits, 100)
	})
}

func TestACopyThatWasEvictedIsNotServedAfterADelete(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client(func(cfg *straws.Config) { cfg.LocalBytes = 10_000 })
		opts := with(c, local)
		f.copied("v", opts)
		synctest.Wait()
		for _, old := range []string{"crowded out", strings.Repeat("larger than the tier", 1000)} {
			must(f, c.Reset(ctx))
			for _, key := range numbered(200) {
				f.expect(old, key, returns(old), opts)
			}
			must(f, c.Delete(ctx, numbered(200)...))
			for _, key := range numbered(200) {
				f.expect("new", key, returns("new"), opts)
			}
		}
	})
}

func TestACopyDoesNotExcuseACallFromItsChecks(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client()
		opts := with(c, local)
		f.copied("v", opts)
		synctest.Wait()
		f.copied("v", opts)
		call := func(ctx context.Context, change func(*straws.Options)) error {
			opts := opts
			change(&opts)
			_, err := straws.Cache(ctx, "k", fails(errOrigin), opts)
			return err
		}
		ended, cancel := context.WithCancel(ctx)
		cancel()
		failsWith(f, call(ended, func(*straws.Options) {}), context.Canceled)
		failsWith(f, call(ctx, func(o *straws.Options) { o.Grace = -1 }), straws.ErrInvalidOptions)
		failsWith(f, call(ctx, func(o *straws.Options) { o.Tags = []string{"one that the copy lacks"} }), errOrigin)
		f.copied("v", opts)
		must(f, c.Close())
		failsWith(f, call(ctx, func(*straws.Options) {}), straws.ErrClosed)
	})
}

func TestEachOfManyCopiesIsItsOwnKeys(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts := with(f.client(), local)
		f.copied("v", opts)
		synctest.Wait() // for the subscription, which drops the copies made before it
		for range 3 {
			for _, key := range numbered(2000) {
				f.expect(key, key, returns(key), opts)
			}
		}
		equal(f, "most were local hits", opts.Client.Stats().LocalHits > 3500, true)
	})
}

// Both ways, there are enough copies for some to collide in the shortcut.
func TestEachCopyIsItsOwnClasssAndKeys(t *testing.T) {
	for _, size := range []struct{ classes, keys int }{{500, 1}, {1, 1000}} {
		inMemory(t, func(f *fleet) {
			opts := with(f.client(), local)
			f.copied("v", opts)
			synctest.Wait()
			classes := map[string]*straws.Class[string, string]{}
			for _, name := range numbered(size.classes) {
				opts.Name = name
				load := func(_ context.Context, key string) (string, error) { return name + key, nil }
				classes[name] = newClass(f, straws.ClassConfig[string, string]{Options: opts, Load: load})
			}
			for range 3 {
				for name, class := range classes {
					for _, key := range numbered(size.keys) {
						gets(f, name+key, class, key)
					}
				}
			}
			equal(f, "most were local hits", int(opts.Client.Stats().LocalHits) > size.classes*size.keys, true)
		})
	}
}

func TestAClasssCopyGoesWithEachInvalidation(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts, other, origin := with(f.client(), local), f.client(), &catalogue{}
		f.copied("v", opts)
		synctest.Wait()
		items := newClass(f, straws.ClassConfig[int, string]{
			Options: opts, LoadMany: origin.loadMany, TagsOf: func(int) []string { return []string{"shelf"} },
		})
		for edition, invalidate := range []func() error{
			func() error { return items.Delete(ctx, 1) },
			func() error { return other.Delete(ctx, "item:1") },
			func() error { return other.DeleteTag(ctx, "shelf") },
			func() error { return other.Reset(ctx) },
		} {
			before := opts.Client.Stats().LocalHits
			for range 3 {
				gets(f, fmt.Sprint("1/", edition), items, 1)
			}
			equal(f, "there is a copy", opts.Client.Stats().LocalHits > before, true)
			origin.next()
			must(f, invalidate())
			synctest.Wait()
		}
		gets(f, "1/4", items, 1)
	})
}

func TestNoCopyIsMadeOfASideValueThatWasDeletedBetweenItsTwoReads(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, store := f.faulty()
		must(f, straws.Set(ctx, "k", 7, straws.Options{Client: c}))
		f.expect("old", "k", returns("old"), straws.Options{Client: c})
		store.afterGet.Store(new(func(keys []string) {
			if slices.Contains(keys, "straws:test:e:k") {
				time.Sleep(5 * time.Millisecond)
			}
		}))
		var deleter sync.WaitGroup
		deleter.Go(func() {
			time.Sleep(time.Millisecond)
			must(f, c.Delete(ctx, "k"))
		})
		f.expect("old", "k", fails(errOrigin), straws.Options{Client: c, Local: time.Minute})
		deleter.Wait()
		f.expect("new", "k", returns("new"), straws.Options{Client: c, Local: time.Minute})
	})
}

func TestACopyIsOnlyForCallsOfItsType(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts := with(f.client(), local)
		f.copied("text", opts)
		n, err := straws.Cache(ctx, "k", returns(7), opts)
		must(f, err)
		equal(f, "value", n, 7)
		f.expect("text", "k", fails(errOrigin), opts)
	})
}
