package main

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/servers"
)

// failover counts the keys that a fleet loads again after an event, and times its first read of the server.
func (r *run) failover() {
	restart := func(g *servers.Group) {
		g.Servers[0].Do("save")
		g.Servers[0].Kill()
		g.Servers[0].Restart()
	}
	takeOver := func(g *servers.Group) {
		g.Servers[3].Lag(g.Servers[0])
		g.Servers[0].Kill()
		g.Servers[3].AwaitPromotion()
		time.Sleep(2 * time.Second) // until the other nodes know
	}
	handOver := func(g *servers.Group) {
		g.Servers[3].CatchUp(g.Servers[0])
		g.Servers[3].Do("cluster", "failover")
		g.Servers[3].AwaitPromotion()
		time.Sleep(2 * time.Second)
	}
	n := pick(r, 300_000, 1000)
	header("Event", "Keys loaded again", "First read of the server")
	for _, test := range []struct {
		name          string
		start         func(servers.TB) *servers.Group
		event         func(*servers.Group)
		hasGeneration bool
		keep          bool
	}{
		{"one server restarts from a snapshot", servers.Single, restart, true, false},
		{"the same, with KeepAfterFailover", servers.Single, restart, true, true},
		{"one primary of three dies", servers.ClusterWithReplica, takeOver, false, false},
		{"the same, if it has the generation", servers.ClusterWithReplica, takeOver, true, false},
		{"CLUSTER FAILOVER", servers.ClusterWithReplica, handOver, false, false},
	} {
		r.alone(func(r *run) {
			group := test.start(r)
			namespace, key := placeOnFirst(r, group, test.hasGeneration)
			join := func(keep bool) straws.Options {
				client, err := straws.New(straws.Config{
					Store: straws.NewRedisStore(group.Client()), Namespace: namespace, KeepAfterFailover: keep, StoreTimeout: time.Minute, Lease: time.Minute, Logger: slog.New(slog.DiscardHandler),
				})
				r.must(err)
				r.Cleanup(func() { _ = client.Close() })
				return straws.Options{Client: client, MaxAge: time.Hour}
			}
			keys := strawsLib.keys(n)
			readAll(r, keys, join(false))
			test.event(group)

			start := time.Now()
			_, _, err := straws.Peek[int](ctx, key, join(test.keep))
			r.must(err)
			took := time.Since(start)
			var loaded atomic.Int64
			var fleet sync.WaitGroup
			for range 2 {
				opts := join(test.keep)
				fleet.Go(func() { loaded.Add(readAll(r, keys, opts)) })
			}
			fleet.Wait()
			row(test.name, fmt.Sprintf("%.0f%% of %d", 100*float64(loaded.Load())/float64(n), n), millis(took))
		})
	}
}

// placeOnFirst returns a namespace whose generation is or is not on the group's first server, and a key that is.
func placeOnFirst(r *run, group *servers.Group, generation bool) (namespace, key string) {
	store := straws.NewRedisStore(group.Client())
	_, err := store.Get(ctx, []string{"k"})
	r.must(err)
	isOnFirst := func(key string) bool { return store.Shard(key) == "" || store.Shard(key) == group.Servers[0].Addr }
	for namespace = "n"; isOnFirst("straws:"+namespace+":g") != generation; {
		namespace += "n"
	}
	for key = "k"; !isOnFirst("straws:" + namespace + ":e:" + key); {
		key += "k"
	}
	return namespace, key
}

// readAll returns how many of keys it had to load.
func readAll(r *run, keys []string, opts straws.Options) int64 {
	var loaded atomic.Int64
	for batch := range slices.Chunk(keys, 1000) {
		_, err := straws.CacheMany(ctx, batch, func(_ context.Context, missing []string) (map[string]int, error) {
			loaded.Add(int64(len(missing)))
			values := map[string]int{}
			for _, key := range missing {
				values[key] = 1
			}
			return values, nil
		}, opts)
		r.must(err)
	}
	return loaded.Load()
}
