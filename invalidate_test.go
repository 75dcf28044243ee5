package straws_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func TestNothingFromBeforeAnInvalidationIsServedOrLands(t *testing.T) {
	t.Parallel()
	for _, inv := range rig.Invalidations {
		for activity, start := range rig.UnderWay {
			for _, from := range []string{"the same client", "another"} {
				t.Run(fmt.Sprintf("%s during a %s from %s", inv.Name, activity, from), func(t *testing.T) {
					t.Parallel()
					rig.OnEveryStore(t, func(f *rig.Fleet) {
						c, old := f.Client(), rig.NewGate("old")
						by := c
						wait := start(f, c, old)
						if from == "another" {
							by = f.Client()
						}
						rig.Must(f, inv.Do(by, rig.Tagged))
						if inv.Name == "Reset" && by != c {
							time.Sleep(time.Second)
						}
						// This neither joins the old load nor waits for it.
						f.Expect("new", "k", rig.Returns("new"), rig.With(c, rig.Tagged))
						old.Open()
						wait()
						f.Holds("new", "k", c)
					})
				})
			}
		}
	}
}

func TestAnOldLoadDoesNotLandOnAnEmptyKey(t *testing.T) {
	markStale := rig.Invalidation{Name: "MarkStale", Do: func(c *straws.Client, _ straws.Options) error { return c.MarkStale(ctx, "k") }}
	for _, inv := range []rig.Invalidation{rig.Invalidations[0], rig.Invalidations[2], rig.Invalidations[3], markStale} {
		t.Run(inv.Name, func(t *testing.T) {
			rig.OnEveryStore(t, func(f *rig.Fleet) {
				other, old := f.Client(), rig.NewGate("old")
				wait := rig.UnderWay["cold load"](f, f.Client(), old)
				rig.Must(f, inv.Do(other, rig.Tagged))
				old.Open()
				wait()
				f.Holds("", "k", other)
			})
		})
	}
}

func TestAnInvalidatedValueIsNoStaleFallback(t *testing.T) {
	for _, inv := range []rig.Invalidation{rig.Invalidations[0], rig.Invalidations[2], rig.Invalidations[3]} {
		rig.InMemory(t, func(f *rig.Fleet) {
			c := f.Client()
			rig.Must(f, straws.Set(ctx, "k", "old", rig.With(c, rig.Tagged)))
			time.Sleep(rig.Tagged.MaxAge)
			f.Expect("old", "k", rig.Fails(rig.ErrOrigin), rig.With(c, rig.Tagged))
			rig.Must(f, inv.Do(c, rig.Tagged))
			_, err := straws.Cache(ctx, "k", rig.Fails(rig.ErrOrigin), rig.With(c, rig.Tagged))
			rig.Equal(f, "error after "+inv.Name, err, rig.ErrOrigin)
		})
	}
}

func TestACallDoesNotShareAReadSentBeforeADelete(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := f.Faulty()
		opts := straws.Options{Client: c}
		rig.Must(f, straws.Set(ctx, "k", "old", opts))
		held, release := link.HoldNextRead()
		early := rig.Async(ctx, "k", rig.Returns("never"), opts)
		f.Until("the read is answered", held)
		rig.Must(f, f.Client().Delete(ctx, "k"))
		f.Expect("new", "k", rig.Returns("new"), opts)
		release()
		f.Yields("old", early)
	})
}

func TestALateJoinerDoesNotTakeAWaitersOldRead(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := f.Faulty()
		other, old := f.Client(), rig.NewGate("old")
		holder := rig.Async(ctx, "k", old.Load, straws.Options{Client: other})
		f.Until("the load begins", old.Entered)
		early := rig.Async(ctx, "k", rig.Returns("new"), straws.Options{Client: c})
		synctest.Wait()
		old.Open()
		f.Yields("old", holder)
		held, release := link.HoldNextRead()
		f.Until("the waiter's poll is answered", held)

		rig.Must(f, other.Delete(ctx, "k"))
		late := rig.Async(ctx, "k", rig.Returns("new"), straws.Options{Client: c})
		synctest.Wait()
		release()
		f.Yields("old", early)
		f.Yields("new", late)
	})
}

func TestMarkStaleKeepsServingAndRefreshes(t *testing.T) {
	for strategy := range straws.LockOnly + 1 {
		t.Run(strategy.String(), func(t *testing.T) {
			rig.OnEveryStore(t, func(f *rig.Fleet) {
				c, old := f.Client(), rig.NewGate("from before the mark")
				opts := straws.Options{Client: c, Strategy: strategy, Background: true}
				rig.Must(f, straws.Set(ctx, "k", "old", opts))
				rig.Must(f, c.MarkStale(ctx, "k", "absent"))
				rig.Equal(f, "state of an absent key", f.State(c, "absent").State, "absent")
				f.Expect("old", "k", old.Load, opts)
				f.Until("the refresh begins", old.Entered)

				rig.Must(f, f.Client().MarkStale(ctx, "k"))
				f.Expect("old", "k", rig.Returns("new"), opts)
				f.Until("the next refresh lands", func() bool { return f.State(c, "k").State == "fresh" })
				old.Open()
				f.Until("the first is refused", func() bool { return c.Stats().CommitsRefused == 1 })
				f.Holds("new", "k", c)
			})
		})
	}
}

func TestMarkStaleSendsAWaiterToLoadAfresh(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c, old := f.Client(), rig.NewGate("old")
		wait := rig.UnderWay["waiter"](f, c, old)
		rig.Must(f, c.MarkStale(ctx, "k"))
		old.Open()
		wait()
	})
}

func TestTags(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c := f.Client()
		tags := func(names ...string) straws.Options { return straws.Options{Client: c, Tags: names} }
		rig.Must(f, straws.Set(ctx, "both", "old", tags("red", "blue", "red")))
		rig.Must(f, straws.Set(ctx, "blue", "old", tags("blue")))
		rig.Must(f, straws.Set(ctx, "none", "old", tags()))
		f.Expect("old", "both", rig.Fails(rig.ErrOrigin), tags("blue", "red"))
		f.Expect("old", "both", rig.Fails(rig.ErrOrigin), tags())

		rig.Must(f, c.DeleteTag(ctx, "red"))
		f.Holds("", "both", c) // even for a reader that names no tag
		f.Holds("old", "blue", c)
		f.Holds("old", "none", c)
		// An entry stored without a tag cannot answer for it.
		f.Expect("new", "none", rig.Returns("new"), tags("red"))
		f.Expect("new", "none", rig.Fails(rig.ErrOrigin), tags("red"))
	})
}

func TestLosingAVersionNeverRevivesOldEntries(t *testing.T) {
	for _, versionKey := range []string{"straws:test:g", "straws:test:t:red"} {
		rig.InMemory(t, func(f *rig.Fleet) {
			c := f.Client()
			rig.Must(f, straws.Set(ctx, "k", "old", rig.With(c, rig.Tagged)))
			for _, loss := range [][]byte{nil, []byte("damaged"), nil} {
				f.Plant(versionKey, loss)
				time.Sleep(time.Second)
				f.Holds("", "k", c)
				rig.Must(f, straws.Set(ctx, "other", "makes a new version", rig.With(c, rig.Tagged)))
				f.Holds("", "k", c)
				f.Holds("makes a new version", "other", c)
			}
		})
	}
}

func TestTagsOutliveTheirEntriesAndThenGo(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		rig.Must(f, straws.Set(ctx, "brief", "v", straws.Options{Client: c, MaxAge: time.Second, Tags: []string{"t"}}))
		rig.Must(f, straws.Set(ctx, "long", "v", straws.Options{Client: c, MaxAge: 48 * time.Hour, Tags: []string{"t"}}))
		time.Sleep(47 * time.Hour)
		f.Holds("v", "long", c)
		time.Sleep(50 * time.Hour)
		rig.Equal(f, "bytes of bookkeeping left", len(f.Raw("straws:test:t:t"))+len(f.Raw("straws:test:g")), 0)
	})
}

func TestAHitIsOneRoundTripWithOrWithoutTags(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := f.Faulty()
		for key, opts := range map[string]straws.Options{"plain": {Client: c}, "tagged": rig.With(c, rig.Tagged)} {
			rig.Must(f, straws.Set(ctx, key, "v", opts))
			var read []string
			link.AfterGet.Store(new(func(keys []string) { read = append(read, strings.Join(keys, " ")) }))
			link.Writes.Store(0)
			f.Expect("v", key, rig.Fails(rig.ErrOrigin), opts)
			link.AfterGet.Store(nil)
			want := "[straws:test:e:plain]"
			if key == "tagged" {
				want = "[straws:test:e:tagged straws:test:t:blue straws:test:t:red]"
			}
			rig.Equal(f, "reads", fmt.Sprint(read), want)
			rig.Equal(f, "writes", link.Writes.Load(), 0)
		}
	})
}

func TestResetReachesOthersWithinASecondAndCostsReadsLittle(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, link := f.Faulty()
		neighbour := f.Client(func(cfg *straws.Config) { cfg.Namespace = "other" })
		rig.Must(f, straws.Set(ctx, "k", "kept", straws.Options{Client: neighbour}))
		rig.Must(f, straws.Set(ctx, "k", "old", straws.Options{Client: c}))
		link.Gets.Store(0)
		for range 1000 {
			f.Holds("old", "k", c)
			time.Sleep(5 * time.Millisecond)
		}
		if extra := link.Gets.Load() - 1000; extra > 10 {
			f.Errorf("%d more reads than calls in five seconds", extra)
		}
		rig.Must(f, f.Client().Reset(ctx))
		time.Sleep(time.Second)
		f.Holds("", "k", c)
		f.Holds("kept", "k", neighbour)
	})
}

func TestAProcessThatMissedAResetDoesNotFightTheOthers(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		behind, _ := f.Faulty()
		c := f.Client()
		rig.Must(f, straws.Set(ctx, "k", "old", straws.Options{Client: behind}))
		rig.Must(f, c.Reset(ctx))
		f.Expect("new", "k", rig.Returns("new"), straws.Options{Client: c})
		f.Expect("new", "k", rig.Fails(rig.ErrOrigin), straws.Options{Client: behind})
	})
}

func TestAMarkThatIsOvertakenDoesNotSetItsTagBack(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, origin := withTag(f.Client()), &rig.Origin{}
		opts.Background = true
		slow, wire := wired(f, 0, func(cfg *straws.Config) { cfg.StoreTimeout = time.Minute })
		delay := sync.OnceFunc(func() { time.Sleep(10 * time.Second) })
		wire.beforeWrite = func(straws.Write) error { delay(); return nil }
		var earlier sync.WaitGroup
		earlier.Go(func() {
			if err := slow.MarkTagStale(ctx, "t"); err != nil {
				f.Error(err)
			}
		})
		time.Sleep(3 * time.Second)
		f.Expect("v1", "k", origin.Load, opts)
		time.Sleep(3 * time.Second)
		rig.Must(f, opts.Client.MarkTagStale(ctx, "t"))
		earlier.Wait()

		f.Expect("v1", "k", origin.Load, opts)
		time.Sleep(time.Second)
		f.Expect("v2", "k", origin.Load, opts)
	})
}

func TestADeletedTagWakesThoseWhoWaitForItsLoadsAndNoOthers(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0)
		holder, never := f.Client(), rig.NewGate("old")
		calls := map[string]func() (string, error){}
		for _, tag := range []string{"red", "blue"} {
			opts := straws.Options{Tags: []string{tag}}
			defer rig.Async(ctx, tag, never.Load, rig.With(holder, opts))() //nolint:errcheck // it only has to end
			synctest.Wait()
			calls[tag] = rig.Async(ctx, tag, rig.Returns("new"), rig.With(c, opts))
			synctest.Wait()
		}
		defer never.Open()

		reads := wire.gets.Load()
		rig.Must(f, holder.DeleteTag(ctx, "green"))
		synctest.Wait()
		rig.Equal(f, "reads for another tag", wire.gets.Load(), reads)
		rig.Must(f, holder.DeleteTag(ctx, "red"))
		rig.Equal(f, "the wait", rig.Takes(func() { f.Yields("new", calls["red"]) }), 0)
	})
}
