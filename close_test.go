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

func TestCloseFirstCarriesOutWhatIsOwed(t *testing.T) {
	ended, cancel := context.WithCancel(ctx)
	cancel()
	for name, invalidate := range deferrable {
		for _, outage := range []time.Duration{0, time.Second} {
			t.Run(fmt.Sprint(name, "/", outage), func(t *testing.T) {
				rig.InMemory(t, func(f *rig.Fleet) {
					c, wire := wired(f, 10*time.Millisecond)
					rig.Must(f, straws.Set(ctx, "k", "old", rig.With(f.Client(), rig.Tagged)))
					wire.down.Store(outage > 0)
					time.AfterFunc(outage, func() { wire.down.Store(false) })
					rig.FailsWith(f, invalidate(ended, c), context.Canceled)
					rig.Must(f, c.Close())
					f.Holds("", "k", f.Client())
					rig.Equal(f, "lost", c.Stats().InvalidationsLost, 0)
				})
			})
		}
	}
}

func TestWhatCloseCannotCarryOutIsCountedAndLoggedOnceWithItsKey(t *testing.T) {
	for want, write := range map[string]func(*straws.Client, *wire) error{
		"DeleteTag late": func(c *straws.Client, _ *wire) error { return errors.Join(c.Close(), c.DeleteTag(ctx, "late")) },
		"Delete owed": func(c *straws.Client, w *wire) error {
			w.down.Store(true)
			return errors.Join(straws.Set(ctx, "owed", "v", straws.Options{Client: c}), c.Close())
		},
	} {
		for _, lag := range []time.Duration{0, time.Hour} {
			rig.InMemory(t, func(f *rig.Fleet) {
				var log rig.LogBuffer
				c, wire := wired(f, 10*time.Millisecond, log.Attach, func(cfg *straws.Config) { cfg.OriginLag = lag })
				rig.AtMost(f, want+": the wait", rig.Takes(func() { rig.FailsWith(f, write(c, wire), nil) }), 2200*time.Millisecond)
				rig.Equal(f, want+": lost, backlog and logged", fmt.Sprint(c.Stats().InvalidationsLost, c.Stats().Backlog, log.Count(want)), "1 0 1")
			})
		}
	}
}

func TestShutdownWaitsForTheResetThatStandsForRepeats(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client(func(cfg *straws.Config) { cfg.OriginLag = time.Second })
		keys := rig.Numbered(4200)
		for i := range keys {
			keys[i] += strings.Repeat("x", 16_000)
		}
		rig.Must(f, c.Delete(ctx, keys...))
		other := straws.Options{Client: f.Client(), MaxAge: time.Hour}
		f.Expect("from the replica", "k", rig.Returns("from the replica"), other)
		rig.Must(f, c.Shutdown(ctx))
		time.Sleep(2 * time.Second)
		f.Holds("", "k", other.Client)
		rig.Equal(f, "lost", c.Stats().InvalidationsLost, 0)
	})
}

func TestAnInvalidationAfterCloseIsCountedOnlyAsLost(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		rig.Must(f, c.Close())
		rig.FailsWith(f, c.Delete(ctx, "k"), straws.ErrClosed)
		rig.Equal(f, "made and lost", fmt.Sprint(c.Stats().Invalidations, c.Stats().InvalidationsLost), "0 1")
	})
}

// A process that reads one key and ends is the only one that could refresh it.
func TestCloseLetsARefreshFinish(t *testing.T) {
	for name, opts := range map[string]straws.Options{
		"due":       {MinAge: time.Minute, MaxAge: time.Hour, Background: true},
		"StaleWait": {MaxAge: time.Minute, StaleIfError: time.Hour, StaleWait: time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				rig.Equal(f, "the first run", by(rig.With(f.Client(), opts), rig.Returns("old")).says(), "old")
				time.Sleep(2 * time.Minute)
				c := f.Client()
				rig.Equal(f, "the second", by(rig.With(c, opts), (&rig.Origin{Takes: time.Second}).Load).says(), "old")
				rig.AtMost(f, "Close", rig.Takes(func() { rig.Must(f, c.Close()) }), 1200*time.Millisecond)
				f.Holds("v1", "item:k", f.Client())
			})
		})
	}
}

func TestCloseWaitsTwoSecondsForARefreshAndNotAtAllForALoadThatOthersTakeOver(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		refreshing, loading, never := f.Client(), f.Client(), rig.NewGate("never")
		dueEntry(f, "warm", rig.With(f.Client(), minuteAges))
		f.Expect("old", "warm", never.Load, rig.With(refreshing, minuteAges))
		cold := rig.Async(ctx, "cold", never.Load, straws.Options{Client: loading})
		f.Until("both load", func() bool { return never.Loads.Load() == 2 })

		rig.Equal(f, "the wait for a miss", rig.Takes(func() { rig.Must(f, loading.Close()) }), 0)
		_, err := cold()
		rig.FailsWith(f, err, straws.ErrClosed)
		rig.Equal(f, "the wait for a refresh", rig.Takes(func() { rig.Must(f, refreshing.Close()) }).Round(100*time.Millisecond), 2*time.Second)
	})
}
