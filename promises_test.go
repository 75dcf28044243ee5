package straws_test

import (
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
	"github.com/drawstraws/straws/internal/rig"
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
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client(func(cfg *straws.Config) {
			cfg.Detacher = straws.DetacherFunc(func(request context.Context) context.Context {
				return context.WithValue(ctx, userKey{}, request.Value(userKey{}))
			})
		})
		opts, request := straws.Options{Client: c, Background: true}, &pooledContext{Context: ctx, user: "A"}
		rig.Must(f, straws.Set(ctx, "profile:A", "old", opts))
		rig.Must(f, c.MarkStale(ctx, "profile:A"))
		f.Yields("old", rig.Async(request, "profile:A", func(ctx context.Context) (string, error) { return ctx.Value(userKey{}).(string), nil }, opts))
		request.mu.Lock()
		request.user = "B"
		request.mu.Unlock()
		time.Sleep(time.Second)
		f.Holds("A", "profile:A", c)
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
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client(func(cfg *straws.Config) { cfg.Logger = slog.New(panickyHandler{}) })
		opts := straws.Options{Client: c}
		var nilError *fs.PathError
		for _, bad := range []error{nilError, errors.Join(rig.ErrOrigin, nilError), explosive{inError: true}, explosive{inIs: true}} {
			_, err := straws.Cache(ctx, "k", rig.Fails(bad), opts)
			rig.FailsWith(f, err, nil, "whose methods panic")
			_, err = straws.CacheMany(ctx, []string{"k"}, func(context.Context, []string) (map[string]string, error) {
				return map[string]string{"k": "v"}, bad
			}, opts)
			rig.FailsWith(f, err, nil, "whose methods panic")

			rig.Must(f, straws.Set(ctx, "warm", "old", opts))
			rig.Must(f, c.MarkStale(ctx, "warm"))
			f.Expect("old", "warm", rig.Fails(bad), opts)
			time.Sleep(time.Second)
		}
		rig.Equal(f, "refreshes that failed", c.Stats().RefreshesFailed, 4)
		value, err := straws.Cache(ctx, "value", rig.Returns(explosiveValue{1}), opts)
		rig.Equal(f, "a value whose marshaler fails", fmt.Sprint(value, err), "{1} <nil>")
		rig.FailsWith(f, straws.Set(ctx, "value", value, opts), nil, "explosiveValue", "whose methods panic")
	})
}

func TestARefreshKeepsTheTagsThatItsReaderLeftOut(t *testing.T) {
	for name, pause := range map[string]time.Duration{"due": 50 * time.Second, "expired": 2 * time.Minute} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c := f.Client()
				plain := straws.Options{Client: c, MaxAge: time.Minute, StaleIfError: time.Hour, Foreground: true}
				withTag := plain
				withTag.Tags = []string{"red"}
				rig.Must(f, straws.Set(ctx, "k", "first", withTag))
				time.Sleep(pause)
				f.Expect("old", "k", rig.Returns("old"), plain)
				f.Expect("old", "k", rig.Fails(rig.ErrOrigin), withTag)
				rig.Must(f, c.DeleteTag(ctx, "red"))
				f.Expect("new", "k", rig.Returns("new"), plain)
			})
		})
	}
}

func TestOnlyAPlainNotFoundIsRemembered(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, closed := f.Client(), f.Client()
		rig.Must(f, closed.Close())
		opts := straws.Options{Client: c, NotFoundAge: time.Hour}
		inner := func(ctx context.Context, opts straws.Options) error {
			_, err := straws.Cache(ctx, "inner", rig.Fails(straws.ErrNotFound), opts)
			return fmt.Errorf("the brand: %w", err)
		}
		for name, failure := range map[string]func(context.Context) error{
			"joined":            func(context.Context) error { return errors.Join(straws.ErrNotFound, rig.ErrOrigin) },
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
			rig.FailsWith(f, err, nil)
			rig.Equal(f, name+": state", f.State(c, "a").State, "absent")
			rig.Equal(f, name+": failed loads", c.Stats().LoadErrors-before, 3)
		}

		_, err := straws.Cache(ctx, "a", rig.Fails(fmt.Errorf("%w: %w", straws.ErrNotFound, sql.ErrNoRows)), opts)
		rig.FailsWith(f, err, sql.ErrNoRows)
		rig.Equal(f, "remembered", f.State(c, "a").NotFound, true)
	})
}

func TestADeleteReachesALoadOnAFullStore(t *testing.T) {
	for _, hinted := range []bool{true, false} {
		for _, askAt := range []time.Duration{1500 * time.Millisecond, 2500 * time.Millisecond} {
			rig.InMemory(t, func(f *rig.Fleet) {
				b, wire := wired(f, time.Millisecond)
				wire.beforeWrite, wire.deaf = refuseAllButRemovals, !hinted
				opts := straws.Options{Client: b}
				slow := rig.Async(ctx, "k", (&rig.Origin{Takes: 2 * time.Second}).Load, opts)
				time.Sleep(200 * time.Millisecond)
				rig.Must(f, f.Client().Delete(ctx, "k"))
				time.Sleep(askAt)
				f.Expect("new", "k", rig.Returns("new"), opts)
				f.Yields("v1", slow)
			})
		}
	}
}

func TestTwoTypesUnderOneKeyEachKeepTheirStaleValue(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(), MaxAge: time.Minute, StaleIfError: time.Hour}
		number := func(n int, failure error) {
			if got, err := straws.Cache(ctx, "k", func(context.Context) (int, error) { return n, failure }, opts); got != 7 || err != nil {
				f.Fatalf("the number is %d, %v", got, err)
			}
		}
		f.Expect("text", "k", rig.Returns("text"), opts)
		number(7, nil)
		time.Sleep(2 * time.Minute)
		for range 3 {
			number(0, rig.ErrOrigin)
			f.Expect("text", "k", rig.Fails(rig.ErrOrigin), opts)
		}
	})
}

func TestAShortGraceOnASlowLinkCostsOneRefresh(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		o := &rig.Origin{Takes: 500 * time.Millisecond}
		opts := straws.Options{MinAge: 10 * time.Second, MaxAge: time.Minute, Grace: 100 * time.Millisecond}
		rig.Must(f, straws.Set(ctx, "k", "old", rig.With(f.Client(), opts)))
		time.Sleep(opts.MinAge)
		var clients []*straws.Client
		for range 4 {
			c, _ := wired(f, 80*time.Millisecond)
			clients = append(clients, c)
		}
		rig.Steadily(400, 10*time.Millisecond, func(i int) { rig.Answers(f, "k", o.Load, rig.With(clients[i%4], opts)) })
		rig.Equal(f, "loads", o.Loads.Load(), 1)
		f.Holds("v1", "k", f.Client())
	})
}

func TestAForegroundLoadThatDiesWithItsRequestFailsNobodyElse(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client(), Foreground: true}
		request, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		first := rig.Async(request, "k", func(context.Context) (string, error) {
			<-request.Done()
			return "", sql.ErrTxDone
		}, opts)
		time.Sleep(time.Millisecond)
		o := &rig.Origin{Takes: time.Second}
		var others []func() (string, error)
		for range 10 {
			others = append(others, rig.Async(ctx, "k", o.Load, opts))
		}
		_, err := first()
		rig.FailsWith(f, err, nil)
		for _, other := range others {
			f.Yields("v1", other)
		}
		rig.Equal(f, "loads", o.Loads.Load(), 1)
	})
}

func TestAValueFromAClockThatWasFastIsReloaded(t *testing.T) {
	for _, local := range []time.Duration{0, time.Hour} {
		rig.InMemory(t, func(f *rig.Fleet) {
			c, wire := wired(f, 0)
			wire.skew.Store(int64(15 * time.Minute))
			opts := straws.Options{Client: c, MaxAge: 500 * time.Millisecond, StaleIfError: time.Hour, Local: local}
			f.Expect("old", "k", rig.Returns("old"), opts)
			held := rig.NewGate("held")
			defer held.Open()
			dead, deadWire := wired(f, 0)
			deadWire.skew.Store(wire.skew.Load())
			go rig.Async(ctx, "held", held.Load, rig.With(dead, opts))() //nolint:errcheck // it ends with the test
			f.Until("it loads", held.Entered)
			deadWire.down.Store(true)

			wire.skew.Store(0)
			time.Sleep(2 * time.Second)
			f.Expect("new", "k", rig.Returns("new"), opts)
			start := time.Now()
			f.Expect("new", "held", rig.Returns("new"), opts)
			rig.AtMost(f, "the wait for a lease from the future", time.Since(start), time.Second)
		})
	}
}

func TestARefreshThatAsksForItsOwnKeyFails(t *testing.T) {
	for name, inner := range map[string]straws.Options{"alike": {Tags: []string{"red"}, Local: time.Hour}, "without the tag": {}} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c := f.Client()
				opts := straws.Options{Client: c, Tags: []string{"red"}, Local: time.Hour}
				f.Expect("old", "k", rig.Returns("old"), opts)
				time.Sleep(270 * time.Second)
				failure := make(chan error, 1)
				f.Expect("old", "k", func(ctx context.Context) (string, error) {
					value, err := straws.Cache(ctx, "k", rig.Returns("inner"), rig.With(c, inner))
					failure <- err
					return value, err
				}, opts)
				rig.FailsWith(f, <-failure, nil, "itself loading")
				time.Sleep(time.Minute)
				f.Holds("", "k", c)
			})
		})
	}
}

func TestACopyMadeWhileAResetIsBeingNoticedIsDropped(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, store := f.Faulty()
		opts := straws.Options{Client: c, Local: 30 * time.Second}
		rig.Must(f, straws.Set(ctx, "k", "old", opts))
		time.Sleep(600 * time.Millisecond)
		rig.Must(f, f.Client().Reset(ctx))
		store.AfterGet.Store(new(func(keys []string) {
			if slices.Contains(keys, "straws:test:g") {
				time.Sleep(50 * time.Millisecond)
			}
		}))
		// This starts the check, and may share its round trip.
		go func() { _, _, _ = straws.Peek[string](ctx, "other", straws.Options{Client: c}) }()
		time.Sleep(10 * time.Millisecond)
		f.Expect("old", "k", rig.Fails(rig.ErrOrigin), opts)
		time.Sleep(500 * time.Millisecond)
		f.Expect("new", "k", rig.Returns("new"), opts)
	})
}

func TestACallerDoesNotJoinAResultThatExpiredOnItsWayToTheStore(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0)
		wire.beforeWrite = func(w straws.Write) error {
			if strings.HasSuffix(string(w.Value), "old") {
				time.Sleep(300 * time.Millisecond)
			}
			return nil
		}
		opts := straws.Options{Client: c, MaxAge: 100 * time.Millisecond}
		first := rig.Async(ctx, "k", rig.Returns("old"), opts)
		time.Sleep(200 * time.Millisecond)
		f.Expect("new", "k", rig.Returns("new"), opts)
		f.Yields("old", first)
	})
}

func TestATaggedLoadOfHoursIsValid(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client(func(cfg *straws.Config) { cfg.Lease = 10 * time.Minute })
		key := "k"
		opts := straws.Options{Client: c, Tags: []string{key}, Timeout: 100 * time.Hour}
		f.Expect("v1", key, (&rig.Origin{Takes: 30 * time.Hour}).Load, opts)
		f.Holds("v1", key, c)
	})
}
