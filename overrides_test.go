package straws_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/drawstraws/straws"
)

// tagging returns a loader of value that adds tags, after doing something.
func tagging(value string, meanwhile func(), tags ...string) func(context.Context) (string, error) {
	return func(ctx context.Context) (string, error) {
		if meanwhile != nil {
			meanwhile()
		}
		return value, straws.AddTags(ctx, tags...)
	}
}

func TestALoadersTagsInvalidateItsResult(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		c, other := f.client(), f.client()
		opts := straws.Options{Client: c, Foreground: true}
		deleting := func(tag string) func() { return func() { must(f, other.DeleteTag(ctx, tag)) } }
		deleting("a")()
		f.expect("v1", "k", tagging("v1", deleting("unrelated"), "a", "b"), opts)
		f.holds("v1", "k", other)
		deleting("b")()
		f.holds("", "k", other)

		for _, tag := range []string{"a", "never seen"} { // deleted before the loader names it
			f.expect("v2", "k", tagging("v2", deleting(tag), tag), opts)
			f.holds("", "k", other)
		}

		f.expect("v3", "k", tagging("v3", nil, "a"), opts)
		must(f, c.MarkStale(ctx, "k"))
		f.expect("v4", "k", tagging("v4", nil, "b"), opts)
		deleting("a")() // the new value does not contain that
		f.holds("v4", "k", other)
		failsWith(f, straws.AddTags(ctx, "a"), nil, "loader")
	})
}

func TestALostLogOfDeletionsVoidsOnlyLoadsThatAddTags(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client()
		lose := func() { f.plant("straws:test:d:{straws:test:g}", nil) }
		f.expect("v", "tagged", tagging("v", lose, "a"), straws.Options{Client: c})
		f.holds("", "tagged", c)
		f.expect("v", "plain", tagging("v", lose), straws.Options{Client: c})
		f.holds("v", "plain", c)
	})
}

func TestACallerAfterADeleteTagDoesNotShareALoadThatLaterAddsThatTag(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts := straws.Options{Client: f.client()}
		first := async(ctx, "k", tagging("old", func() { time.Sleep(time.Second) }, "a"), opts)
		time.Sleep(time.Millisecond)
		must(f, f.client().DeleteTag(ctx, "a"))
		f.expect("new", "k", returns("new"), opts)
		f.yields("old", first)
	})
}

func TestABatchSaysThingsAboutEachKey(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client()
		_, err := straws.CacheMany(ctx, []string{"a", "b", "c", "d"}, func(ctx context.Context, _ []string) (map[string]string, error) {
			failsWith(f, straws.AddTags(straws.ForKey(ctx, "other"), "t"), nil, "not asked for")
			straws.DontStore(straws.ForKey(ctx, "c"))
			return map[string]string{"a": "A", "b": "B", "c": "C", "d": "D"}, errors.Join(
				straws.AddTags(straws.ForKey(ctx, "a"), "of a"), straws.SetAges(straws.ForKey(ctx, "b"), straws.Ages{MaxAge: time.Second}),
				straws.AddTags(ctx, "all"))
		}, straws.Options{Client: c})
		must(f, err)
		equal(f, "tags", fmt.Sprint(f.state(c, "a").Tags, f.state(c, "b").Tags), "[all of a] [all]")
		time.Sleep(time.Second)
		must(f, c.DeleteTag(ctx, "of a"))
		for key, want := range map[string]string{"a": "", "b": "", "c": "", "d": "D"} {
			f.holds(want, key, c)
		}
	})
}

func TestAPageThatInheritsTagsDiesWithItsPartsAndHitsInOneTrip(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, wire := f.wired(0)
		part, edition := straws.Options{Client: c, Tags: []string{"part"}, Local: time.Minute}, "1"
		page := func(ctx context.Context) (string, error) { return straws.Cache(ctx, "k", returns(edition), part) }
		f.copied("1", part)
		inheriting, plain := straws.Options{Client: c, InheritTags: true}, straws.Options{Client: c}
		f.expect("1", "page", page, inheriting)
		f.expect("1", "plain", page, plain)
		before := wire.gets.Load()
		f.expect("1", "page", page, inheriting)
		equal(f, "round trips of a hit", wire.gets.Load()-before, 1)

		edition = "2"
		must(f, c.DeleteTag(ctx, "part"))
		f.expect("2", "page", page, inheriting)
		f.expect("1", "plain", page, plain)
	})
}

func TestAPageCatchesUpWithAPartThatWasMarkedStale(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, o := f.client(), &origin{takes: 2500 * time.Millisecond}
		page := func(ctx context.Context) (string, error) {
			return straws.Cache(ctx, "part", o.load, straws.Options{Client: c, Tags: []string{"red"}})
		}
		opts := straws.Options{Client: c, Name: "page", InheritTags: true}
		f.expect("v1", "page", page, opts)
		must(f, c.MarkTagStale(ctx, "red"))
		steadily(1000, 10*time.Millisecond, func(int) { f.answers("page", page, opts) })
		f.expect("v2", "page", page, opts)
		equal(f, "state", f.state(c, "page").State, "fresh")
		equal(f, "loads of the part", o.loads.Load(), 2)
		equal(f, "misses of the page", c.StatsByName()["page"].Misses, 1)
		atMost(f, "loads of the page", c.StatsByName()["page"].Loads, 5) // one a second meanwhile
	})
}

func TestAMarkedTagIsRefreshedOnceWithNobodyWaiting(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		c, o := f.client(), &origin{}
		opts := straws.Options{Client: c, Tags: []string{"red"}, Strategy: straws.LockOnly, Local: time.Minute}
		f.expect("old", "k", returns("old"), opts)
		f.expect("other", "other", returns("other"), straws.Options{Client: c})
		must(f, c.MarkTagStale(ctx, "red", "unused"))
		equal(f, "states", f.state(c, "k").State+" "+f.state(c, "other").State, "due fresh")
		f.expect("old", "k", o.load, opts)
		f.until("it is refreshed", func() bool { got, _ := straws.Cache(ctx, "k", o.load, opts); return got == "v1" })
		equal(f, "state, and misses", fmt.Sprint(f.state(c, "k").State, c.Stats().Misses), "fresh2")
	})
}

func TestALoadUnderWayWhenItsTagIsMarkedIsDueAtOnce(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client()
		f.expect("old", "k", tagging("old", func() {
			must(f, c.MarkTagStale(ctx, "red"))
			time.Sleep(time.Second)
		}), straws.Options{Client: c, Tags: []string{"red"}})
		equal(f, "state", f.state(c, "k").State, "due")
	})
}

func TestALoaderGetsThePreviousValueButNeverADeletedOne(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client()
		opts := straws.Options{Client: c, MaxAge: time.Minute, Foreground: true, Tags: []string{"red"}}
		var meanwhile func() error
		load := func(ctx context.Context) (string, error) {
			if meanwhile != nil {
				must(f, meanwhile())
			}
			if _, ok := straws.Previous[int](ctx); ok {
				f.Error("it got a value of another type")
			}
			previous, _ := straws.Previous[string](ctx)
			return previous + "+", nil
		}
		f.expect("+", "k", load, opts)
		time.Sleep(50 * time.Second)
		f.expect("++", "k", load, opts)
		time.Sleep(90 * time.Second)
		f.expect("+++", "k", load, opts)
		for _, invalidate := range []func() error{
			func() error { return c.Delete(ctx, "k") }, func() error { return c.DeleteTag(ctx, "red") }, func() error { return c.Reset(ctx) },
		} {
			must(f, invalidate())
			f.expect("+", "k", load, opts)
			time.Sleep(time.Minute)
			meanwhile = invalidate
			f.expect("+", "k", load, opts)
			meanwhile = nil
		}
	})
}

func TestAnUnsharedResultGoesToItsOwnCallerOnly(t *testing.T) {
	inMemory(t, func(f *fleet) {
		clients := f.clients(2)
		took := steadily(20, 0, func(i int) {
			user := strconv.Itoa(i)
			got, err := straws.Cache(ctx, "k", func(ctx context.Context) (string, error) {
				straws.DontShare(ctx)
				time.Sleep(time.Second)
				return user, map[bool]error{true: errors.New(user)}[i%2 == 0]
			}, straws.Options{Client: clients[i/10]})
			if err != nil && err.Error() != user || err == nil && got != user {
				f.Errorf("user %s got %q, %v", user, got, err)
			}
		})
		f.holds("", "k", clients[0])
		atMost(f, "the longest wait", took[19], 3*time.Second)
	})
}

func TestALoaderSetsItsOwnStaleIfError(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client()
		for key, own := range map[string]time.Duration{"longer": time.Hour, "none": 0} {
			opts := straws.Options{Client: c, MaxAge: time.Second, StaleIfError: time.Minute, Tags: []string{key}}
			f.expect("old", key, func(ctx context.Context) (string, error) { return "old", straws.SetStaleIfError(ctx, own) }, opts)
			if own > 0 {
				time.Sleep(own - time.Second)
				f.expect("old", key, fails(errOrigin), straws.Options{Client: c})
			}
			time.Sleep(2 * time.Second)
			_, err := straws.Cache(ctx, key, fails(errOrigin), opts)
			failsWith(f, err, errOrigin)
		}
	})
}

func TestAUsersOwnNotFoundIsNoFailure(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client()
		opts := straws.Options{Client: c, MaxAge: time.Minute, StaleIfError: time.Hour, NotFoundAge: time.Minute, NotFound: []error{sql.ErrNoRows}}
		must(f, straws.Set(ctx, "k", "a row that is gone", opts))
		time.Sleep(time.Minute)
		for _, load := range []func(context.Context) (string, error){fails(fmt.Errorf("row 7: %w", sql.ErrNoRows)), fails(errOrigin)} {
			_, err := straws.Cache(ctx, "k", load, opts)
			failsWith(f, err, sql.ErrNoRows)
			failsWith(f, err, straws.ErrNotFound)
		}
		equal(f, "loads, and failed ones", fmt.Sprint(c.Stats().Loads, c.Stats().LoadErrors), "1 0")
	})
}

func TestACallerLearnsWhereItsValueCameFrom(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts := straws.Options{Client: f.client(), MaxAge: time.Minute, StaleIfError: time.Hour, Local: 10 * time.Second}
		f.copied("v", with(opts.Client, local)) // this keeps the subscription up
		must(f, opts.Client.Delete(ctx, "k"))
		var reports []straws.Report
		call := func(after time.Duration, err error) {
			time.Sleep(after)
			_, _ = straws.Cache(straws.WithReport(ctx, func(r straws.Report) { reports = append(reports, r) }), "k", func(ctx context.Context) (string, error) {
				_, _ = straws.Cache(ctx, "inner", returns("v"), opts)
				return "v", err
			}, opts)
		}
		call(0, nil)
		call(20*time.Second, nil)
		call(time.Second, nil)
		call(time.Minute, errOrigin)
		equal(f, "reports", fmt.Sprint(reports), "[{k load 0s} {k store 20s} {k local 21s} {k stale 1m21s}]")
	})
}

func TestSilentMistakesAreReported(t *testing.T) {
	inMemory(t, func(f *fleet) {
		var log logBuffer
		c := f.client(log.attach)
		opts := straws.Options{Client: c, NotFoundAge: time.Hour}
		_, err := straws.CacheMany(ctx, []string{"product:1"}, func(context.Context, []string) (map[string]string, error) {
			return map[string]string{"1": "hat"}, nil
		}, opts)
		must(f, err)
		equal(f, "counted, logged, and remembered as", fmt.Sprint(c.Stats().UnaskedKeys, log.count("not asked for"), f.state(c, "product:1").State), "1 1absent")

		must(f, straws.Set(ctx, "k", new("set"), opts))
		for range 10 {
			f.expect("loaded", "k", returns("loaded"), opts)
		}
		equal(f, "counted, and logged", fmt.Sprint(c.Stats().SideKeyReads, log.count("another type")), "10 1")
	})
}

func TestShutdownLetsLoadsFinish(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, other := f.client(), f.client()
		opts := straws.Options{Client: c}
		f.expect("v", "warm", returns("v"), opts)
		slow := async(ctx, "k", func(ctx context.Context) (string, error) {
			time.Sleep(time.Second)
			return straws.Cache(ctx, "inner", returns("inner"), opts)
		}, opts)
		time.Sleep(time.Millisecond)
		done := make(chan error)
		go func() { done <- c.Shutdown(ctx) }()
		time.Sleep(time.Millisecond)
		f.expect("v", "warm", fails(errOrigin), opts)
		_, err := straws.Cache(ctx, "cold", returns("v"), opts)
		failsWith(f, err, straws.ErrClosed)
		must(f, <-done)
		f.yields("inner", slow)
		f.holds("inner", "k", other)

		stuck := async(ctx, "stuck", newGate("v").load, straws.Options{Client: other})
		time.Sleep(time.Millisecond)
		brief, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		failsWith(f, other.Shutdown(brief), context.DeadlineExceeded)
		_, err = stuck()
		failsWith(f, err, straws.ErrClosed)
	})
}
