//go:build unix

package servers_test

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// These tests are about what a failover costs. That it serves nothing wrong is in history_test.go.

var stock = rig.Numbered(300)

func keepAfterFailover(cfg *straws.Config) { cfg.KeepAfterFailover = true }

func failovers(s straws.Stats) uint64 { return s.Failovers }

// missing returns the keys of the stock that have no value, once Redis answers for all of them.
func missing(f *rig.Fleet, c *straws.Client) (keys []string) {
	f.Helper()
	for _, key := range stock {
		f.Until("the key can be read", func() bool {
			_, found, err := straws.Peek[string](ctx, key, straws.Options{Client: c})
			if err == nil && !found {
				keys = append(keys, key)
			}
			return err == nil
		})
	}
	return keys
}

// fill stores the stock by loads, which a failover does not have sent again.
func fill(f *rig.Fleet, c *straws.Client) {
	f.Helper()
	f.Until("the stock is stored", func() bool {
		_, err := straws.CacheMany(ctx, stock, new(rig.BatchOrigin).Load, straws.Options{Client: c, MaxAge: time.Hour})
		rig.Must(f, err)
		return len(missing(f, c)) == 0
	})
}

// aCheckLater waits until the next request has its server checked.
func aCheckLater() { time.Sleep(600 * time.Millisecond) }

func TestNothingIsVoidedWhereNothingWasLost(t *testing.T) {
	t.Parallel()
	for name, event := range map[string]func(*testing.T, *servers.Server, *servers.Proxy){
		"connections drop":    func(_ *testing.T, s *servers.Server, name *servers.Proxy) { name.Cut(s.Addr) },
		"scripts are flushed": func(_ *testing.T, s *servers.Server, _ *servers.Proxy) { s.Do("script", "flush") },
		"there is no marker":  func(_ *testing.T, s *servers.Server, _ *servers.Proxy) { s.Do("del", "straws:test:h:0") },
		"a first replica attaches": func(t *testing.T, s *servers.Server, _ *servers.Proxy) {
			replica := servers.Start(t)
			replica.Follow(s)
			replica.CatchUp(s)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := servers.Start(t, "repl-diskless-sync-delay 0", "user app on >secret ~* &* +@all -info")
			name := servers.NewProxy(t, server.Addr, 0)
			f := rig.At(t, name.Addr)
			clients := f.Clients(2)
			fill(f, clients[0])
			event(t, server, name)
			aCheckLater()
			clients = append(clients, rig.OnRedis(t, func() redis.UniversalClient { return asApp(t, server.Addr) }).Client())
			for _, c := range clients {
				rig.Equal(t, "missing keys", len(missing(f, c)), 0)
			}
			rig.Equal(t, "failovers", rig.Total(clients, failovers), 0)
		})
	}
}

func TestAHandoverBehindOneNameKeepsTheCache(t *testing.T) {
	t.Parallel()
	primary, replica := servers.Pair(t)
	name := servers.NewProxy(t, primary.Addr, 0)
	f := rig.At(t, name.Addr)
	c := f.Client()
	fill(f, c)
	rig.Must(t, straws.Set(ctx, stock[0], "v", straws.Options{Client: c, MaxAge: time.Hour}))
	replica.CatchUp(primary)

	primary.Do("failover")
	replica.AwaitPromotion()
	name.Point(replica.Addr)
	aCheckLater()
	rig.Equal(t, "missing keys", len(missing(f, c))+len(missing(f, f.Client())), 0)
	rig.Equal(t, "the marker", strings.Contains(fmt.Sprint(replica.Do("get", "straws:test:h:0")), "handed over"), true)
}

// onCluster returns a fleet on a Cluster with a replica, whose primary has or lacks the generation,
// and the keys of the stock that are on that.
func onCluster(t *testing.T, hasGeneration bool) (_ *rig.Fleet, _ *servers.Group, namespace func(*straws.Config), share []string) {
	group := servers.ClusterWithReplica(t)
	f := rig.OnRedis(t, group.Client)
	store := f.Connect().(*straws.RedisStore)
	_, err := store.Get(ctx, []string{"k"})
	rig.Must(t, err)
	isOnPrimary := func(key string) bool { return store.Shard(key) == group.Servers[0].Addr }
	name := "[a]*" // it must not be taken for a pattern
	for isOnPrimary("straws:"+name+":g") != hasGeneration {
		name += "x"
	}
	share = slices.DeleteFunc(slices.Clone(stock), func(key string) bool { return !isOnPrimary("straws:" + name + ":e:" + key) })
	return f, group, func(cfg *straws.Config) { cfg.Namespace = name }, share
}

func TestTheFailoverOfAShardCostsItsShare(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		hasGeneration, mayScan bool
	}{"it is swept": {false, true}, "it has the generation": {true, true}, "SCAN is refused": {false, false}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			f, group, namespace, share := onCluster(t, test.hasGeneration)
			primary, replica := group.Servers[0], group.Servers[3]
			if !test.mayScan {
				replica.Do("acl", "setuser", "default", "-scan")
			}
			if test.hasGeneration || !test.mayScan {
				share = stock
			}
			clients := f.Clients(2, rig.Impatient, namespace)
			fill(f, clients[0])
			missing(f, clients[1])
			elsewhere := stock[max(slices.IndexFunc(stock, func(key string) bool { return !slices.Contains(share, key) }), 0)]
			if len(share) < len(stock) { // it is not sent again, which would be as a Delete
				rig.Must(t, straws.Set(ctx, elsewhere, "v", straws.Options{Client: clients[0], MaxAge: time.Hour}))
			}
			replica.Lag(primary)
			primary.Kill()
			replica.AwaitPromotion()

			missing(f, clients[0])
			rig.Equal(t, "missing keys", fmt.Sprint(missing(f, clients[0])), fmt.Sprint(share))
			fill(f, clients[0])
			missing(f, clients[1])
			rig.Equal(t, "keys that a later process voids again", len(missing(f, clients[0])), 0)
			rig.Equal(t, "failovers", rig.Total(clients, failovers), 2)
		})
	}
}

func TestClusterFailoverKeepsTheCache(t *testing.T) {
	t.Parallel()
	f, group, namespace, _ := onCluster(t, false)
	primary, replica := group.Servers[0], group.Servers[3]
	c := f.Client(namespace)
	fill(f, c)
	replica.CatchUp(primary)
	replica.Do("cluster", "failover")
	replica.AwaitPromotion()
	primary.CatchUp(replica)
	rig.Equal(t, "missing keys", len(missing(f, c))+len(missing(f, f.Client(namespace))), 0)
	rig.Equal(t, "failovers", c.Stats().Failovers, 0)
}

func TestAMarkerThatMovesWithItsSlotIsNoLoss(t *testing.T) {
	t.Parallel()
	group := servers.Cluster(t)
	f := rig.OnRedis(t, group.Client)
	c := f.Client()
	fill(f, c)

	slot := group.Servers[0].Do("cluster", "keyslot", "straws:test:h:0").(int64)
	owner := slices.IndexFunc([]int64{5461, 10922, 16384}, func(end int64) bool { return slot < end })
	from, to := group.Servers[owner], group.Servers[(owner+1)%3]
	to.Do("cluster", "setslot", slot, "importing", from.Do("cluster", "myid"))
	from.Do("cluster", "setslot", slot, "migrating", to.Do("cluster", "myid"))
	keys := from.Do("cluster", "getkeysinslot", slot, 1000).([]any)
	from.Do(append([]any{"migrate", "127.0.0.1", strings.TrimPrefix(to.Addr, "127.0.0.1:"), "", 0, 10_000, "keys"}, keys...)...)
	rig.Equal(t, "missing keys meanwhile", len(missing(f, f.Client())), 0)
	for _, s := range append([]*servers.Server{to}, group.Servers...) {
		s.Do("cluster", "setslot", slot, "node", to.Do("cluster", "myid"))
	}
	aCheckLater()
	rig.Equal(t, "missing keys", len(missing(f, c))+len(missing(f, f.Client())), 0)
}

func TestAFailoverAndBackIsNoticed(t *testing.T) {
	t.Parallel()
	primary, replica := servers.Pair(t)
	f := rig.At(t, primary.Addr)
	c := f.Client()
	fill(f, c)
	replica.Lag(primary)
	rig.Must(t, c.Delete(ctx, stock...))
	rig.Must(t, c.Close())

	replica.Do("replicaof", "no", "one")
	primary.Follow(replica)
	primary.CatchUp(replica)
	primary.Do("replicaof", "no", "one")
	rig.Equal(t, "missing keys", len(missing(f, f.Client())), len(stock))
}

// crashed returns a server that has come back with a stock that was deleted, and whose clients have all gone.
func crashed(t *testing.T, config ...string) (*rig.Fleet, *servers.Server) {
	server := servers.Start(t, config...)
	f := rig.At(t, server.Addr)
	c := f.Client()
	fill(f, c)
	server.Do("save")
	rig.Must(t, c.Delete(ctx, stock...))
	rig.Must(t, c.Close())
	server.Kill()
	server.Restart()
	return f, server
}

func TestProcessesThatStartAfterACrashVoidItOnce(t *testing.T) {
	t.Parallel()
	for _, rights := range []string{"", "-info"} {
		f, server := crashed(t, "user default on nopass ~* &* +@all "+rights, "user app on >secret ~* &* +@all")
		var log rig.LogBuffer
		var starting sync.WaitGroup
		for i, c := range f.Clients(8, log.Attach) {
			starting.Go(func() { f.Holds("", stock[i], c) })
		}
		starting.Wait()
		admin := asApp(t, server.Addr).(*redis.Client)
		removals := admin.InfoMap(ctx, "commandstats").Item("Commandstats", "cmdstat_del")
		rig.Equal(t, "removals of the generation in "+removals, strings.HasPrefix(removals, "calls=1,"), true)
		rig.Equal(t, "lines in the log", log.Count("restarted or failed over"), 8)
	}
}

func TestAServerThatComesBackFullIsVoided(t *testing.T) {
	t.Parallel()
	f, server := crashed(t)
	server.Do("config", "set", "maxmemory", "1")
	rig.Equal(t, "missing keys", len(missing(f, f.Client())), len(stock))
}

func TestKeepAfterFailoverServesWhatHasComeBack(t *testing.T) {
	t.Parallel()
	f, _ := crashed(t)
	c := f.Client(keepAfterFailover)
	rig.Equal(t, "missing keys", len(missing(f, c)), 0)
	f.Until("it is counted", func() bool { return c.Stats().Failovers == 1 })
	rig.Equal(t, "missing keys after that", len(missing(f, c)), 0)
	rig.Equal(t, "missing keys for a client without the setting", len(missing(f, f.Client())), len(stock))
}

func TestASetThatMeetsARestartStays(t *testing.T) {
	t.Parallel()
	f, _ := crashed(t)
	c := f.Client()
	rig.Must(t, straws.Set(ctx, "k", "v", straws.Options{Client: c}))
	rig.Must(t, c.Shutdown(ctx))
	f.Holds("v", "k", f.Client())
}

func TestChecksCostTwoCommandsASecondAndNoneWhenIdle(t *testing.T) {
	t.Parallel()
	for _, rights := range []string{"", "-info"} {
		server := servers.Start(t, "user app on >secret ~* &* +@all "+rights)
		rdb, admin := asApp(t, server.Addr), server.Client()
		f := rig.OnRedis(t, func() redis.UniversalClient { return rdb })
		c := f.Client()
		fill(f, c)
		aCheckLater()
		missing(f, c)

		connections := rdb.PoolStats().Misses
		servers.Commands(t, admin)
		took := rig.Takes(func() { readFor(f, c, 2*time.Second) })
		byName, _ := servers.Commands(t, admin)
		forConnections := int(rdb.PoolStats().Misses - connections)
		rig.AtMost(t, "checks", byName["evalsha"]+byName["eval"], int(took/(500*time.Millisecond))+1+2*forConnections)
		rig.AtMost(t, "at least one", 1, byName["evalsha"])

		time.Sleep(time.Second)
		servers.Commands(t, admin)
		time.Sleep(2 * time.Second)
		_, total := servers.Commands(t, admin)
		rig.Equal(t, "commands while idle", total, 0)
	}
}

func readFor(f *rig.Fleet, c *straws.Client, d time.Duration) {
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(time.Millisecond) {
		f.Expect("of 0", "0", rig.Fails(rig.ErrOrigin), straws.Options{Client: c, MaxAge: time.Hour})
	}
}

func TestHitsAreServedWhileWritesArePaused(t *testing.T) {
	t.Parallel()
	servers.NeedsRedis7(t)
	for _, rights := range []string{"", "-info"} {
		server := servers.Start(t, "user app on >secret ~* &* +@all "+rights)
		rdb := redis.NewClient(&redis.Options{Addr: server.Addr, Username: "app", Password: "secret", PoolSize: 8, ReadTimeout: time.Minute})
		t.Cleanup(func() { rig.Must(t, rdb.Close()) })
		f := rig.OnRedis(t, func() redis.UniversalClient { return rdb })
		store := f.Connect()
		c := f.Client(func(cfg *straws.Config) { cfg.Store = store })
		fill(f, c)

		server.Do("pexpire", "straws:test:h:0", time.Hour.Milliseconds()) // so that it is due to be renewed
		server.Do("client", "pause", 60_000, "write")
		var deletes sync.WaitGroup
		deleting, stop := context.WithCancel(ctx)
		for _, key := range stock[1:60] {
			deletes.Go(func() { _ = c.Delete(deleting, key) }) // it fails, or waits
			deletes.Go(func() { _, _ = store.Write(deleting, []straws.Write{{Op: straws.Remove, Key: key, Force: true}}) })
			readFor(f, c, 20*time.Millisecond)
		}
		waiting, _ := strconv.Atoi(server.Info("blocked_clients"))
		rig.AtMost(t, "connections that wait", waiting, 10+2+2) // those for pipelines, a quarter of the rest, and the check's own
		server.Do("client", "unpause")
		stop()
		deletes.Wait()
	}
}
