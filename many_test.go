package straws_test

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func TestOverlappingBatchesLoadEachKeyOnce(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) { f.OverlappingBatches(f.Clients(8), straws.Options{}) })
}

func TestABatchSharesEntriesAndTicketsWithCache(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		a, b, g, o := f.Client(), f.Client(), rig.NewGate("held"), &rig.BatchOrigin{}
		opts := straws.Options{Client: a, NotFoundAge: time.Minute}
		f.Expect("cached", "a", rig.Returns("cached"), opts)
		single := rig.Async(ctx, "b", g.Load, rig.With(b, opts))
		f.Until("the load begins", g.Entered)
		go func() { // the batch loads its own keys before it waits for b
			f.Until("the batch has loaded", func() bool { return o.Asked() != "[]" })
			g.Open()
		}()
		keys := []string{"a", "b", "c", "gone", "c", ""}
		f.ExpectMany("map[:of  a:cached b:held c:of c]", keys, o, opts)
		f.ExpectMany("map[:of  a:cached b:held c:of c]", keys, o, rig.With(b, opts))
		f.ExpectMany("map[]", nil, o, opts)
		rig.Equal(f, "loader calls", o.Asked(), "[[c gone ]]")

		f.Yields("held", single)
		f.Expect("of c", "c", rig.Fails(rig.ErrOrigin), opts)
		_, err := straws.Cache(ctx, "gone", rig.Returns("never"), opts)
		rig.FailsWith(f, err, straws.ErrNotFound)
	})
}

func TestDueKeysOfABatchAreRefreshedTogether(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c, o := f.Client(), &rig.BatchOrigin{}
		opts, keys := straws.Options{Client: c, Background: true}, []string{"a", "b", "fresh", "gone"}
		for _, key := range keys {
			rig.Must(f, straws.Set(ctx, key, "old", opts))
		}
		rig.Must(f, c.MarkStale(ctx, "a", "b", "gone"))
		f.ExpectMany("map[a:old b:old fresh:old gone:old]", keys, o, opts)
		f.Until("the refresh lands", func() bool { return f.State(c, "gone").State == "absent" && f.State(c, "b").State == "fresh" })
		rig.Equal(f, "loader calls", o.Asked(), "[[a b gone]]")

		rig.Must(f, c.MarkStale(ctx, "fresh"))
		opts.Background = false
		f.ExpectMany("map[a:of a b:of b fresh:of fresh]", keys[:3], o, opts)
	})
}

func TestAFailedBatchReturnsWhatItHas(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		opts := straws.Options{Client: c, MaxAge: time.Minute, StaleIfError: time.Hour}
		rig.Must(f, straws.Set(ctx, "stale", "old", opts))
		time.Sleep(time.Minute)
		rig.Must(f, straws.Set(ctx, "fresh", "new", opts))
		values, err := straws.CacheMany(ctx, []string{"stale", "cold", "fresh"}, func(context.Context, []string) (map[string]string, error) {
			return nil, rig.ErrOrigin
		}, opts)
		rig.Equal(f, "error", err, rig.ErrOrigin)
		rig.Equal(f, "values", maps.Equal(values, map[string]string{"stale": "old", "fresh": "new"}), true)
		rig.Equal(f, "state", f.State(c, "cold").State, "absent")
	})
}

// plodding is a store that takes its time over each write.
type plodding struct{ straws.Store }

func (s plodding) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	time.Sleep(time.Duration(len(writes)) * 300 * time.Microsecond)
	return s.Store.Write(ctx, writes)
}

func TestABatchThatOutlastsItsLeaseOnASlowStoreIsStored(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, o := f.Client(func(cfg *straws.Config) { cfg.Store = plodding{cfg.Store} }), &rig.BatchOrigin{}
		for range 2 {
			_, err := straws.CacheMany(ctx, rig.Numbered(20_000), o.Load, straws.Options{Client: c})
			rig.Must(f, err)
		}
		rig.Equal(f, "commits refused", c.Stats().CommitsRefused, 0)
		rig.Equal(f, "loader calls", len(o.Calls), 1)
	})
}

// narrow is a store behind a link of 10 MB a second.
type narrow struct{ *straws.MemoryStore }

func (s narrow) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	for _, w := range writes {
		time.Sleep(time.Duration(len(w.Value)) * 100 * time.Nanosecond)
	}
	return s.MemoryStore.Write(ctx, writes)
}

func TestValuesThatTakeLongerThanALeaseToSendAreStored(t *testing.T) {
	for _, test := range []struct {
		keys, bytes int
		contested   bool // one large value cannot be renewed while it travels, so another process would take over
	}{{1000, 50_000, true}, {2, 30 << 20, false}} {
		rig.InMemory(t, func(f *rig.Fleet) {
			var loads atomic.Int64
			load := func(ctx context.Context, keys []string) (map[string]string, error) {
				loads.Add(1)
				values := map[string]string{}
				for _, key := range keys {
					values[key] = strings.Repeat("x", test.bytes)
				}
				return values, ctx.Err()
			}
			keys := rig.Numbered(test.keys)
			c := f.Client(func(cfg *straws.Config) { cfg.Store = narrow{cfg.Store.(*straws.MemoryStore)} })
			var other sync.WaitGroup
			if test.contested {
				other.Go(func() {
					time.Sleep(time.Second)
					if _, err := straws.CacheMany(ctx, keys[test.keys-1:], load, straws.Options{Client: f.Client()}); err != nil {
						f.Error(err)
					}
				})
			}
			_, err := straws.CacheMany(ctx, keys, load, straws.Options{Client: c})
			other.Wait()
			rig.Must(f, err)
			rig.Equal(f, "loads, and commits refused", fmt.Sprint(loads.Load(), c.Stats().CommitsRefused), "1 0")
		})
	}
}
