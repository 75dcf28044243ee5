package straws_test

import (
	"context"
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

func TestBadInputLeavesNoOldValueUnderAGoodKey(t *testing.T) {
	long := strings.Repeat("k", 17<<10)
	type items = *straws.Class[string, string]
	for name, write := range map[string]func(*straws.Client, items) error{
		"Delete":       func(c *straws.Client, _ items) error { return c.Delete(ctx, long, "item:k") },
		"DeleteTag":    func(c *straws.Client, _ items) error { return c.DeleteTag(ctx, long, "t") },
		"MarkStale":    func(c *straws.Client, _ items) error { return c.MarkStale(ctx, long, "item:k") },
		"MarkTagStale": func(c *straws.Client, _ items) error { return c.MarkTagStale(ctx, long, "t") },
		"Class.Delete": func(_ *straws.Client, class items) error { return class.Delete(ctx, long, "k") },
		"SetMany": func(_ *straws.Client, class items) error {
			return class.SetMany(ctx, map[string]string{"k": "new", long: "new"})
		},
		"Set with bad options": func(c *straws.Client, _ items) error {
			return straws.Set(ctx, "item:k", "new", straws.Options{Client: c, MaxAge: -1})
		},
		"Set by a class whose tag is too long": func(c *straws.Client, _ items) error {
			class, err := straws.NewClass(straws.ClassConfig[string, string]{
				Options: straws.Options{Client: c, Name: "item"}, TagsOf: func(string) []string { return []string{long} },
				Load: func(context.Context, string) (string, error) { return "", nil },
			})
			if err != nil {
				return nil
			}
			return class.Set(ctx, "k", "new")
		},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c := f.Client()
				class := newClass(f, straws.ClassConfig[string, string]{
					Options: withTag(c), Load: func(context.Context, string) (string, error) { return "new", nil },
				})
				rig.Must(f, class.Set(ctx, "k", "old"))
				time.Sleep(time.Second)
				rig.FailsWith(f, write(c, class), nil)
				_, err := class.Get(ctx, "k") // after a mark, this sets the refresh off
				rig.Must(f, err)
				time.Sleep(time.Second)
				gets(f, "new", class, "k")
				rig.Equal(f, "lost", c.Stats().InvalidationsLost, 0)
			})
		})
	}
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
