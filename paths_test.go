package straws_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// These tests try one law on each of the ways to ask for a value.

// getter asks for the key "item:" + id.
type getter func(ctx context.Context, id string) (string, error)

// path returns the getter for a loader.
type path func(straws.Options, loader) getter

func onEveryPath(t *testing.T, test func(*rig.Fleet, path)) {
	onPaths(t, test, "Cache", "CacheMany", "Get", "GetMany", "BatchWait")
}

func onPaths(t *testing.T, test func(*rig.Fleet, path), names ...string) {
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				test(f, func(opts straws.Options, fn loader) getter { return newGetter(f, name, opts, fn) })
			})
		})
	}
}

func newGetter(f *rig.Fleet, name string, opts straws.Options, fn loader) getter {
	opts.Name = "item"
	many := func(ctx context.Context, keys []string) (map[string]string, error) {
		values := map[string]string{}
		for _, key := range keys {
			text := "item:" + strings.TrimPrefix(key, "item:") // a class's loader gets the id
			if value, err := fn(straws.ForKey(ctx, text)); err == nil {
				values[key] = value
			} else if !errors.Is(err, straws.ErrNotFound) {
				return nil, err
			}
		}
		return values, nil
	}
	one := func(values map[string]string, err error, key string) (string, error) {
		if _, found := values[key]; !found && err == nil {
			err = straws.ErrNotFound
		}
		return values[key], err
	}
	cfg := straws.ClassConfig[string, string]{Options: opts, LoadMany: many}
	switch name {
	case "Cache":
		return func(ctx context.Context, id string) (string, error) { return straws.Cache(ctx, "item:"+id, fn, opts) }
	case "CacheMany":
		return func(ctx context.Context, id string) (string, error) {
			values, err := straws.CacheMany(ctx, []string{"item:" + id}, many, opts)
			return one(values, err, "item:"+id)
		}
	case "GetMany":
		class := newClass(f, cfg)
		return func(ctx context.Context, id string) (string, error) {
			values, err := class.GetMany(ctx, []string{id})
			return one(values, err, id)
		}
	case "Get":
		cfg.LoadMany, cfg.Load = nil, func(ctx context.Context, _ string) (string, error) { return fn(ctx) }
	default:
		if !opts.Foreground { // which excludes it
			cfg.BatchWait = time.Millisecond
		}
		cfg.MaxBatch = min(opts.MaxLoads, 1) // or batches would fill in the queue, and outlast their Timeout
	}
	return newClass(f, cfg).Get
}

// says returns the value of "item:k", or its error.
func (get getter) says() string {
	value, err := get(ctx, "k")
	if errors.Is(err, straws.ErrNotFound) {
		return "not found"
	} else if err != nil {
		return err.Error()
	}
	return value
}

// removals are the ways to do away with the value of "item:k", which has the tag "t".
var removals = map[string]func(*straws.Client) error{
	"Delete":    func(c *straws.Client) error { return c.Delete(ctx, "item:k") },
	"DeleteTag": func(c *straws.Client) error { return c.DeleteTag(ctx, "t") },
	"Reset": func(c *straws.Client) error {
		defer time.Sleep(time.Second) // for other processes to notice
		return c.Reset(ctx)
	},
}

func onEveryPathAndRemoval(t *testing.T, test func(*rig.Fleet, path, func(*straws.Client) error)) {
	for name, remove := range removals {
		t.Run(name, func(t *testing.T) { onEveryPath(t, func(f *rig.Fleet, by path) { test(f, by, remove) }) })
	}
}

func withTag(c *straws.Client) straws.Options {
	return straws.Options{Client: c, Tags: []string{"t"}, MaxAge: time.Hour, NotFoundAge: time.Hour}
}

func TestASetThatArrivesLateUndoesNoInvalidation(t *testing.T) {
	for _, before := range []string{"absent", "warm", "loading", "deleted while loading"} {
		t.Run(before, func(t *testing.T) {
			onEveryPathAndRemoval(t, func(f *rig.Fleet, by path, remove func(*straws.Client) error) {
				c, first := f.Client(), rig.NewGate("older")
				if before != "absent" {
					go by(withTag(c), first.Load).says()
					f.Until("it loads", first.Entered)
				}
				switch before {
				case "warm":
					first.Open()
					time.Sleep(time.Second)
				case "deleted while loading":
					rig.Must(f, c.Delete(ctx, "item:k"))
				}
				writer, wire := wired(f, 0)
				var late []straws.Write
				wire.beforeWrite = func(w straws.Write) error {
					if !strings.HasSuffix(string(w.Value), "old") {
						return nil
					}
					late = append(late, w)
					wire.down.Store(true) // or its backlog would delete the key
					return context.DeadlineExceeded
				}
				rig.FailsWith(f, straws.Set(ctx, "item:k", "old", withTag(writer)), nil)
				rig.Must(f, remove(c))
				_, err := wire.store.Write(ctx, late)
				rig.Must(f, err)
				rig.Equal(f, "late writes, and the value", fmt.Sprint(len(late), " ", by(withTag(c), rig.Returns("new")).says()), "1 new")
			})
		})
	}
}

func TestPreviousIsNotWhatWasRemovedWhileTheClaimWasOnItsWay(t *testing.T) {
	onEveryPathAndRemoval(t, func(f *rig.Fleet, by path, remove func(*straws.Client) error) {
		other := f.Client()
		c, wire := wired(f, 10*time.Millisecond, func(cfg *straws.Config) { cfg.StoreTimeout, cfg.Lease = time.Minute, time.Minute })
		wire.deaf = true
		stored := withTag(other)
		stored.MaxAge, stored.StaleIfError = time.Second, time.Hour
		rig.Must(f, straws.Set(ctx, "item:k", "old", stored))
		time.Sleep(2 * time.Second)
		removed := make(chan error, 1)
		once := sync.OnceFunc(func() { time.AfterFunc(time.Millisecond, func() { removed <- remove(other) }) })
		wire.beforeWrite = func(w straws.Write) error {
			if strings.HasSuffix(w.Key, ":e:item:k") {
				once()
			}
			return nil
		}
		rig.Equal(f, "the value", by(withTag(c), func(ctx context.Context) (string, error) {
			err := <-removed
			previous, _ := straws.Previous[string](ctx)
			return "after " + previous, err
		}).says(), "after ")
	})
}

func TestAMarkOfANewTagReachesTheLoadThatAddsIt(t *testing.T) {
	for _, inherited := range []bool{false, true} {
		onEveryPath(t, func(f *rig.Fleet, by path) {
			c := f.Client()
			rig.Equal(f, "the value", by(straws.Options{Client: c}, func(ctx context.Context) (string, error) {
				err := f.Client().MarkTagStale(ctx, "t")
				if time.Sleep(time.Second); inherited {
					return straws.Cache(ctx, "part", rig.Returns("old"), withTag(c))
				}
				return "old", errors.Join(err, straws.AddTags(ctx, "t"))
			}).says(), "old")
			rig.Equal(f, "state", f.State(c, "item:k").State, "due")
		})
	}
}

func TestShutdownWaitsForEveryKindOfRemoval(t *testing.T) {
	onEveryPathAndRemoval(t, func(f *rig.Fleet, by path, remove func(*straws.Client) error) {
		c, _ := wired(f, 10*time.Millisecond)
		rig.Equal(f, "before", by(withTag(c), rig.Returns("old")).says(), "old")
		shutDown := make(chan error, 1)
		time.AfterFunc(time.Millisecond, func() { shutDown <- c.Shutdown(ctx) })
		rig.Must(f, errors.Join(remove(c), <-shutDown))
		rig.Equal(f, "after", by(withTag(f.Client()), rig.Returns("new")).says(), "new")
	})
}

func TestAPageIsNoBetterThanAPartOfAnyKind(t *testing.T) {
	for name, test := range map[string]struct {
		part loader
		want string
	}{
		"stale":     {rig.Fails(rig.ErrOrigin), "due"},
		"DontStore": {func(ctx context.Context) (string, error) { straws.DontStore(ctx); return "v", nil }, "absent"},
		"DontShare": {func(ctx context.Context) (string, error) { straws.DontShare(ctx); return "v", nil }, "absent"},
		"not found, and DontStore": {func(ctx context.Context) (string, error) {
			straws.DontStore(ctx)
			return "", straws.ErrNotFound
		}, "absent"},
		"sound": {rig.Returns("v"), "fresh"},
	} {
		t.Run(name, func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				c := f.Client()
				opts := straws.Options{Client: c, MaxAge: time.Second, StaleIfError: time.Hour, NotFoundAge: time.Hour}
				rig.Must(f, straws.Set(ctx, "item:part", "v", opts))
				time.Sleep(2 * time.Second)
				part := by(opts, test.part)
				page := by(straws.Options{Client: c, MaxAge: time.Hour}, func(ctx context.Context) (string, error) {
					_, _ = part(ctx, "part")
					return "page", nil
				})
				rig.Equal(f, "the page", page.says(), "page")
				time.Sleep(time.Second)
				rig.Equal(f, "its state a second later", f.State(c, "item:k").State, test.want)
			})
		})
	}
}

func TestAForegroundLeaderThatLeavesInAnOutageFailsNobodyElse(t *testing.T) {
	for name, say := range map[string]func(context.Context){
		"AddTags":   func(ctx context.Context) { _ = straws.AddTags(ctx, "t") },
		"DontStore": straws.DontStore,
		"nothing":   func(context.Context) {},
	} {
		t.Run(name, func(t *testing.T) {
			onEveryPath(t, func(f *rig.Fleet, by path) {
				c, wire := wired(f, 0)
				wire.down.Store(true)
				opts := straws.Options{Client: c, Foreground: true}
				request, leave := context.WithTimeout(ctx, time.Second)
				defer leave()
				go func() {
					_, _ = by(opts, func(ctx context.Context) (string, error) {
						say(ctx)
						<-request.Done()
						return "", errors.New("the request's transaction has ended")
					})(request, "k")
				}()
				time.Sleep(500 * time.Millisecond)
				rig.Equal(f, "the other's value", by(opts, rig.Returns("v")).says(), "v")
			})
		})
	}
}

func TestANotFoundHasACopyUntilItIsRemoved(t *testing.T) {
	onEveryPathAndRemoval(t, func(f *rig.Fleet, by path, remove func(*straws.Client) error) {
		c, wire := wired(f, 0)
		opts := withTag(c)
		opts.Local = time.Hour
		var exists atomic.Bool
		get := by(opts, func(context.Context) (string, error) {
			if exists.Load() {
				return "v", nil
			}
			return "", straws.ErrNotFound
		})
		for range 1000 {
			rig.Equal(f, "before", get.says(), "not found")
			time.Sleep(100 * time.Microsecond)
		}
		rig.AtMost(f, "reads of the store", wire.gets.Load(), 10)
		exists.Store(true)
		rig.Must(f, remove(f.Client()))
		time.Sleep(10 * time.Millisecond)
		rig.Equal(f, "after", get.says(), "v")
	})
}

func TestTimeInTheQueueIsNotTimeSpentOnAHolder(t *testing.T) {
	onEveryPath(t, func(f *rig.Fleet, by path) {
		origin := &gauge{takes: 200 * time.Millisecond}
		var getters []getter
		for _, c := range f.Clients(4) {
			getters = append(getters, by(straws.Options{Client: c, MaxLoads: 4, Timeout: 300 * time.Millisecond}, origin.load))
		}
		ids := rig.Numbered(160)
		waits := rig.Steadily(4*len(ids), 2*time.Millisecond, func(i int) {
			if _, err := getters[i%4](ctx, ids[i/4]); err != nil {
				f.Error(err)
			}
		})
		loads, peak := origin.take()
		rig.Equal(f, "loads, at once, and a long queue", fmt.Sprint(loads, peak, slices.Max(waits) > 4*time.Second), "160 4 true")
	})
}
