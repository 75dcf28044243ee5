//go:build unix

package straws_test

import (
	"context"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/redistest"
)

// These tests are the rows of docs/redis.md.

func TestBehindTwemproxyNoWriteReachesTheWrongServer(t *testing.T) {
	t.Parallel()
	group := redistest.Twemproxy(t)
	f := onRedis(t, group.Client)
	clients, keys := f.clients(4), numbered(100)
	f.herd(clients, 20, "herd", tagged)
	f.overlappingBatches(clients, tagged)
	must(t, clients[0].Delete(ctx, append(keys, "herd")...))
	for _, server := range group.Servers {
		for _, key := range keys {
			info, _ := straws.ParseHead("straws:test:e:"+key, []byte(server.Client().Get(ctx, "straws:test:e:"+key).Val()))
			equal(t, "the value of "+key+" is gone", info.CreatedAt.IsZero(), true)
		}
		equal(t, "it was used", server.Client().InfoMap(ctx, "commandstats").Item("Commandstats", "cmdstat_evalsha") != "", true)
	}
	equal(t, "bypasses", total(clients, func(s straws.Stats) uint64 { return s.Bypasses }), 0)
}

func TestAnyRefusalOfTheTimeMeansTheHostsClock(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	for _, refusal := range []string{"invalid request", "ERR unsupported command 'time'", "ERR unknown command"} {
		f := at(t, redistest.NewMock(t, server.Addr, func(args []string) string {
			return map[bool]string{true: "-" + refusal + "\r\n"}[args[0] == "time"]
		}))
		f.herd(f.clients(2), 5, refusal, straws.Options{})
	}
}

// clockless is a store that answers everything but Now.
type clockless struct{ straws.Store }

func (clockless) Now(context.Context, string) (time.Time, error) { return time.Time{}, errOrigin }

func TestCallsThatKeepBypassingTheStoreCountAsAnOpenBreaker(t *testing.T) {
	inMemory(t, func(f *fleet) {
		var open atomic.Int64
		c := f.client(func(cfg *straws.Config) {
			cfg.Store = clockless{cfg.Store}
			cfg.Observer = straws.ObserverFunc(func(_ context.Context, e straws.Event) {
				open.Add(map[straws.EventKind]int64{straws.EventBreakerOpened: 1, straws.EventBreakerClosed: -1}[e.Kind])
			})
		})
		traffic := func() {
			steadily(10, time.Second, func(i int) { f.answers(strconv.Itoa(i), returns("v"), straws.Options{Client: c}) })
		}
		traffic()
		equal(f, "open under traffic", fmt.Sprint(c.Stats().BreakerOpen, open.Load()), "true 1")
		time.Sleep(10 * time.Second)
		equal(f, "open afterwards", fmt.Sprint(c.Stats().BreakerOpen, open.Load()), "false 0")
		traffic()
		must(f, c.Close())
		equal(f, "open after Close", open.Load(), 0)
	})
}

func TestCloseClosesAnOpenBreaker(t *testing.T) {
	inMemory(t, func(f *fleet) {
		var open atomic.Int64
		var log logBuffer
		c, wire := f.wired(0, log.attach, func(cfg *straws.Config) {
			cfg.Observer = straws.ObserverFunc(func(_ context.Context, e straws.Event) {
				open.Add(map[straws.EventKind]int64{straws.EventBreakerOpened: 1, straws.EventBreakerClosed: -1}[e.Kind])
			})
		})
		wire.down.Store(true)
		steadily(5, time.Millisecond, func(int) { f.answers("k", returns("v"), straws.Options{Client: c}) })
		equal(f, "open", open.Load(), 1)
		must(f, c.Close())
		equal(f, "open after Close, and claims that the store is back", fmt.Sprint(open.Load(), log.count("is back")), "0 0")
	})
}

// copyFollowsDelete checks that a Delete reaches another client's copy before Local ends.
func (f *fleet) copyFollowsDelete() {
	f.Helper()
	opts := with(f.client(), local)
	f.copied("old", opts)
	time.Sleep(1100 * time.Millisecond) // now only a subscription vouches for the copy
	f.copied("old", opts)
	must(f, f.client().Delete(ctx, "k"))
	f.until("the copy is dropped", func() bool {
		got, _ := straws.Cache(ctx, "k", returns("new"), opts)
		return got == "new"
	})
}

func TestHintsGoByPlainPublishWhereAScriptCannotSendThem(t *testing.T) {
	t.Parallel()
	var plain atomic.Int64
	f := at(t, redistest.NewMock(t, redistest.Start(t).Addr, func(args []string) string {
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
	f.copyFollowsDelete()
	atMost(t, "a probe and a Delete", 2, plain.Load())
}

func TestAnErrorInsideAnMGETReplyIsAStoreError(t *testing.T) {
	t.Parallel()
	store := at(t, redistest.NewMock(t, redistest.Start(t).Addr, func(args []string) string {
		return map[bool]string{true: "*2\r\n$1\r\nv\r\n-upstream failure\r\n"}[args[0] == "mget"]
	})).connect()
	_, err := store.Get(ctx, []string{"a", "b"})
	failsWith(t, err, nil, "upstream failure")
}

func TestAHungClusterPrimaryIsLeftForItsReplica(t *testing.T) {
	t.Parallel()
	group := redistest.ClusterWithReplica(t)
	f, hung, replica := onRedis(t, group.Client), group.Servers[0], group.Servers[3].Client()
	store := f.connect().(*straws.RedisStore)
	c := f.client(impatient, func(cfg *straws.Config) { cfg.Store = store })
	f.expect("v", "warm-up", returns("v"), straws.Options{Client: c})
	key := numbered(50)[slices.IndexFunc(numbered(50), func(key string) bool { return store.Shard("straws:test:e:"+key) == hung.Addr })]

	hung.Freeze()
	defer hung.Thaw()
	f.until("the replica is promoted", func() bool {
		f.answers(key, returns("v"), straws.Options{Client: c})
		return replica.InfoMap(ctx, "replication").Item("Replication", "role") == "master"
	})
	// Left to itself go-redis takes a minute, which is 1,200 of these calls.
	calls := 0
	for found := false; !found; calls++ {
		f.answers(key, returns("v"), straws.Options{Client: c})
		_, found, _ = straws.Peek[string](ctx, key, straws.Options{Client: c})
		time.Sleep(50 * time.Millisecond)
	}
	t.Logf("it recovered after %d calls", calls)
	atMost(t, "calls before it recovered", calls, 100)
}

func TestAWrappedClientIsAsGoodAsABareOne(t *testing.T) {
	t.Parallel()
	type concrete struct{ *redis.ClusterClient }
	type abstract struct{ redis.UniversalClient }
	rdb := redistest.Cluster(t).Client().(*redis.ClusterClient)
	bare := straws.NewRedisStore(rdb)
	for _, wrapped := range []redis.UniversalClient{rdb, concrete{rdb}, &abstract{rdb}, abstract{&concrete{rdb}}} {
		store := straws.NewRedisStore(wrapped)
		for _, s := range []*straws.RedisStore{bare, store} {
			_, err := s.Get(ctx, numbered(10))
			must(t, err)
		}
		for _, key := range numbered(10) {
			if got := store.Shard(key); got == "" || got != bare.Shard(key) {
				t.Fatalf("a %T puts %q on %q, and the bare client on %q", wrapped, key, got, bare.Shard(key))
			}
		}
	}
}

// grant gives the default user the rights that the manual asks for, and no others.
func grant(t *testing.T, servers ...*redistest.Server) (admins []*redis.Client) {
	manual, err := os.ReadFile("docs/redis.md")
	must(t, err)
	rights := strings.Fields(regexp.MustCompile(`~straws:.*`).FindString(string(manual)))
	for _, server := range servers {
		server.Do("acl", "setuser", "admin", "on", ">secret", "~*", "&*", "+@all")
		admin := redis.NewClient(&redis.Options{Addr: server.Addr, Username: "admin", Password: "secret"})
		t.Cleanup(func() { must(t, admin.Close()) })
		must(t, admin.ACLSetUser(ctx, "default", append([]string{"-@all", "resetkeys"}, rights...)...).Err()) // it has all channels, as any new user on Redis 6.2
		admins = append(admins, admin)
	}
	return admins
}

func TestTheRightsInTheManualAreEnough(t *testing.T) {
	t.Parallel()
	t.Run("database 3", func(t *testing.T) {
		server := redistest.Start(t)
		grant(t, server)
		onRedis(t, func() redis.UniversalClient {
			rdb := redis.NewClient(&redis.Options{Addr: server.Addr, DB: 3})
			t.Cleanup(func() { must(t, rdb.Close()) })
			return rdb
		}).worksAsOneStore()
	})
	t.Run("reads from replicas", func(t *testing.T) {
		group := redistest.ClusterWithReplica(t)
		admins := grant(t, group.Servers...)
		rdb := redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{group.Servers[0].Addr}, ReadOnly: true})
		t.Cleanup(func() { must(t, rdb.Close()) })
		store := straws.NewRedisStore(rdb)
		redistest.Eventually(t, "the replica is read", func() bool {
			rdb.ReloadState(ctx)
			for _, key := range numbered(20) {
				_, err := store.Get(ctx, []string{"straws:" + key})
				must(t, err)
			}
			return admins[3].InfoMap(ctx, "commandstats").Item("Commandstats", "cmdstat_get") != ""
		})
	})
	t.Run("a cluster that is resharding", func(t *testing.T) {
		group := redistest.Cluster(t)
		admins, f := grant(t, group.Servers...), onRedis(t, group.Client)
		f.worksAsOneStore()

		c := f.client()
		slot := admins[0].ClusterKeySlot(ctx, "straws:test:e:k").Val()
		from := admins[slices.IndexFunc([]int64{5461, 10922, 16384}, func(end int64) bool { return slot < end })]
		to := admins[(slices.Index(admins, from)+1)%3]
		must(t, to.Do(ctx, "cluster", "setslot", slot, "importing", from.ClusterMyID(ctx).Val()).Err())
		must(t, from.Do(ctx, "cluster", "setslot", slot, "migrating", to.ClusterMyID(ctx).Val()).Err())
		f.expect("v", "k", returns("v"), straws.Options{Client: c})
		f.holds("v", "k", c)
		must(t, c.Delete(ctx, "k"))
		f.holds("", "k", c)
		equal(t, "store errors", c.Stats().StoreErrors, 0)
	})
}

func TestALargeValueOnASlowLinkHoldsUpNoOtherKey(t *testing.T) {
	server := redistest.Start(t)
	direct, large := straws.Options{Client: at(t, server.Addr).client()}, strings.Repeat("x", 4<<20)
	must(t, straws.Set(ctx, "large", large, direct))
	small := numbered(8) // a read may wait for two of the 64 pieces in which the proxy moves the large value
	for _, key := range small {
		must(t, straws.Set(ctx, key, "small", direct))
	}
	proxy := redistest.NewProxy(t, server.Addr, 0)
	proxy.Rate.Store(3 << 20) // the large value takes several StoreTimeouts
	f := at(t, proxy.Addr)
	opts := straws.Options{Client: f.client(impatient)}
	for _, round := range []string{"before its size is known", "afterwards"} {
		var arrived atomic.Bool
		var reader sync.WaitGroup
		reader.Go(func() {
			defer arrived.Store(true)
			got, err := straws.CacheMany(ctx, []string{"large", "0"}, func(context.Context, []string) (map[string]string, error) { return nil, errOrigin }, opts)
			if got["large"] != large || err != nil {
				t.Errorf("%s: %d bytes of the large value, and %v", round, len(got["large"]), err)
			}
		})
		for _, key := range small {
			f.expect("small", key, fails(errOrigin), opts)
		}
		equal(t, round+": the small keys came last", arrived.Load(), false)
		reader.Wait()
	}
	must(t, straws.Set(ctx, "another", large, opts))
	equal(t, "store errors", opts.Client.Stats().StoreErrors, 0)
}

func TestAHugeBatchIsStoredWithinTheLimitsOfHostedServers(t *testing.T) {
	var most atomic.Int64
	f := at(t, redistest.NewMock(t, redistest.Start(t).Addr, func(args []string) string {
		if int64(len(args)) > most.Load() {
			most.Store(int64(len(args)))
		}
		return ""
	}))
	c, keys := f.client(func(cfg *straws.Config) { cfg.Lease = 100 * time.Millisecond }), numbered(20_000) // it outlasts many leases
	o := &batchOrigin{}
	for range 2 {
		got, err := straws.CacheMany(ctx, keys, o.load, straws.Options{Client: c})
		must(t, err)
		equal(t, "values", len(got), len(keys))
	}
	equal(t, "loads, and commits refused", fmt.Sprint(len(o.calls), c.Stats().CommitsRefused), "1 0")
	atMost(t, "arguments of a command", most.Load(), 3999)
}

func TestASmallPoolIsSharedAndLeavesRoomForTheApplication(t *testing.T) {
	t.Parallel()
	rdb := redis.NewClient(&redis.Options{Addr: redistest.NewProxy(t, redistest.Start(t).Addr, 20*time.Millisecond).Addr, PoolSize: 2})
	t.Cleanup(func() { must(t, rdb.Close()) })
	f := onRedis(t, func() redis.UniversalClient { return rdb })
	opts := straws.Options{Client: f.client()}
	f.expect("v", "k", returns("v"), opts)
	before := rdb.PoolStats().WaitCount
	steadily(300, time.Millisecond, func(int) { f.answers("k", fails(errOrigin), opts) })
	atMost(t, "waits for a connection", int(rdb.PoolStats().WaitCount-before), 3) // the clock is read beside them
}
