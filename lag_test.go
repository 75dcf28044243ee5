package straws_test

import (
	"context"
	"fmt"
	"maps"
	"strconv"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

const originLag = 3 * time.Second

func lagging(cfg *straws.Config) { cfg.OriginLag = originLag }

// replica returns a loader that gives "old" to the loads that begin within originLag from now.
func replica(takes time.Duration) loader {
	caughtUp := time.Now().Add(originLag)
	return func(context.Context) (string, error) {
		defer time.Sleep(takes)
		if time.Now().Before(caughtUp) {
			return "old", nil
		}
		return "new", nil
	}
}

func TestNothingThatWasLoadedWithinOriginLagIsServedAfterIt(t *testing.T) {
	for name, tier := range map[string]straws.Options{
		"store": {}, "local": {Local: time.Hour}, "stale": {StaleIfError: time.Hour},
	} {
		// The slow load is still running when the lag is over.
		for _, takes := range []time.Duration{0, 2 * originLag} {
			t.Run(fmt.Sprint(name, "/", takes), func(t *testing.T) {
				onEveryPathAndRemoval(t, func(f *rig.Fleet, by path, remove func(*straws.Client) error) {
					clients, load := f.Clients(2, lagging), replica(takes)
					opts := tier
					opts.MaxAge, opts.Tags = time.Hour, []string{"t"}
					get := by(rig.With(clients[0], opts), load)
					rig.Must(f, remove(clients[1]))
					early := make(chan string)
					go func() { get.says(); early <- get.says() }()
					time.Sleep(originLag + time.Millisecond)
					if takes == 0 {
						rig.Equal(f, "within the lag", <-early, "old")
					} else {
						defer func() { <-early }()
					}
					rig.Equal(f, "after it", get.says(), "new")
					rig.Equal(f, "invalidations", clients[1].Stats().Invalidations, 1)
				})
			})
		}
	}
}

func TestARowThatTheReplicaDoesNotHaveYetIsFoundAfterOriginLag(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := withTag(f.Client(lagging))
		rig.Must(f, opts.Client.Delete(ctx, "k"))
		_, err := straws.Cache(ctx, "k", rig.Fails(straws.ErrNotFound), opts)
		rig.FailsWith(f, err, straws.ErrNotFound)
		time.Sleep(originLag + time.Millisecond)
		f.Expect("new", "k", rig.Returns("new"), opts)
	})
}

func TestOriginLagReachesTagsFromLoadersAndPagesOfParts(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, load := straws.Options{Client: f.Client(), MaxAge: time.Hour, Local: time.Hour}, replica(0)
		part := func(ctx context.Context) (string, error) {
			rig.Must(f, straws.AddTags(ctx, "t"))
			return load(ctx)
		}
		page := func(ctx context.Context) (string, error) { return straws.Cache(ctx, "part", part, opts) }
		rig.Must(f, f.Client(lagging).DeleteTag(ctx, "t"))
		time.Sleep(time.Second)
		f.Expect("old", "page", page, opts)
		time.Sleep(originLag - time.Second + time.Millisecond)
		f.Expect("new", "page", page, opts)
	})
}

func TestAMarkIsRepeatedAsAMark(t *testing.T) {
	for name, mark := range map[string]func(*straws.Class[string, string], *straws.Client) error{
		"MarkStale":    func(items *straws.Class[string, string], _ *straws.Client) error { return items.MarkStale(ctx, "k") },
		"MarkTagStale": func(_ *straws.Class[string, string], c *straws.Client) error { return c.MarkTagStale(ctx, "t") },
		"Refresh": func(items *straws.Class[string, string], _ *straws.Client) error {
			_, err := items.Refresh(ctx, "k")
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c, load := f.Client(lagging), replica(0)
				items := newClass(f, straws.ClassConfig[string, string]{
					Options: withTag(c), Load: func(ctx context.Context, _ string) (string, error) { return load(ctx) },
				})
				gets(f, "old", items, "k")
				rig.Must(f, mark(items, c))
				misses := c.Stats().Misses
				for range 20 {
					_, err := items.Get(ctx, "k")
					rig.Must(f, err)
					time.Sleep(originLag / 10)
				}
				gets(f, "new", items, "k")
				rig.Equal(f, "calls that waited", c.Stats().Misses, misses)
			})
		})
	}
}

func TestTheRepeatOfASetLeavesItsValueAndNothingThatWasLoaded(t *testing.T) {
	type other string
	for name, test := range map[string]struct {
		meanwhile func(*rig.Fleet, straws.Options)
		want      string
	}{
		"nothing": {func(*rig.Fleet, straws.Options) {}, "set"},
		"another Set": {func(f *rig.Fleet, opts straws.Options) {
			rig.Must(f, straws.Set(ctx, "k", "set again", rig.With(f.Client(), opts)))
		}, "set again"},
		"an eviction and a load": {func(f *rig.Fleet, opts straws.Options) {
			f.Plant(f.State(opts.Client, "k").StoreKey, nil)
			f.Expect("old", "k", rig.Returns("old"), opts)
		}, "new"},
		"a refresh": {func(f *rig.Fleet, opts straws.Options) {
			opts.MinAge = time.Millisecond
			f.Expect("set", "k", rig.Returns("old"), opts)
		}, "new"},
		"a refresh that outlasts the lag": {func(f *rig.Fleet, opts straws.Options) {
			opts.MinAge = time.Millisecond
			f.Expect("set", "k", (&rig.Origin{Takes: originLag}).Load, opts)
		}, "set"},
		"a load of another type": {func(f *rig.Fleet, opts straws.Options) {
			opts.Local = time.Hour
			for range 3 {
				_, err := straws.Cache(ctx, "k", rig.Returns(other("old")), opts)
				rig.Must(f, err)
				time.Sleep(time.Millisecond)
			}
		}, "set"},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				opts := withTag(f.Client(lagging))
				opts.Background = true
				rig.Must(f, straws.Set(ctx, "k", "set", rig.With(f.Client(lagging), opts)))
				time.Sleep(time.Second)
				test.meanwhile(f, opts)
				time.Sleep(2 * originLag)
				opts.Local = time.Hour
				side, err := straws.Cache(ctx, "k", rig.Returns(other("new")), opts)
				rig.Must(f, err)
				rig.Equal(f, "the other type's value", side, "new")
				f.Expect(test.want, "k", rig.Returns("new"), opts)
			})
		})
	}
}

func TestARepeatThatFailsGoesToTheBacklog(t *testing.T) {
	for name, invalidate := range deferrable {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c, wire := wired(f, time.Millisecond, lagging)
				reader := rig.With(f.Client(), rig.Tagged)
				rig.Must(f, invalidate(ctx, c))
				f.Plant(f.State(c, "k").StoreKey, nil)
				f.Expect("old", "k", rig.Returns("old"), reader)
				wire.down.Store(true)
				time.Sleep(time.Minute)
				rig.Equal(f, "backlog", c.Stats().Backlog, 1)
				wire.down.Store(false)
				time.Sleep(4 * time.Second)
				f.Expect("new", "k", rig.Returns("new"), reader)
			})
		})
	}
}

func TestAResultThatWasKeptInAnOutageEndsWithOriginLag(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, time.Millisecond, lagging, func(cfg *straws.Config) { cfg.KeepInOutage = time.Hour })
		wire.down.Store(true)
		rig.FailsWith(f, c.Delete(ctx, "k"), nil)
		f.Expect("old", "k", rig.Returns("old"), withTag(c))
		f.Expect("old", "k", rig.Returns("not kept"), withTag(c))
		time.Sleep(originLag + time.Second)
		f.Expect("new", "k", rig.Returns("new"), withTag(c))
	})
}

func TestShutdownWaitsForAnyOriginLagAndCloseForAShortOne(t *testing.T) {
	all := maps.Clone(removals)
	all["Set"] = func(c *straws.Client) error { return straws.Set(ctx, "item:k", "set", withTag(c)) }
	for name, invalidate := range all {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				reader := withTag(f.Client())
				shutdown := func(c *straws.Client) error { return c.Shutdown(ctx) }
				for lag, end := range map[time.Duration]func(*straws.Client) error{time.Minute: shutdown, originLag: (*straws.Client).Close} {
					c := f.Client(func(cfg *straws.Config) { cfg.OriginLag = lag })
					rig.Must(f, invalidate(c))
					f.Plant(f.State(c, "item:k").StoreKey, nil)
					f.Expect("old", "item:k", rig.Returns("old"), reader)
					rig.AtMost(f, "the wait", rig.Takes(func() { rig.Must(f, end(c)) }), lag+50*time.Millisecond)
					time.Sleep(time.Second)
					f.Expect("new", "item:k", rig.Returns("new"), reader)
					rig.Equal(f, "lost", c.Stats().InvalidationsLost, 0)
				}

				var log rig.LogBuffer
				hasty := f.Client(func(cfg *straws.Config) { cfg.OriginLag = time.Minute }, log.Attach)
				rig.Must(f, invalidate(hasty))
				rig.Equal(f, "the wait for a long lag", rig.Takes(func() { rig.Must(f, hasty.Close()) }), 0)
				rig.Equal(f, "lost, and logged", fmt.Sprint(hasty.Stats().InvalidationsLost, log.Count("was lost")), "1 1")
			})
		})
	}
}

func TestSteadyInvalidationsDoNotHoldAShutdownUp(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client(lagging)
		go func() {
			for c.Delete(ctx, "k") == nil {
				time.Sleep(100 * time.Millisecond)
			}
		}()
		time.Sleep(time.Second)
		rig.AtMost(f, "Shutdown", rig.Takes(func() { rig.Must(f, c.Shutdown(ctx)) }), originLag+time.Second)
		time.Sleep(time.Second)
	})
}

func TestOriginLagHoldsAtTenThousandInvalidationsASecond(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, _ := wired(f, 2*time.Millisecond, func(cfg *straws.Config) { cfg.OriginLag = 500 * time.Millisecond })
		reader, before := withTag(f.Client()), rig.HeapInUse()
		var peak uint64
		for step := range servers.Size(20, 200) {
			probe := "probe " + strconv.Itoa(step)
			rig.Must(f, c.Delete(ctx, probe))
			f.Expect("old", probe, rig.Returns("old"), reader)
			time.AfterFunc(510*time.Millisecond, func() {
				if f.State(reader.Client, probe).State != "absent" {
					f.Errorf("%s is still there", probe)
				}
			})
			for i := range 100 {
				keys := rig.Numbered(10)
				for j := range keys {
					keys[j] = fmt.Sprint(step, ":", i, ":", j)
				}
				go func() { _ = c.Delete(ctx, keys...) }() // a failure would be counted
				time.Sleep(time.Millisecond)
			}
			if step%10 == 9 {
				peak = max(peak, rig.HeapInUse())
			}
		}
		rig.Must(f, c.Shutdown(ctx))
		time.Sleep(time.Second)
		rig.Equal(f, "lost or deferred", c.Stats().InvalidationsLost+c.Stats().InvalidationsDeferred, 0)
		rig.AtMost(f, "the heap", peak, before+4<<20)
	})
}

func TestRepeatsThatFindNoRoomBecomeOneReset(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		c, reader := f.Client(lagging, log.Attach), withTag(f.Client())
		keys := moreThanFit()
		rig.Must(f, c.Delete(ctx, keys...))
		rig.Must(f, c.Delete(ctx, keys[0]+"z"))
		f.Expect("old", keys[0]+"z", rig.Returns("old"), reader)
		time.Sleep(originLag + 2100*time.Millisecond)
		f.Expect("new", keys[0]+"z", rig.Returns("new"), reader)
		s := c.Stats()
		rig.Equal(f, "overflows, logged and lost", fmt.Sprint(s.BacklogOverflows, log.Count("a Reset will take"), s.InvalidationsLost), "1 1 0")
	})
}
