package servers

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"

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

// ClusterWithReplica is Cluster with a fourth server, a replica of the first. The
// nodes give up on each other after a second.
func ClusterWithReplica(tb TB) *Group {
	tb.Helper()
	config := []string{"cluster-node-timeout 1000", "repl-diskless-sync-delay 0"}
	g := cluster(tb, 3, config...)
	replica, bus := clusterNode(tb, config)
	id := g.Servers[0].Do("cluster", "myid")
	for _, s := range g.Servers {
		s.Do("cluster", "meet", "127.0.0.1", replica.port(), bus)
	}
	Eventually(tb, "the replica knows its primary", replica.says(id.(string), "cluster", "nodes"))
	replica.Do("cluster", "replicate", id)
	Eventually(tb, "the replica is in step", replica.says("master_link_status:up", "info", "replication"))
	Eventually(tb, "the replica knows the slots, or it could not take over", replica.says("cluster_slots_ok:16384", "cluster", "info"))
	g.Servers[0].Do("flushall") // until it has had a write, the replica counts as loading
	for _, s := range g.Servers {
		Eventually(tb, "all know the replica", s.says("slave", "cluster", "nodes"))
		Eventually(tb, "all know that it is ready", func() bool { return !s.says("loading", "cluster", "shards")() })
	}
	g.Servers = append(g.Servers, replica)
	return g
}

func clusterNode(tb TB, config []string) (s *Server, bus string) {
	tb.Helper()
	NeedsRedis7(tb)
	s = start(tb, nil, func() []string {
		bus = FreePort()
		return append([]string{"cluster-enabled yes", "cluster-port " + bus, "cluster-require-full-coverage no"}, config...)
	})
	return s, bus
}

func cluster(tb TB, size int, config ...string) *Group {
	tb.Helper()
	g := &Group{}
	var addrs []string
	for i := range size {
		s, bus := clusterNode(tb, config)
		s.Do("cluster", "set-config-epoch", i+1)
		s.Do("cluster", "addslotsrange", i*16384/size, (i+1)*16384/size-1)
		for _, other := range g.Servers {
			other.Do("cluster", "meet", "127.0.0.1", s.port(), bus)
		}
		g.Servers = append(g.Servers, s)
		addrs = append(addrs, s.Addr)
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
		g.Servers = append(g.Servers, s)
		addrs[name] = s.Addr
	}
	g.Client = func() redis.UniversalClient { return closing(tb, redis.NewRing(&redis.RingOptions{Addrs: addrs})) }
	return g
}

// Sentinel starts a primary, its replica and a sentinel, in that order.
func Sentinel(tb TB) *Group {
	tb.Helper()
	primary, replica := Pair(tb)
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

// Twemproxy starts two servers, and nutcracker in front of them.
func Twemproxy(tb TB) *Group {
	tb.Helper()
	program := Program(tb, "nutcracker", "/usr/sbin/nutcracker")
	g := &Group{Servers: []*Server{Start(tb), Start(tb)}}
	addr := "127.0.0.1:" + FreePort()
	file := filepath.Join(tb.TempDir(), "nutcracker.yml")
	config := fmt.Sprintf("pool:\n  listen: %s\n  redis: true\n  hash: murmur\n  servers:\n    - %s:1\n    - %s:1\n", addr, g.Servers[0].Addr, g.Servers[1].Addr)
	if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
		tb.Fatalf("configuring nutcracker: %v", err)
	}
	Run(tb, exec.Command(program, "-c", file, "-a", "127.0.0.1", "-s", FreePort()))
	Eventually(tb, "nutcracker listens", func() bool {
		conn, err := net.Dial("tcp", addr)
		return err == nil && conn.Close() == nil
	})
	g.Client = func() redis.UniversalClient {
		// It hangs up on the commands with which go-redis greets a server.
		return closing(tb, redis.NewClient(&redis.Options{Addr: addr, Protocol: 2, DisableIdentity: true, Dialer: withoutHello}))
	}
	return g
}

// withoutHello dials a connection that refuses HELLO by itself.
func withoutHello(ctx context.Context, network, addr string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, addr)
	return &ungreeted{Conn: conn}, err
}

type ungreeted struct {
	net.Conn
	refusal strings.Reader
}

func (c *ungreeted) Write(data []byte) (int, error) {
	if bytes.HasPrefix(data, []byte("*2\r\n$5\r\nhello\r\n")) {
		c.refusal.Reset("-ERR unknown command\r\n")
		return len(data), nil
	}
	return c.Conn.Write(data)
}

func (c *ungreeted) Read(data []byte) (int, error) {
	if c.refusal.Len() > 0 {
		return c.refusal.Read(data)
	}
	return c.Conn.Read(data)
}

// Run starts a process that ends with the test.
func Run(tb TB, cmd *exec.Cmd) {
	tb.Helper()
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = DieWithParent(syscall.SIGKILL)
	}
	if err := cmd.Start(); err != nil {
		tb.Fatalf("starting %s: %v", cmd.Path, err)
	}
	tb.Cleanup(func() {
		_ = cmd.Process.Kill() // it may be dead already
		_ = cmd.Wait()
	})
}
