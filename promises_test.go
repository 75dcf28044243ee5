package straws_test

import (
	"bytes"
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
)

// The tests in this file each force one interleaving or input that could break a
// promise of docs/guarantees.md.

// pooledContext is reused for one request after another, as gin's is.
type pooledContext struct {
	context.Context
	mu   sync.Mutex
	user string
}

type userKey struct{}

func (c *pooledContext) Value(key any) any {
	c.mu.Lock()
	defer c.mu.Unlock()
	if key == (userKey{}) {
		return c.user
	}
	return nil
}

func TestADetacherKeepsALoaderFromAReusedContext(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client(func(cfg *straws.Config) {
			cfg.Detacher = straws.DetacherFunc(func(request context.Context) context.Context {
				return context.WithValue(ctx, userKey{}, request.Value(userKey{}))
			})
		})
		opts, request := straws.Options{Client: c}, &pooledContext{Context: ctx, user: "A"}
		must(f, straws.Set(ctx, "profile:A", "old", opts))
		must(f, c.MarkStale(ctx, "profile:A"))
		f.yields("old", async(request, "profile:A", func(ctx context.Context) (string, error) { return ctx.Value(userKey{}).(string), nil }, opts))
		request.mu.Lock()
		request.user = "B"
		request.mu.Unlock()
		time.Sleep(time.Second)
		f.holds("A", "profile:A", c)
	})
}

type explosive struct{ inError, inIs bool }

func (e explosive) Error() string {
	if e.inError {
		panic("in Error")
	}
	return "explosive"
}

func (e explosive) Is(error) bool {
	if e.inIs {
		panic("in Is")
	}
	return false
}

type explosiveValue struct{ N int }

func (explosiveValue) MarshalBinary() ([]byte, error) { return nil, (*fs.PathError)(nil) }
func (*explosiveValue) UnmarshalBinary([]byte) error  { return nil }

type panickyHandler struct{ slog.Handler }

func (panickyHandler) Enabled(context.Context, slog.Level) bool { panic("in the logger") }

func TestNoMethodOfAUsersCanEndTheProcess(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client(func(cfg *straws.Config) { cfg.Logger = slog.New(panickyHandler{}) })
		opts := straws.Options{Client: c}
		var nilError *fs.PathError
		for _, bad := range []error{nilError, errors.Join(errOrigin, nilError), explosive{inError: true}, explosive{inIs: true}} {
			_, err := straws.Cache(ctx, "k", fails(bad), opts)
			failsWith(f, err, nil, "whose methods panic")
			_, err = straws.CacheMany(ctx, []string{"k"}, func(context.Context, []string) (map[string]string, error) {
				return map[string]string{"k": "v"}, bad
			}, opts)
			failsWith(f, err, nil, "whose methods panic")

			must(f, straws.Set(ctx, "warm", "old", opts))
			must(f, c.MarkStale(ctx, "warm"))
			f.expect("old", "warm", fails(bad), opts)
			time.Sleep(time.Second)
		}
		equal(f, "refreshes that failed", c.Stats().RefreshesFailed, 4)
		_, err := straws.Cache(ctx, "value", returns(explosiveValue{}), opts)
		failsWith(f, err, nil, "explosiveValue")
	})
}

func TestARefreshKeepsTheTagsThatItsReaderLeftOut(t *testing.T) {
	for name, pause := range map[string]time.Duration{"due": 50 * time.Second, "expired": 2 * time.Minute} {
		t.Run(name, func(t *testing.T) {
			inMemory(t, func(f *fleet) {
				c := f.client()
				plain := straws.Options{Client: c, MaxAge: time.Minute, StaleIfError: time.Hour, Foreground: true}
				withTag := plain
				withTag.Tags = []string{"red"}
				must(f, straws.Set(ctx, "k", "first", withTag))
				time.Sleep(pause)
				f.expect("old", "k", returns("old"), plain)
				f.expect("old", "k", fails(errOrigin), withTag)
				must(f, c.DeleteTag(ctx, "red"))
				f.expect("new", "k", returns("new"), plain)
			})
		})
	}
}

func TestOnlyAPlainNotFoundIsRemembered(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, closed := f.client(), f.client()
		must(f, closed.Close())
		opts := straws.Options{Client: c, NotFoundAge: time.Hour}
		inner := func(ctx context.Context, opts straws.Options) error {
			_, err := straws.Cache(ctx, "inner", fails(straws.ErrNotFound), opts)
			return fmt.Errorf("the brand: %w", err)
		}
		for name, failure := range map[string]func(context.Context) error{
			"joined":            func(context.Context) error { return errors.Join(straws.ErrNotFound, errOrigin) },
			"from a load":       func(ctx context.Context) error { return inner(ctx, straws.Options{Client: c}) },
			"from a hit":        func(ctx context.Context) error { return inner(ctx, opts) },
			"another's closing": func(ctx context.Context) error { return inner(ctx, straws.Options{Client: closed}) },
		} {
			before := c.Stats().LoadErrors
			for _, values := range []map[string]string{nil, {"a": "A"}} {
				got, err := straws.CacheMany(ctx, []string{"a", "b"}, func(ctx context.Context, _ []string) (map[string]string, error) {
					return values, failure(ctx)
				}, opts)
				if err == nil || len(got) > 0 {
					f.Errorf("%s: CacheMany = %v, %v", name, got, err)
				}
			}
			_, err := straws.Cache(ctx, "a", func(ctx context.Context) (string, error) { return "", failure(ctx) }, opts)
			failsWith(f, err, nil)
			equal(f, name+": state", f.state(c, "a").State, "absent")
			equal(f, name+": failed loads", c.Stats().LoadErrors-before, 3)
		}

		_, err := straws.Cache(ctx, "a", fails(fmt.Errorf("%w: %w", straws.ErrNotFound, sql.ErrNoRows)), opts)
		failsWith(f, err, sql.ErrNoRows)
		equal(f, "remembered", f.state(c, "a").NotFound, true)
	})
}

func TestADeleteReachesALoadOnAFullStore(t *testing.T) {
	for _, hinted := range []bool{true, false} {
		for _, askAt := range []time.Duration{1500 * time.Millisecond, 2500 * time.Millisecond} {
			inMemory(t, func(f *fleet) {
				b, wire := f.wired(time.Millisecond)
				wire.beforeWrite, wire.deaf = refuseAllButRemovals, !hinted
				opts := straws.Options{Client: b}
				slow := async(ctx, "k", (&origin{takes: 2 * time.Second}).load, opts)
				time.Sleep(200 * time.Millisecond)
				must(f, f.client().Delete(ctx, "k"))
				time.Sleep(askAt)
				f.expect("new", "k", returns("new"), opts)
				f.yields("v1", slow)
			})
		}
	}
}

func TestTwoTypesUnderOneKeyEachKeepTheirStaleValue(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts := straws.Options{Client: f.client(), MaxAge: time.Minute, StaleIfError: time.Hour}
		number := func(n int, failure error) {
			if got, err := straws.Cache(ctx, "k", func(context.Context) (int, error) { return n, failure }, opts); got != 7 || err != nil {
				f.Fatalf("the number is %d, %v", got, err)
			}
		}
		f.expect("text", "k", returns("text"), opts)
		number(7, nil)
		time.Sleep(2 * time.Minute)
		for range 3 {
			number(0, errOrigin)
			f.expect("text", "k", fails(errOrigin), opts)
		}
	})
}

func TestAShortGraceOnASlowLinkCostsOneRefresh(t *testing.T) {
	inMemory(t, func(f *fleet) {
		o := &origin{takes: 500 * time.Millisecond}
		opts := straws.Options{MinAge: 10 * time.Second, MaxAge: time.Minute, Grace: 100 * time.Millisecond}
		must(f, straws.Set(ctx, "k", "old", with(f.client(), opts)))
		time.Sleep(opts.MinAge)
		var clients []*straws.Client
		for range 4 {
			c, _ := f.wired(80 * time.Millisecond)
			clients = append(clients, c)
		}
		steadily(400, 10*time.Millisecond, func(i int) { f.answers("k", o.load, with(clients[i%4], opts)) })
		equal(f, "loads", o.loads.Load(), 1)
		f.holds("v1", "k", f.client())
	})
}

func TestAForegroundLoadThatDiesWithItsRequestFailsNobodyElse(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts := straws.Options{Client: f.client(), Foreground: true}
		request, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		first := async(request, "k", func(context.Context) (string, error) {
			<-request.Done()
			return "", sql.ErrTxDone
		}, opts)
		time.Sleep(time.Millisecond)
		o := &origin{takes: time.Second}
		var others []func() (string, error)
		for range 10 {
			others = append(others, async(ctx, "k", o.load, opts))
		}
		_, err := first()
		failsWith(f, err, nil)
		for _, other := range others {
			f.yields("v1", other)
		}
		equal(f, "loads", o.loads.Load(), 1)
	})
}

func TestAValueFromAClockThatWasFastIsReloaded(t *testing.T) {
	for _, local := range []time.Duration{0, time.Hour} {
		inMemory(t, func(f *fleet) {
			c, wire := f.wired(0)
			wire.skew.Store(int64(15 * time.Minute))
			opts := straws.Options{Client: c, MaxAge: 500 * time.Millisecond, StaleIfError: time.Hour, Local: local}
			f.expect("old", "k", returns("old"), opts)
			held := newGate("held")
			defer held.open()
			dead, deadWire := f.wired(0)
			deadWire.skew.Store(wire.skew.Load())
			go async(ctx, "held", held.load, with(dead, opts))() //nolint:errcheck // it ends with the test
			f.until("it loads", held.entered)
			deadWire.down.Store(true)

			wire.skew.Store(0)
			time.Sleep(2 * time.Second)
			f.expect("new", "k", returns("new"), opts)
			start := time.Now()
			f.expect("new", "held", returns("new"), opts)
			atMost(f, "the wait for a lease from the future", time.Since(start), time.Second)
		})
	}
}

func TestARefreshThatAsksForItsOwnKeyFails(t *testing.T) {
	for name, inner := range map[string]straws.Options{"alike": {Tags: []string{"red"}, Local: time.Hour}, "without the tag": {}} {
		t.Run(name, func(t *testing.T) {
			inMemory(t, func(f *fleet) {
				c := f.client()
				opts := straws.Options{Client: c, Tags: []string{"red"}, Local: time.Hour}
				f.expect("old", "k", returns("old"), opts)
				time.Sleep(270 * time.Second)
				failure := make(chan error, 1)
				f.expect("old", "k", func(ctx context.Context) (string, error) {
					value, err := straws.Cache(ctx, "k", returns("inner"), with(c, inner))
					failure <- err
					return value, err
				}, opts)
				failsWith(f, <-failure, nil, "itself loading")
				time.Sleep(time.Minute)
				f.holds("", "k", c)
			})
		})
	}
}

func TestCacheAsideDoesNotStoreAcrossADelete(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, wire := f.wired(0)
		opts := straws.Options{Client: c, Strategy: straws.CacheAside}
		wire.beforeWrite = func(w straws.Write) error {
			if bytes.HasSuffix(w.Value, []byte("old")) {
				return c.Delete(ctx, "k")
			}
			return nil
		}
		f.expect("old", "k", returns("old"), opts)
		f.expect("new", "k", returns("new"), opts)
	})
}

func TestCacheAsideStoresWhateverElseCommitsMeanwhile(t *testing.T) {
	inMemory(t, func(f *fleet) {
		opts := straws.Options{Client: f.client(), Strategy: straws.CacheAside}
		f.expect("v", "k", func(ctx context.Context) (string, error) {
			_, err := straws.CacheMany(ctx, numbered(20_000), (&batchOrigin{}).load, opts)
			return "v", err
		}, opts)
		f.holds("v", "k", opts.Client)
	})
}

func TestACopyMadeWhileAResetIsBeingNoticedIsDropped(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, store := f.faulty()
		opts := straws.Options{Client: c, Local: 30 * time.Second}
		must(f, straws.Set(ctx, "k", "old", opts))
		time.Sleep(600 * time.Millisecond)
		must(f, f.client().Reset(ctx))
		store.afterGet.Store(new(func(keys []string) {
			if slices.Contains(keys, "straws:test:g") {
				time.Sleep(50 * time.Millisecond)
			}
		}))
		// This starts the check, and may share its round trip.
		go func() { _, _, _ = straws.Peek[string](ctx, "other", straws.Options{Client: c}) }()
		time.Sleep(10 * time.Millisecond)
		f.expect("old", "k", fails(errOrigin), opts)
		time.Sleep(500 * time.Millisecond)
		f.expect("new", "k", returns("new"), opts)
	})
}

func TestACallerDoesNotJoinAResultThatExpiredOnItsWayToTheStore(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c, wire := f.wired(0)
		wire.beforeWrite = func(w straws.Write) error {
			if strings.HasSuffix(string(w.Value), "old") {
				time.Sleep(300 * time.Millisecond)
			}
			return nil
		}
		opts := straws.Options{Client: c, MaxAge: 100 * time.Millisecond}
		first := async(ctx, "k", returns("old"), opts)
		time.Sleep(200 * time.Millisecond)
		f.expect("new", "k", returns("new"), opts)
		f.yields("old", first)
	})
}

func TestATaggedLoadOfHoursIsValid(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client(func(cfg *straws.Config) { cfg.Lease = 10 * time.Minute })
		for _, strategy := range []straws.Strategy{straws.DrawStraws, straws.CacheAside} {
			key := strategy.String()
			opts := straws.Options{Client: c, Tags: []string{key}, Timeout: 100 * time.Hour, Strategy: strategy}
			f.expect("v1", key, (&origin{takes: 30 * time.Hour}).load, opts)
			f.holds("v1", key, c)
		}
	})
}
