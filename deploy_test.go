package straws_test

import (
	"context"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// The old release caches strings under these options, and the new one numbers.
var deployed = straws.Options{MinAge: 4 * time.Minute, MaxAge: 5 * time.Minute, StaleIfError: time.Hour, Tags: []string{"red"}}

func expectNumber(f *rig.Fleet, want, loaded int, failure error, opts straws.Options) {
	f.Helper()
	if got, err := straws.Cache(ctx, "k", func(context.Context) (int, error) { return loaded, failure }, opts); got != want || err != nil {
		f.Fatalf("the new release got %d, %v; want %d", got, err, want)
	}
}

func TestANewTypeTakesTheMainKeyOnceTheOldEntryHasExpired(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		f.Expect("old", "k", rig.Returns("old"), rig.With(f.Client(), deployed))
		opts := rig.With(f.Client(), deployed)
		for range 31 {
			expectNumber(f, 1, 1, nil, opts)
			time.Sleep(10 * time.Second)
		}
		sideReads := opts.Client.Stats().SideKeyReads
		rig.Equal(f, "side reads in five minutes", sideReads, 31)
		for start := time.Now(); time.Since(start) < time.Hour; time.Sleep(10 * time.Second) {
			expectNumber(f, 1, 0, rig.ErrOrigin, opts)
		}
		rig.Equal(f, "side reads", opts.Client.Stats().SideKeyReads, sideReads)
	})
}

func TestASideValueLastsAsLongAsItMayStandInThoughNobodyReadsIt(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		f.Expect("old", "k", rig.Returns("old"), straws.Options{Client: f.Client(), MaxAge: time.Minute})
		opts := rig.With(f.Client(), deployed)
		expectNumber(f, 1, 1, nil, opts)
		time.Sleep(64 * time.Minute)
		expectNumber(f, 1, 0, rig.ErrOrigin, opts)
	})
}

func TestASideValueDoesNotTakeTheMainKeyAcrossAnInvalidation(t *testing.T) {
	for _, inv := range rig.Invalidations {
		t.Run(inv.Name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				writer := f.Client()
				f.Expect("old", "k", rig.Returns("old"), straws.Options{Client: writer, MaxAge: time.Minute, StaleIfError: time.Hour})
				c, wire := wired(f, 0)
				var moving, invalidated atomic.Bool
				wire.beforeWrite = func(w straws.Write) error {
					if moving.Load() && w.Op == straws.Put && !invalidated.Swap(true) {
						return inv.Do(writer, deployed)
					}
					return nil
				}
				expectNumber(f, 1, 1, nil, rig.With(c, deployed))
				time.Sleep(2 * time.Minute)
				moving.Store(true)
				expectNumber(f, 1, 0, rig.ErrOrigin, rig.With(c, deployed))
				f.Until("the move is under way", invalidated.Load)
				time.Sleep(time.Second)
				expectNumber(f, 2, 2, nil, rig.With(c, deployed))
			})
		})
	}
}

func TestASideValueThatIsDueIsRefreshedOnceBeforeItTakesTheMainKey(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		f.Expect("old", "k", rig.Returns("old"), rig.With(f.Client(), deployed))
		time.Sleep(50 * time.Second)
		opts := rig.With(f.Client(), deployed)
		opts.Foreground = true
		expectNumber(f, 1, 1, nil, opts)
		time.Sleep(290 * time.Second)
		expectNumber(f, 2, 2, nil, opts)
		for range 3 {
			time.Sleep(time.Second)
			expectNumber(f, 2, 3, nil, opts)
		}
	})
}

func TestASideValueLeavesTheMainKeyToAValueThatIsStandingIn(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		old := rig.With(f.Client(), deployed)
		opts := rig.With(f.Client(), deployed)
		f.Expect("old", "k", rig.Returns("old"), old)
		time.Sleep(290 * time.Second)
		expectNumber(f, 1, 1, nil, opts)
		for range 10 {
			time.Sleep(11 * time.Second)
			f.Expect("old", "k", rig.Fails(rig.ErrOrigin), old)
			expectNumber(f, 1, 2, nil, opts)
		}

		// The old release ends.
		time.Sleep(70 * time.Second)
		expectNumber(f, 1, 2, nil, opts)
		time.Sleep(time.Second)
		sideReads := opts.Client.Stats().SideKeyReads
		expectNumber(f, 1, 2, nil, opts)
		rig.Equal(f, "side reads", opts.Client.Stats().SideKeyReads, sideReads)
	})
}

func TestAPeekDoesNotShortenTheLifeOfASideValue(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := rig.With(f.Client(), deployed)
		opts.Tags = nil
		expectNumber(f, 1, 1, nil, opts)
		time.Sleep(290 * time.Second)
		f.Expect("new", "k", rig.Returns("new"), opts)
		time.Sleep(11 * time.Second)
		f.Holds("new", "k", opts.Client)
		time.Sleep(30 * time.Minute)
		f.Expect("new", "k", rig.Fails(rig.ErrOrigin), opts)
	})
}

func TestASideValueLeavesTheMainKeyAloneWhileAVoidLoadMayBeRunning(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		old := straws.Options{Client: f.Client(), MaxAge: time.Second}
		void := rig.NewGate("void")
		finish := rig.Async(ctx, "k", void.Load, rig.With(f.Client(), old))
		f.Until("the load has begun", void.Entered)
		rig.Must(t, old.Client.Delete(ctx, "k"))
		f.Expect("old", "k", rig.Returns("old"), old)

		opts := rig.With(f.Client(), deployed)
		expectNumber(f, 1, 1, nil, opts)
		time.Sleep(2 * time.Second)
		expectNumber(f, 1, 2, nil, opts)
		time.Sleep(100 * time.Millisecond)
		rig.Equal(f, "crowded", f.State(old.Client, "k").Crowded, true)

		void.Open()
		f.Yields("void", finish)
	})
}
