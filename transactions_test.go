package straws_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// thirdparty has these faults on real drivers.

type txKey struct{}

// tx has written "uncommitted", and runs one query at a time.
type tx struct {
	takes time.Duration
	busy  atomic.Bool
	err   error
}

func (*tx) Commit() error   { return nil }
func (*tx) Rollback() error { return nil }

func (t *tx) in(ctx context.Context) context.Context { return context.WithValue(ctx, txKey{}, t) }

// query is a repository, which uses the transaction of its context or else the pool.
func query(ctx context.Context) (string, error) {
	t, ok := ctx.Value(txKey{}).(*tx)
	if !ok {
		return "committed", nil
	}
	if t.busy.Swap(true) {
		return "", errors.New("conn busy")
	}
	defer t.busy.Store(false)
	select {
	case <-time.After(t.takes):
		return "uncommitted", t.err
	case <-ctx.Done():
		time.Sleep(10 * time.Millisecond)
		return "", ctx.Err()
	}
}

// onRequestPaths is onEveryPath for the loaders that get their caller's values.
func onRequestPaths(t *testing.T, test func(*rig.Fleet, path)) {
	onPaths(t, test, "Cache", "CacheMany", "Get", "GetMany")
}

func TestWhatIsReadInATransactionIsForItsCallerAlone(t *testing.T) {
	for name, prepare := range map[string]func(*rig.Fleet, *straws.Options){
		"cold":  func(*rig.Fleet, *straws.Options) {},
		"Local": func(_ *rig.Fleet, opts *straws.Options) { opts.Local = time.Hour },
		"due": func(f *rig.Fleet, opts *straws.Options) {
			opts.Foreground = true
			rig.Must(f, errors.Join(straws.Set(ctx, "item:k", "committed", *opts), opts.Client.MarkStale(ctx, "item:k")))
		},
		"crowded": func(f *rig.Fleet, opts *straws.Options) {
			rig.Async(ctx, "item:k", (&rig.Origin{Takes: time.Second}).Load, rig.With(f.Client(), *opts))
			time.Sleep(time.Millisecond)
			rig.Must(f, opts.Client.Delete(ctx, "item:k"))
		},
		"an outage": func(f *rig.Fleet, opts *straws.Options) {
			c, wire := wired(f, 0)
			wire.down.Store(true)
			opts.Client = c
		},
	} {
		t.Run(name, func(t *testing.T) {
			onRequestPaths(t, func(f *rig.Fleet, by path) {
				opts := straws.Options{Client: f.Client()}
				prepare(f, &opts)
				here, there := by(opts, query), by(rig.With(f.Client(), opts), query)
				others := make(chan string, 2)
				time.AfterFunc(100*time.Millisecond, func() { others <- here.says() })
				time.AfterFunc(100*time.Millisecond, func() { others <- there.says() })
				own, err := here((&tx{takes: time.Second}).in(ctx), "k")
				rig.Equal(f, "its own value", fmt.Sprint(own, err), "uncommitted<nil>")
				for _, got := range []string{<-others, <-others, here.says(), there.says()} {
					rig.Equal(f, "another's", got, "committed")
				}
			})
		})
	}
}

func TestThoseWhoWaitedForATransactionShareTheNextLoad(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client()}
		first := rig.Async((&tx{takes: time.Second}).in(ctx), "k", query, opts)
		time.Sleep(time.Millisecond)
		rig.Steadily(100, time.Millisecond, func(int) { rig.Answers(f, "k", query, opts) })
		f.Yields("uncommitted", first)
		rig.Equal(f, "loads", opts.Client.Stats().Loads, 2)

		took := rig.Steadily(100, time.Millisecond, func(int) { _, _ = straws.Cache((&tx{takes: time.Second}).in(ctx), "other", query, opts) })
		rig.AtMost(f, "the longest call, when all have transactions", took[99], 2*time.Second)

		for _, key := range rig.Numbered(20) {
			origin := &rig.Origin{Takes: time.Second}
			rig.Steadily(100, time.Millisecond, func(i int) {
				if i%4 == 0 {
					_, _ = straws.Cache((&tx{takes: time.Second}).in(ctx), key, query, opts)
				} else {
					rig.Answers(f, key, origin.Load, opts)
				}
			})
			rig.Equal(f, "loads by the others, when some have transactions", origin.Loads.Load(), 1)
		}
	})
}

func TestAFailedTransactionSaysNothingOfItsKeyOrItsOrigin(t *testing.T) {
	onRequestPaths(t, func(f *rig.Fleet, by path) {
		opts := straws.Options{Client: f.Client(func(cfg *straws.Config) { cfg.AdaptLoads = true }), MaxAge: time.Minute, StaleIfError: time.Hour}
		warm(f, by, opts, time.Minute)
		get := by(opts, query)
		for range 5 {
			_, _ = get((&tx{err: errors.New("the transaction is aborted")}).in(ctx), "k")
		}
		rig.Equal(f, "loads", opts.Client.Stats().Loads, 1+5)
		rig.Equal(f, "the next caller's value", get.says(), "committed")
	})
}

func TestALoadThatRunsAfterItsCallerHasGoneOnFindsNoTransaction(t *testing.T) {
	slowly := func(ctx context.Context) (string, error) {
		time.Sleep(time.Second)
		return query(ctx)
	}
	onRequestPaths(t, func(f *rig.Fleet, by path) {
		opts := straws.Options{Client: f.Client(), MinAge: time.Minute, MaxAge: time.Hour}
		_, err := by(opts, slowly)(new(tx).in(within(f, time.Millisecond)), "k")
		rig.FailsWith(f, err, context.DeadlineExceeded)
		time.Sleep(2 * time.Second)
		f.Holds("committed", "item:k", opts.Client)
	})
	rig.InMemory(t, func(f *rig.Fleet) { // nor does a refresh in the background, while its call waits for another key
		opts := straws.Options{Client: f.Client(), Background: true}
		rig.Must(f, errors.Join(straws.Set(ctx, "due", "old", opts), opts.Client.MarkStale(ctx, "due")))
		got, err := straws.CacheMany((&tx{takes: time.Second}).in(ctx), []string{"due", "cold"}, func(ctx context.Context, keys []string) (map[string]string, error) {
			value, err := query(ctx)
			return map[string]string{keys[0]: value}, err
		}, opts)
		rig.Equal(f, "the values", fmt.Sprint(got, err), "map[cold:uncommitted due:old] <nil>")
		f.Holds("committed", "due", opts.Client)
	})
}

func TestALoadThatIsRefusedMoreThanATransactionIsNotStored(t *testing.T) {
	type request struct {
		tenant string
		tx     *tx
	}
	ofTheTenant := func(ctx context.Context) (string, error) {
		r, _ := ctx.Value(userKey{}).(request)
		return "rows of " + r.tenant, nil
	}
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(), Background: true}
		for key, fn := range map[string]loader{"k": ofTheTenant, "page": madeOf("part", ofTheTenant, opts)} {
			rig.Must(f, errors.Join(straws.Set(ctx, key, "rows of north", opts), opts.Client.MarkStale(ctx, key)))
			f.Yields("rows of north", rig.Async(context.WithValue(ctx, userKey{}, request{"north", new(tx)}), key, fn, opts))
			time.Sleep(time.Second)
			f.Holds("rows of north", key, opts.Client)
		}
		f.Holds("", "part", opts.Client)

		// The part is refreshed in the background, and its page takes nothing from the request.
		rig.Must(f, errors.Join(straws.Set(ctx, "part", "rows of north", opts), opts.Client.MarkStale(ctx, "part")))
		f.Yields("rows of north", rig.Async(context.WithValue(ctx, userKey{}, request{"north", new(tx)}), "cold", madeOf("part", ofTheTenant, opts), opts))
		time.Sleep(time.Second)
		f.Holds("rows of north", "part", opts.Client)
		f.Holds("rows of north", "cold", opts.Client)
	})
}

func TestACallDoesNotReturnWhileALoaderUsesItsTransaction(t *testing.T) {
	for name, test := range map[string]struct {
		opts     straws.Options
		deadline time.Duration
		want     string
	}{
		"StaleWait":    {straws.Options{StaleIfError: time.Hour, StaleWait: time.Millisecond}, time.Hour, "uncommitted"},
		"a deadline":   {straws.Options{}, time.Second, ""},
		"an old value": {straws.Options{StaleIfError: time.Hour}, time.Second, "old"},
		"Timeout":      {straws.Options{Timeout: time.Second}, time.Hour, ""},
	} {
		for depth, fn := range []func(straws.Options) loader{
			func(straws.Options) loader { return query },
			func(opts straws.Options) loader { return madeOf("part", query, straws.Options{Client: opts.Client}) },
		} {
			t.Run(fmt.Sprint(name, "/", depth), func(t *testing.T) {
				onRequestPaths(t, func(f *rig.Fleet, by path) {
					opts, transaction := rig.With(f.Client(), test.opts), &tx{takes: 10 * time.Second}
					warm(f, by, opts, 5*time.Minute)
					got, _ := by(opts, fn(opts))(transaction.in(within(f, test.deadline)), "k")
					rig.Equal(f, "the value, and whether the connection is busy", fmt.Sprint(got, transaction.busy.Load()), test.want+"false")
				})
			})
		}
	}
	rig.InMemory(t, func(f *rig.Fleet) {
		deaf := func(ctx context.Context) (string, error) {
			_ = ctx.Value(txKey{})
			time.Sleep(time.Minute)
			return "", nil
		}
		took := rig.Takes(func() {
			_, _ = straws.Cache(new(tx).in(within(f, time.Second)), "k", deaf, straws.Options{Client: f.Client()})
		})
		rig.Equal(f, "a call whose loader ignores its context", took, 1250*time.Millisecond)
		time.Sleep(time.Minute)
	})
}

func TestTheLoadersOfOneCallTakeTurnsWithItsTransaction(t *testing.T) {
	for _, maxLoads := range []int{0, 1, 2} {
		rig.InMemory(t, func(f *rig.Fleet) {
			var rows *straws.Class[string, string]
			rows = newClass(f, straws.ClassConfig[string, string]{
				Options: straws.Options{Client: f.Client(), Name: "row", MaxLoads: maxLoads},
				Load: func(ctx context.Context, id string) (string, error) {
					conn := ctx.Value(txKey{}).(*tx)
					_, err := query(ctx)
					if parent := id[1:]; err == nil && parent != "" { // some of those are keys of the same call
						_, err = rows.Get(ctx, parent)
					}
					value, again := query(conn.in(context.Background())) // it does not ask again
					return value, errors.Join(err, again)
				},
			})
			var got map[string]string
			var err error
			took := rig.Takes(func() {
				got, err = rows.GetMany((&tx{takes: 10 * time.Millisecond}).in(ctx), strings.Fields("cba ba a xa yz wvu"))
			})
			rig.Equal(f, "values and error", fmt.Sprint(len(got), err), "6 <nil>")
			rig.AtMost(f, "the call", took, time.Second)
		})
	}
}

func TestAPageIsBoundToTheTransactionOfItsPart(t *testing.T) {
	for name, ofThePart := range map[string]func(context.Context) context.Context{
		"the request's": func(ctx context.Context) context.Context { return ctx },
		"its own":       new(tx).in,
		"under Bypass":  func(ctx context.Context) context.Context { return straws.Bypass(new(tx).in(ctx)) },
	} {
		t.Run(name, func(t *testing.T) {
			onRequestPaths(t, func(f *rig.Fleet, by path) {
				opts := straws.Options{Client: f.Client()}
				got, err := by(opts, func(ctx context.Context) (string, error) {
					return straws.Cache(ofThePart(ctx), "part", query, opts)
				})(new(tx).in(ctx), "k")
				rig.Equal(f, "the page", fmt.Sprint(got, err), "uncommitted<nil>")
				f.Holds("", "item:k", opts.Client)
				f.Holds("", "part", opts.Client)
			})
		})
	}
}

func TestLoadsInTransactionsAreCountedAndLoggedOnceWithARemedyThatWorks(t *testing.T) {
	onRequestPaths(t, func(f *rig.Fleet, by path) {
		var log rig.LogBuffer
		opts := straws.Options{Client: f.Client(log.Attach)}
		fromThePool := func(ctx context.Context) (string, error) { return query(context.WithValue(ctx, txKey{}, nil)) }
		for _, get := range []getter{by(opts, query), by(opts, fromThePool)} {
			for range 5 {
				_, err := get(new(tx).in(ctx), "k")
				rig.Must(f, err)
				time.Sleep(20 * time.Second)
			}
		}
		stats := opts.Client.Stats()
		rig.Equal(f, "loads, those in a transaction, hits and lines", fmt.Sprint(stats.Loads, stats.LoadsInTransaction, stats.Hits, log.Count("query the pool")), "6 5 4 1")
	})
}

func TestWhatATransactionHasNotFoundOrGivenAgesIsNotRemembered(t *testing.T) {
	for name, fn := range map[string]loader{
		"not found": func(ctx context.Context) (string, error) { _, _ = query(ctx); return "", straws.ErrNotFound },
		"SetAges": func(ctx context.Context) (string, error) {
			_ = straws.SetAges(ctx, straws.Ages{MaxAge: time.Hour})
			return query(ctx)
		},
		"on another goroutine": func(ctx context.Context) (string, error) {
			got := make(chan string)
			go func() { value, _ := query(context.WithoutCancel(ctx)); got <- value }()
			return <-got, nil
		},
	} {
		t.Run(name, func(t *testing.T) {
			onRequestPaths(t, func(f *rig.Fleet, by path) {
				copying := func(cfg *straws.Config) {
					cfg.Detacher = straws.DetacherFunc(func(from context.Context) context.Context {
						return context.WithValue(ctx, txKey{}, from.Value(txKey{}))
					})
				}
				for _, c := range []*straws.Client{f.Client(), f.Client(copying)} {
					_, _ = by(withTag(c), fn)(new(tx).in(ctx), "k")
					rig.Equal(f, "state", f.State(c, "item:k").State, "absent")
				}
			})
		})
	}
}
