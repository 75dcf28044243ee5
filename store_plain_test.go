package straws_test

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func TestAPlainBackendDecidesBySettling(t *testing.T) {
	for range 50 { // writes at one instant overlap in another order each time
		synctest.Test(t, loadAndRefreshOnAPlainBackend)
	}
}

func loadAndRefreshOnAPlainBackend(t *testing.T) {
	store := straws.NewPlainStore(&mapBackend{latency: time.Millisecond})
	f := &rig.Fleet{T: t, Virtual: true, Connect: func() straws.Store { return store }}
	clients := f.Clients(8)
	f.Herd(clients, 20, "k", minuteAges)

	time.Sleep(time.Minute)
	var refreshes atomic.Int64
	var calls []func() (string, error)
	for _, c := range clients {
		calls = append(calls, rig.Async(ctx, "k", func(context.Context) (string, error) {
			refreshes.Add(1)
			return "new", nil
		}, rig.With(c, minuteAges)))
	}
	for _, call := range calls {
		f.Yields("loaded", call)
	}
	time.Sleep(time.Second)
	rig.Equal(f, "refreshes", refreshes.Load(), 1)
	f.Holds("new", "k", clients[0])
}

// The Delete falls between the get and the set of the commit.
func TestAPlainBackendLosesNoDeleteToACommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := straws.NewPlainStore(&mapBackend{latency: 4 * time.Millisecond})
		f := &rig.Fleet{T: t, Virtual: true, Connect: func() straws.Store { return store }}
		clients := f.Clients(2)
		for ahead := time.Duration(0); ahead < 30*time.Millisecond; ahead += time.Millisecond {
			key, old := ahead.String(), rig.NewGate("old")
			call := rig.Async(ctx, key, old.Load, straws.Options{Client: clients[0]})
			f.Until("the load begins", old.Entered)
			time.AfterFunc(ahead, old.Open)
			rig.Must(f, clients[1].Delete(ctx, key))
			f.Yields("old", call)
			f.Holds("", key, clients[1])
		}
	})
}

// The waiter reads the ticket before the commit, and would write it back after that.
func TestOnAPlainBackendAWaiterDoesNotUndoACommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := straws.NewPlainStore(&mapBackend{latency: 4 * time.Millisecond})
		f := &rig.Fleet{T: t, Virtual: true, Connect: func() straws.Store { return store }}
		clients := f.Clients(2)
		for ahead := time.Duration(0); ahead < 30*time.Millisecond; ahead += time.Millisecond {
			key := ahead.String()
			first := rig.NewGate("first")
			call := rig.Async(ctx, key, first.Load, straws.Options{Client: clients[0]})
			f.Until("the load begins", first.Entered)
			time.AfterFunc(ahead, first.Open)
			f.Expect("first", key, rig.Returns("second"), straws.Options{Client: clients[1]})
			f.Yields("first", call)
		}
	})
}

func TestOnAPlainBackendTheLaterOfTwoWritesStands(t *testing.T) {
	set := func(value string) func(*straws.Client) error {
		return func(c *straws.Client) error { return straws.Set(ctx, "k", value, rig.With(c, minuteAges)) }
	}
	del := func(c *straws.Client) error { return c.Delete(ctx, "k") }
	mark := func(c *straws.Client) error { return c.MarkStale(ctx, "k") }
	load := func(c *straws.Client) error {
		_, err := straws.Cache(ctx, "k", rig.Returns("loaded"), rig.With(c, minuteAges))
		return err
	}
	for name, test := range map[string]struct {
		first, second func(*straws.Client) error
		want          string
	}{
		"two Sets":       {set("first"), set("second"), "second"},
		"Set, Delete":    {set("first"), del, ""},
		"Delete, Set":    {del, set("second"), "second"},
		"Delete, a load": {del, load, "loaded"},
		"two MarkStales": {mark, mark, "old"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				store := straws.NewPlainStore(&mapBackend{latency: 200 * time.Microsecond})
				f := &rig.Fleet{T: t, Virtual: true, Connect: func() straws.Store { return store }}
				clients := f.Clients(2)
				rig.Must(f, set("old")(clients[0]))
				first := make(chan error)
				go func() { first <- test.first(clients[0]) }()
				time.Sleep(10 * time.Millisecond) // less than Settle
				rig.Must(f, errors.Join(test.second(clients[1]), <-first))
				time.Sleep(time.Second)
				f.Holds(test.want, "k", clients[1])
			})
		})
	}
}
