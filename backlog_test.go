package straws_test

import (
	"context"
	"fmt"
	"maps"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

var deferrable = map[string]func(context.Context, *straws.Client) error{
	"Delete":    func(ctx context.Context, c *straws.Client) error { return c.Delete(ctx, "k") },
	"DeleteTag": func(ctx context.Context, c *straws.Client) error { return c.DeleteTag(ctx, "red") },
	"Reset":     func(ctx context.Context, c *straws.Client) error { return c.Reset(ctx) },
	"Set": func(ctx context.Context, c *straws.Client) error {
		return straws.Set(ctx, "k", "set", rig.With(c, rig.Tagged))
	},
}

func TestAFailedInvalidationIsObeyedAndCarriedOutLater(t *testing.T) {
	for name, invalidate := range deferrable {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				var readOnly atomic.Bool
				c, wire := wired(f, time.Millisecond)
				wire.beforeWrite = func(straws.Write) error { return map[bool]error{true: rig.ErrOrigin}[readOnly.Load()] }
				other := f.Client()
				rig.Copied(f, "old", rig.With(c, rig.Local))
				readOnly.Store(true)
				rig.FailsWith(f, invalidate(ctx, c), nil, "the store failed")
				f.Expect("new", "k", rig.Returns("new"), straws.Options{Client: c, Local: time.Hour}) // even without naming the tag
				f.Holds("", "k", c)
				time.Sleep(time.Minute)
				f.Holds("old", "k", other)
				rig.Equal(f, "backlog", c.Stats().Backlog, 1)

				readOnly.Store(false)
				time.Sleep(2 * time.Second)
				f.Holds("", "k", other)
				s := c.Stats()
				rig.Equal(f, "counts", fmt.Sprint(s.Invalidations, s.InvalidationsDeferred, s.InvalidationsLost, s.Backlog), "1 1 0 0")
			})
		})
	}
}

func TestAnInvalidationWhoseContextHasEndedStillHappens(t *testing.T) {
	ended, cancel := context.WithCancel(ctx)
	cancel()
	for name, invalidate := range deferrable {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c, _ := wired(f, 10*time.Millisecond)
				f.Expect("old", "k", rig.Returns("old"), rig.With(c, rig.Tagged))
				rig.FailsWith(f, invalidate(ended, c), context.Canceled)
				f.Expect("new", "k", rig.Returns("new"), rig.With(c, rig.Tagged))
				f.Holds("new", "k", f.Client())
				rig.Equal(f, "loads without a ticket", c.Stats().Bypasses, 0)
			})
		})
	}
}

// moreThanFit returns keys that take more memory than the queue has.
func moreThanFit() []string {
	keys := rig.Numbered(4200)
	for i := range keys {
		keys[i] += strings.Repeat("k", 16_000)
	}
	return keys
}

func TestALargeDeleteThatRunsOutOfTimeLosesNothing(t *testing.T) {
	for _, lag := range []time.Duration{0, time.Second} {
		rig.InMemory(t, func(f *rig.Fleet) {
			c, _ := wired(f, 10*time.Millisecond, func(cfg *straws.Config) { cfg.OriginLag = lag })
			reader, keys := straws.Options{Client: f.Client()}, rig.Numbered(30_000)
			samples := []string{"0", "15000", "9999"} // the first, one in the middle and the last in the order of their texts
			for _, key := range append(samples, "spared") {
				rig.Must(f, straws.Set(ctx, key, "old", reader))
			}
			brief, cancel := context.WithTimeout(ctx, 15*time.Millisecond)
			defer cancel()
			rig.FailsWith(f, c.Delete(brief, keys...), context.DeadlineExceeded)
			time.Sleep(3 * time.Second)
			rig.Equal(f, "old values", rig.ServedOld(f, samples, reader), 0)
			f.Holds("old", "spared", reader.Client)
			s := c.Stats()
			rig.Equal(f, "backlog, overflows and lost", fmt.Sprint(s.Backlog, s.BacklogOverflows, s.InvalidationsLost), "0 0 0")
		})
	}
}

func TestWhatTheBacklogHasNoRoomForBecomesOneResetWhichPaysForAll(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		var waiting atomic.Int64
		c, wire := wired(f, 0, log.Attach, func(cfg *straws.Config) {
			cfg.Observer = straws.ObserverFunc(func(_ context.Context, e straws.Event) {
				waiting.Add(map[straws.EventKind]int64{straws.EventInvalidationDeferred: 1, straws.EventInvalidationReplayed: -1}[e.Kind])
			})
		})
		wire.beforeWrite = func(w straws.Write) error { // as if the server of the long keys stayed out
			return map[bool]error{true: rig.ErrOrigin}[len(w.Key) > 1000]
		}
		reader := straws.Options{Client: f.Client()}
		rig.Must(f, straws.Set(ctx, "k", "old", reader))
		wire.down.Store(true)
		rig.FailsWith(f, c.Delete(ctx, moreThanFit()...), nil)
		rig.FailsWith(f, c.Delete(ctx, strings.Repeat("z", 16_000), "k"), nil)
		rig.Equal(f, "overflows, and logged", fmt.Sprint(c.Stats().BacklogOverflows, log.Count("a Reset will take")), "1 1")

		wire.down.Store(false)
		time.Sleep(3 * time.Second)
		f.Holds("", "k", reader.Client)
		rig.Equal(f, "backlog, by the observer, and lost", fmt.Sprint(c.Stats().Backlog, waiting.Load(), c.Stats().InvalidationsLost), "0 0 0")
	})
}

func TestAnInvalidationThatFailsDuringTheRetryOfItsKeyIsSentAgain(t *testing.T) {
	ended, cancel := context.WithCancel(ctx)
	cancel()
	rig.InMemory(t, func(f *rig.Fleet) {
		c, _ := wired(f, 100*time.Millisecond)
		other := straws.Options{Client: f.Client()}
		rig.FailsWith(f, c.Delete(ended, "k"), context.Canceled)
		time.Sleep(60 * time.Millisecond) // the retry has landed, and its reply is on the way
		rig.Must(f, straws.Set(ctx, "k", "old", other))
		rig.FailsWith(f, c.Delete(ended, "k"), context.Canceled)
		time.Sleep(time.Second)
		f.Holds("", "k", other.Client)
	})
}

func TestOnlyTheFirstInvalidationWaitsForAFrozenStore(t *testing.T) {
	all := maps.Clone(deferrable)
	all["MarkStale"] = func(ctx context.Context, c *straws.Client) error { return c.MarkStale(ctx, "k") }
	all["MarkTagStale"] = func(ctx context.Context, c *straws.Client) error { return c.MarkTagStale(ctx, "red") }
	for name, invalidate := range all {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c, link := f.Faulty()
				link.Frozen.Store(true)
				rig.FailsWith(f, invalidate(ctx, c), nil)
				for range 5 {
					rig.Equal(f, "the wait", rig.Takes(func() { rig.FailsWith(f, invalidate(ctx, c), nil, "the store failed") }), 0)
					time.Sleep(300 * time.Millisecond)
				}
				link.Thaw()
				time.Sleep(2 * time.Second)
				rig.Equal(f, "backlog", c.Stats().Backlog, 0)
			})
		})
	}
}
