//go:build unix

package servers_test

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// These tests are about the ways in which a process learns of another server.

func TestTheFirstReadOnANewConnectionIsChecked(t *testing.T) {
	t.Parallel()
	for _, wrap := range []func(*redis.Client) *redis.Client{
		func(rdb *redis.Client) *redis.Client { return rdb },
		func(rdb *redis.Client) *redis.Client { return rdb.WithTimeout(time.Minute) },
	} {
		primary, replica := servers.Pair(t)
		name := servers.NewProxy(t, primary.Addr, 0)
		f := rig.OnRedis(t, func() redis.UniversalClient { return wrap(servers.Dial(t, name.Addr)) })
		opts := straws.Options{Client: f.Client(), MaxAge: time.Hour}
		f.Expect("old", "k", rig.Returns("old"), opts)
		replica.CatchUp(primary)
		replica.Do("replicaof", "no", "one")
		aCheckLater()
		rig.Must(t, opts.Client.Delete(ctx, "k"))
		name.Cut(replica.Addr)
		f.Expect("new", "k", rig.Returns("new"), opts)
	}
}

func TestTheFirstReadThatIsRedirectedIsChecked(t *testing.T) {
	t.Parallel()
	f, group, namespace, share := onCluster(t, false)
	primary, replica := group.Servers[0], group.Servers[3]
	opts := straws.Options{Client: f.Client(namespace), MaxAge: time.Hour}
	f.Expect("old", share[0], rig.Returns("old"), opts)
	replica.Lag(primary)
	writer := f.Client(namespace)
	rig.Must(t, writer.Delete(ctx, share[0]))
	rig.Must(t, writer.Close())
	aCheckLater()
	f.Holds("", share[1], opts.Client)
	replica.Do("cluster", "failover", "takeover")
	servers.Eventually(t, "the primary steps down", func() bool { return primary.Info("role") == "slave" })
	f.Expect("new", share[0], rig.Returns("new"), opts)
}

func TestAProcessThatOnlyHitsLeavesADemotedPrimary(t *testing.T) {
	t.Parallel()
	for _, rights := range []string{"", "-info"} {
		old, next := servers.Start(t, "user app on >secret ~* &* +@all "+rights), servers.Start(t, "user app on >secret ~* &* +@all "+rights)
		name := servers.NewProxy(t, old.Addr, 0)
		f := rig.OnRedis(t, func() redis.UniversalClient { return asApp(t, name.Addr) })
		opts := straws.Options{Client: f.Client(), MaxAge: time.Hour}
		f.Expect("old", "k", rig.Returns("old"), opts)
		aCheckLater()
		f.Expect("old", "k", rig.Returns("old"), opts)
		name.Point(next.Addr)
		old.Demote()
		time.Sleep(1100 * time.Millisecond)
		f.Until("it has left", func() bool {
			got, _ := straws.Cache(ctx, "k", rig.Returns("new"), opts)
			return got == "new"
		})
	}
}

// The check goes by one connection, which says nothing of those that lie deeper in the pools.
func TestNoConnectionToTheOldPrimaryIsLeft(t *testing.T) {
	t.Parallel()
	primary, replica := servers.Pair(t)
	name := servers.NewProxy(t, primary.Addr, 0)
	rdb := servers.Dial(t, name.Addr)
	useAtOnce := func(n int) {
		conns := make([]*redis.Conn, n)
		for i := range conns {
			conns[i] = rdb.Conn()
			rig.Must(t, conns[i].Ping(ctx).Err())
		}
		for _, conn := range conns { // the newest ends up on top
			rig.Must(t, conn.Close())
		}
	}
	f := rig.OnRedis(t, func() redis.UniversalClient { return rdb })
	c := f.Client()
	fill(f, c)
	useAtOnce(6)
	replica.CatchUp(primary)
	replica.Do("replicaof", "no", "one")
	name.Point(replica.Addr)
	useAtOnce(8)

	rig.Equal(t, "missing keys", len(missing(f, c)), len(stock))
	f.Until("only the one that asks is connected", func() bool { return primary.Info("connected_clients") == "1" })
}

func TestClientsWithAndWithoutINFOAgree(t *testing.T) {
	t.Parallel()
	primary, server := servers.Pair(t)
	server.Do("acl", "setuser", "app", "on", ">secret", "~*", "&*", "+@all", "-info")
	server.Do("replicaof", "no", "one") // so that it has a parent
	primary.Kill()
	f := rig.At(t, server.Addr)
	clients := []*straws.Client{rig.OnRedis(t, func() redis.UniversalClient { return asApp(t, server.Addr) }).Client(), f.Client()}
	fill(f, clients[0])
	for range 3 {
		aCheckLater()
		rig.Equal(t, "missing keys", len(missing(f, clients[1]))+len(missing(f, clients[0])), 0)
	}
	f.Until("the marker has the run", func() bool {
		return strings.Contains(server.Do("get", "straws:test:h:0").(string), server.Info("run_id"))
	})
}

func TestOneDeadServerBehindAProxyFailsOnlyItsOwnKeys(t *testing.T) {
	t.Parallel()
	group := servers.Twemproxy(t)
	f := rig.OnRedis(t, group.Client)
	c := f.Client()
	fill(f, c)
	has := func(key string) func(*servers.Server) bool {
		return func(s *servers.Server) bool { return s.Do("exists", "straws:test:"+key) == int64(1) }
	}
	live := slices.IndexFunc(group.Servers, has("g"))
	key := stock[slices.IndexFunc(stock, func(key string) bool { return has("e:" + key)(group.Servers[live]) })]
	group.Servers[1-live].Kill()
	aCheckLater()
	rig.Must(t, c.Delete(ctx, key))
	rig.Equal(t, "the entry is there", has("e:"+key)(group.Servers[live]), false)
}

// prefixed is a store that gives each key another name.
type prefixed struct {
	straws.Store
	prefix string
}

func (p prefixed) Get(ctx context.Context, keys []string) ([][]byte, error) {
	keys = slices.Clone(keys)
	for i := range keys {
		keys[i] = p.prefix + keys[i]
	}
	return p.Store.Get(ctx, keys)
}

func (p prefixed) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	writes = slices.Clone(writes)
	for i := range writes {
		writes[i].Key = p.prefix + writes[i].Key
	}
	return p.Store.Write(ctx, writes)
}

func TestEachStoreThatWrapsRedisNoticesACrash(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	f := rig.At(t, server.Addr)
	under := func(prefix string) *straws.Client {
		return f.Client(func(cfg *straws.Config) { cfg.Store = prefixed{cfg.Store, prefix} })
	}
	fill(f, under("a:"))
	fill(f, under("b:"))
	server.Do("save")
	server.Kill()
	server.Restart()
	rig.Equal(t, "missing keys", len(missing(f, under("a:")))+len(missing(f, under("b:"))), 2*len(stock))
	rig.Equal(t, "keys without a prefix", len(server.Client().Keys(ctx, "straws:*").Val()), 0)
}
