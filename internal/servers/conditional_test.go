package servers_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// These tests are about SET IFEQ. CI runs them on servers with it and without.

func hasSetIfEqual(server *servers.Server) bool {
	return errors.Is(server.Client().Do(ctx, "set", "absent", "v", "ifeq", "v").Err(), redis.Nil)
}

func needsSetIfEqual(t *testing.T, server *servers.Server) {
	if !hasSetIfEqual(server) {
		t.Skip("this server has no SET IFEQ")
	}
}

// tried returns a client that has found out what its server can do, and never renews a lease.
func tried(f *rig.Fleet) *straws.Client {
	c := f.Client(func(cfg *straws.Config) { cfg.Lease = time.Hour })
	f.Expect("v", fmt.Sprintf("warm-up %p", c), rig.Returns("v"), rig.With(c, rig.Tagged))
	return c
}

func TestAMissTakesNoScriptWhereTheServerCanDoWithout(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	f, admin := rig.At(t, server.Addr), server.Client()
	c, scriptsForAKey := tried(f), map[bool]int{false: 1}[hasSetIfEqual(server)]
	for name, opts := range map[string]straws.Options{
		"plain": {}, "tagged": rig.Tagged, "the loader adds a tag": rig.Tagged, "not found": {NotFoundAge: time.Hour},
	} {
		keys := rig.Numbered(100)
		for i := range keys {
			keys[i] = name + keys[i]
		}
		rig.Must(t, straws.Set(ctx, "makes the versions last", "v", straws.Options{Client: c, Tags: []string{"added", "blue", "red"}, MaxAge: 24 * time.Hour}))
		servers.Commands(t, admin)
		o := &rig.BatchOrigin{}
		for range 2 {
			_, err := straws.CacheMany(ctx, keys, func(ctx context.Context, keys []string) (map[string]string, error) {
				values, err := o.Load(ctx, keys)
				switch name {
				case "the loader adds a tag":
					err = straws.AddTags(ctx, "added")
				case "not found":
					clear(values)
				}
				return values, err
			}, rig.With(c, opts))
			rig.Must(t, err)
		}
		commands := servers.CommandsButChecks(t, admin)
		rig.Equal(t, name+": loads", len(o.Calls), 1)
		rig.Equal(t, name+": scripts", commands["evalsha"], scriptsForAKey*len(keys))
		rig.Equal(t, name+": SETs", commands["set"], 2*len(keys))
	}
}

func TestAnInvalidationVoidsACommitThatTakesNoScript(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	needsSetIfEqual(t, server)
	var swaps atomic.Int64
	f := rig.At(t, servers.NewMock(t, server.Addr, func(args []string) string {
		if args[0] == "set" && args[1] == "straws:test:e:k" && slices.Contains(args, "ifeq") {
			swaps.Add(1)
		}
		return ""
	}))
	other := rig.At(t, server.Addr).Client()
	for _, inv := range append([]rig.Invalidation{
		{Name: "MarkStale", Do: func(c *straws.Client, _ straws.Options) error { return c.MarkStale(ctx, "k") }},
		{Name: "an eviction", Do: func(*straws.Client, straws.Options) error { return server.Client().Del(ctx, "straws:test:e:k").Err() }},
	}, rig.Invalidations...) {
		server.Do("flushall")
		old := rig.NewGate("old")
		wait := rig.UnderWay["cold load"](f, tried(f), old)
		rig.Must(t, inv.Do(other, rig.Tagged))
		old.Open()
		wait()
		rig.Equal(t, inv.Name+": commits by SET", swaps.Swap(0), 1)
		f.Expect("new", "k", rig.Returns("new"), rig.With(other, rig.Tagged))
	}
}

func TestAFailoverToAnOlderServerAndBackLosesNoCommit(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	needsSetIfEqual(t, server)
	var older atomic.Bool
	var refused, scripts atomic.Int64
	f := rig.At(t, servers.NewMock(t, server.Addr, func(args []string) string {
		if args[0] == "evalsha" && strings.HasPrefix(args[3], "straws:test:e:") {
			scripts.Add(1)
		} else if older.Load() && slices.Contains(args, "ifeq") {
			refused.Add(1)
			return "-ERR syntax error\r\n"
		}
		return ""
	}))
	c, n := tried(f), 0
	scriptsOfAMiss := func(during func()) int64 {
		n++
		key := fmt.Sprint("k", n)
		scripts.Store(0)
		f.Expect("v", key, func(context.Context) (string, error) { during(); return "v", nil }, straws.Options{Client: c})
		f.Holds("v", key, c)
		return scripts.Load()
	}
	rig.Equal(t, "scripts before", scriptsOfAMiss(func() {}), 0)
	rig.Equal(t, "scripts as the older server takes over", scriptsOfAMiss(func() { older.Store(true) }), 1)
	for range 100 {
		rig.Equal(t, "scripts on the older server", scriptsOfAMiss(func() {}), 1)
	}
	rig.AtMost(t, "errors that it has sent", refused.Load(), 8) // the commit, and the trials of a minute
	older.Store(false)
	f.Until("SET IFEQ is used again", func() bool { return scriptsOfAMiss(func() {}) == 0 })
	rig.Equal(t, "store errors", c.Stats().StoreErrors, 0)
}

func TestAServerThatIgnoresTheConditionIsNotTrustedWithIt(t *testing.T) {
	t.Parallel()
	server := servers.Start(t)
	f := rig.At(t, servers.NewMock(t, server.Addr, func(args []string) string {
		if i := slices.Index(args, "ifeq"); i > 0 {
			args[i], args[i+1] = "px", args[i-1] // a second PX changes nothing
		}
		return ""
	}))
	c, old := tried(f), rig.NewGate("old")
	wait := rig.UnderWay["cold load"](f, c, old)
	rig.Must(t, c.Delete(ctx, "k"))
	old.Open()
	wait()
	f.Holds("", "k", c)
}

func TestEachServerOfARingIsAskedWhatItCanDo(t *testing.T) {
	t.Parallel()
	newer, older := servers.Start(t), servers.Start(t)
	needsSetIfEqual(t, newer)
	rdb := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{
		"newer": newer.Addr,
		"older": servers.NewMock(t, older.Addr, func(args []string) string {
			return map[bool]string{true: "-ERR syntax error\r\n"}[slices.Contains(args, "ifeq")]
		}),
	}})
	t.Cleanup(func() { rig.Must(t, rdb.Close()) })
	f := rig.OnRedis(t, func() redis.UniversalClient { return rdb })
	c, admin := tried(f), newer.Client()
	for i, key := range rig.Numbered(100) {
		if i == 50 {
			servers.Commands(t, admin)
		}
		f.Expect("v", key, rig.Returns("v"), straws.Options{Client: c})
		f.Holds("v", key, c)
	}
	commands := servers.CommandsButChecks(t, admin)
	rig.Equal(t, "scripts on the newer one", commands["evalsha"], 0)
	rig.AtMost(t, "its SETs", 20, commands["set"])
}

// The values are those for which RedisStore takes a plain command, and some that only look so.
func TestWhicheverCommandsAWriteTakesItEndsAsInMemory(t *testing.T) {
	t.Parallel()
	const key = "k"
	encode := func(kind entry.Kind, id uint64, value string, tags ...string) []byte {
		return (&entry.Entry{Header: entry.Header{Kind: kind, ID: id}, Tags: tags, Value: []byte(value)}).Encode(key)
	}
	values := [][]byte{
		[]byte("short"), []byte("shorter"), encode(entry.KindNone, 1, ""), encode(entry.KindNone, 2, ""), encode(entry.KindNone, 3, "", "a", "b"),
		encode(entry.KindValue, 4, "v"), encode(entry.KindValue, 5, "v"), encode(entry.KindValue, 6, "w"), encode(entry.KindValue, 7, "v", "a", "b"),
		append(encode(entry.KindNone, 1, ""), "damage"...), append(encode(entry.KindValue, 4, "v"), "damage"...),
	}
	server, random := servers.Start(t), rand.New(rand.NewPCG(1, 2))
	admin := server.Client()
	stores := []straws.Store{straws.NewMemoryStore(straws.MemoryConfig{}), rig.At(t, server.Addr).Connect()}
	var current []byte
	for range 4000 {
		pick := func() []byte { return values[random.IntN(len(values))] }
		w := straws.Write{Op: straws.Op(random.IntN(5) % 3), Key: key, Value: pick(), TTL: time.Hour, Force: random.IntN(8) == 0}
		w.IfHead = [][]byte{nil, entry.HeadOf(pick()), current, entry.HeadOf(current), entry.HeadOf(current)}[random.IntN(5)]
		if w.Op == straws.Patch {
			w.Value, w.TTL = entry.HeadOf(w.Value), time.Duration(random.IntN(2))*2*time.Hour
		}
		life := time.Hour
		if w.Op == straws.Patch && (w.Force || bytes.Equal(w.IfHead, entry.HeadOf(current))) {
			life = max(life, w.TTL)
		}
		writes := []straws.Write{w, {Op: straws.Remove, Key: "another", Force: true}}[:1+random.IntN(2)] // a batch takes other commands
		var ends [2]string
		for i, store := range stores {
			heads, err := store.Write(ctx, writes)
			rig.Must(t, err)
			left, err := store.Get(ctx, []string{key})
			rig.Must(t, err)
			current, ends[i] = bytes.Clone(left[0]), fmt.Sprintf("the heads %q and the value %q", heads, left[0])
		}
		if ends[0] != ends[1] || len(current) > 0 && admin.TTL(ctx, key).Val() < life-30*time.Minute {
			t.Fatalf("%+v left %s for %v, want %s", w, ends[1], admin.TTL(ctx, key).Val(), ends[0])
		}
	}
}
