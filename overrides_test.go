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
	"github.com/drawstraws/straws/internal/rig"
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
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c, other := f.Client(), f.Client()
		opts := straws.Options{Client: c, Foreground: true}
		deleting := func(tag string) func() { return func() { rig.Must(f, other.DeleteTag(ctx, tag)) } }
		deleting("a")()
		f.Expect("v1", "k", tagging("v1", deleting("unrelated"), "a", "b"), opts)
		f.Holds("v1", "k", other)
		deleting("b")()
		f.Holds("", "k", other)

		for _, tag := range []string{"a", "never seen"} { // deleted before the loader names it
			f.Expect("v2", "k", tagging("v2", deleting(tag), tag), opts)
			f.Holds("", "k", other)
		}

		f.Expect("v3", "k", tagging("v3", nil, "a"), opts)
		rig.Must(f, c.MarkStale(ctx, "k"))
		f.Expect("v4", "k", tagging("v4", nil, "b"), opts)
		deleting("a")() // the new value does not contain that
		f.Holds("v4", "k", other)
		rig.FailsWith(f, straws.AddTags(ctx, "a"), nil, "loader")
	})
}

func TestALostLogOfDeletionsVoidsOnlyLoadsThatAddTags(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		lose := func() { f.Plant("straws:test:d:{straws:test:g}", nil) }
		f.Expect("v", "tagged", tagging("v", lose, "a"), straws.Options{Client: c})
		f.Holds("", "tagged", c)
		f.Expect("v", "plain", tagging("v", lose), straws.Options{Client: c})
		f.Holds("v", "plain", c)
	})
}

func TestACallerAfterADeleteTagDoesNotShareALoadThatLaterAddsThatTag(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client()}
		first := rig.Async(ctx, "k", tagging("old", func() { time.Sleep(time.Second) }, "a"), opts)
		time.Sleep(time.Millisecond)
		rig.Must(f, f.Client().DeleteTag(ctx, "a"))
		f.Expect("new", "k", rig.Returns("new"), opts)
		f.Yields("old", first)
	})
}

func TestABatchSaysThingsAboutEachKey(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		_, err := straws.CacheMany(ctx, []string{"a", "b", "c", "d"}, func(ctx context.Context, _ []string) (map[string]string, error) {
			rig.FailsWith(f, straws.AddTags(straws.ForKey(ctx, "other"), "t"), nil, "not asked for")
			straws.DontStore(straws.ForKey(ctx, "c"))
			return map[string]string{"a": "A", "b": "B", "c": "C", "d": "D"}, errors.Join(
				straws.AddTags(straws.ForKey(ctx, "a"), "of a"), straws.SetAges(straws.ForKey(ctx, "b"), straws.Ages{MaxAge: time.Second}),
				straws.AddTags(ctx, "all"))
		}, straws.Options{Client: c})
		rig.Must(f, err)
		rig.Equal(f, "tags", fmt.Sprint(f.State(c, "a").Tags, f.State(c, "b").Tags), "[all of a] [all]")
		time.Sleep(time.Second)
		rig.Must(f, c.DeleteTag(ctx, "of a"))
		for key, want := range map[string]string{"a": "", "b": "", "c": "", "d": "D"} {
			f.Holds(want, key, c)
		}
	})
}

func TestAPageDiesWithItsPartsAndHitsInOneTrip(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0)
		part, edition := straws.Options{Client: c, Tags: []string{"part"}, Local: time.Minute}, "1"
		page := func(ctx context.Context) (string, error) { return straws.Cache(ctx, "k", rig.Returns(edition), part) }
		rig.Copied(f, "1", part)
		opts := straws.Options{Client: c}
		f.Expect("1", "page", page, opts)
		before := wire.gets.Load()
		f.Expect("1", "page", page, opts)
		rig.Equal(f, "round trips of a hit", wire.gets.Load()-before, 1)

		edition = "2"
		rig.Must(f, c.DeleteTag(ctx, "part"))
		f.Expect("2", "page", page, opts)
	})
}

func TestAPageCatchesUpWithAPartThatWasMarkedStale(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, o := f.Client(), &rig.Origin{Takes: 2500 * time.Millisecond}
		page := func(ctx context.Context) (string, error) {
			return straws.Cache(ctx, "part", o.Load, straws.Options{Client: c, Tags: []string{"red"}})
		}
		opts := straws.Options{Client: c, Name: "page"}
		f.Expect("v1", "page", page, opts)
		rig.Must(f, c.MarkTagStale(ctx, "red"))
		rig.Steadily(1000, 10*time.Millisecond, func(int) { rig.Answers(f, "page", page, opts) })
		f.Expect("v2", "page", page, opts)
		rig.Equal(f, "state", f.State(c, "page").State, "fresh")
		rig.Equal(f, "loads of the part", o.Loads.Load(), 2)
		rig.Equal(f, "misses of the page", c.StatsByName()["page"].Misses, 1)
		rig.AtMost(f, "loads of the page", c.StatsByName()["page"].Loads, 5) // one a second meanwhile
	})
}

func TestAMarkedTagIsRefreshedOnceWithNobodyWaiting(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c, o := f.Client(), &rig.Origin{}
		opts := straws.Options{Client: c, Tags: []string{"red"}, Strategy: straws.LockOnly, Local: time.Minute, Background: true}
		f.Expect("old", "k", rig.Returns("old"), opts)
		f.Expect("other", "other", rig.Returns("other"), straws.Options{Client: c})
		rig.Must(f, c.MarkTagStale(ctx, "red", "unused"))
		rig.Equal(f, "states", f.State(c, "k").State+" "+f.State(c, "other").State, "due fresh")
		f.Expect("old", "k", o.Load, opts)
		f.Until("it is refreshed", func() bool { got, _ := straws.Cache(ctx, "k", o.Load, opts); return got == "v1" })
		rig.Equal(f, "state, and misses", fmt.Sprint(f.State(c, "k").State, c.Stats().Misses), "fresh2")
	})
}

func TestALoadUnderWayWhenItsTagIsMarkedIsDueAtOnce(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		f.Expect("old", "k", tagging("old", func() {
			rig.Must(f, c.MarkTagStale(ctx, "red"))
			time.Sleep(time.Second)
		}), straws.Options{Client: c, Tags: []string{"red"}})
		rig.Equal(f, "state", f.State(c, "k").State, "due")
	})
}

func TestALoaderGetsThePreviousValueButNeverADeletedOne(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		opts := straws.Options{Client: c, MaxAge: time.Minute, Foreground: true, Tags: []string{"red"}}
		var meanwhile func() error
		load := func(ctx context.Context) (string, error) {
			if meanwhile != nil {
				rig.Must(f, meanwhile())
			}
			if _, ok := straws.Previous[int](ctx); ok {
				f.Error("it got a value of another type")
			}
			previous, _ := straws.Previous[string](ctx)
			return previous + "+", nil
		}
		f.Expect("+", "k", load, opts)
		time.Sleep(50 * time.Second)
		f.Expect("++", "k", load, opts)
		time.Sleep(90 * time.Second)
		f.Expect("+++", "k", load, opts)
		for _, invalidate := range []func() error{
			func() error { return c.Delete(ctx, "k") }, func() error { return c.DeleteTag(ctx, "red") }, func() error { return c.Reset(ctx) },
		} {
			rig.Must(f, invalidate())
			f.Expect("+", "k", load, opts)
			time.Sleep(time.Minute)
			meanwhile = invalidate
			f.Expect("+", "k", load, opts)
			meanwhile = nil
		}
	})
}

func TestAnUnsharedResultGoesToItsOwnCallerOnly(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients := f.Clients(2)
		took := rig.Steadily(20, 0, func(i int) {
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
		f.Holds("", "k", clients[0])
		rig.AtMost(f, "the longest wait", took[19], 3*time.Second)
	})
}

func TestALoaderSetsItsOwnStaleIfError(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		for key, own := range map[string]time.Duration{"longer": time.Hour, "none": 0} {
			opts := straws.Options{Client: c, MaxAge: time.Second, StaleIfError: time.Minute, Tags: []string{key}}
			f.Expect("old", key, func(ctx context.Context) (string, error) { return "old", straws.SetStaleIfError(ctx, own) }, opts)
			if own > 0 {
				time.Sleep(own - time.Second)
				f.Expect("old", key, rig.Fails(rig.ErrOrigin), straws.Options{Client: c})
			}
			time.Sleep(2 * time.Second)
			_, err := straws.Cache(ctx, key, rig.Fails(rig.ErrOrigin), opts)
			rig.FailsWith(f, err, rig.ErrOrigin)
		}
	})
}

func TestAUsersOwnNotFoundIsNoFailure(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		opts := straws.Options{Client: c, MaxAge: time.Minute, StaleIfError: time.Hour, NotFoundAge: time.Minute, NotFound: []error{sql.ErrNoRows}}
		rig.Must(f, straws.Set(ctx, "k", "a row that is gone", opts))
		time.Sleep(time.Minute)
		for _, load := range []func(context.Context) (string, error){rig.Fails(fmt.Errorf("row 7: %w", sql.ErrNoRows)), rig.Fails(rig.ErrOrigin)} {
			_, err := straws.Cache(ctx, "k", load, opts)
			rig.FailsWith(f, err, sql.ErrNoRows)
			rig.FailsWith(f, err, straws.ErrNotFound)
		}
		rig.Equal(f, "loads, and failed ones", fmt.Sprint(c.Stats().Loads, c.Stats().LoadErrors), "1 0")
	})
}

func TestACallerLearnsWhereItsValueCameFrom(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(), MaxAge: time.Minute, StaleIfError: time.Hour, Local: 10 * time.Second}
		rig.Copied(f, "v", rig.With(opts.Client, rig.Local)) // this keeps the subscription up
		rig.Must(f, opts.Client.Delete(ctx, "k"))
		var reports []straws.Report
		call := func(after time.Duration, err error) {
			time.Sleep(after)
			_, _ = straws.Cache(straws.WithReport(ctx, func(r straws.Report) { reports = append(reports, r) }), "k", func(ctx context.Context) (string, error) {
				_, _ = straws.Cache(ctx, "inner", rig.Returns("v"), opts)
				return "v", err
			}, opts)
		}
		call(0, nil)
		call(20*time.Second, nil)
		call(time.Second, nil)
		call(time.Minute, rig.ErrOrigin)
		rig.Equal(f, "reports", fmt.Sprint(reports), "[{k load 0s} {k store 20s} {k local 21s} {k stale 1m21s}]")
	})
}

func TestSilentMistakesAreReported(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		c := f.Client(log.Attach)
		opts := straws.Options{Client: c, NotFoundAge: time.Hour}
		_, err := straws.CacheMany(ctx, []string{"product:1"}, func(context.Context, []string) (map[string]string, error) {
			return map[string]string{"1": "hat"}, nil
		}, opts)
		rig.Must(f, err)
		rig.Equal(f, "counted, logged, and remembered as", fmt.Sprint(c.Stats().UnaskedKeys, log.Count("not asked for"), f.State(c, "product:1").State), "1 1absent")

		rig.Must(f, straws.Set(ctx, "k", new("set"), opts))
		for range 10 {
			f.Expect("loaded", "k", rig.Returns("loaded"), opts)
		}
		rig.Equal(f, "counted, and logged", fmt.Sprint(c.Stats().SideKeyReads, log.Count("another type")), "10 1")
	})
}

func TestShutdownLetsLoadsFinish(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, other := f.Client(), f.Client()
		opts := straws.Options{Client: c}
		f.Expect("v", "warm", rig.Returns("v"), opts)
		slow := rig.Async(ctx, "k", func(ctx context.Context) (string, error) {
			time.Sleep(time.Second)
			return straws.Cache(ctx, "inner", rig.Returns("inner"), opts)
		}, opts)
		time.Sleep(time.Millisecond)
		done := make(chan error)
		go func() { done <- c.Shutdown(ctx) }()
		time.Sleep(time.Millisecond)
		f.Expect("v", "warm", rig.Fails(rig.ErrOrigin), opts)
		_, err := straws.Cache(ctx, "cold", rig.Returns("v"), opts)
		rig.FailsWith(f, err, straws.ErrClosed)
		rig.Must(f, <-done)
		f.Yields("inner", slow)
		f.Holds("inner", "k", other)

		stuck := rig.Async(ctx, "stuck", rig.NewGate("v").Load, straws.Options{Client: other})
		time.Sleep(time.Millisecond)
		brief, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		rig.FailsWith(f, other.Shutdown(brief), context.DeadlineExceeded)
		_, err = stuck()
		rig.FailsWith(f, err, straws.ErrClosed)
	})
}
