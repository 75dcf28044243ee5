package straws_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func TestAColdMissDoesNotSettleAndWaitersWakeOnTheHint(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		o, start := &rig.Origin{Takes: 150 * time.Millisecond}, time.Now()
		var calls []func() (string, error)
		for _, c := range f.Clients(4) {
			calls = append(calls, rig.Async(ctx, "k", o.Load, straws.Options{Client: c}))
		}
		for _, call := range calls {
			f.Yields("v1", call)
		}
		rig.Equal(f, "the wait", time.Since(start), o.Takes)
	})
}

func TestWithoutHintsWaitersPollOncePerProcess(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		o := &rig.Origin{Takes: 5 * time.Second}
		holder := rig.Async(ctx, "k", o.Load, straws.Options{Client: f.Client()})
		synctest.Wait()
		c, link := f.Faulty()
		var calls []func() (string, error)
		for range 100 {
			calls = append(calls, rig.Async(ctx, "k", o.Load, straws.Options{Client: c}))
		}
		synctest.Wait()
		link.Gets.Store(0)
		for _, call := range append(calls, holder) {
			f.Yields("v1", call)
		}
		if gets := link.Gets.Load(); gets > 70 {
			f.Errorf("%d reads in five seconds", gets)
		}
	})
}

func TestADeadHolderIsReplacedByOneWaiterWithinTheLease(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		doomed, link := f.Faulty()
		rig.Async(ctx, "k", rig.NewGate("never").Load, straws.Options{Client: doomed})
		synctest.Wait()
		link.Down.Store(true)
		died, o, clients := time.Now(), &rig.Origin{}, f.Clients(8)
		var calls []func() (string, error)
		for _, c := range clients {
			calls = append(calls, rig.Async(ctx, "k", o.Load, straws.Options{Client: c}))
		}
		for _, call := range calls {
			f.Yields("v1", call)
		}
		if took := time.Since(died); took < time.Second || took > 2*time.Second {
			f.Errorf("the holder was replaced after %v, with a lease of 2s", took)
		}
		rig.Equal(f, "leases taken over", rig.Total(clients, func(s straws.Stats) uint64 { return s.LeasesTakenOver }), 1)
	})
}

func TestNoCallWaitsOutMoreThanThreeFailingLoads(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		o, start := &rig.Origin{Takes: time.Second}, time.Now()
		o.Failing.Store(true)
		var calls []func() (string, error)
		for _, c := range f.Clients(20) {
			calls = append(calls, rig.Async(ctx, "k", o.Load, straws.Options{Client: c}))
		}
		time.Sleep(1500 * time.Millisecond)
		rig.Equal(f, "loads while the second runs", o.Loads.Load(), 2)
		for _, call := range calls {
			_, err := call()
			rig.Equal(f, "error", err, rig.ErrOrigin)
		}
		rig.Equal(f, "the longest wait", time.Since(start), 3*o.Takes)
	})
}

func TestRepeatedFailuresBackOffWithJitter(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client()}
		var pauses []time.Duration
		for range 12 {
			start := time.Now()
			_, err := straws.Cache(ctx, "k", rig.Fails(rig.ErrOrigin), opts)
			rig.Equal(f, "error", err, rig.ErrOrigin)
			pauses = append(pauses, time.Since(start))
		}
		late := pauses[8:]
		if pauses[1] != 0 || pauses[2] == 0 || slices.Min(late) < 250*time.Millisecond ||
			slices.Max(late) > 500*time.Millisecond || slices.Min(late) == slices.Max(late) {
			f.Errorf("pauses = %v", pauses)
		}
		f.Expect("ok", "k", rig.Returns("ok"), opts)
		rig.Must(f, opts.Client.Delete(ctx, "k"))
		start := time.Now()
		f.Expect("ok", "k", rig.Returns("ok"), opts)
		rig.Equal(f, "the pause after a success", time.Since(start), 0)
	})
}

func TestWhateverALoaderDoesTheKeyWorksAgain(t *testing.T) {
	type loader = func(context.Context) (string, error)
	for name, test := range map[string]struct {
		load func(straws.Options, <-chan struct{}) loader
		says string
	}{
		"panics": {func(straws.Options, <-chan struct{}) loader {
			return func(context.Context) (string, error) { panic("oops") }
		}, "load_test.go"},
		"exits": {func(straws.Options, <-chan struct{}) loader {
			return func(context.Context) (string, error) {
				runtime.Goexit()
				return "", nil
			}
		}, "without returning"},
		"never returns": {func(_ straws.Options, testEnded <-chan struct{}) loader {
			return func(context.Context) (string, error) {
				<-testEnded
				return "late", nil
			}
		}, "Timeout"},
		"asks for its own key": {func(opts straws.Options, _ <-chan struct{}) loader {
			return func(ctx context.Context) (string, error) {
				return straws.Cache(ctx, "inner", func(ctx context.Context) (string, error) {
					return straws.Cache(ctx, "k", rig.Returns("never"), opts)
				}, opts)
			}
		}, "itself loading"},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c := f.Client()
				opts := straws.Options{Client: c, MinAge: time.Minute, MaxAge: time.Hour, Timeout: 5 * time.Second}
				load := test.load(opts, f.Context().Done())
				_, err := straws.Cache(ctx, "k", load, opts)
				rig.FailsWith(f, err, nil, test.says)
				rig.Equal(f, "state", f.State(c, "k").State, "absent")
				f.Expect("ok", "k", rig.Returns("ok"), opts)

				time.Sleep(time.Minute)
				f.Expect("ok", "k", load, opts) // and in the background
				time.Sleep(10 * time.Second)
				rig.Equal(f, "loads with the refresh", c.Stats().DrawsWon, 1)
				rig.Equal(f, "ticket", f.State(c, "k").Ticket, 0)
			})
		})
	}
}

func TestLoadersThatWaitForEachOtherTimeOut(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(), Timeout: time.Second}
		needs := func(key string) func(context.Context) (string, error) {
			return func(ctx context.Context) (string, error) {
				time.Sleep(time.Millisecond)
				return straws.Cache(ctx, key, rig.Returns("never"), opts)
			}
		}
		for _, call := range []func() (string, error){rig.Async(ctx, "a", needs("b"), opts), rig.Async(ctx, "b", needs("a"), opts)} {
			_, err := call()
			rig.FailsWith(f, err, context.DeadlineExceeded)
		}
	})
}

func TestAFailureThatNobodyWaitsForIsLogged(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		c, o := f.Client(log.Attach), &rig.Origin{Takes: time.Second}
		o.Failing.Store(true)
		_, err := straws.Cache(ctx, "seen", o.Load, straws.Options{Client: c})
		rig.Equal(f, "error", err, rig.ErrOrigin)
		rig.Equal(f, "lines about an error that was returned", log.Count(rig.ErrOrigin.Error()), 0)

		brief, cancel := context.WithTimeout(ctx, time.Millisecond)
		defer cancel()
		_, err = straws.Cache(brief, "unseen", o.Load, straws.Options{Client: c})
		rig.FailsWith(f, err, context.DeadlineExceeded)
		time.Sleep(2 * time.Second)
		rig.Equal(f, "lines", log.Count(rig.ErrOrigin.Error()), 1)
		rig.Equal(f, "load errors", c.Stats().LoadErrors, 2)
	})
}

func TestCloseReleasesTicketsAndEndsEveryGoroutine(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, _ := f.Faulty()
		listener, other := f.Client(), f.Client()
		dueEntry(f, "warm", rig.With(other, minuteAges))
		cold, warm := rig.NewGate("never"), rig.NewGate("never")
		f.Expect("old", "warm", warm.Load, rig.With(c, minuteAges))
		holder := rig.Async(ctx, "cold", cold.Load, straws.Options{Client: c})
		f.Until("both load", func() bool { return cold.Entered() && warm.Entered() })
		waiter := rig.Async(ctx, "cold", cold.Load, straws.Options{Client: listener})
		synctest.Wait()

		rig.Must(f, listener.Close())
		rig.Must(f, c.Close())
		for _, call := range []func() (string, error){holder, waiter, rig.Async(ctx, "k", cold.Load, straws.Options{Client: c})} {
			_, err := call()
			rig.FailsWith(f, err, straws.ErrClosed)
		}
		rig.FailsWith(f, c.Delete(ctx, "k"), straws.ErrClosed)
		rig.Equal(f, "state", f.State(other, "cold").State, "absent")
		rig.Equal(f, "ticket", f.State(other, "warm").Ticket, 0)
		// The bubble panics if a goroutine is still there when the test ends.
	})
}

func TestStaleIfError(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var told []straws.Stale
		c := f.Client()
		opts := straws.Options{Client: c, MaxAge: time.Minute, StaleIfError: time.Hour, OnStale: func(s straws.Stale) { told = append(told, s) }}
		rig.Must(f, straws.Set(ctx, "k", "old", opts))
		f.Expect("old", "k", rig.Fails(rig.ErrOrigin), opts)
		time.Sleep(30 * time.Minute)
		f.Holds("", "k", c)
		f.Expect("old", "k", rig.Fails(rig.ErrOrigin), opts)
		f.Expect("old", "k", rig.Fails(rig.ErrOrigin), rig.With(f.Client(), opts))
		want := straws.Stale{Key: "k", Age: 30 * time.Minute, Err: rig.ErrOrigin}
		if !slices.Equal(told, []straws.Stale{want, want}) || c.Stats().StaleServed != 1 {
			f.Errorf("told of %v, and %d counted", told, c.Stats().StaleServed)
		}

		_, err := straws.Cache(ctx, "k", rig.Fails(rig.ErrOrigin), straws.Options{Client: c, MaxAge: time.Minute})
		rig.Equal(f, "error for a caller that did not ask for it", err, rig.ErrOrigin)
		rig.Must(f, straws.Set(ctx, "k", "old", opts)) // a key that is not sick, so that the call waits
		time.Sleep(61*time.Minute - time.Second)
		slow := &rig.Origin{Takes: 2 * time.Second}
		slow.Failing.Store(true)
		_, err = straws.Cache(ctx, "k", slow.Load, opts)
		rig.Equal(f, "error when the window ends during the load", err, rig.ErrOrigin)
	})
}

func TestStaleWaitTakesTheOldValueWhileTheLoadGoesOn(t *testing.T) {
	t.Parallel()
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		a, b, g := f.Client(), f.Client(), rig.NewGate("new")
		opts := straws.Options{MaxAge: 500 * time.Millisecond, StaleIfError: time.Hour, StaleWait: 20 * time.Millisecond}
		rig.Must(f, straws.Set(ctx, "k", "old", rig.With(a, opts)))
		f.Until("it expires", func() bool { return f.State(a, "k").State == "expired" })
		f.Expect("old", "k", rig.Fails(rig.ErrOrigin), rig.With(a, opts))
		f.Until("the failed load ends", func() bool { return a.Stats().LoadErrors == 1 && f.State(a, "k").Ticket == 0 })
		f.Until("a load begins", func() bool {
			f.Expect("old", "k", g.Load, rig.With(a, opts))
			return g.Entered()
		})
		f.Expect("old", "k", g.Load, rig.With(b, opts))
		g.Open()
		f.Until("it lands", func() bool { return strings.Contains(string(f.State(b, "k").Value), "new") })
		rig.Equal(f, "loads", g.Loads.Load(), 1)
	})
}

func TestNotFound(t *testing.T) {
	gone := rig.Fails(fmt.Errorf("product 42: %w", straws.ErrNotFound))
	t.Run("is remembered in every process", func(t *testing.T) {
		rig.OnEveryStore(t, func(f *rig.Fleet) {
			opts := straws.Options{NotFoundAge: time.Minute}
			_, err := straws.Cache(ctx, "k", gone, rig.With(f.Client(), opts))
			rig.FailsWith(f, err, straws.ErrNotFound, "product 42")
			other := f.Client()
			_, err = straws.Cache(ctx, "k", rig.Returns("never"), rig.With(other, opts))
			rig.FailsWith(f, err, straws.ErrNotFound)
			f.Holds("", "k", other)
			rig.Must(f, other.Delete(ctx, "k"))
			f.Expect("made", "k", rig.Returns("made"), rig.With(other, opts))
		})
	})
	for _, age := range []time.Duration{0, time.Second} {
		t.Run(fmt.Sprint("in a refresh removes the value, for ", age), func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				opts := rig.With(f.Client(), minuteAges)
				opts.NotFoundAge, opts.StaleIfError = age, time.Hour
				dueEntry(f, "k", opts)
				f.Expect("old", "k", gone, opts)
				time.Sleep(100 * time.Millisecond)
				_, err := straws.Cache(ctx, "k", rig.Fails(rig.ErrOrigin), opts)
				rig.Equal(f, "remembered", errors.Is(err, straws.ErrNotFound), age > 0)
				rig.FailsWith(f, err, nil)
				time.Sleep(age)
				f.Expect("back", "k", rig.Returns("back"), opts)
			})
		})
	}
}

func TestALoaderSetsItsResultsAges(t *testing.T) {
	token := func(lasts time.Duration) func(context.Context) (string, error) {
		return func(ctx context.Context) (string, error) {
			_ = straws.SetAges(ctx, straws.Ages{MaxAge: lasts})
			return "token", nil
		}
	}
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c := f.Client()
		opts := straws.Options{Client: c, MaxAge: time.Minute, Jitter: time.Minute, Tags: []string{"t"}}
		f.Expect("token", "long", token(100*time.Hour), opts)
		in := f.State(c, "long")
		rig.Equal(f, "MinAge", in.NextCheck.Sub(in.CreatedAt), 80*time.Hour)
		rig.Equal(f, "MaxAge", in.ExpiresAt.Sub(in.CreatedAt), 100*time.Hour)
		f.Expect("token", "expired", token(-time.Second), opts)
		f.Holds("", "expired", c)
		if f.Virtual {
			time.Sleep(79 * time.Hour) // the generation and the tag must last as long
			f.Expect("token", "long", rig.Fails(rig.ErrOrigin), opts)
		}
	})
	rig.FailsWith(t, straws.SetAges(ctx, straws.Ages{MaxAge: time.Hour}), nil, "context of a loader")
}

func TestALoaderCanKeepItsResultOutOfTheStore(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		c := f.Client()
		opts := straws.Options{Client: c, Local: time.Minute}
		f.Expect("partial", "k", func(ctx context.Context) (string, error) {
			straws.DontStore(ctx)
			return "partial", nil
		}, opts)
		rig.Equal(f, "state", f.State(c, "k").State, "absent")
		f.Expect("whole", "k", rig.Returns("whole"), opts)
	})
}
