package straws_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// radio is a store whose hints can be lost, and whose subscription can be cut.
type radio struct {
	*rig.Faulty
	listeners atomic.Int64
	deaf      atomic.Bool
	cut       chan struct{}
}

func withRadio(f *rig.Fleet) (*straws.Client, *radio) {
	r := &radio{Faulty: &rig.Faulty{Store: f.Connect()}, cut: make(chan struct{})}
	return f.Client(func(cfg *straws.Config) { cfg.Store = r }), r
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
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := withRadio(f)
		opts := straws.Options{Client: c, Local: 10 * time.Second}
		rig.Copied(f, "old", opts)
		link.deaf.Store(true)
		rig.Must(f, straws.Set(ctx, "k", "new", straws.Options{Client: f.Client()}))
		reads := link.Gets.Load()
		time.Sleep(9 * time.Second)
		f.Expect("old", "k", rig.Fails(rig.ErrOrigin), opts)
		f.ExpectMany("map[k:old]", []string{"k"}, &rig.BatchOrigin{}, opts)
		rig.Equal(f, "reads", link.Gets.Load(), reads)
		f.Holds("new", "k", c) // a call without Local never gets the copy
		time.Sleep(time.Second)
		f.Expect("new", "k", rig.Fails(rig.ErrOrigin), opts)
	})
}

func TestALocalCopyNeverOutlivesItsEntry(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(), Strategy: straws.LockOnly, MaxAge: time.Minute, Local: time.Hour}
		rig.Must(f, straws.Set(ctx, "k", "old", opts))
		time.Sleep(59 * time.Second)
		rig.Copied(f, "old", opts)
		time.Sleep(time.Second)
		f.Expect("new", "k", rig.Returns("new"), opts)
	})
}

func TestChangesReachOtherProcessesCopiesByPush(t *testing.T) {
	t.Parallel()
	markStale := rig.Invalidation{Name: "MarkStale", Do: func(c *straws.Client, _ straws.Options) error { return c.MarkStale(ctx, "k") }}
	refresh := rig.Invalidation{Name: "a refresh", Do: func(c *straws.Client, _ straws.Options) error {
		_, err := straws.Cache(ctx, "k", rig.Returns("new"), straws.Options{Client: c, MinAge: 1e6, MaxAge: time.Hour, Tags: rig.Local.Tags})
		return err
	}}
	for _, inv := range append([]rig.Invalidation{markStale, refresh}, rig.Invalidations...) {
		t.Run(inv.Name, func(t *testing.T) {
			rig.OnEveryStore(t, func(f *rig.Fleet) {
				opts := rig.With(f.Client(), rig.Local)
				rig.Copied(f, "old", opts)
				time.Sleep(100 * time.Millisecond) // for the subscription
				rig.Copied(f, "old", opts)
				rig.Must(f, inv.Do(f.Client(), rig.Local))
				f.Until("the copy is replaced", func() bool {
					got, err := straws.Cache(ctx, "k", rig.Returns("new"), opts)
					return got == "new" && err == nil
				})
			})
		})
	}
}

func TestAnInvalidationReachesItsOwnProcesssCopyAtOnce(t *testing.T) {
	for _, inv := range rig.Invalidations {
		rig.InMemory(t, func(f *rig.Fleet) {
			c, link := withRadio(f)
			link.deaf.Store(true)
			rig.Copied(f, "old", rig.With(c, rig.Local))
			synctest.Wait()
			rig.Copied(f, "old", rig.With(c, rig.Local))
			rig.Must(f, inv.Do(c, rig.Local))
			f.Expect("new", "k", rig.Returns("new"), rig.With(c, rig.Local))
		})
	}
}

func TestAReadThatRacedAnInvalidationMakesNoCopy(t *testing.T) {
	for _, inv := range rig.Invalidations {
		rig.InMemory(t, func(f *rig.Fleet) {
			c, link := withRadio(f)
			opts, other := rig.With(c, rig.Local), f.Client()
			f.Expect("v", "subscribe", rig.Returns("v"), opts)
			rig.Must(f, straws.Set(ctx, "k", "old", rig.With(other, rig.Local)))
			synctest.Wait()
			held, release := link.HoldNextRead()
			racing := rig.Async(ctx, "k", rig.Returns("new"), opts)
			f.Until("the read is answered", held)
			rig.Must(f, inv.Do(other, rig.Local))
			release()
			_, err := racing()
			rig.Must(f, err)
			f.Expect("new", "k", rig.Returns("new"), opts)
		})
	}
}

func TestCopiesThatMayHaveMissedAHintAreDropped(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := withRadio(f)
		opts, other := rig.With(c, rig.Local), f.Client()
		rig.Copied(f, "a", opts)
		synctest.Wait()
		rig.Copied(f, "a", opts)

		link.deaf.Store(true)
		rig.Must(f, straws.Set(ctx, "k", "b", rig.With(other, rig.Local)))
		link.cut <- struct{}{}
		synctest.Wait()
		rig.Copied(f, "b", opts) // made while there is no subscription
		rig.Equal(f, "listeners", link.listeners.Load(), 0)

		rig.Must(f, straws.Set(ctx, "k", "c", rig.With(other, rig.Local)))
		f.Until("it listens again", func() bool { return link.listeners.Load() == 1 })
		f.Expect("c", "k", rig.Fails(rig.ErrOrigin), opts)
	})
}

func TestWithoutHintsAResetStillReachesCopiesWithinASecond(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, _ := f.Faulty()
		rig.Copied(f, "old", rig.With(c, rig.Local))
		rig.Must(f, f.Client().Reset(ctx))
		time.Sleep(time.Second)
		f.Expect("new", "k", rig.Returns("new"), rig.With(c, rig.Local))
	})
}

func TestCopiesStillDrawOnceACycle(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		deaf, link := withRadio(f) // it has to find the newer entries by itself
		link.deaf.Store(true)
		clients, o := append(f.Clients(3), deaf), &rig.Origin{Takes: 50 * time.Millisecond}
		for range 1000 {
			for _, c := range clients {
				_, err := straws.Cache(ctx, "k", o.Load, straws.Options{Client: c, MinAge: 9 * time.Second, MaxAge: 20 * time.Second, Local: time.Hour, Background: true})
				rig.Must(f, err)
			}
			time.Sleep(90 * time.Millisecond)
		}
		rig.Equal(f, "loads", o.Loads.Load(), 10)
		rig.Equal(f, "misses", rig.Total(clients, rig.Misses), 1)
		rig.AtMost(f, "hits in the store", rig.Total(clients, func(s straws.Stats) uint64 { return s.Hits - s.LocalHits }), 150)
		f.Expect("v10", "k", o.Load, straws.Options{Client: deaf, Local: time.Hour})
	})
}

func TestARefreshSendsAHintOnlyIfCopiesMayNeedIt(t *testing.T) {
	ages := straws.Options{MinAge: time.Minute, MaxAge: time.Hour, NotFoundAge: time.Hour, Background: true}
	for name, test := range map[string]struct {
		adjust func(*straws.Options)
		marked bool
		err    error
		hints  int64
	}{
		"it has come due":          {adjust: func(*straws.Options) {}},
		"the class has copies":     {adjust: func(o *straws.Options) { o.Local = time.Hour }, hints: 1},
		"it was marked stale":      {adjust: func(*straws.Options) {}, marked: true, hints: 1},
		"the thing has since gone": {adjust: func(*straws.Options) {}, err: straws.ErrNotFound, hints: 1},
	} {
		rig.InMemory(t, func(f *rig.Fleet) {
			c, wire := wired(f, time.Millisecond)
			writer, reader := rig.With(c, ages), rig.With(f.Client(), ages)
			test.adjust(&writer)
			reader.Local = time.Hour
			rig.Copied(f, "old", reader)
			time.Sleep(time.Minute)
			if test.marked {
				rig.Must(f, reader.Client.MarkStale(ctx, "k"))
			}
			f.Expect("old", "k", func(context.Context) (string, error) { return "new", test.err }, writer)
			time.Sleep(time.Second)
			rig.Equal(f, name+": hints", wire.hinted.Load(), test.hints)
			if got, _ := straws.Cache(ctx, "k", rig.Returns("another"), reader); got != "new" && test.err == nil || got == "old" {
				t.Errorf("%s: a process with a copy got %q", name, got)
			}
		})
	}
}

func TestOnlyWaitersAndCopiesNeedASubscription(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := withRadio(f)
		listening := func(when string, want int64) {
			f.Helper()
			synctest.Wait()
			rig.Equal(f, "listeners "+when, link.listeners.Load(), want)
		}
		f.Expect("v", "own", rig.Returns("v"), straws.Options{Client: c})
		listening("after a load of its own", 0)

		g := rig.NewGate("v")
		rig.Async(ctx, "held", g.Load, straws.Options{Client: f.Client()})
		f.Until("the load begins", g.Entered)
		waiter := rig.Async(ctx, "held", g.Load, straws.Options{Client: c})
		time.Sleep(5 * time.Second)
		listening("while waiting", 1)
		g.Open()
		f.Yields("v", waiter)
		time.Sleep(2 * time.Second)
		listening("after waiting", 0)

		rig.Copied(f, "v", straws.Options{Client: c, Local: time.Minute})
		time.Sleep(59 * time.Second)
		listening("with a copy", 1)
		time.Sleep(3 * time.Second)
		listening("after the copy", 0)
	})
}

func TestTheLocalTierIsBounded(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client(func(cfg *straws.Config) { cfg.LocalBytes = 100_000 })
		value := strings.Repeat("x", 1000)
		for _, key := range append(rig.Numbered(1000), rig.Numbered(1000)...) {
			f.Expect(value, key, rig.Returns(value), rig.With(c, rig.Local))
		}
		rig.AtMost(f, "copies that lasted", c.Stats().LocalHits, 100)
	})
}

func TestACopyThatWasEvictedIsNotServedAfterADelete(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client(func(cfg *straws.Config) { cfg.LocalBytes = 10_000 })
		opts := rig.With(c, rig.Local)
		rig.Copied(f, "v", opts)
		synctest.Wait()
		for _, old := range []string{"crowded out", strings.Repeat("larger than the tier", 1000)} {
			rig.Must(f, c.Reset(ctx))
			for _, key := range rig.Numbered(200) {
				f.Expect(old, key, rig.Returns(old), opts)
			}
			rig.Must(f, c.Delete(ctx, rig.Numbered(200)...))
			for _, key := range rig.Numbered(200) {
				f.Expect("new", key, rig.Returns("new"), opts)
			}
		}
	})
}

func TestACopyDoesNotExcuseACallFromItsChecks(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		opts := rig.With(c, rig.Local)
		rig.Copied(f, "v", opts)
		synctest.Wait()
		rig.Copied(f, "v", opts)
		call := func(ctx context.Context, change func(*straws.Options)) error {
			opts := opts
			change(&opts)
			_, err := straws.Cache(ctx, "k", rig.Fails(rig.ErrOrigin), opts)
			return err
		}
		ended, cancel := context.WithCancel(ctx)
		cancel()
		rig.FailsWith(f, call(ended, func(*straws.Options) {}), context.Canceled)
		rig.FailsWith(f, call(ctx, func(o *straws.Options) { o.Grace = -1 }), straws.ErrInvalidOptions)
		rig.FailsWith(f, call(ctx, func(o *straws.Options) { o.Tags = []string{"one that the copy lacks"} }), rig.ErrOrigin)
		rig.Copied(f, "v", opts)
		rig.Must(f, c.Close())
		rig.FailsWith(f, call(ctx, func(*straws.Options) {}), straws.ErrClosed)
	})
}

func TestEachOfManyCopiesIsItsOwnKeys(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := rig.With(f.Client(), rig.Local)
		rig.Copied(f, "v", opts)
		synctest.Wait() // for the subscription, which drops the copies made before it
		for range 3 {
			for _, key := range rig.Numbered(2000) {
				f.Expect(key, key, rig.Returns(key), opts)
			}
		}
		rig.Equal(f, "most were local hits", opts.Client.Stats().LocalHits > 3500, true)
	})
}

// Both ways, there are enough copies for some to collide in the shortcut.
func TestEachCopyIsItsOwnClasssAndKeys(t *testing.T) {
	for _, size := range []struct{ classes, keys int }{{500, 1}, {1, 1000}} {
		rig.InMemory(t, func(f *rig.Fleet) {
			opts := rig.With(f.Client(), rig.Local)
			rig.Copied(f, "v", opts)
			synctest.Wait()
			classes := map[string]*straws.Class[string, string]{}
			for _, name := range rig.Numbered(size.classes) {
				opts.Name = name
				load := func(_ context.Context, key string) (string, error) { return name + key, nil }
				classes[name] = newClass(f, straws.ClassConfig[string, string]{Options: opts, Load: load})
			}
			for range 3 {
				for name, class := range classes {
					for _, key := range rig.Numbered(size.keys) {
						gets(f, name+key, class, key)
					}
				}
			}
			rig.Equal(f, "most were local hits", int(opts.Client.Stats().LocalHits) > size.classes*size.keys, true)
		})
	}
}

func TestAClasssCopyGoesWithEachInvalidation(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, other, origin := rig.With(f.Client(), rig.Local), f.Client(), &catalogue{}
		rig.Copied(f, "v", opts)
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
			rig.Equal(f, "there is a copy", opts.Client.Stats().LocalHits > before, true)
			origin.next()
			rig.Must(f, invalidate())
			synctest.Wait()
		}
		gets(f, "1/4", items, 1)
	})
}

func TestNoCopyIsMadeOfASideValueThatWasDeletedBetweenItsTwoReads(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, store := f.Faulty()
		rig.Must(f, straws.Set(ctx, "k", 7, straws.Options{Client: c}))
		f.Expect("old", "k", rig.Returns("old"), straws.Options{Client: c})
		store.AfterGet.Store(new(func(keys []string) {
			if slices.Contains(keys, "straws:test:e:k") {
				time.Sleep(5 * time.Millisecond)
			}
		}))
		var deleter sync.WaitGroup
		deleter.Go(func() {
			time.Sleep(time.Millisecond)
			rig.Must(f, c.Delete(ctx, "k"))
		})
		f.Expect("old", "k", rig.Fails(rig.ErrOrigin), straws.Options{Client: c, Local: time.Minute})
		deleter.Wait()
		f.Expect("new", "k", rig.Returns("new"), straws.Options{Client: c, Local: time.Minute})
	})
}

func TestACopyIsOnlyForCallsOfItsType(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := rig.With(f.Client(), rig.Local)
		rig.Copied(f, "text", opts)
		n, err := straws.Cache(ctx, "k", rig.Returns(7), opts)
		rig.Must(f, err)
		rig.Equal(f, "value", n, 7)
		f.Expect("text", "k", rig.Fails(rig.ErrOrigin), opts)
	})
}

func TestWithoutHintsEachCopyIsCheckedOnceASecond(t *testing.T) {
	for name, connect := range map[string]func(*rig.Fleet) *straws.Client{
		"a store without any": func(f *rig.Fleet) *straws.Client { c, _ := f.Faulty(); return c },
		"no subscription":     func(f *rig.Fleet) *straws.Client { c, wire := wired(f, 0); wire.deaf = true; return c },
	} {
		for _, inv := range rig.Invalidations {
			t.Run(name+"/"+inv.Name, func(t *testing.T) {
				rig.InMemory(t, func(f *rig.Fleet) {
					opts, keys := rig.With(connect(f), rig.Local), []string{"other", "k"}
					rig.CopyAll(f, keys, opts)
					before := opts.Client.Stats()
					for range 100 {
						time.Sleep(100 * time.Millisecond)
						rig.ServedOld(f, keys, opts)
					}
					after := opts.Client.Stats()
					rig.AtMost(f, "reads of two keys in ten seconds", after.Hits-before.Hits-(after.LocalHits-before.LocalHits), 22)

					rig.Must(f, inv.Do(f.Client(), rig.Local))
					for range 10 { // the reads of one key do not vouch for another
						time.Sleep(100 * time.Millisecond)
						rig.ServedOld(f, []string{"other"}, straws.Options{Client: opts.Client})
					}
					f.Expect("new", "k", rig.Returns("new"), opts)
				})
			})
		}
	}
}

func TestANotFoundHasALocalCopyLikeAnyValue(t *testing.T) {
	for _, inv := range rig.Invalidations {
		rig.InMemory(t, func(f *rig.Fleet) {
			c, wire := wired(f, 0)
			opts := rig.With(c, rig.Local)
			opts.NotFoundAge, opts.NotFound = time.Minute, []error{sql.ErrNoRows}
			items := newClass(f, straws.ClassConfig[int, string]{Options: opts, LoadMany: func(context.Context, []int) (map[int]string, error) { return nil, nil }})
			readAll := func() {
				_, err := straws.Cache(ctx, "k", rig.Fails(sql.ErrNoRows), opts)
				rig.FailsWith(f, err, sql.ErrNoRows)
				_, err = items.Get(ctx, 1)
				rig.FailsWith(f, err, sql.ErrNoRows)
				rig.Equal(f, "GetMany", fmt.Sprint(items.GetMany(ctx, []int{1, 2})), "map[] <nil>")
				f.ExpectMany("map[]", []string{"k"}, &rig.BatchOrigin{}, opts)
			}
			for range 3 {
				readAll()
				time.Sleep(100 * time.Millisecond)
			}
			reads, hits := wire.gets.Load(), c.Stats().LocalHits
			readAll()
			rig.Equal(f, "reads, and local hits", fmt.Sprint(wire.gets.Load()-reads, c.Stats().LocalHits-hits), "0 5")

			// To a loader it is about another key, as any "not found" is.
			_, err := straws.Cache(ctx, "outer", madeOf("k", rig.Fails(rig.ErrOrigin), opts), straws.Options{Client: c, NotFoundAge: time.Hour})
			rig.Equal(f, "nested", fmt.Sprint(errors.Is(err, sql.ErrNoRows), " ", f.State(c, "outer").State), "true absent")

			rig.Must(f, inv.Do(f.Client(), rig.Tagged))
			time.Sleep(time.Millisecond)
			f.Expect("new", "k", rig.Returns("new"), opts)
			time.Sleep(time.Minute)
			loads := c.Stats().Loads
			_, _ = items.Get(ctx, 1)
			rig.Equal(f, "loads after NotFoundAge", c.Stats().Loads-loads, 1)
		})
	}
}
