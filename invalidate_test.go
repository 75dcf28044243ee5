package straws_test

import (
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/redistest"
)

type invalidation struct {
	name string
	do   func(c *straws.Client, opts straws.Options) error
}

var invalidations = []invalidation{
	{"Delete", func(c *straws.Client, _ straws.Options) error { return c.Delete(ctx, "k") }},
	{"Set", func(c *straws.Client, opts straws.Options) error { return straws.Set(ctx, "k", "new", with(c, opts)) }},
	{"DeleteTag", func(c *straws.Client, _ straws.Options) error { return c.DeleteTag(ctx, "unused", "red") }},
	{"Reset", func(c *straws.Client, _ straws.Options) error { return c.Reset(ctx) }},
}

var tagged = straws.Options{MaxAge: time.Hour, StaleIfError: time.Hour, Tags: []string{"red", "blue"}}

// underWay starts a load of "old" on one client, and returns another client or
// the same, and a function that waits for the calls that began.
var underWay = map[string]func(f *fleet, c *straws.Client, old *gate) (wait func()){
	"cold load": func(f *fleet, c *straws.Client, old *gate) func() {
		call := async(ctx, "k", old.load, with(c, tagged))
		f.until("the load begins", old.entered)
		return func() { f.yields("old", call) }
	},
	"refresh": func(f *fleet, c *straws.Client, old *gate) func() {
		must(f, straws.Set(ctx, "k", "older", with(c, tagged)))
		must(f, c.MarkStale(ctx, "k"))
		f.expect("older", "k", old.load, with(c, tagged))
		f.until("the refresh begins", old.entered)
		return func() { f.until("it is refused", func() bool { return c.Stats().CommitsRefused == 1 }) }
	},
	"waiter": func(f *fleet, c *straws.Client, old *gate) func() {
		holder := async(ctx, "k", old.load, with(f.client(), tagged))
		f.until("the load begins", old.entered)
		waiter := async(ctx, "k", returns("new"), with(c, tagged))
		f.until("the waiter has missed", func() bool { return c.Stats().Misses == 1 })
		return func() {
			f.yields("old", holder)
			f.yields("new", waiter)
		}
	},
}

func TestNothingFromBeforeAnInvalidationIsServedOrLands(t *testing.T) {
	t.Parallel()
	for _, inv := range invalidations {
		for activity, start := range underWay {
			for _, from := range []string{"the same client", "another"} {
				t.Run(fmt.Sprintf("%s during a %s from %s", inv.name, activity, from), func(t *testing.T) {
					t.Parallel()
					onEveryStore(t, func(f *fleet) {
						c, old := f.client(), newGate("old")
						by := c
						wait := start(f, c, old)
						if from == "another" {
							by = f.client()
						}
						must(f, inv.do(by, tagged))
						if inv.name == "Reset" && by != c {
							time.Sleep(time.Second)
						}
						// This neither joins the old load nor waits for it.
						f.expect("new", "k", returns("new"), with(c, tagged))
						old.open()
						wait()
						f.holds("new", "k", c)
					})
				})
			}
		}
	}
}

func TestAnOldLoadDoesNotLandOnAnEmptyKey(t *testing.T) {
	markStale := invalidation{"MarkStale", func(c *straws.Client, _ straws.Options) error { return c.MarkStale(ctx, "k") }}
	for _, inv := range []invalidation{invalidations[0], invalidations[2], invalidations[3], markStale} {
		t.Run(inv.name, func(t *testing.T) {
			onEveryStore(t, func(f *fleet) {
				other, old := f.client(), newGate("old")
				wait := underWay["cold load"](f, f.client(), old)
				must(f, inv.do(other, tagged))
				old.open()
				wait()
				f.holds("", "k", other)
			})
		})
	}
}

func TestAnInvalidatedValueIsNoStaleFallback(t *testing.T) {
	for _, inv := range []invalidation{invalidations[0], invalidations[2], invalidations[3]} {
		inMemory(t, func(f *fleet) {
			c := f.client()
			must(f, straws.Set(ctx, "k", "old", with(c, tagged)))
			time.Sleep(tagged.MaxAge)
			f.expect("old", "k", fails(errOrigin), with(c, tagged))
			must(f, inv.do(c, tagged))
			_, err := straws.Cache(ctx, "k", fails(errOrigin), with(c, tagged))
			equal(f, "error after "+inv.name, err, errOrigin)
		})
	}
}

func TestACallDoesNotShareAReadSentBeforeADelete(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.faulty()
		opts := straws.Options{Client: c}
		must(f, straws.Set(ctx, "k", "old", opts))
		held, release := link.holdNextRead()
		early := async(ctx, "k", returns("never"), opts)
		f.until("the read is answered", held)
		must(f, f.client().Delete(ctx, "k"))
		f.expect("new", "k", returns("new"), opts)
		release()
		f.yields("old", early)
	})
}

func TestALateJoinerDoesNotTakeAWaitersOldRead(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.faulty()
		other, old := f.client(), newGate("old")
		holder := async(ctx, "k", old.load, straws.Options{Client: other})
		f.until("the load begins", old.entered)
		early := async(ctx, "k", returns("new"), straws.Options{Client: c})
		synctest.Wait()
		old.open()
		f.yields("old", holder)
		held, release := link.holdNextRead()
		f.until("the waiter's poll is answered", held)

		must(f, other.Delete(ctx, "k"))
		late := async(ctx, "k", returns("new"), straws.Options{Client: c})
		synctest.Wait()
		release()
		f.yields("old", early)
		f.yields("new", late)
	})
}

func TestMarkStaleKeepsServingAndRefreshes(t *testing.T) {
	for strategy := range straws.CacheAside + 1 {
		t.Run(strategy.String(), func(t *testing.T) {
			onEveryStore(t, func(f *fleet) {
				c, old := f.client(), newGate("from before the mark")
				opts := straws.Options{Client: c, Strategy: strategy}
				must(f, straws.Set(ctx, "k", "old", opts))
				must(f, c.MarkStale(ctx, "k", "absent"))
				equal(f, "state of an absent key", f.state(c, "absent").State, "absent")
				f.expect("old", "k", old.load, opts)
				f.until("the refresh begins", old.entered)

				must(f, f.client().MarkStale(ctx, "k"))
				f.expect("old", "k", returns("new"), opts)
				f.until("the next refresh lands", func() bool { return f.state(c, "k").State == "fresh" })
				old.open()
				f.until("the first is refused", func() bool { return c.Stats().CommitsRefused == 1 })
				f.holds("new", "k", c)
			})
		})
	}
}

func TestMarkStaleSendsAWaiterToLoadAfresh(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		c, old := f.client(), newGate("old")
		wait := underWay["waiter"](f, c, old)
		must(f, c.MarkStale(ctx, "k"))
		old.open()
		wait()
	})
}

func TestTags(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		c := f.client()
		tags := func(names ...string) straws.Options { return straws.Options{Client: c, Tags: names} }
		must(f, straws.Set(ctx, "both", "old", tags("red", "blue", "red")))
		must(f, straws.Set(ctx, "blue", "old", tags("blue")))
		must(f, straws.Set(ctx, "none", "old", tags()))
		f.expect("old", "both", fails(errOrigin), tags("blue", "red"))
		f.expect("old", "both", fails(errOrigin), tags())

		must(f, c.DeleteTag(ctx, "red"))
		f.holds("", "both", c) // even for a reader that names no tag
		f.holds("old", "blue", c)
		f.holds("old", "none", c)
		// An entry stored without a tag cannot answer for it.
		f.expect("new", "none", returns("new"), tags("red"))
		f.expect("new", "none", fails(errOrigin), tags("red"))
	})
}

func TestLosingAVersionNeverRevivesOldEntries(t *testing.T) {
	for _, versionKey := range []string{"straws:test:g", "straws:test:t:red"} {
		inMemory(t, func(f *fleet) {
			c := f.client()
			must(f, straws.Set(ctx, "k", "old", with(c, tagged)))
			for _, loss := range [][]byte{nil, []byte("damaged"), nil} {
				f.plant(versionKey, loss)
				time.Sleep(time.Second)
				f.holds("", "k", c)
				must(f, straws.Set(ctx, "other", "makes a new version", with(c, tagged)))
				f.holds("", "k", c)
				f.holds("makes a new version", "other", c)
			}
		})
	}
}

func TestTagsOutliveTheirEntriesAndThenGo(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client()
		must(f, straws.Set(ctx, "brief", "v", straws.Options{Client: c, MaxAge: time.Second, Tags: []string{"t"}}))
		must(f, straws.Set(ctx, "long", "v", straws.Options{Client: c, MaxAge: 48 * time.Hour, Tags: []string{"t"}}))
		time.Sleep(47 * time.Hour)
		f.holds("v", "long", c)
		time.Sleep(50 * time.Hour)
		equal(f, "bytes of bookkeeping left", len(f.raw("straws:test:t:t"))+len(f.raw("straws:test:g")), 0)
	})
}

func TestAHitIsOneRoundTripWithOrWithoutTags(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.faulty()
		for key, opts := range map[string]straws.Options{"plain": {Client: c}, "tagged": with(c, tagged)} {
			must(f, straws.Set(ctx, key, "v", opts))
			var read []string
			link.afterGet.Store(new(func(keys []string) { read = append(read, strings.Join(keys, " ")) }))
			link.writes.Store(0)
			f.expect("v", key, fails(errOrigin), opts)
			link.afterGet.Store(nil)
			want := "[straws:test:e:plain]"
			if key == "tagged" {
				want = "[straws:test:e:tagged straws:test:t:blue straws:test:t:red]"
			}
			equal(f, "reads", fmt.Sprint(read), want)
			equal(f, "writes", link.writes.Load(), 0)
		}
	})
}

func TestResetReachesOthersWithinASecondAndCostsReadsLittle(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, link := f.faulty()
		neighbour := f.client(func(cfg *straws.Config) { cfg.Namespace = "other" })
		must(f, straws.Set(ctx, "k", "kept", straws.Options{Client: neighbour}))
		must(f, straws.Set(ctx, "k", "old", straws.Options{Client: c}))
		link.gets.Store(0)
		for range 1000 {
			f.holds("old", "k", c)
			time.Sleep(5 * time.Millisecond)
		}
		if extra := link.gets.Load() - 1000; extra > 10 {
			f.Errorf("%d more reads than calls in five seconds", extra)
		}
		must(f, f.client().Reset(ctx))
		time.Sleep(time.Second)
		f.holds("", "k", c)
		f.holds("kept", "k", neighbour)
	})
}

func TestAProcessThatMissedAResetDoesNotFightTheOthers(t *testing.T) {
	inMemory(t, func(f *fleet) {
		behind, _ := f.faulty()
		c := f.client()
		must(f, straws.Set(ctx, "k", "old", straws.Options{Client: behind}))
		must(f, c.Reset(ctx))
		f.expect("new", "k", returns("new"), straws.Options{Client: c})
		f.expect("new", "k", fails(errOrigin), straws.Options{Client: behind})
	})
}

func TestEveryKeyInRedisExpires(t *testing.T) {
	server := redistest.Start(t)
	f, rdb := at(t, server.Addr), server.Client()
	c := f.client()
	f.expect("v", "product:42", returns("v"), with(c, tagged))
	must(t, c.MarkStale(ctx, "product:42", "absent"))
	must(t, c.DeleteTag(ctx, "unused"))
	keys := rdb.Keys(ctx, "*").Val()
	equal(t, "keys: the entry, two tags, the generation, and the log of deletions with one record", len(keys), 6)
	for _, key := range keys {
		if ttl := rdb.PTTL(ctx, key).Val(); ttl < 9*time.Minute {
			t.Errorf("%q has a TTL of %v", key, ttl)
		}
	}
}
