//go:build unix

package servers_test

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// These tests are the rows of docs/redis.md.

func TestBehindTwemproxyNoWriteReachesTheWrongServer(t *testing.T) {
	t.Parallel()
	group := servers.Twemproxy(t)
	f := rig.OnRedis(t, group.Client)
	clients, keys := f.Clients(4), rig.Numbered(100)
	f.Herd(clients, 20, "herd", rig.Tagged)
	f.OverlappingBatches(clients, rig.Tagged)
	rig.Must(t, clients[0].Delete(ctx, append(keys, "herd")...))
	for _, server := range group.Servers {
		for _, key := range keys {
			info, _ := straws.ParseHead("straws:test:e:"+key, []byte(server.Client().Get(ctx, "straws:test:e:"+key).Val()))
			rig.Equal(t, "the value of "+key+" is gone", info.CreatedAt.IsZero(), true)
		}
		rig.Equal(t, "it was used", server.Client().InfoMap(ctx, "commandstats").Item("Commandstats", "cmdstat_evalsha") != "", true)
	}
	rig.Equal(t, "bypasses", rig.Total(clients, func(s straws.Stats) uint64 { return s.Bypasses }), 0)
}

func TestAnyRefusalOfTheTimeMeansTheHostsClock(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	for _, refusal := range []string{"invalid request", "ERR unsupported command 'time'", "ERR unknown command"} {
		f := rig.At(t, servers.NewMock(t, server.Addr, func(args []string) string {
			return map[bool]string{true: "-" + refusal + "\r\n"}[args[0] == "time"]
		}))
		f.Herd(f.Clients(2), 5, refusal, straws.Options{})
	}
}

// copyFollowsDelete checks that a Delete reaches another client's copy before Local ends.
func copyFollowsDelete(f *rig.Fleet) {
	f.Helper()
	opts := rig.With(f.Client(), rig.Local)
	rig.Copied(f, "old", opts)
	time.Sleep(1100 * time.Millisecond) // now only a subscription vouches for the copy
	rig.Copied(f, "old", opts)
	rig.Must(f, f.Client().Delete(ctx, "k"))
	f.Until("the copy is dropped", func() bool {
		got, _ := straws.Cache(ctx, "k", rig.Returns("new"), opts)
		return got == "new"
	})
}

func TestHintsGoByPlainPublishWhereAScriptCannotSendThem(t *testing.T) {
	t.Parallel()
	var plain atomic.Int64
	f := rig.At(t, servers.NewMock(t, servers.Start(t).Addr, func(args []string) string {
		switch args[0] {
		case "evalsha":
			return "-NOSCRIPT\r\n"
		case "eval":
			args[1] = strings.Replace(args[1], "'PUBLISH'", "'NOSUCHCOMMAND'", 1)
		case "publish":
			plain.Add(1)
		}
		return ""
	}))
	copyFollowsDelete(f)
	rig.AtMost(t, "a probe and a Delete", 2, plain.Load())
}

func TestAnErrorInsideAnMGETReplyIsAStoreError(t *testing.T) {
	t.Parallel()
	store := rig.At(t, servers.NewMock(t, servers.Start(t).Addr, func(args []string) string {
		return map[bool]string{true: "*2\r\n$1\r\nv\r\n-upstream failure\r\n"}[args[0] == "mget"]
	})).Connect()
	_, err := store.Get(ctx, []string{"a", "b"})
	rig.FailsWith(t, err, nil, "upstream failure")
}

func TestAHungClusterPrimaryIsLeftForItsReplica(t *testing.T) {
	t.Parallel()
	group := servers.ClusterWithReplica(t)
	f, hung, replica := rig.OnRedis(t, group.Client), group.Servers[0], group.Servers[3].Client()
	store := f.Connect().(*straws.RedisStore)
	c := f.Client(rig.Impatient, func(cfg *straws.Config) { cfg.Store = store })
	f.Expect("v", "warm-up", rig.Returns("v"), straws.Options{Client: c})
	key := rig.Numbered(50)[slices.IndexFunc(rig.Numbered(50), func(key string) bool { return store.Shard("straws:test:e:"+key) == hung.Addr })]

	hung.Freeze()
	defer hung.Thaw()
	f.Until("the replica is promoted", func() bool {
		rig.Answers(f, key, rig.Returns("v"), straws.Options{Client: c})
		return replica.InfoMap(ctx, "replication").Item("Replication", "role") == "master"
	})
	// Left to itself go-redis takes a minute, which is 1,200 of these calls.
	calls := 0
	for found := false; !found; calls++ {
		rig.Answers(f, key, rig.Returns("v"), straws.Options{Client: c})
		_, found, _ = straws.Peek[string](ctx, key, straws.Options{Client: c})
		time.Sleep(50 * time.Millisecond)
	}
	t.Logf("it recovered after %d calls", calls)
	rig.AtMost(t, "calls before it recovered", calls, 100)
}

func TestAWrappedClientIsAsGoodAsABareOne(t *testing.T) {
	t.Parallel()
	type concrete struct{ *redis.ClusterClient }
	type abstract struct{ redis.UniversalClient }
	rdb := servers.Cluster(t).Client().(*redis.ClusterClient)
	bare := straws.NewRedisStore(rdb)
	for _, wrapped := range []redis.UniversalClient{rdb, concrete{rdb}, &abstract{rdb}, abstract{&concrete{rdb}}} {
		store := straws.NewRedisStore(wrapped)
		for _, s := range []*straws.RedisStore{bare, store} {
			_, err := s.Get(ctx, rig.Numbered(10))
			rig.Must(t, err)
		}
		for _, key := range rig.Numbered(10) {
			if got := store.Shard(key); got == "" || got != bare.Shard(key) {
				t.Fatalf("a %T puts %q on %q, and the bare client on %q", wrapped, key, got, bare.Shard(key))
			}
		}
	}
}

// grant gives the default user the rights that the manual asks for, and no others.
func grant(t *testing.T, servers ...*servers.Server) (admins []*redis.Client) {
	manual, err := os.ReadFile("../../docs/redis.md")
	rig.Must(t, err)
	rights := strings.Fields(regexp.MustCompile(`~straws:.*`).FindString(string(manual)))
	for _, server := range servers {
		server.Do("acl", "setuser", "admin", "on", ">secret", "~*", "&*", "+@all")
		admin := redis.NewClient(&redis.Options{Addr: server.Addr, Username: "admin", Password: "secret"})
		t.Cleanup(func() { rig.Must(t, admin.Close()) })
		rig.Must(t, admin.ACLSetUser(ctx, "default", append([]string{"-@all", "resetkeys"}, rights...)...).Err()) // it has all channels, as any new user on Redis 6.2
		admins = append(admins, admin)
	}
	return admins
}

func TestTheRightsInTheManualAreEnough(t *testing.T) {
	t.Parallel()
	t.Run("database 3", func(t *testing.T) {
		server := servers.Start(t)
		grant(t, server)
		worksAsOneStore(rig.OnRedis(t, func() redis.UniversalClient {
			rdb := redis.NewClient(&redis.Options{Addr: server.Addr, DB: 3})
			t.Cleanup(func() { rig.Must(t, rdb.Close()) })
			return rdb
		}))
	})
	t.Run("reads from replicas", func(t *testing.T) {
		group := servers.ClusterWithReplica(t)
		admins := grant(t, group.Servers...)
		rdb := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{group.Servers[0].Addr}, ReadOnly: true})
		t.Cleanup(func() { rig.Must(t, rdb.Close()) })
		gets := func() string { return admins[3].InfoMap(ctx, "commandstats").Item("Commandstats", "cmdstat_get") }
		servers.Eventually(t, "the application reads the replica", func() bool {
			rdb.ReloadState(ctx)
			for _, key := range rig.Numbered(20) {
				rdb.Get(ctx, "straws:"+key)
			}
			return gets() != ""
		})
		before := gets()
		worksAsOneStore(rig.OnRedis(t, func() redis.UniversalClient { return rdb }))
		rig.Equal(t, "reads of the replica", gets(), before)
	})
	for _, readOnly := range []bool{false, true} {
		t.Run("a cluster that is resharding", func(t *testing.T) {
			group := servers.Cluster(t)
			admins, f := grant(t, group.Servers...), rig.OnRedis(t, clusterClient(t, group, readOnly))
			worksAsOneStore(f)

			c := f.Client()
			slot := admins[0].ClusterKeySlot(ctx, "straws:test:e:k").Val()
			from := admins[slices.IndexFunc([]int64{5461, 10922, 16384}, func(end int64) bool { return slot < end })]
			to := admins[(slices.Index(admins, from)+1)%3]
			rig.Must(t, to.Do(ctx, "cluster", "setslot", slot, "importing", from.ClusterMyID(ctx).Val()).Err())
			rig.Must(t, from.Do(ctx, "cluster", "setslot", slot, "migrating", to.ClusterMyID(ctx).Val()).Err())
			f.Expect("v", "k", rig.Returns("v"), straws.Options{Client: c})
			f.Holds("v", "k", c)
			rig.Must(t, c.Delete(ctx, "k"))
			f.Holds("", "k", c)
			rig.Equal(t, "store errors", c.Stats().StoreErrors, 0)
		})
	}
}

// clusterClient returns a maker of clients for a Cluster, which may read from its replicas.
func clusterClient(t *testing.T, group *servers.Group, readOnly bool) func() redis.UniversalClient {
	return func() redis.UniversalClient {
		rdb := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{group.Servers[0].Addr, group.Servers[1].Addr}, ReadOnly: readOnly})
		t.Cleanup(func() { rig.Must(t, rdb.Close()) })
		return rdb
	}
}

func TestALargeValueOnASlowLinkHoldsUpNoOtherKey(t *testing.T) {
	server := servers.Start(t)
	direct, large := straws.Options{Client: rig.At(t, server.Addr).Client()}, strings.Repeat("x", 4<<20)
	rig.Must(t, straws.Set(ctx, "large", large, direct))
	small := rig.Numbered(8) // a read may wait for two of the 64 pieces in which the proxy moves the large value
	for _, key := range small {
		rig.Must(t, straws.Set(ctx, key, "small", direct))
	}
	proxy := servers.NewProxy(t, server.Addr, 0)
	proxy.Rate.Store(3 << 20) // the large value takes several StoreTimeouts
	f := rig.At(t, proxy.Addr)
	opts := straws.Options{Client: f.Client(rig.Impatient)}
	f.Until("a read that timed out has shown its size", func() bool {
		_, found, _ := straws.Peek[string](ctx, "large", opts)
		return found
	})
	before := opts.Client.Stats().StoreErrors
	for _, round := range []string{"the first round", "the second"} {
		var arrived atomic.Bool
		var reader sync.WaitGroup
		reader.Go(func() {
			defer arrived.Store(true)
			got, err := straws.CacheMany(ctx, []string{"large", "0"}, func(context.Context, []string) (map[string]string, error) { return nil, rig.ErrOrigin }, opts)
			if got["large"] != large || err != nil {
				t.Errorf("%s: %d bytes of the large value, and %v", round, len(got["large"]), err)
			}
		})
		for _, key := range small {
			f.Expect("small", key, rig.Fails(rig.ErrOrigin), opts)
		}
		rig.Equal(t, round+": the small keys came last", arrived.Load(), false)
		reader.Wait()
	}
	rig.Must(t, straws.Set(ctx, "another", large, opts))
	rig.Equal(t, "store errors", opts.Client.Stats().StoreErrors, before)
}

func TestAHugeBatchIsStoredWithinTheLimitsOfHostedServers(t *testing.T) {
	var most atomic.Int64
	f := rig.At(t, servers.NewMock(t, servers.Start(t).Addr, func(args []string) string {
		if int64(len(args)) > most.Load() {
			most.Store(int64(len(args)))
		}
		return ""
	}))
	c, keys := f.Client(func(cfg *straws.Config) { cfg.Lease = 100 * time.Millisecond }), rig.Numbered(20_000) // it outlasts many leases
	o := &rig.BatchOrigin{}
	for range 2 {
		got, err := straws.CacheMany(ctx, keys, o.Load, straws.Options{Client: c})
		rig.Must(t, err)
		rig.Equal(t, "values", len(got), len(keys))
	}
	rig.Equal(t, "loads, and commits refused", fmt.Sprint(len(o.Calls), c.Stats().CommitsRefused), "1 0")
	rig.AtMost(t, "arguments of a command", most.Load(), 3999)
}

func TestASmallPoolIsSharedAndLeavesRoomForTheApplication(t *testing.T) {
	t.Parallel()
	rdb := redis.NewClient(&redis.Options{Addr: servers.NewProxy(t, servers.Start(t).Addr, 20*time.Millisecond).Addr, PoolSize: 2})
	t.Cleanup(func() { rig.Must(t, rdb.Close()) })
	f := rig.OnRedis(t, func() redis.UniversalClient { return rdb })
	opts := straws.Options{Client: f.Client()}
	f.Expect("v", "k", rig.Returns("v"), opts)
	before := rdb.PoolStats().WaitCount
	rig.Steadily(300, time.Millisecond, func(int) { rig.Answers(f, "k", rig.Fails(rig.ErrOrigin), opts) })
	rig.AtMost(t, "waits for a connection", int(rdb.PoolStats().WaitCount-before), 3) // the clock is read beside them
}
