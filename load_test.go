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
)

func TestAColdMissDoesNotSettleAndWaitersWakeOnTheHint(t *testing.T) {
	inMemory(t, func(f *fleet) {
		o, start := &origin{takes: 150 * time.Millisecond}, time.Now()
		var calls []func() (string, error)
		for _, c := range f.clients(4) {
			calls = append(calls, async(ctx, "k", o.load, straws.Options{Client: c}))
		}
		for _, call := range calls {
			f.yields("v1", call)
		}
		equal(f, "the wait", time.Since(start), o.takes)
	})
}

func TestWithoutHintsWaitersPollOncePerProcess(t *testing.T) {
	inMemory(t, func(f *fleet) {
		o := &origin{takes: 5 * time.Second}
		holder := async(ctx, "k", o.load, straws.Options{Client: f.client()})
		synctest.Wait()
		c, link := f.faulty()
		var calls []func() (string, error)
		for range 100 {
			calls = append(calls, async(ctx, "k", o.load, straws.Options{Client: c}))
		}
		synctest.Wait()
		link.gets.Store(0)
		for _, call := range append(calls, holder) {
			f.yields("v1", call)
		}
		if gets := link.gets.Load(); gets > 70 {
			f.Errorf("%d reads in five seconds", gets)
		}
	})
}

func TestADeadHolderIsReplacedByOneWaiterWithinTheLease(t *testing.T) {
	inMemory(t, func(f *fleet) {
		doomed, link := f.faulty()
		async(ctx, "k", newGate("never").load, straws.Options{Client: doomed})
		synctest.Wait()
		link.down.Store(true)
		died, o, clients := time.Now(), &origin{}, f.clients(8)
		var calls []func() (string, error)
		for _, c := range clients {
			calls = append(calls, async(ctx, "k", o.load, straws.Options{Client: c}))
		}
		for _, call := range calls {
			f.yields("v1", call)
		}
		if took := time.Since(died); took < time.Second || took > 2*time.Second {
			f.Errorf("the holder was replaced after %v, with a lease of 2s", took)
		}
		equal(f, "leases taken over", total(clients, func(s straws.Stats) uint64 { return s.LeasesTakenOver }), 1)
	})
}

func TestNoCallWaitsOutMoreThanThreeFailingLoads(t *testing.T) {
	inMemory(t, func(f *fleet) {
		o, start := &origin{takes: time.Second}, time.Now()
		o.failing.Store(true)
		var calls []func() (string, error)
		for _, c := range f.clients(20) {
			calls = append(calls, async(ctx, "k", o.load, straws.Options{Client: c}))
		}
		time.Sleep(1500 * time.Millisecond)
		equal(f, "loads while the second runs", o.loads.Load(), 2)
		for _, call := range calls {
			_, err := call()
			equal(f, "error", err, errOrigin)
		}
		equal(f, "the longest wait", time.Since(start), 3*o.takes)
	})
}

func TestRepeatedFailuresBackOffWithJitter(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts := straws.Options{Client: f.client()}
		var pauses []time.Duration
		for range 12 {
			start := time.Now()
			_, err := straws.Cache(ctx, "k", fails(errOrigin), opts)
			equal(f, "error", err, errOrigin)
			pauses = append(pauses, time.Since(start))
		}
		late := pauses[8:]
		if pauses[1] != 0 || pauses[2] == 0 || slices.Min(late) < 250*time.Millisecond ||
			slices.Max(late) > 500*time.Millisecond || slices.Min(late) == slices.Max(late) {
			f.Errorf("pauses = %v", pauses)
		}
		f.expect("ok", "k", returns("ok"), opts)
		must(f, opts.Client.Delete(ctx, "k"))
		start := time.Now()
		f.expect("ok", "k", returns("ok"), opts)
		equal(f, "the pause after a success", time.Since(start), 0)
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
					return straws.Cache(ctx, "k", returns("never"), opts)
				}, opts)
			}
		}, "itself loading"},
	} {
		t.Run(name, func(t *testing.T) {
			inMemory(t, func(f *fleet) {
				c := f.client()
				opts := straws.Options{Client: c, MinAge: time.Minute, MaxAge: time.Hour, Timeout: 5 * time.Second}
				load := test.load(opts, f.Context().Done())
				_, err := straws.Cache(ctx, "k", load, opts)
				failsWith(f, err, nil, test.says)
				equal(f, "state", f.state(c, "k").State, "absent")
				f.expect("ok", "k", returns("ok"), opts)

				time.Sleep(time.Minute)
				f.expect("ok", "k", load, opts) // and in the background
				time.Sleep(10 * time.Second)
				equal(f, "loads with the refresh", c.Stats().DrawsWon, 1)
				equal(f, "ticket", f.state(c, "k").Ticket, 0)
			})
		})
	}
}

func TestLoadersThatWaitForEachOtherTimeOut(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts := straws.Options{Client: f.client(), Timeout: time.Second}
		needs := func(key string) func(context.Context) (string, error) {
			return func(ctx context.Context) (string, error) {
				time.Sleep(time.Millisecond)
				return straws.Cache(ctx, key, returns("never"), opts)
			}
		}
		for _, call := range []func() (string, error){async(ctx, "a", needs("b"), opts), async(ctx, "b", needs("a"), opts)} {
			_, err := call()
			failsWith(f, err, context.DeadlineExceeded)
		}
	})
}

func TestAFailureThatNobodyWaitsForIsLogged(t *testing.T) {
	inMemory(t, func(f *fleet) {
		var log logBuffer
		c, o := f.client(log.attach), &origin{takes: time.Second}
		o.failing.Store(true)
		_, err := straws.Cache(ctx, "seen", o.load, straws.Options{Client: c})
		equal(f, "error", err, errOrigin)
		equal(f, "lines about an error that was returned", log.count(errOrigin.Error()), 0)

		brief, cancel := context.WithTimeout(ctx, time.Millisecond)
		defer cancel()
		_, err = straws.Cache(brief, "unseen", o.load, straws.Options{Client: c})
		failsWith(f, err, context.DeadlineExceeded)
		time.Sleep(2 * time.Second)
		equal(f, "lines", log.count(errOrigin.Error()), 1)
		equal(f, "load errors", c.Stats().LoadErrors, 2)
	})
}

func TestCloseReleasesTicketsAndEndsEveryGoroutine(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, _ := f.faulty()
		listener, other := f.client(), f.client()
		f.dueEntry("warm", with(other, minuteAges))
		cold, warm := newGate("never"), newGate("never")
		f.expect("old", "warm", warm.load, with(c, minuteAges))
		holder := async(ctx, "cold", cold.load, straws.Options{Client: c})
		f.until("both load", func() bool { return cold.entered() && warm.entered() })
		waiter := async(ctx, "cold", cold.load, straws.Options{Client: listener})
		synctest.Wait()

		must(f, listener.Close())
		must(f, c.Close())
		for _, call := range []func() (string, error){holder, waiter, async(ctx, "k", cold.load, straws.Options{Client: c})} {
			_, err := call()
			failsWith(f, err, straws.ErrClosed)
		}
		failsWith(f, c.Delete(ctx, "k"), straws.ErrClosed)
		equal(f, "state", f.state(other, "cold").State, "absent")
		equal(f, "ticket", f.state(other, "warm").Ticket, 0)
		// The bubble panics if a goroutine is still there when the test ends.
	})
}

func TestStaleIfError(t *testing.T) {
	inMemory(t, func(f *fleet) {
		var told []straws.Stale
		c := f.client()
		opts := straws.Options{Client: c, MaxAge: time.Minute, StaleIfError: time.Hour, OnStale: func(s straws.Stale) { told = append(told, s) }}
		must(f, straws.Set(ctx, "k", "old", opts))
		f.expect("old", "k", fails(errOrigin), opts)
		time.Sleep(30 * time.Minute)
		f.holds("", "k", c)
		f.expect("old", "k", fails(errOrigin), opts)
		f.expect("old", "k", fails(errOrigin), with(f.client(), opts))
		want := straws.Stale{Key: "k", Age: 30 * time.Minute, Err: errOrigin}
		if !slices.Equal(told, []straws.Stale{want, want}) || c.Stats().StaleServed != 1 {
			f.Errorf("told of %v, and %d counted", told, c.Stats().StaleServed)
		}

		_, err := straws.Cache(ctx, "k", fails(errOrigin), straws.Options{Client: c, MaxAge: time.Minute})
		equal(f, "error for a caller that did not ask for it", err, errOrigin)
		must(f, straws.Set(ctx, "k", "old", opts)) // a key that is not sick, so that the call waits
		time.Sleep(61*time.Minute - time.Second)
		slow := &origin{takes: 2 * time.Second}
		slow.failing.Store(true)
		_, err = straws.Cache(ctx, "k", slow.load, opts)
		equal(f, "error when the window ends during the load", err, errOrigin)
	})
}

func TestStaleWaitTakesTheOldValueWhileTheLoadGoesOn(t *testing.T) {
	t.Parallel()
	onEveryStore(t, func(f *fleet) {
		a, b, g := f.client(), f.client(), newGate("new")
		opts := straws.Options{MaxAge: 500 * time.Millisecond, StaleIfError: time.Hour, StaleWait: 20 * time.Millisecond}
		must(f, straws.Set(ctx, "k", "old", with(a, opts)))
		f.until("it expires", func() bool { return f.state(a, "k").State == "expired" })
		f.expect("old", "k", fails(errOrigin), with(a, opts))
		f.until("the failed load ends", func() bool { return a.Stats().LoadErrors == 1 && f.state(a, "k").Ticket == 0 })
		f.until("a load begins", func() bool {
			f.expect("old", "k", g.load, with(a, opts))
			return g.entered()
		})
		f.expect("old", "k", g.load, with(b, opts))
		g.open()
		f.until("it lands", func() bool { return strings.Contains(string(f.state(b, "k").Value), "new") })
		equal(f, "loads", g.loads.Load(), 1)
	})
}

func TestNotFound(t *testing.T) {
	gone := fails(fmt.Errorf("product 42: %w", straws.ErrNotFound))
	t.Run("is remembered in every process", func(t *testing.T) {
		onEveryStore(t, func(f *fleet) {
			opts := straws.Options{NotFoundAge: time.Minute}
			_, err := straws.Cache(ctx, "k", gone, with(f.client(), opts))
			failsWith(f, err, straws.ErrNotFound, "product 42")
			other := f.client()
			_, err = straws.Cache(ctx, "k", returns("never"), with(other, opts))
			failsWith(f, err, straws.ErrNotFound)
			f.holds("", "k", other)
			must(f, other.Delete(ctx, "k"))
			f.expect("made", "k", returns("made"), with(other, opts))
		})
	})
	for _, age := range []time.Duration{0, time.Second} {
		t.Run(fmt.Sprint("in a refresh removes the value, for ", age), func(t *testing.T) {
			inMemory(t, func(f *fleet) {
				opts := with(f.client(), minuteAges)
				opts.NotFoundAge, opts.StaleIfError = age, time.Hour
				f.dueEntry("k", opts)
				f.expect("old", "k", gone, opts)
				time.Sleep(100 * time.Millisecond)
				_, err := straws.Cache(ctx, "k", fails(errOrigin), opts)
				equal(f, "remembered", errors.Is(err, straws.ErrNotFound), age > 0)
				failsWith(f, err, nil)
				time.Sleep(age)
				f.expect("back", "k", returns("back"), opts)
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
	onEveryStore(t, func(f *fleet) {
		c := f.client()
		opts := straws.Options{Client: c, MaxAge: time.Minute, Jitter: time.Minute, Tags: []string{"t"}}
		f.expect("token", "long", token(100*time.Hour), opts)
		in := f.state(c, "long")
		equal(f, "MinAge", in.NextCheck.Sub(in.CreatedAt), 80*time.Hour)
		equal(f, "MaxAge", in.ExpiresAt.Sub(in.CreatedAt), 100*time.Hour)
		f.expect("token", "expired", token(-time.Second), opts)
		f.holds("", "expired", c)
		if f.virtual {
			time.Sleep(79 * time.Hour) // the generation and the tag must last as long
			f.expect("token", "long", fails(errOrigin), opts)
		}
	})
	failsWith(t, straws.SetAges(ctx, straws.Ages{MaxAge: time.Hour}), nil, "context of a loader")
}

func TestALoaderCanKeepItsResultOutOfTheStore(t *testing.T) {
	onEveryStore(t, func(f *fleet) {
		c := f.client()
		opts := straws.Options{Client: c, Local: time.Minute}
		f.expect("partial", "k", func(ctx context.Context) (string, error) {
			straws.DontStore(ctx)
			return "partial", nil
		}, opts)
		equal(f, "state", f.state(c, "k").State, "absent")
		f.expect("whole", "k", returns("whole"), opts)
	})
}
