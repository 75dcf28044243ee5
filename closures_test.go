package straws_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

const settle = 25 * time.Millisecond

// onClosurePaths is onEveryPath for the calls whose loader is a closure.
func onClosurePaths(t *testing.T, test func(*rig.Fleet, path)) {
	onPaths(t, test, "Cache", "CacheMany")
}

// warm stores "old" under "item:k", and lets it reach an age.
func warm(f *rig.Fleet, by path, opts straws.Options, age time.Duration) {
	f.Helper()
	rig.Equal(f, "the first value", by(opts, rig.Returns("old")).says(), "old")
	time.Sleep(age)
}

func within(f *rig.Fleet, d time.Duration) context.Context {
	hurried, cancel := context.WithTimeout(ctx, d)
	f.Cleanup(cancel)
	return hurried
}

func TestTheWinnerWaitsForItsClosureAndOthersAreServedTheOldValue(t *testing.T) {
	for name, opts := range map[string]straws.Options{
		"due":     {MinAge: time.Minute, MaxAge: time.Hour},
		"Local":   {MinAge: time.Minute, MaxAge: time.Hour, Local: time.Hour},
		"XFetch":  {Strategy: straws.XFetch, Beta: 1e15, MaxAge: time.Hour},
		"limited": {MinAge: time.Minute, MaxAge: time.Hour, MaxLoads: 1},
	} {
		t.Run(name, func(t *testing.T) {
			onClosurePaths(t, func(f *rig.Fleet, by path) {
				here, there := rig.With(f.Client(), opts), rig.With(f.Client(), opts)
				warm(f, by, here, time.Minute)
				var meanwhile string
				winner := by(here, func(context.Context) (string, error) {
					meanwhile = by(here, rig.Returns("again")).says() + by(there, rig.Returns("again")).says()
					return "new", nil
				})
				rig.Equal(f, "its wait", rig.Takes(func() { rig.Equal(f, "the winner's value", winner.says(), "new") }), settle)
				rig.Equal(f, "the others' values", meanwhile, "oldold")
			})
		})
	}
}

func TestTheWinnerGetsTheOldValueIfItsLoadFailsOrIsLate(t *testing.T) {
	onClosurePaths(t, func(f *rig.Fleet, by path) {
		opts := straws.Options{Client: f.Client(), MinAge: time.Minute, MaxAge: time.Hour}
		warm(f, by, opts, time.Minute)
		rig.Equal(f, "after a failure", by(opts, rig.Fails(rig.ErrOrigin)).says(), "old")
		rig.Equal(f, "failed refreshes", opts.Client.Stats().RefreshesFailed, 1)

		time.Sleep(time.Minute)
		hurried := within(f, time.Second)
		got, err := by(opts, (&rig.Origin{Takes: 3 * time.Second}).Load)(hurried, "k")
		rig.Equal(f, "before the deadline", fmt.Sprint(got, err, hurried.Err()), "old<nil> <nil>")
		time.Sleep(3 * time.Second)
		f.Holds("v1", "item:k", opts.Client) // a closure that has begun goes on
	})
}

func TestAClassRefreshesInTheBackgroundUnlessItIsToldNotTo(t *testing.T) {
	for want, foreground := range map[string]bool{"old": false, "v1": true} {
		onPaths(t, func(f *rig.Fleet, by path) {
			opts := straws.Options{Client: f.Client(), MinAge: time.Minute, MaxAge: time.Hour, Foreground: foreground}
			warm(f, by, opts, time.Minute)
			rig.Equal(f, "the winner's value", by(opts, new(rig.Origin).Load).says(), want)
			time.Sleep(time.Second)
			f.Holds("v1", "item:k", opts.Client)
		}, "Get", "GetMany", "BatchWait")
	}
}

// Each of these holds a load up for a second, somewhere between its call and its closure.
var holdUps = map[string]func(*rig.Fleet, *straws.Options){
	"the queue": func(f *rig.Fleet, opts *straws.Options) {
		opts.Name, opts.MaxLoads = "item", 1
		go rig.Answers(f, "other", (&rig.Origin{Takes: time.Second}).Load, *opts)
		time.Sleep(time.Millisecond)
	},
	"a slow write": func(f *rig.Fleet, opts *straws.Options) {
		c, wire := wired(f, 0, func(cfg *straws.Config) { cfg.StoreTimeout = time.Minute })
		wire.beforeWrite = func(straws.Write) error { time.Sleep(time.Second); return nil }
		opts.Client = c
	},
	"a slow observer": func(f *rig.Fleet, opts *straws.Options) {
		opts.Client = f.Client(func(cfg *straws.Config) {
			cfg.Observer = straws.ObserverFunc(func(_ context.Context, e straws.Event) {
				if e.Kind == straws.EventLoadStarted {
					time.Sleep(time.Second)
				}
			})
		})
	},
	"another's load, which fails": func(f *rig.Fleet, opts *straws.Options) {
		failing := &rig.Origin{Takes: time.Second}
		failing.Failing.Store(true)
		rig.Async(ctx, "item:k", failing.Load, rig.With(f.Client(), *opts))
		time.Sleep(time.Millisecond)
	},
}

func TestAClosureNeverStartsOnceItsCallHasReturned(t *testing.T) {
	for state, age := range map[string]time.Duration{"due": time.Minute, "stale": 3 * time.Minute, "missing": 2 * time.Hour} {
		for name, holdUp := range holdUps {
			t.Run(state+"/"+name, func(t *testing.T) {
				onClosurePaths(t, func(f *rig.Fleet, by path) {
					opts := straws.Options{Client: f.Client(), MinAge: time.Minute, MaxAge: 2 * time.Minute, StaleIfError: time.Hour}
					warm(f, by, opts, age)
					holdUp(f, &opts)
					patient := rig.With(opts.Client, opts)
					patient.StaleIfError = 0
					time.AfterFunc(100*time.Millisecond, func() {
						if got := by(patient, rig.Returns("its own")).says(); got != "its own" && (state != "due" || got != "old") {
							f.Errorf("a caller that stayed got %q", got)
						}
					})
					var late rig.Origin
					_, _ = by(opts, late.Load)(within(f, 300*time.Millisecond), "k")
					time.Sleep(30 * time.Second)
					rig.Equal(f, "loads", late.Loads.Load(), 0)
					rig.Equal(f, "the ticket", f.State(opts.Client, "item:k").Ticket, 0)
				})
			})
		}
	}
}

func TestAnAuditRunsItsClosureWithinItsCall(t *testing.T) {
	onClosurePaths(t, func(f *rig.Fleet, by path) {
		c := f.Client()
		var calling atomic.Bool
		get := by(audited(c), func(context.Context) (string, error) { return fmt.Sprint(calling.Load()), nil })
		untilAudited(f, c, func() {
			calling.Store(true)
			get.says()
			calling.Store(false)
		})
		time.Sleep(2 * time.Second)
		rig.Equal(f, "audits", audits(c), "0 wrong of 1")
	})
}

func TestAWinnerThatIsCancelledGivesItsTicketBackAtOnce(t *testing.T) {
	onClosurePaths(t, func(f *rig.Fleet, by path) {
		opts := straws.Options{Client: f.Client(), MinAge: time.Minute, MaxAge: time.Hour}
		warm(f, by, opts, time.Minute)
		request, cancel := context.WithCancel(ctx)
		time.AfterFunc(settle/2, cancel)
		got, err := by(opts, rig.Returns("new"))(request, "k")
		time.Sleep(time.Millisecond)
		rig.Equal(f, "value, error and ticket", fmt.Sprint(got, err, f.State(opts.Client, "item:k").Ticket), "old<nil> 0")
	})
}

func TestACallerWithNoTimeToSettleLeavesTheDrawToTheNext(t *testing.T) {
	onClosurePaths(t, func(f *rig.Fleet, by path) {
		opts := straws.Options{Client: f.Client(), MinAge: time.Minute, MaxAge: time.Hour}
		warm(f, by, opts, time.Minute)
		get := by(opts, rig.Returns("new"))
		rig.Equal(f, "its wait", rig.Takes(func() { _, _ = get(within(f, settle), "k") }), 0)
		rig.Equal(f, "the next caller's value", get.says(), "new")
	})
}

func TestAShortStaleWaitDoesNotKeepAClosureFromStarting(t *testing.T) {
	for _, age := range []time.Duration{time.Minute, 3 * time.Minute} {
		onClosurePaths(t, func(f *rig.Fleet, by path) {
			c, _ := wired(f, 2*time.Millisecond)
			opts := straws.Options{Client: c, MinAge: time.Minute, MaxAge: 2 * time.Minute, StaleIfError: time.Hour, StaleWait: time.Millisecond}
			warm(f, by, opts, age)
			get := by(opts, (&rig.Origin{Takes: time.Second}).Load)
			rig.AtMost(f, "the wait", rig.Takes(func() { rig.Equal(f, "the value", get.says(), "old") }), 2*settle)
			time.Sleep(2 * time.Second)
			f.Holds("v1", "item:k", c)
		})
	}
}

func TestALoopOverDueKeysWaitsForAFewAndHoldsNoOtherRequestBack(t *testing.T) {
	onClosurePaths(t, func(f *rig.Fleet, by path) {
		opts, origin := straws.Options{Client: f.Client(), MinAge: time.Minute, MaxAge: time.Hour}, &rig.Origin{}
		loop := func(opts straws.Options) {
			for _, id := range rig.Numbered(100) {
				_, err := by(opts, origin.Load)(within(f, time.Minute), id) // each turn has a context of its own
				rig.Must(f, err)
			}
		}
		loop(opts)
		time.Sleep(time.Minute)
		for range 2 {
			rig.Equal(f, "the loop's wait", rig.Takes(func() { loop(opts) }), 4*settle)
			time.Sleep(time.Second)
		}
		loop(opts)
		f.Yields("new", rig.Async(ctx, "item:99", rig.Returns("new"), opts))
		opts.Foreground = true
		loop(opts)
		rig.Equal(f, "loads", origin.Loads.Load(), 199)
	})
}

func TestAClosureThatDiesWithItsRequestFailsNobodyElse(t *testing.T) {
	onClosurePaths(t, func(f *rig.Fleet, by path) {
		opts, request := straws.Options{Client: f.Client()}, within(f, time.Second)
		go func() {
			_, _ = by(opts, func(context.Context) (string, error) {
				<-request.Done()
				return "", errors.New("the request's body is closed")
			})(request, "k")
		}()
		time.Sleep(time.Millisecond)
		rig.Equal(f, "the other's value", by(opts, rig.Returns("v")).says(), "v")
	})
}

func TestFailuresThatOutlastTheirCallersStillCountAgainstTheKey(t *testing.T) {
	for failure, want := range map[error]int{rig.ErrOrigin: 2, context.Canceled: 0} {
		onClosurePaths(t, func(f *rig.Fleet, by path) {
			opts := straws.Options{Client: f.Client(), MaxAge: time.Minute, StaleIfError: time.Hour, StaleWait: 100 * time.Millisecond}
			warm(f, by, opts, time.Minute)
			for range 2 {
				by(opts, func(context.Context) (string, error) { time.Sleep(time.Second); return "", failure }).says()
				time.Sleep(2 * time.Second)
			}
			rig.Equal(f, "failures", f.State(opts.Client, "item:k").Failures, want)
		})
	}
}

func TestAClosureGetsItsTurnUnderALimitThatIsNeverIdle(t *testing.T) {
	for _, age := range []time.Duration{time.Minute, 3 * time.Minute} {
		onClosurePaths(t, func(f *rig.Fleet, by path) {
			opts := straws.Options{Client: f.Client(), Name: "item", MaxLoads: 1, MinAge: time.Minute, MaxAge: 2 * time.Minute, StaleIfError: time.Hour}
			warm(f, by, opts, age)
			go func() {
				for _, key := range rig.Numbered(500) {
					rig.Answers(f, key, (&rig.Origin{Takes: 10 * time.Millisecond}).Load, opts)
				}
			}()
			time.Sleep(time.Second)
			get := by(opts, rig.Returns("new"))
			took := rig.Steadily(100, 20*time.Millisecond, func(int) { get.says() })
			rig.AtMost(f, "the longest wait", took[99], 3*settle)
			f.Holds("new", "item:k", opts.Client)
			time.Sleep(time.Minute)
		})
	}
}

func TestAWinnerThatLosesItsPermitDuringSettleGivesItsTicketBack(t *testing.T) {
	onClosurePaths(t, func(f *rig.Fleet, by path) {
		opts := straws.Options{Client: f.Client(), Name: "item", MaxLoads: 1, MinAge: time.Minute, MaxAge: time.Hour}
		warm(f, by, opts, time.Minute)
		time.AfterFunc(settle/2, func() { rig.Async(ctx, "other", rig.NewGate("never").Load, opts) })
		rig.Equal(f, "its wait", rig.Takes(func() { rig.Equal(f, "its value", by(opts, rig.Returns("new")).says(), "old") }), 2*settle)
		time.Sleep(time.Millisecond)
		rig.Equal(f, "the ticket", f.State(opts.Client, "item:k").Ticket, 0)
	})
}

func TestCallersWithNoTimeToSettleStillEndAnOutageOfTheOrigin(t *testing.T) {
	onClosurePaths(t, func(f *rig.Fleet, by path) {
		c, _ := wired(f, 2*time.Millisecond)
		opts, origin := straws.Options{Client: c, MaxAge: time.Minute, StaleIfError: time.Hour}, &rig.Origin{}
		warm(f, by, opts, 2*time.Minute)
		var got string
		for turn := range 30 {
			origin.Failing.Store(turn < 20)
			got, _ = by(opts, origin.Load)(within(f, settle), "k")
			time.Sleep(time.Second)
		}
		rig.Equal(f, "whether the value is still the old one", got == "old", false)
	})
}

func TestARequestIsToldByItsGoroutineAndTheLineageOfItsContexts(t *testing.T) {
	for want, ofAJob := range map[int64]bool{4: false, 100: true} {
		rig.InMemory(t, func(f *rig.Fleet) {
			opts, origin := straws.Options{Client: f.Client(), MinAge: time.Minute, MaxAge: time.Hour}, &rig.Origin{}
			_, err := straws.CacheMany(ctx, rig.Numbered(100), new(rig.BatchOrigin).Load, opts)
			rig.Must(f, err)
			time.Sleep(time.Minute)
			request := within(f, time.Hour)
			for _, key := range rig.Numbered(100) {
				if time.Sleep(5 * time.Millisecond); ofAJob {
					request = within(f, time.Hour)
				}
				turn, cancel := context.WithTimeout(context.WithoutCancel(request), time.Minute)
				_, err := straws.Cache(turn, key, origin.Load, opts)
				cancel()
				rig.Must(f, err)
			}
			rig.Equal(f, "refreshes", origin.Loads.Load(), want)
		})
	}
}

func TestABatchWithOldValuesTriesTheQueueOnceForAllItsKeys(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, keys := straws.Options{Client: f.Client(), Name: "item", MaxLoads: 1, StaleIfError: time.Hour, Foreground: true}, []string{"a", "b", "c"}
		f.ExpectMany("map[a:of a b:of b c:of c]", keys, new(rig.BatchOrigin), opts)
		time.Sleep(10 * time.Minute)
		rig.Async(ctx, "other", rig.NewGate("never").Load, opts)
		time.Sleep(time.Second)
		rig.Equal(f, "its wait", rig.Takes(func() { f.ExpectMany("map[a:of a b:of b c:of c]", keys, new(rig.BatchOrigin), opts) }), settle)
	})
}

// drowsy is the context of a goroutine that has to wait for a core whenever it is about to block.
type drowsy struct{ context.Context }

func (d drowsy) Done() <-chan struct{} {
	time.Sleep(4 * settle)
	return d.Context.Done()
}

func TestAWinnerThatSleepsThroughAShortQueueStillWaitsForItsClosure(t *testing.T) {
	for name, opts := range map[string]straws.Options{
		"due":     {Name: "item", MaxLoads: 1, MinAge: time.Minute, MaxAge: time.Hour},
		"expired": {Name: "item", MaxLoads: 1, MaxAge: time.Second, StaleIfError: time.Hour},
	} {
		t.Run(name, func(t *testing.T) {
			onClosurePaths(t, func(f *rig.Fleet, by path) {
				opts := rig.With(f.Client(), opts)
				warm(f, by, opts, time.Minute)
				ahead := rig.Async(ctx, "other", func(context.Context) (string, error) {
					for queued := opts.Client.Stats().LoadsQueued; opts.Client.Stats().LoadsQueued == queued; {
						time.Sleep(time.Millisecond)
					}
					return "other", nil
				}, opts)
				time.Sleep(time.Second)
				got, err := by(opts, func(context.Context) (string, error) {
					time.Sleep(time.Second)
					return "new", nil
				})(drowsy{ctx}, "k")
				rig.Equal(f, "the winner's value", fmt.Sprint(got, err), "new<nil>")
				f.Yields("other", ahead)
			})
		})
	}
}

func TestAClosureOverAVariableThatMovesOnGivesEachKeyItsOwnValue(t *testing.T) {
	for name, opts := range map[string]straws.Options{
		"Local":     {MinAge: time.Minute, MaxAge: time.Hour, Local: time.Hour},
		"StaleWait": {MaxAge: time.Minute, StaleIfError: time.Hour, StaleWait: time.Millisecond},
		"Audit":     {MaxAge: time.Hour, Audit: time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			onClosurePaths(t, func(f *rig.Fleet, by path) {
				current := newRow("")
				get := by(rig.With(f.Client(), opts), current.load)
				for range 4 {
					for _, id := range rig.Numbered(20) {
						current.Store(id)
						got, err := get(ctx, id)
						rig.Equal(f, "the value", fmt.Sprint(got, err), id+"<nil>")
					}
					time.Sleep(2 * time.Minute)
				}
			})
		})
	}
}
