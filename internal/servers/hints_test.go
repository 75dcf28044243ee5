package servers_test

import (
	"context"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// These tests are about processes that hints may not reach.

func TestAUserThatMayNotPublishIsToldAndChecksItsCopies(t *testing.T) {
	t.Parallel()
	var log rig.LogBuffer
	f := rig.At(t, servers.Start(t, "user default on nopass ~* &* +@all -publish").Addr)
	opts, keys := rig.With(f.Client(log.Attach), rig.Local), rig.Numbered(40)
	rig.CopyAll(f, keys, opts)
	f.Until("it is reported", func() bool { return log.Count("hints cannot be published") > 0 })
	rig.Must(t, f.Client().Delete(ctx, keys...))
	time.Sleep(time.Second)
	rig.Equal(t, "deleted values served", rig.ServedOld(f, keys, opts), 0)
	f.Herd(f.Clients(3), 5, "herd", straws.Options{})
}

func TestHintsArriveFromEveryServerOfAClusterMadeByHand(t *testing.T) {
	t.Parallel()
	nodes := []*servers.Server{servers.Start(t), servers.Start(t), servers.Start(t)}
	owners := make(chan [2]*servers.Server, 1)
	owners <- [2]*servers.Server(nodes)
	f := rig.OnRedis(t, func() redis.UniversalClient {
		rdb := redis.NewClusterClient(&redis.ClusterOptions{ClusterSlots: func(context.Context) ([]redis.ClusterSlot, error) {
			now := <-owners
			owners <- now
			return []redis.ClusterSlot{
				{Start: 0, End: 8191, Nodes: []redis.ClusterNode{{Addr: now[0].Addr}}}, {Start: 8192, End: 16383, Nodes: []redis.ClusterNode{{Addr: now[1].Addr}}},
			}, nil
		}})
		t.Cleanup(func() { rig.Must(t, rdb.Close()) })
		return rdb
	})
	opts, keys := rig.With(f.Client(), rig.Local), rig.Numbered(40)
	rig.CopyAll(f, keys, opts)
	f.Until("copies are trusted for more than a second", func() bool {
		rig.ServedOld(f, keys, opts)
		before := opts.Client.Stats().LocalHits
		time.Sleep(time.Second)
		return rig.ServedOld(f, keys, opts) == 40 && opts.Client.Stats().LocalHits == before+40
	})
	rig.Must(t, f.Client().Delete(ctx, keys...))
	f.Until("the copies are dropped", func() bool { return rig.ServedOld(f, keys, opts) == 0 })

	<-owners
	owners <- [2]*servers.Server(nodes[1:])
	newcomer := nodes[2].Client()
	f.Until("it listens to a new server", func() bool { return subscribers(newcomer) == 1 })
}

// onFullRedis8 returns a fleet whose server is full, and refuses subscriptions as Redis 8 then does.
func onFullRedis8(t *testing.T) (_ *rig.Fleet, admin *redis.Client) {
	server := servers.Start(t, "maxmemory 1")
	addr := servers.NewMock(t, server.Addr, func(args []string) string {
		return map[bool]string{true: "-OOM command not allowed when used memory > 'maxmemory'.\r\n"}[args[0] == "subscribe"]
	})
	return rig.At(t, addr), server.Client()
}

func TestOnAFullServerWithoutHintsALoadIsSharedForASecondAndNothingIsWritten(t *testing.T) {
	t.Parallel()
	markStale := rig.Invalidation{Name: "MarkStale", Do: func(c *straws.Client, _ straws.Options) error { return c.MarkStale(ctx, "k") }}
	for _, inv := range append([]rig.Invalidation{markStale}, rig.Invalidations...) {
		t.Run(inv.Name, func(t *testing.T) {
			t.Parallel()
			f, admin := onFullRedis8(t)
			c, slow := f.Client(func(cfg *straws.Config) { cfg.Lease = time.Hour }), rig.NewGate("old")
			opts := rig.With(c, rig.Tagged)
			first := rig.Async(ctx, "k", slow.Load, opts)
			f.Until("the load begins", slow.Entered)

			other := f.Client()
			if inv.Do(other, rig.Tagged) != nil { // a Set is refused, and becomes a Delete
				rig.Must(t, other.Shutdown(ctx))
			}
			time.Sleep(1100 * time.Millisecond) // until then any caller may join
			rig.Equal(t, "keys beyond maxmemory", admin.DBSize(ctx).Val(), 0)
			f.Expect("new", "k", rig.Returns("new"), opts)
			slow.Open()
			f.Yields("old", first)
		})
	}
}

func TestOnAFullServerWithoutHintsALateCallerDistrustsTheLoadersTags(t *testing.T) {
	t.Parallel()
	f, _ := onFullRedis8(t)
	opts, slow := straws.Options{Client: f.Client()}, rig.NewGate("old")
	first := rig.Async(ctx, "k", func(ctx context.Context) (string, error) {
		rig.Must(t, straws.AddTags(ctx, "added"))
		return slow.Load(ctx)
	}, opts)
	f.Until("the load begins", slow.Entered)
	rig.Must(t, f.Client().DeleteTag(ctx, "added"))
	time.Sleep(1100 * time.Millisecond)
	late := rig.Async(ctx, "k", rig.Returns("new"), opts)
	f.Until("it does without the store too", func() bool { return opts.Client.Stats().Bypasses >= 2 })
	time.Sleep(100 * time.Millisecond)
	slow.Open()
	f.Yields("old", first)
	f.Yields("new", late)
}

func TestCopiesFollowADeleteOnAFullServer(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	f, keys := rig.At(t, server.Addr), rig.Numbered(40)
	rig.CopyAll(f, keys, rig.With(f.Client(), rig.Local))
	server.Do("config", "set", "maxmemory", "1")
	opts := rig.With(f.Client(), rig.Local) // it subscribes only now, if the server lets it
	for range 3 {
		rig.Equal(t, "hits", rig.ServedOld(f, keys, opts), 40)
	}
	rig.Must(t, f.Client().Delete(ctx, keys...))
	f.Until("the copies are dropped", func() bool { return rig.ServedOld(f, keys, opts) == 0 })
}
