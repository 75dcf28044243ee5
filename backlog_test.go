package straws_test

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/redistest"
)

var deferrable = map[string]func(context.Context, *straws.Client) error{
	"Delete":    func(ctx context.Context, c *straws.Client) error { return c.Delete(ctx, "k") },
	"DeleteTag": func(ctx context.Context, c *straws.Client) error { return c.DeleteTag(ctx, "red") },
	"Reset":     func(ctx context.Context, c *straws.Client) error { return c.Reset(ctx) },
	"Set":       func(ctx context.Context, c *straws.Client) error { return straws.Set(ctx, "k", "set", with(c, tagged)) },
}

func TestAFailedInvalidationIsObeyedAndCarriedOutLater(t *testing.T) {
	for name, invalidate := range deferrable {
		t.Run(name, func(t *testing.T) {
			inMemory(t, func(f *fleet) {
				var readOnly atomic.Bool
				c, wire := f.wired(time.Millisecond)
				wire.beforeWrite = func(straws.Write) error { return map[bool]error{true: errOrigin}[readOnly.Load()] }
				other := f.client()
				f.copied("old", with(c, local))
				readOnly.Store(true)
				failsWith(f, invalidate(ctx, c), nil, "the store failed")
				f.expect("new", "k", returns("new"), straws.Options{Client: c, Local: time.Hour}) // even without naming the tag
				f.holds("", "k", c)
				time.Sleep(time.Minute)
				f.holds("old", "k", other)
				equal(f, "backlog", c.Stats().Backlog, 1)

				readOnly.Store(false)
				time.Sleep(2 * time.Second)
				f.holds("", "k", other)
				s := c.Stats()
				equal(f, "counts", fmt.Sprint(s.Invalidations, s.InvalidationsDeferred, s.InvalidationsLost, s.Backlog), "1 1 0 0")
			})
		})
	}
}

func TestAnInvalidationWhoseContextHasEndedStillHappens(t *testing.T) {
	ended, cancel := context.WithCancel(ctx)
	cancel()
	for name, invalidate := range deferrable {
		t.Run(name, func(t *testing.T) {
			inMemory(t, func(f *fleet) {
				c, _ := f.wired(10 * time.Millisecond)
				f.expect("old", "k", returns("old"), with(c, tagged))
				failsWith(f, invalidate(ended, c), context.Canceled)
				f.expect("new", "k", returns("new"), with(c, tagged))
				f.holds("new", "k", f.client())
				equal(f, "loads without a ticket", c.Stats().Bypasses, 0)
			})
		})
	}
}

func TestADeleteOutlivesARedisThatComesBackFromItsSnapshot(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	f := at(t, server.Addr)
	c := f.client(impatient)
	for _, key := range []string{"k", "other"} {
		must(t, straws.Set(ctx, key, "old", straws.Options{Client: f.client()}))
	}
	server.Do("save")
	server.Kill()
	failsWith(t, c.Delete(ctx, "k"), nil, "the store failed")
	server.Restart()
	f.until("the backlog is empty", func() bool { return c.Stats().Backlog == 0 })
	f.holds("", "k", f.client())
	f.holds("old", "other", f.client())
}

func TestAnOverflowAndACloseWithABacklogAreReported(t *testing.T) {
	inMemory(t, func(f *fleet) {
		var log logBuffer
		c, wire := f.wired(0, log.attach)
		wire.down.Store(true)
		failsWith(f, c.Delete(ctx, numbered(10_005)...), nil)
		equal(f, "backlog, lost, and logged", fmt.Sprint(c.Stats().Backlog, c.Stats().InvalidationsLost, log.count("backlog is full")), "10000 5 1")
		must(f, c.Close())
		equal(f, "lost, and logged", fmt.Sprint(c.Stats().InvalidationsLost, log.count("was lost")), "10005 2")
	})
}
