package straws_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func TestARefusedValueDeletesItsKeyAndItsNeighboursAreStored(t *testing.T) {
	for _, refused := range []any{strings.Repeat("x", 2000), make(chan int)} {
		rig.InMemory(t, func(f *rig.Fleet) {
			opts := straws.Options{Client: f.Client(func(cfg *straws.Config) { cfg.MaxValueBytes = 1000 }), Local: time.Hour}
			docs := newClass(f, straws.ClassConfig[int, any]{Options: opts, Load: func(context.Context, int) (any, error) { return "loaded", nil }})
			all := func() string { return fmt.Sprint(docs.GetMany(ctx, []int{1, 2, 3})) }
			rig.Must(f, docs.SetMany(ctx, map[int]any{1: "old", 2: "old", 3: "old"}))
			all()
			rig.FailsWith(f, docs.SetMany(ctx, map[int]any{1: "new", 2: refused, 3: "new"}), nil)
			rig.Equal(f, "values", all(), "map[1:new 2:loaded 3:new] <nil>")
		})
	}
	rig.InMemory(t, func(f *rig.Fleet) {
		opts := straws.Options{Client: f.Client()}
		rig.Must(f, straws.Set(ctx, "k", "old", opts))
		rig.FailsWith(f, straws.Set(ctx, "k", make(chan int), opts), nil, "cannot cache")
		f.Holds("", "k", opts.Client)
	})
}

func TestAWriteThatIsNotCarriedOutIsCountedAndLoggedWithItsKey(t *testing.T) {
	long := strings.Repeat("k", 17<<10)
	for want, write := range map[string]func(*rig.Fleet, *straws.Client, *wire) error{
		"Delete options": func(_ *rig.Fleet, c *straws.Client, _ *wire) error {
			return straws.Set(ctx, "options", "v", straws.Options{Client: c, MaxAge: -1})
		},
		"MarkStale neighbour": func(_ *rig.Fleet, c *straws.Client, _ *wire) error { return c.MarkStale(ctx, "neighbour", long) },
		"Delete item:neighbour": func(f *rig.Fleet, c *straws.Client, _ *wire) error {
			load := func(context.Context, string) (string, error) { return "", nil }
			items := newClass(f, straws.ClassConfig[string, string]{Options: straws.Options{Client: c}, Load: load})
			return items.SetMany(ctx, map[string]string{"neighbour": "v", long: "v"})
		},
		"DeleteTag closed": func(_ *rig.Fleet, c *straws.Client, _ *wire) error {
			return errors.Join(c.Close(), c.DeleteTag(ctx, "closed"))
		},
		"Delete backlog": func(_ *rig.Fleet, c *straws.Client, w *wire) error {
			w.down.Store(true)
			return errors.Join(c.Delete(ctx, "backlog"), c.Close())
		},
		"Delete cut": func(_ *rig.Fleet, c *straws.Client, _ *wire) error {
			time.AfterFunc(time.Millisecond, func() { _ = c.Close() })
			return straws.Set(ctx, "cut", "v", straws.Options{Client: c})
		},
	} {
		rig.InMemory(t, func(f *rig.Fleet) {
			var log rig.LogBuffer
			c, wire := wired(f, 10*time.Millisecond, log.Attach)
			rig.FailsWith(f, write(f, c, wire), nil)
			time.Sleep(time.Second)
			rig.Equal(f, want+": lost, backlog and logged", fmt.Sprint(c.Stats().InvalidationsLost, c.Stats().Backlog, log.Count(want)), "1 0 1")
		})
	}
}

func TestLossesShareALineEveryTenSecondsAndNoneGoesUnnamed(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		c := f.Client(log.Attach)
		for _, key := range rig.Numbered(25) {
			rig.FailsWith(f, straws.Set(ctx, key, "v", straws.Options{Client: c, MaxAge: -1}), straws.ErrInvalidOptions)
			time.Sleep(990 * time.Millisecond)
		}
		time.Sleep(time.Minute)
		rig.Equal(f, "lines and keys", fmt.Sprint(log.Count("was lost"), log.Count("Delete ")), "4 25")
	})
}

func TestShutdownWaitsForASetThatIsOnItsWay(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, _ := wired(f, 10*time.Millisecond)
		time.AfterFunc(time.Millisecond, func() { _ = c.Shutdown(ctx) })
		rig.Must(f, straws.Set(ctx, "k", "v", straws.Options{Client: c}))
		f.Holds("v", "k", f.Client())
	})
}

func TestASetWhoseKeyVanishesBetweenItsWritesIsStored(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0)
		rig.Must(f, straws.Set(ctx, "k", "old", straws.Options{Client: c}))
		evict := sync.OnceFunc(func() { f.Plant("straws:test:e:k", nil) })
		wire.beforeWrite = func(w straws.Write) error {
			if strings.HasSuffix(string(w.Value), "new") {
				evict()
			}
			return nil
		}
		rig.Must(f, straws.Set(ctx, "k", "new", straws.Options{Client: c}))
		f.Holds("new", "k", c)
	})
}
