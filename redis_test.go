package straws_test

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/redistest"
)

func subscribers(rdb *redis.Client) int64 {
	return rdb.PubSubNumSub(ctx, "straws:test").Val()["straws:test"]
}

func TestAFlushCostsOneLoadAndVoidsTheLoadUnderWay(t *testing.T) {
	server := redistest.Start(t)
	f, old := at(t, server.Addr), newGate("old")
	clients := f.clients(4)
	wait := underWay["cold load"](f, clients[0], old)
	server.Do("flushall")
	f.herd(clients, 20, "k", tagged)
	old.open()
	wait()
	f.holds("loaded", "k", clients[0])
}

func TestFlushedScriptsAreSentAgain(t *testing.T) {
	t.Parallel()
	for name, start := range map[string]func(redistest.TB) *redistest.Group{"one server": redistest.Single, "cluster": redistest.Cluster} {
		t.Run(name, func(t *testing.T) {
			group := start(t)
			f := onRedis(t, group.Client)
			c, keys := f.client(), numbered(50)
			_, err := straws.CacheMany(ctx, keys, func(ctx context.Context, keys []string) (map[string]string, error) {
				for _, server := range group.Servers {
					server.Do("script", "flush")
				}
				return (&batchOrigin{}).load(ctx, keys)
			}, straws.Options{Client: c})
			must(t, err)
			for _, key := range keys {
				f.holds("of "+key, key, c)
			}
			equal(t, "store errors", c.Stats().StoreErrors, 0)
		})
	}
}

func TestACutSubscriptionLosesNoInvalidation(t *testing.T) {
	server := redistest.Start(t)
	f, admin := at(t, server.Addr), server.Client()
	opts := with(f.client(), local)
	for _, value := range []string{"a", "b", "c"} {
		f.until("it listens", func() bool {
			_, err := straws.Cache(ctx, "k", returns(value), opts)
			return err == nil && subscribers(admin) == 1
		})
		f.copied(value, opts)
		_, err := admin.TxPipelined(ctx, func(tx redis.Pipeliner) error {
			tx.ClientKillByFilter(ctx, "type", "pubsub")
			tx.Del(ctx, "straws:test:e:k")
			return nil
		})
		must(t, err)
		f.until("the copy is dropped", func() bool {
			_, err := straws.Cache(ctx, "k", fails(errOrigin), opts)
			return err != nil
		})
	}
}

func TestAWriteThatGoRedisSendsTwiceCountsOnce(t *testing.T) {
	proxy := redistest.NewProxy(t, redistest.Start(t).Addr, 0)
	f := at(t, proxy.Addr)
	c := f.client()
	opts := straws.Options{Client: c, Foreground: true}
	must(t, straws.Set(ctx, "warm-up", "v", opts))
	loadThenDrop := func(value string) func(context.Context) (string, error) {
		return func(context.Context) (string, error) {
			proxy.DropReplyTo("evalsha") // the commit
			return value, nil
		}
	}
	proxy.DropReplyTo("nx") // the claim
	f.expect("cold", "k", loadThenDrop("cold"), opts)
	must(t, c.MarkStale(ctx, "k"))
	proxy.DropReplyTo("evalsha") // the draw
	f.expect("refreshed", "k", loadThenDrop("refreshed"), opts)

	f.holds("refreshed", "k", c)
	equal(t, "replies dropped", proxy.Dropped.Load(), 4)
	stats := c.Stats()
	stats.LoadTime = 0
	equal(t, "stats", stats, straws.Stats{Hits: 1, Misses: 1, Loads: 2, DrawsWon: 1, Invalidations: 2})
}

func TestAUserWithoutChannelsOrTheClockStillSharesLoads(t *testing.T) {
	server := redistest.Start(t, "user web on >secret ~* resetchannels +@all -time")
	f := onRedis(t, func() redis.UniversalClient {
		rdb := redis.NewClient(&redis.Options{Addr: server.Addr, Username: "web", Password: "secret"})
		t.Cleanup(func() { must(t, rdb.Close()) })
		return rdb
	})
	clients := f.clients(4)
	f.herd(clients, 20, "k", tagged)
	must(t, clients[0].Delete(ctx, "k"))
	f.holds("", "k", clients[1])
}

func TestAColdHerdCostsFewCommands(t *testing.T) {
	server := redistest.Start(t)
	f, admin := at(t, server.Addr), server.Client()
	clients := f.clients(8, func(cfg *straws.Config) { cfg.Lease = time.Hour }) // no renewals, however slow the machine
	f.herd(clients, 200, "warm-up", straws.Options{})
	redistest.Commands(t, admin)
	f.herd(clients, 200, "k", straws.Options{})
	// How many reads share a trip depends on the machine; bench has the total.
	commands, _ := redistest.Commands(t, admin)
	probes := commands["publish"] - 1                     // the first winner may only now try whether hints arrive
	atMost(t, "scripts", commands["evalsha"]-probes, 7+2) // the requests for a hint, and the commit that meets one
	atMost(t, "reads", commands["get"]+commands["mget"], 1600/2)
	atMost(t, "probes", probes, 1)
}

func TestADrawMovesNoValue(t *testing.T) {
	server := redistest.Start(t)
	var sizes []int64
	for _, size := range []int{1 << 10, 1 << 20} {
		proxy := redistest.NewProxy(t, server.Addr, 0)
		f := at(t, proxy.Addr)
		// Reads take another way, so that the proxy sees the writes alone.
		c := f.client(func(cfg *straws.Config) {
			cfg.Store, cfg.Lease = splitStore{at(t, server.Addr).connect(), cfg.Store}, time.Hour
		})
		opts := straws.Options{Client: c, Foreground: true, MaxAge: time.Hour}
		must(t, straws.Set(ctx, "k", strings.Repeat("x", size), opts))
		must(t, c.MarkStale(ctx, "k"))
		before := proxy.Bytes.Load()
		f.expect("new", "k", func(context.Context) (string, error) {
			sizes = append(sizes, proxy.Bytes.Load()-before)
			return "new", nil
		}, opts)
	}
	equal(t, "bytes of a draw on 1 MB", sizes[1], sizes[0])
	atMost(t, "bytes of a draw", sizes[0], 1000)
}

type splitStore struct {
	straws.Store
	writes straws.Store
}

func (s splitStore) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	return s.writes.Write(ctx, writes)
}
