//go:build unix

package servers_test

import (
	"context"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
	"github.com/drawstraws/straws/strawstest"
)

// traffic keeps callers reading hot and new keys, and fails the test if a call
// does. It returns a function that waits for n more calls.
func traffic(f *rig.Fleet, clients []*straws.Client) (await func(n int64)) {
	running, stop := context.WithCancel(ctx)
	var calls atomic.Int64
	var callers sync.WaitGroup
	f.Cleanup(func() {
		stop()
		callers.Wait()
	})
	for i := range 16 {
		opts := straws.Options{Client: clients[i%len(clients)], MaxAge: 300 * time.Millisecond, Local: time.Duration(i%2) * time.Second}
		if i%4 == 0 {
			opts.Tags = rig.Tagged.Tags
		}
		callers.Go(func() {
			for ; running.Err() == nil; time.Sleep(2 * time.Millisecond) {
				n := calls.Add(1)
				key := "traffic:" + strconv.FormatInt([]int64{n, n % 10}[n%2], 10)
				if got, err := straws.Cache(ctx, key, rig.Returns(key), opts); got != key || err != nil {
					f.Errorf("Cache(%q) = %q, %v", key, got, err)
					return
				}
			}
		})
	}
	return func(n int64) {
		target := calls.Load() + n
		f.Until("calls are answered", func() bool { return calls.Load() >= target })
	}
}

// sharesAgain waits until what one client loads is a hit for all the others.
func sharesAgain(f *rig.Fleet, clients []*straws.Client) {
	f.Helper()
	f.Until("the clients share again", func() bool {
		key, o := time.Now().String(), &rig.Origin{}
		for _, c := range clients {
			if _, err := straws.Cache(ctx, key, o.Load, rig.With(c, rig.Tagged)); err != nil || c.Stats().BreakerOpen {
				return false
			}
		}
		return o.Loads.Load() == 1
	})
}

// Not parallel, because it counts the goroutines and the heap of the process.
func TestNoCallFailsWhateverRedisDoes(t *testing.T) {
	configure := func(args ...any) func(*servers.Server) {
		return func(s *servers.Server) { s.Do(append([]any{"config", "set"}, args...)...) }
	}
	for name, fault := range map[string]struct{ begin, end func(*servers.Server) }{
		"frozen":    {(*servers.Server).Freeze, (*servers.Server).Thaw},
		"killed":    {(*servers.Server).Kill, (*servers.Server).Restart},
		"full":      {configure("maxmemory", "1"), configure("maxmemory", "0")},
		"read-only": {(*servers.Server).Demote, func(s *servers.Server) { s.Do("replicaof", "no", "one") }},
	} {
		t.Run(name, func(t *testing.T) {
			server := servers.Start(t)
			f := rig.At(t, server.Addr)
			clients := f.Clients(2, rig.Impatient)
			rig.Must(t, straws.Set(ctx, "stored", "v", straws.Options{Client: f.Client()}))
			await := traffic(f, clients)
			await(500)
			goroutines, heap := runtime.NumGoroutine(), rig.HeapInUse()

			fault.begin(server)
			f.Until("the breakers open", func() bool { return clients[0].Stats().BreakerOpen && clients[1].Stats().BreakerOpen })
			await(10_000)
			rig.AtMost(t, "more goroutines", runtime.NumGoroutine()-goroutines, 200)
			rig.AtMost(t, "heap", rig.HeapInUse(), heap+16<<20)
			rig.FailsWith(t, straws.Set(ctx, "k", "v", straws.Options{Client: clients[0]}), nil, "the store failed")
			switch name {
			case "full":
				f.Holds("v", "stored", clients[0])
				rig.Must(t, clients[0].Delete(ctx, "stored"))
				f.Holds("", "stored", clients[1])
			case "read-only":
				f.Expect("loaded", "stored", rig.Returns("loaded"), straws.Options{Client: clients[0]})
				fallthrough
			default:
				rig.FailsWith(t, clients[0].Delete(ctx, "stored"), nil, "the store failed")
			}

			fault.end(server)
			sharesAgain(f, clients)
		})
	}
}

// worksAsOneStore runs the herd, batches, tags and hints.
func worksAsOneStore(f *rig.Fleet) {
	f.Helper()
	clients := f.Clients(8)
	rig.Must(f, clients[0].Reset(ctx))
	f.Herd(clients, 200, "herd", rig.Tagged)
	f.OverlappingBatches(clients, rig.Tagged)
	rig.Must(f, clients[1].DeleteTag(ctx, "blue"))
	f.OverlappingBatches(clients, rig.Tagged)
	rig.Must(f, clients[2].Delete(ctx, rig.Numbered(100)...))
	f.OverlappingBatches(clients, rig.Tagged)

	for _, key := range rig.Numbered(12) { // hints arrive whichever server has the key
		opts := rig.With(clients[3], rig.Local)
		f.Expect("of "+key, key, rig.Fails(rig.ErrOrigin), opts)
		rig.Must(f, straws.Set(ctx, key, "new", rig.With(clients[4], rig.Local)))
		f.Until("the copy is replaced", func() bool {
			got, _ := straws.Cache(ctx, key, rig.Fails(rig.ErrOrigin), opts)
			return got == "new"
		})
	}
	rig.Equal(f, "store errors", rig.Total(clients, func(s straws.Stats) uint64 { return s.StoreErrors }), 0)
}

var shardings = map[string]func(servers.TB) *servers.Group{"cluster": servers.Cluster, "ring": servers.Ring}

func TestClusterAndRing(t *testing.T) {
	t.Parallel()
	for name, start := range shardings {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			group := start(t)
			f := rig.OnRedis(t, group.Client)
			strawstest.TestStore(t, f.Connect())
			worksAsOneStore(f)
			for _, server := range group.Servers {
				rig.Equal(t, "has keys", server.Do("dbsize") != int64(0), true)
			}
		})
	}
}

func TestAFrozenNodeHoldsUpOnlyItsOwnKeys(t *testing.T) {
	t.Parallel()
	for name, start := range shardings {
		for i := range 3 { // one of them has the generation
			t.Run(name+"/"+strconv.Itoa(i), func(t *testing.T) {
				t.Parallel()
				group := start(t)
				f, frozen := rig.OnRedis(t, group.Client), group.Servers[i]
				store := f.Connect().(*straws.RedisStore)
				c := f.Client(func(cfg *straws.Config) { cfg.Store, cfg.StoreTimeout = store, 2*time.Second })
				opts := straws.Options{Client: c}
				var own, others []string
				for _, key := range rig.Numbered(60) {
					f.Expect("stored", key, rig.Returns("stored"), opts)
					if store.Shard("straws:test:e:"+key) == frozen.Addr {
						own = append(own, key)
					} else {
						others = append(others, key)
					}
				}

				frozen.Freeze()
				defer frozen.Thaw()
				stuck := rig.Async(ctx, own[0], rig.Returns("loaded"), opts)
				// One timeout opens the breaker only if the node has answered nothing since its
				// request left, and a check of the generation may have been on its way.
				var more sync.WaitGroup
				defer more.Wait()
				more.Go(func() {
					for tries := 0; tries < 3 && !c.Stats().BreakerOpen; tries++ {
						_, _, _ = straws.Peek[string](ctx, own[0], opts)
					}
				})
				for done := false; !done; time.Sleep(10 * time.Millisecond) {
					done = c.Stats().BreakerOpen
					for _, key := range others {
						f.Expect("stored", key, rig.Fails(rig.ErrOrigin), opts)
					}
				}
				f.Yields("loaded", stuck)
				rig.Must(t, c.Delete(ctx, others[0]))
				f.Expect("new", others[0], rig.Returns("new"), opts)
				f.Holds("new", others[0], c)
			})
		}
	}
}

func TestAPlainClientOnAClusterNodeFallsBackToSingleKeys(t *testing.T) {
	t.Parallel()
	f := rig.OnRedis(t, servers.ClusterOfOne(t).Client)
	c := f.Client()
	f.OverlappingBatches([]*straws.Client{c}, rig.Tagged)
	rig.Equal(t, "store errors", c.Stats().StoreErrors, 0)
}

func TestASentinelFailover(t *testing.T) {
	t.Parallel()
	group := servers.Sentinel(t)
	f := rig.OnRedis(t, group.Client)
	strawstest.TestStore(t, f.Connect())
	t.Run("before", func(t *testing.T) { worksAsOneStore(rig.OnRedis(t, group.Client)) })

	t.Run("under traffic", func(t *testing.T) {
		f := rig.OnRedis(t, group.Client)
		clients := f.Clients(2, rig.Impatient)
		await := traffic(f, clients)
		await(200)
		group.Servers[0].Kill()
		promoted := group.Servers[1].Client()
		f.Until("the replica is promoted", func() bool { return promoted.Set(ctx, "probe", 1, time.Second).Err() == nil })
		sharesAgain(f, clients)
	})
	worksAsOneStore(f)
}
