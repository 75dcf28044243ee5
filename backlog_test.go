package straws_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

var deferrable = map[string]func(context.Context, *straws.Client) error{
	"Delete":    func(ctx context.Context, c *straws.Client) error { return c.Delete(ctx, "k") },
	"DeleteTag": func(ctx context.Context, c *straws.Client) error { return c.DeleteTag(ctx, "red") },
	"Reset":     func(ctx context.Context, c *straws.Client) error { return c.Reset(ctx) },
	"Set": func(ctx context.Context, c *straws.Client) error {
		return straws.Set(ctx, "k", "set", rig.With(c, rig.Tagged))
	},
}

func TestAFailedInvalidationIsObeyedAndCarriedOutLater(t *testing.T) {
	for name, invalidate := range deferrable {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				var readOnly atomic.Bool
				c, wire := wired(f, time.Millisecond)
				wire.beforeWrite = func(straws.Write) error { return map[bool]error{true: rig.ErrOrigin}[readOnly.Load()] }
				other := f.Client()
				rig.Copied(f, "old", rig.With(c, rig.Local))
				readOnly.Store(true)
				rig.FailsWith(f, invalidate(ctx, c), nil, "the store failed")
				f.Expect("new", "k", rig.Returns("new"), straws.Options{Client: c, Local: time.Hour}) // even without naming the tag
				f.Holds("", "k", c)
				time.Sleep(time.Minute)
				f.Holds("old", "k", other)
				rig.Equal(f, "backlog", c.Stats().Backlog, 1)

				readOnly.Store(false)
				time.Sleep(2 * time.Second)
				f.Holds("", "k", other)
				s := c.Stats()
				rig.Equal(f, "counts", fmt.Sprint(s.Invalidations, s.InvalidationsDeferred, s.InvalidationsLost, s.Backlog), "1 1 0 0")
			})
		})
	}
}

func TestAnInvalidationWhoseContextHasEndedStillHappens(t *testing.T) {
	ended, cancel := context.WithCancel(ctx)
	cancel()
	for name, invalidate := range deferrable {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				c, _ := wired(f, 10*time.Millisecond)
				f.Expect("old", "k", rig.Returns("old"), rig.With(c, rig.Tagged))
				rig.FailsWith(f, invalidate(ended, c), context.Canceled)
				f.Expect("new", "k", rig.Returns("new"), rig.With(c, rig.Tagged))
				f.Holds("new", "k", f.Client())
				rig.Equal(f, "loads without a ticket", c.Stats().Bypasses, 0)
			})
		})
	}
}

func TestAnOverflowAndACloseWithABacklogAreReported(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		c, wire := wired(f, 0, log.Attach)
		wire.down.Store(true)
		rig.FailsWith(f, c.Delete(ctx, rig.Numbered(10_005)...), nil)
		rig.Equal(f, "backlog, lost, and logged", fmt.Sprint(c.Stats().Backlog, c.Stats().InvalidationsLost, log.Count("backlog is full")), "10000 5 1")
		rig.Must(f, c.Close())
		rig.Equal(f, "lost, and logged", fmt.Sprint(c.Stats().InvalidationsLost, log.Count("was lost")), "10005 2")
	})
}
