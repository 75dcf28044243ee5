package straws_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rig"
)

var bypassed = straws.Bypass(ctx)

func TestUnderBypassALoaderRunsAtOnceOnItsCallersGoroutineAndTheCacheIsLeftAlone(t *testing.T) {
	onEveryPath(t, func(f *rig.Fleet, by path) {
		c, wire := wired(f, 0)
		opts, caller := straws.Options{Client: c, Name: "item", Local: time.Hour, MaxLoads: 1}, host.Goroutine()
		get := by(opts, func(ctx context.Context) (string, error) {
			if ctx.Value(userKey{}) == nil {
				return "old", nil
			}
			_, hasPrevious := straws.Previous[string](ctx)
			said := errors.Join(straws.AddTags(ctx, "t"), straws.SetAges(ctx, straws.Ages{MaxAge: time.Hour}))
			return fmt.Sprint("mine: ", host.Goroutine() == caller && !hasPrevious), said
		})
		f.Until("there is a copy", func() bool { return get.says() == "old" && c.Stats().LocalHits > 0 })
		held := rig.NewGate("another's")
		rig.Async(ctx, "item:held", held.Load, opts)
		f.Until("another has the only permit", held.Entered)

		trips := wire.gets.Load() + wire.writes.Load()
		for _, id := range []string{"k", "cold", "held"} {
			var source straws.Source
			got, err := get(straws.WithReport(context.WithValue(bypassed, userKey{}, 1), func(r straws.Report) { source = r.Source }), id)
			rig.Equal(f, id, fmt.Sprint(got, " ", err, " ", source), "mine: true <nil> load")
		}
		_, found, err := straws.Peek[string](bypassed, "item:k", opts)
		rig.Equal(f, "found by Peek, and round trips", fmt.Sprint(found, err, wire.gets.Load()+wire.writes.Load()-trips), "false <nil> 0")
		rig.Equal(f, "afterwards", get.says(), "old")
		f.Holds("", "item:cold", c)
	})
}

func TestUnderBypassALoaderFailsAsItWouldOtherwise(t *testing.T) {
	onEveryPath(t, func(f *rig.Fleet, by path) {
		opts := straws.Options{Client: f.Client(), Timeout: time.Minute, StaleIfError: time.Hour}
		warm(f, by, opts, 0)
		fails := func(ctx context.Context, fn loader, want error, words ...string) {
			f.Helper()
			_, err := by(opts, fn)(straws.Bypass(ctx), "k")
			rig.FailsWith(f, err, want, words...)
		}
		untilItEnds := func(ctx context.Context) (string, error) { <-ctx.Done(); return "", ctx.Err() }
		fails(ctx, rig.Fails(rig.ErrOrigin), rig.ErrOrigin)
		fails(ctx, rig.Fails(straws.ErrNotFound), straws.ErrNotFound)
		fails(ctx, func(context.Context) (string, error) { panic("oops") }, nil, "oops")
		rig.Equal(f, "until Timeout", rig.Takes(func() { fails(ctx, untilItEnds, context.DeadlineExceeded) }), time.Minute)
		rig.Equal(f, "until the deadline", rig.Takes(func() { fails(within(f, time.Second), untilItEnds, context.DeadlineExceeded) }), time.Second)
		var itself loader
		itself = func(ctx context.Context) (string, error) { return straws.Cache(ctx, "circle", itself, opts) }
		fails(ctx, itself, nil, "itself loading")
		rig.Equal(f, "loads that run", opts.Client.Stats().LoadsRunning, 0)
	})
}

func TestUnderBypassABatchKeepsItsRules(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var asked [][]int
		rows := newClass(f, straws.ClassConfig[int, rule]{
			Options: straws.Options{Client: f.Client(func(cfg *straws.Config) { cfg.StrictValues = true }), Name: "row", NotFound: []error{sql.ErrNoRows}},
			LoadMany: func(_ context.Context, ids []int) (map[int]rule, error) {
				if asked = append(asked, ids); slices.Contains(ids, 0) {
					return nil, sql.ErrNoRows
				}
				return map[int]rule{ids[0]: {1, func() bool { return true }}}, nil // which could not be stored
			},
			MaxBatch: 2,
		})
		got, err := rows.GetMany(bypassed, []int{0, 1, 2, 3})
		rig.Equal(f, "values, error and loads", fmt.Sprint(len(got), err, asked), "2 <nil> [[0 1] [0] [1] [2 3]]")
		_, err = rows.Get(bypassed, 0)
		rig.FailsWith(f, err, sql.ErrNoRows)
		rig.FailsWith(f, err, straws.ErrNotFound)
		_, err = rows.GetMany(bypassed, nil)
		rig.Must(f, err)
	})
}

func TestBypassReachesPartsAndLeavesInvalidationsAsTheyAre(t *testing.T) {
	onEveryPath(t, func(f *rig.Fleet, by path) {
		c := f.Client()
		rig.Must(f, straws.Set(bypassed, "part", "set", withTag(c)))
		got, err := by(withTag(c), madeOf("part", rig.Returns("mine"), withTag(c)))(bypassed, "k")
		rig.Equal(f, "the page", fmt.Sprint(got, err), "mine<nil>")
		f.Holds("set", "part", c)
		rig.Must(f, c.Delete(bypassed, "part"))
		f.Holds("", "part", c)
	})
}

func TestAPageInheritsFromAPartThatItReadsUnderBypass(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		page := func(say func(context.Context)) loader {
			return func(ctx context.Context) (string, error) {
				return straws.Cache(straws.Bypass(ctx), "part", func(ctx context.Context) (string, error) { say(ctx); return "v", nil }, withTag(c))
			}
		}
		f.Expect("v", "tagged", page(func(ctx context.Context) { _ = straws.AddTags(ctx, "added") }), straws.Options{Client: c})
		rig.Equal(f, "tags", fmt.Sprint(f.State(c, "tagged").Tags), "[added t]")
		f.Expect("v", "private", page(straws.DontShare), straws.Options{Client: c})
		f.Holds("", "private", c)
	})
}
