package straws_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

type loader = func(context.Context) (string, error)

// madeOf returns the loader of a value that is made of another.
func madeOf(key string, fn loader, opts straws.Options) loader {
	return func(ctx context.Context) (string, error) { return straws.Cache(ctx, key, fn, opts) }
}

// halfDoneDeleteTag starts a DeleteTag of "t" that has written its log, and will remove the version in 100 ms.
func halfDoneDeleteTag(f *rig.Fleet) {
	c, wire := wired(f, 0)
	wire.beforeWrite = func(w straws.Write) error {
		if w.Op == straws.Remove {
			time.Sleep(100 * time.Millisecond)
		}
		return nil
	}
	go func() { _ = c.DeleteTag(ctx, "t") }()
	time.Sleep(60 * time.Millisecond)
}

func TestNothingThatIsMadeInTheMiddleOfADeleteTagOutlivesIt(t *testing.T) {
	slowly := func(fn loader) loader {
		return func(ctx context.Context) (string, error) {
			defer time.Sleep(time.Second)
			return fn(ctx)
		}
	}
	for name, whole := range map[string]func(*rig.Fleet, straws.Options) loader{
		"a page": func(_ *rig.Fleet, part straws.Options) loader { return madeOf("part", rig.Returns("new"), part) },
		"a page whose part is read by another client": func(f *rig.Fleet, part straws.Options) loader {
			return madeOf("part", rig.Returns("new"), rig.With(f.Client(), part))
		},
		"a page of a page": func(_ *rig.Fleet, part straws.Options) loader {
			return madeOf("inner", madeOf("part", rig.Returns("new"), part), straws.Options{Client: part.Client})
		},
		"a value that is its previous one": func(*rig.Fleet, straws.Options) loader {
			return func(ctx context.Context) (string, error) {
				previous, _ := straws.Previous[string](ctx)
				return previous, straws.AddTags(ctx, "t")
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c := f.Client()
				part, page := straws.Options{Client: c, Tags: []string{"t"}}, straws.Options{Client: c, Foreground: true}
				f.Expect("old", "page", madeOf("part", rig.Returns("old"), part), page)
				rig.Must(f, c.MarkStale(ctx, "page"))
				halfDoneDeleteTag(f)
				f.Expect("old", "page", slowly(whole(f, part)), page)
				f.Holds("", "page", c)
			})
		})
	}
}

func TestAPageIsStoredThoughItsPartIsOfAnotherNamespace(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, other := f.Client(), f.Client(func(cfg *straws.Config) { cfg.Namespace = "other" })
		f.Expect("v", "page", madeOf("part", rig.Returns("v"), straws.Options{Client: other, Tags: []string{"t"}}), straws.Options{Client: c})
		f.Holds("v", "page", c)
	})
}

func TestAPageIsNotStoredWithAPartThatWasKeptInAnOutage(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0)
		wire.deaf = true
		wire.beforeWrite = func(w straws.Write) error {
			if strings.HasSuffix(w.Key, ":part") {
				return errors.New("its server is out")
			}
			return nil
		}
		part := straws.Options{Client: c, Tags: []string{"t"}}
		f.Expect("old", "part", rig.Returns("old"), part)
		rig.Must(f, f.Client().DeleteTag(ctx, "t"))
		time.Sleep(100 * time.Millisecond)
		f.Expect("old", "page", madeOf("part", rig.Returns("new"), part), straws.Options{Client: c})
		f.Holds("", "page", f.Client())
	})
}

func TestALoaderTakesNoLocalCopy(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		part := straws.Options{Client: c, Tags: []string{"t"}, Local: time.Hour}
		f.Until("there is a copy", func() bool {
			f.Expect("old", "part", rig.Returns("old"), part)
			return c.Stats().LocalHits > 0
		})
		f.Plant("straws:test:e:part", nil) // a Delete whose hint has yet to arrive
		f.Expect("new", "page", madeOf("part", rig.Returns("new"), part), straws.Options{Client: c})
	})
}

func TestWhatIsMadeOfAStalePartIsDueSoon(t *testing.T) {
	for _, how := range []string{"the load fails", "the load is slow", "the part is marked"} {
		for _, strategy := range []straws.Strategy{straws.DrawStraws, straws.LockOnly} {
			rig.InMemory(t, func(f *rig.Fleet) {
				c, origin := f.Client(), &rig.Origin{}
				part := straws.Options{Client: c, MaxAge: time.Minute, StaleIfError: time.Hour, StaleWait: 100 * time.Millisecond, Background: true}
				page := straws.Options{Client: c, MaxAge: time.Hour, Strategy: strategy, Background: true}
				site := madeOf("page", madeOf("part", origin.Load, part), page)
				rig.Must(f, straws.Set(ctx, "part", "old", part))
				if origin.Failing.Store(how == "the load fails"); how == "the load is slow" {
					origin.Takes = time.Second
				}
				if how == "the part is marked" {
					rig.Must(f, c.MarkStale(ctx, "part"))
				} else {
					time.Sleep(time.Minute)
				}
				f.Expect("old", "site", site, page)
				origin.Failing.Store(false)
				var got string
				for range 5 {
					time.Sleep(1100 * time.Millisecond)
					got, _ = straws.Cache(ctx, "site", site, page)
				}
				rig.Equal(f, fmt.Sprint(how, ", ", strategy, ": new and fresh"), fmt.Sprint(got != "old", f.State(c, "site").State), "truefresh")
			})
		}
	}
}

func TestAPageInheritsWhatItsPartsLoaderSaid(t *testing.T) {
	for name, test := range map[string]struct {
		say   func(context.Context)
		loads int64
	}{"DontStore": {straws.DontStore, 1}, "DontShare": {straws.DontShare, 3}} {
		for _, failing := range []bool{false, true} {
			rig.InMemory(t, func(f *rig.Fleet) {
				opts, origin := straws.Options{Client: f.Client()}, &rig.Origin{Takes: time.Second}
				origin.Failing.Store(failing)
				part := func(ctx context.Context) (string, error) {
					test.say(ctx)
					return origin.Load(ctx)
				}
				rig.Steadily(3, time.Millisecond, func(int) { _, _ = straws.Cache(ctx, "site", madeOf("page", madeOf("part", part, opts), opts), opts) })
				rig.Equal(f, name+": loads", origin.Loads.Load(), test.loads)
				f.Holds("", "page", opts.Client)
				f.Holds("", "site", opts.Client)
			})
		}
	}
}

func TestPreviousReadsOnceForABatchAndAgainForAKeyThatChanges(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0)
		opts, keys := straws.Options{Client: c, Foreground: true}, rig.Numbered(20)
		for _, key := range keys {
			rig.Must(f, straws.Set(ctx, key, "old", opts))
		}
		rig.Must(f, c.MarkStale(ctx, keys...))
		var reads int64
		got, err := straws.CacheMany(ctx, keys, func(ctx context.Context, keys []string) (map[string]string, error) {
			values, before := map[string]string{}, wire.gets.Load()
			for i, key := range keys {
				if values[key], _ = straws.Previous[string](straws.ForKey(ctx, key)); i == 0 {
					_ = c.Delete(ctx, "19")
				}
			}
			reads = wire.gets.Load() - before
			return values, nil
		}, opts)
		rig.Equal(f, "previous values, and reads", fmt.Sprintf("%q %q %v %d", got["18"], got["19"], err, reads), `"old" "" <nil> 2`)
	})
}

func TestDeletingOtherTagsVoidsNoLoadAndNoCopy(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, loads := f.Client(), 0
		others := func(n int) (tags []string) {
			for _, tag := range rig.Numbered(300) {
				tags = append(tags, fmt.Sprint("order:", n, ":", tag))
			}
			return tags
		}
		for n := range 5 {
			f.Expect("v", "list", tagging("v", func() {
				loads++
				rig.Must(f, c.DeleteTag(ctx, others(-1)...))
			}, rig.Numbered(300)...), straws.Options{Client: c, Local: time.Hour})
			time.Sleep(time.Second)
			rig.Must(f, c.DeleteTag(ctx, others(n)...))
		}
		rig.Equal(f, "loads", loads, 1)
		rig.AtMost(f, "the calls that no copy answered", 5-c.Stats().LocalHits, 3)
	})
}

func TestAClientThatClosesWhileItDeletesATagVoidsNoOtherLoad(t *testing.T) {
	const roundTrip = 10 * time.Millisecond
	for trips := range 5 { // Close comes during each write in turn
		rig.InMemory(t, func(f *rig.Fleet) {
			c := f.Client()
			closing, _ := wired(f, roundTrip)
			f.Expect("v", "k", func(ctx context.Context) (string, error) {
				time.AfterFunc(time.Duration(trips)*roundTrip+roundTrip/4, func() { _ = closing.Close() })
				_ = closing.DeleteTag(ctx, "other") // it is cut off in all but the last round
				time.Sleep(time.Second)
				return "v", straws.AddTags(ctx, "own")
			}, straws.Options{Client: c})
			f.Holds("v", "k", c)
		})
	}
}

func TestDeletingTagsAtOnceVoidsOnlyTheLoadsThatAddThem(t *testing.T) {
	for _, test := range []struct {
		processes, calls int
		every            time.Duration
	}{{1, 20, 0}, {1, 5000, 0}, {40, 40, 0}, {8, 5000, 100 * time.Microsecond}, {40, 5000, 100 * time.Microsecond}} {
		t.Run(fmt.Sprint(test), func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c := f.Client()
				writers, _ := wiredFleet(f, test.processes)
				deleteAll := func() {
					rig.Steadily(test.calls, test.every, func(i int) {
						if err := writers[i%len(writers)].DeleteTag(ctx, fmt.Sprint("order:", i)); err != nil {
							f.Error(err)
						}
					})
				}
				// No hint gives the deletions away, so it is the log that tells.
				reader, wire := wired(f, 0)
				wire.deaf = true
				opts, last := straws.Options{Client: reader}, fmt.Sprint("order:", test.calls-1)
				f.Expect("v", "outer", tagging("v", func() { f.Expect("v", "inner", tagging("v", deleteAll, last), opts) }, "product"), opts)
				f.Holds("v", "outer", c)
				f.Holds("", "inner", c)
			})
		})
	}
}

func TestAMarkOutlastsAVersionThatWasAboutToExpire(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		f.Expect("v", "other", rig.Returns("v"), straws.Options{Client: c, Tags: []string{"t"}, MaxAge: time.Second, Timeout: time.Second})
		f.Expect("old", "list", tagging("old", func() {
			rig.Must(f, f.Client().MarkTagStale(ctx, "t"))
			time.Sleep(30 * time.Second)
		}, "t"), straws.Options{Client: c})
		rig.Equal(f, "state", f.State(c, "list").State, "due")
	})
}

func TestAPageDiesWithAPartHoweverThatWasRead(t *testing.T) {
	for name, read := range map[string]func(context.Context, straws.Options){
		"by Peek": func(ctx context.Context, opts straws.Options) { _, _, _ = straws.Peek[string](ctx, "warm", opts) },
		"in a batch": func(ctx context.Context, opts straws.Options) {
			_, _ = straws.CacheMany(ctx, []string{"warm", "cold"}, new(rig.BatchOrigin).Load, opts)
		},
		"as not found": func(ctx context.Context, opts straws.Options) {
			_, _ = straws.Cache(ctx, "cold", rig.Fails(straws.ErrNotFound), opts)
		},
	} {
		t.Run(name, func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				c := f.Client()
				rig.Must(f, straws.Set(ctx, "warm", "v", withTag(c)))
				by(straws.Options{Client: c}, func(ctx context.Context) (string, error) { read(ctx, withTag(c)); return "page", nil }).says()
				f.Holds("page", "item:k", c)
				rig.Must(f, f.Client().DeleteTag(ctx, "t"))
				f.Holds("", "item:k", c)
			})
		})
	}
}
