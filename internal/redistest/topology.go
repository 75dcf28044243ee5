package redistest

import (
	"context"
	"fmt"
	"strings"

	"github.com/redis/go-redis/v9"
)

// Group is several servers that act as one store.
type Group struct {
	Servers []*Server
	// Client returns a new client for the whole group.
	Client func() redis.UniversalClient
}

func (s *Server) port() string { return strings.TrimPrefix(s.Addr, "127.0.0.1:") }

func (s *Server) says(text string, command ...any) func() bool {
	return func() bool { return strings.Contains(fmt.Sprint(s.Do(command...)), text) }
}

// Single starts one server.
func Single(tb TB) *Group {
	tb.Helper()
	s := Start(tb)
	return &Group{Servers: []*Server{s}, Client: func() redis.UniversalClient { return s.Client() }}
}

// Cluster starts a Redis Cluster of three primaries. It needs Redis 7.
func Cluster(tb TB) *Group {
	tb.Helper()
	return cluster(tb, 3)
}

// ClusterOfOne stands in for a proxy: its client takes it for a plain server.
func ClusterOfOne(tb TB) *Group {
	tb.Helper()
	g := cluster(tb, 1)
	g.Client = func() redis.UniversalClient { return g.Servers[0].Client() }
	return g
}

func cluster(tb TB, size int) *Group {
	tb.Helper()
	g := &Group{}
	var addrs []string
	for i := range size {
		var bus string
		s := start(tb, nil, func() []string {
			bus = freePort()
			return []string{"cluster-enabled yes", "cluster-port " + bus, "cluster-require-full-coverage no"}
		})
		s.Do("cluster", "set-config-epoch", i+1)
		s.Do("cluster", "addslotsrange", i*16384/size, (i+1)*16384/size-1)
		for _, other := range g.Servers {
			other.Do("cluster", "meet", "127.0.0.1", s.port(), bus)
		}
		g.Servers, addrs = append(g.Servers, s), append(addrs, s.Addr)
	}
	for _, s := range g.Servers {
		Eventually(tb, "every slot is known", s.says("cluster_slots_ok:16384", "cluster", "info"))
		Eventually(tb, "the cluster is up", s.says("cluster_state:ok", "cluster", "info"))
	}
	g.Client = func() redis.UniversalClient {
		return closing(tb, redis.NewClusterClient(&redis.ClusterOptions{Addrs: addrs}))
	}
	return g
}

// Ring starts three separate servers, which a client shards over.
func Ring(tb TB) *Group {
	tb.Helper()
	g := &Group{}
	addrs := map[string]string{}
	for _, name := range []string{"a", "b", "c"} {
		s := Start(tb)
		g.Servers, addrs[name] = append(g.Servers, s), s.Addr
	}
	g.Client = func() redis.UniversalClient { return closing(tb, redis.NewRing(&redis.RingOptions{Addrs: addrs})) }
	return g
}

// Sentinel starts a primary, its replica and a sentinel, in that order.
func Sentinel(tb TB) *Group {
	tb.Helper()
	primary := Start(tb, "repl-diskless-sync-delay 0")
	replica := Start(tb, "replicaof 127.0.0.1 "+primary.port())
	Eventually(tb, "the replica is in step", replica.says("master_link_status:up", "info", "replication"))
	sentinel := start(tb, []string{"--sentinel"}, func() []string {
		return []string{
			"sentinel monitor main 127.0.0.1 " + primary.port() + " 1",
			"sentinel down-after-milliseconds main 2000",
			"sentinel failover-timeout main 4000",
		}
	})
	watcher := closing(tb, redis.NewSentinelClient(&redis.Options{Addr: sentinel.Addr}))
	Eventually(tb, "the sentinel knows the replica", func() bool {
		replicas, _ := watcher.Replicas(context.Background(), "main").Result()
		return len(replicas) == 1 && replicas[0]["master-link-status"] == "ok"
	})
	return &Group{Servers: []*Server{primary, replica, sentinel}, Client: func() redis.UniversalClient {
		return closing(tb, redis.NewFailoverClient(&redis.FailoverOptions{MasterName: "main", SentinelAddrs: []string{sentinel.Addr}}))
	}}
}
