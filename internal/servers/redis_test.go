package servers_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

func subscribers(rdb *redis.Client) int64 {
	return rdb.PubSubNumSub(ctx, "straws:test").Val()["straws:test"]
}

func TestAFlushCostsOneLoadAndVoidsTheLoadUnderWay(t *testing.T) {
	server := servers.Start(t)
	f, old := rig.At(t, server.Addr), rig.NewGate("old")
	clients := f.Clients(4)
	wait := rig.UnderWay["cold load"](f, clients[0], old)
	server.Do("flushall")
	f.Herd(clients, 20, "k", rig.Tagged)
	old.Open()
	wait()
	f.Holds("loaded", "k", clients[0])
}

func TestFlushedScriptsAreSentAgain(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(servers.TB) *servers.Group{"one server": servers.Single, "cluster": servers.Cluster} {
		t.Run(name, func(t *testing.T) {
			group := start(t)
			f := rig.OnRedis(t, group.Client)
			c, keys := f.Client(), rig.Numbered(50)
			_, err := straws.CacheMany(ctx, keys, func(ctx context.Context, keys []string) (map[string]string, error) {
				for _, server := range group.Servers {
					server.Do("script", "flush")
				}
				return (&rig.BatchOrigin{}).Load(ctx, keys)
			}, straws.Options{Client: c})
			rig.Must(t, err)
			for _, key := range keys {
				f.Holds("of "+key, key, c)
			}
			rig.Equal(t, "store errors", c.Stats().StoreErrors, 0)
		})
	}
}

func TestACutSubscriptionLosesNoInvalidation(t *testing.T) {
	server := servers.Start(t)
	f, admin := rig.At(t, server.Addr), server.Client()
	opts := rig.With(f.Client(), rig.Local)
	for _, value := range []string{"a", "b", "c"} {
		f.Until("it listens", func() bool {
			_, err := straws.Cache(ctx, "k", rig.Returns(value), opts)
			return err == nil && subscribers(admin) == 1
		})
		rig.Copied(f, value, opts)
		_, err := admin.TxPipelined(ctx, func(tx redis.Pipeliner) error {
			tx.ClientKillByFilter(ctx, "type", "pubsub")
			tx.Del(ctx, "straws:test:e:k")
			return nil
		})
		rig.Must(t, err)
		f.Until("the copy is dropped", func() bool {
			_, err := straws.Cache(ctx, "k", rig.Fails(rig.ErrOrigin), opts)
			return err != nil
		})
	}
}

func TestAWriteThatGoRedisSendsTwiceCountsOnce(t *testing.T) {
	proxy := servers.NewProxy(t, servers.Start(t).Addr, 0)
	f := rig.At(t, proxy.Addr)
	c := f.Client()
	opts := straws.Options{Client: c, Foreground: true}
	rig.Must(t, straws.Set(ctx, "warm-up", "v", opts))
	loadThenDrop := func(value string) func(context.Context) (string, error) {
		return func(context.Context) (string, error) {
			proxy.DropReplyTo(value) // the commit
			return value, nil
		}
	}
	proxy.DropReplyTo("nx") // the claim
	f.Expect("cold", "k", loadThenDrop("cold"), opts)
	rig.Must(t, c.MarkStale(ctx, "k"))
	proxy.DropReplyTo("\r\n1\r\n$15\r\nstraws:test:e:k") // the draw, which is the next script for that key
	f.Expect("refreshed", "k", loadThenDrop("refreshed"), opts)

	f.Holds("refreshed", "k", c)
	rig.Equal(t, "replies dropped", proxy.Dropped.Load(), 4)
	stats := c.Stats()
	stats.LoadTime = 0
	rig.Equal(t, "stats", stats, straws.Stats{Hits: 1, Misses: 1, Loads: 2, LoadsPeak: 1, DrawsWon: 1, Invalidations: 2})
}

func TestAUserWithoutChannelsOrTheClockStillSharesLoads(t *testing.T) {
	server := servers.Start(t, "user web on >secret ~* resetchannels +@all -time")
	f := rig.OnRedis(t, func() redis.UniversalClient {
		rdb := redis.NewClient(&redis.Options{Addr: server.Addr, Username: "web", Password: "secret"})
		t.Cleanup(func() { rig.Must(t, rdb.Close()) })
		return rdb
	})
	clients := f.Clients(4)
	f.Herd(clients, 20, "k", rig.Tagged)
	rig.Must(t, clients[0].Delete(ctx, "k"))
	f.Holds("", "k", clients[1])
}

func TestAColdHerdCostsFewCommands(t *testing.T) {
	server := servers.Start(t)
	f, admin := rig.At(t, server.Addr), server.Client()
	clients := f.Clients(8, func(cfg *straws.Config) { cfg.Lease = time.Hour }) // no renewals, however slow the machine
	f.Herd(clients, 200, "warm-up", straws.Options{})
	servers.Commands(t, admin)
	f.Herd(clients, 200, "k", straws.Options{})
	// How many reads share a trip depends on the machine; bench has the total.
	commands := servers.CommandsButChecks(t, admin)
	probes := commands["del"]                                 // which come by the clock too
	rig.AtMost(t, "scripts", commands["evalsha"]-probes, 7+2) // the requests for a hint, and the commit that meets one
	rig.AtMost(t, "reads", commands["get"]+commands["mget"], 1600/2)
	rig.AtMost(t, "hints", commands["publish"]-probes, 1)
}

func TestADrawMovesNoValue(t *testing.T) {
	server := servers.Start(t)
	var sizes []int64
	for _, size := range []int{1 << 10, 1 << 20} {
		proxy := servers.NewProxy(t, server.Addr, 0)
		f := rig.At(t, proxy.Addr)
		// Reads take another way, so that the proxy sees the writes alone.
		c := f.Client(func(cfg *straws.Config) {
			cfg.Store, cfg.Lease = splitStore{rig.At(t, server.Addr).Connect(), cfg.Store}, time.Hour
		})
		opts := straws.Options{Client: c, Foreground: true, MaxAge: time.Hour}
		rig.Must(t, straws.Set(ctx, "k", strings.Repeat("x", size), opts))
		rig.Must(t, c.MarkStale(ctx, "k"))
		before := proxy.Bytes.Load()
		f.Expect("new", "k", func(context.Context) (string, error) {
			sizes = append(sizes, proxy.Bytes.Load()-before)
			return "new", nil
		}, opts)
	}
	rig.Equal(t, "bytes of a draw on 1 MB", sizes[1], sizes[0])
	rig.AtMost(t, "bytes of a draw", sizes[0], 1000)
}

type splitStore struct {
	straws.Store
	writes straws.Store
}

func (s splitStore) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	return s.writes.Write(ctx, writes)
}

func TestADeleteOutlivesARedisThatComesBackFromItsSnapshot(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	f := rig.At(t, server.Addr)
	c := f.Client(rig.Impatient, keepAfterFailover)
	for _, key := range []string{"k", "other"} {
		writer := f.Client()
		rig.Must(t, straws.Set(ctx, key, "old", straws.Options{Client: writer}))
		rig.Must(t, writer.Close())
	}
	server.Do("save")
	server.Kill()
	rig.FailsWith(t, c.Delete(ctx, "k"), nil, "the store failed")
	server.Restart()
	f.Until("the backlog is empty", func() bool { return c.Stats().Backlog == 0 })
	f.Holds("", "k", f.Client(keepAfterFailover))
	f.Holds("old", "other", f.Client(keepAfterFailover))
}

func TestEveryKeyInRedisExpires(t *testing.T) {
	server := servers.Start(t)
	f, rdb := rig.At(t, server.Addr), server.Client()
	c := f.Client()
	f.Expect("v", "product:42", rig.Returns("v"), rig.With(c, rig.Tagged))
	rig.Must(t, c.MarkStale(ctx, "product:42", "absent"))
	rig.Must(t, c.DeleteTag(ctx, "unused"))
	keys := rdb.Keys(ctx, "*").Val()
	rig.Equal(t, "keys: the entry, two tags, the generation, the marker, and the log of deletions with one record", len(keys), 7)
	for _, key := range keys {
		if ttl := rdb.PTTL(ctx, key).Val(); ttl < 9*time.Minute {
			t.Errorf("%q has a TTL of %v", key, ttl)
		}
	}
}

func TestTenThousandKeysTakeFewRoundTrips(t *testing.T) {
	proxy := servers.NewProxy(t, servers.Start(t).Addr, 0)
	f, o := rig.At(t, proxy.Addr), &rig.BatchOrigin{}
	opts := straws.Options{Client: f.Client(func(cfg *straws.Config) { cfg.Lease = time.Minute })}
	for _, limit := range []int64{200, 60} { // cold, then warm; a pipeline that is answered in pieces counts several times
		proxy.Requests.Store(0)
		values, err := straws.CacheMany(ctx, rig.Numbered(10_000), o.Load, opts)
		rig.Must(t, err)
		rig.Equal(t, "values", len(values), 10_000)
		if trips := proxy.Requests.Load(); trips > limit {
			t.Errorf("%d round trips, want at most %d", trips, limit)
		}
	}
	rig.Equal(t, "loader calls", len(o.Calls), 1)
}

func TestAKeyOfAnotherRedisTypeCostsOneReload(t *testing.T) {
	server := servers.Start(t)
	f := rig.At(t, server.Addr)
	clients := f.Clients(3)
	server.Do("rpush", "straws:test:e:k", "x")
	server.Do("hset", "straws:test:g", "x", "y")
	rig.ReloadsOnce(f, clients)
	server.Do("set", "straws:test:e:k", "")
	rig.ReloadsOnce(f, clients)
}
