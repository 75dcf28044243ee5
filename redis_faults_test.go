//go:build unix

package straws_test

import (
	"context"
	"runtime"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/redistest"
	"github.com/drawstraws/straws/strawstest"
)

// traffic keeps callers reading hot and new keys, and fails the test if a call
// does. It returns a function that waits for n more calls.
func (f *fleet) traffic(clients []*straws.Client) (await func(n int64)) {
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
			opts.Tags = tagged.Tags
		}
		callers.Go(func() {
			for ; running.Err() == nil; time.Sleep(2 * time.Millisecond) {
				n := calls.Add(1)
				key := "traffic:" + strconv.FormatInt([]int64{n, n % 10}[n%2], 10)
				if got, err := straws.Cache(ctx, key, returns(key), opts); got != key || err != nil {
					f.Errorf("Cache(%q) = %q, %v", key, got, err)
					return
				}
			}
		})
	}
	return func(n int64) {
		target := calls.Load() + n
		f.until("calls are answered", func() bool { return calls.Load() >= target })
	}
}

// sharesAgain waits until what one client loads is a hit for all the others.
func (f *fleet) sharesAgain(clients []*straws.Client) {
	f.Helper()
	f.until("the clients share again", func() bool {
		key, o := time.Now().String(), &origin{}
		for _, c := range clients {
			if _, err := straws.Cache(ctx, key, o.load, with(c, tagged)); err != nil || c.Stats().BreakerOpen {
				return false
			}
		}
		return o.loads.Load() == 1
	})
}

// Not parallel, because it counts the goroutines and the heap of the process.
func TestNoCallFailsWhateverRedisDoes(t *testing.T) {
	configure := func(args ...any) func(*redistest.Server) {
		return func(s *redistest.Server) { s.Do(append([]any{"config", "set"}, args...)...) }
	}
	for name, fault := range map[string]struct{ begin, end func(*redistest.Server) }{
		"frozen":    {(*redistest.Server).Freeze, (*redistest.Server).Thaw},
		"killed":    {(*redistest.Server).Kill, (*redistest.Server).Restart},
		"full":      {configure("maxmemory", "1"), configure("maxmemory", "0")},
		"read-only": {(*redistest.Server).Demote, func(s *redistest.Server) { s.Do("replicaof", "no", "one") }},
	} {
		t.Run(name, func(t *testing.T) {
			server := redistest.Start(t)
			f := at(t, server.Addr)
			clients := f.clients(2, impatient)
			must(t, straws.Set(ctx, "stored", "v", straws.Options{Client: f.client()}))
			await := f.traffic(clients)
			await(500)
			goroutines, heap := runtime.NumGoroutine(), heapInUse()

			fault.begin(server)
			f.until("the breakers open", func() bool { return clients[0].Stats().BreakerOpen && clients[1].Stats().BreakerOpen })
			await(10_000)
			atMost(t, "more goroutines", runtime.NumGoroutine()-goroutines, 200)
			atMost(t, "heap", heapInUse(), heap+16<<20)
			failsWith(t, straws.Set(ctx, "k", "v", straws.Options{Client: clients[0]}), nil, "the store failed")
			switch name {
			case "full":
				f.holds("v", "stored", clients[0])
				must(t, clients[0].Delete(ctx, "stored"))
				f.holds("", "stored", clients[1])
			case "read-only":
				f.expect("v", "stored", fails(errOrigin), straws.Options{Client: clients[0]})
				fallthrough
			default:
				failsWith(t, clients[0].Delete(ctx, "stored"), nil, "the store failed")
			}

			fault.end(server)
			f.sharesAgain(clients)
		})
	}
}

// worksAsOneStore runs the herd, batches, tags and hints.
func (f *fleet) worksAsOneStore() {
	f.Helper()
	clients := f.clients(8)
	must(f, clients[0].Reset(ctx))
	f.herd(clients, 200, "herd", tagged)
	f.overlappingBatches(clients, tagged)
	must(f, clients[1].DeleteTag(ctx, "blue"))
	f.overlappingBatches(clients, tagged)
	must(f, clients[2].Delete(ctx, numbered(100)...))
	f.overlappingBatches(clients, tagged)

	for _, key := range numbered(12) { // hints arrive whichever server has the key
		opts := with(clients[3], local)
		f.expect("of "+key, key, fails(errOrigin), opts)
		must(f, straws.Set(ctx, key, "new", with(clients[4], local)))
		f.until("the copy is replaced", func() bool {
			got, _ := straws.Cache(ctx, key, fails(errOrigin), opts)
			return got == "new"
		})
	}
	equal(f, "store errors", total(clients, func(s straws.Stats) uint64 { return s.StoreErrors }), 0)
}

var shardings = map[string]func(redistest.TB) *redistest.Group{"cluster": redistest.Cluster, "ring": redistest.Ring}

func TestClusterAndRing(t *testing.T) {
	t.Parallel()
	for name, start := range shardings {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			group := start(t)
			f := onRedis(t, group.Client)
			strawstest.TestStore(t, f.connect())
			f.worksAsOneStore()
			for _, server := range group.Servers {
				equal(t, "has keys", server.Do("dbsize") != int64(0), true)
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
				f, frozen := onRedis(t, group.Client), group.Servers[i]
				store := f.connect().(*straws.RedisStore)
				c := f.client(func(cfg *straws.Config) { cfg.Store, cfg.StoreTimeout = store, 2*time.Second })
				opts := straws.Options{Client: c}
				var own, others []string
				for _, key := range numbered(60) {
					f.expect("stored", key, returns("stored"), opts)
					if store.Shard("straws:test:e:"+key) == frozen.Addr {
						own = append(own, key)
					} else {
						others = append(others, key)
					}
				}

				frozen.Freeze()
				defer frozen.Thaw()
				stuck := async(ctx, own[0], returns("loaded"), opts)
				for done := false; !done; time.Sleep(10 * time.Millisecond) {
					done = c.Stats().BreakerOpen
					for _, key := range others {
						f.expect("stored", key, fails(errOrigin), opts)
					}
				}
				f.yields("loaded", stuck)
				must(t, c.Delete(ctx, others[0]))
				f.expect("new", others[0], returns("new"), opts)
				f.holds("new", others[0], c)
			})
		}
	}
}

func TestAPlainClientOnAClusterNodeFallsBackToSingleKeys(t *testing.T) {
	t.Parallel()
	f := onRedis(t, redistest.ClusterOfOne(t).Client)
	c := f.client()
	f.overlappingBatches([]*straws.Client{c}, tagged)
	equal(t, "store errors", c.Stats().StoreErrors, 0)
}

func TestASentinelFailover(t *testing.T) {
	t.Parallel()
	group := redistest.Sentinel(t)
	f := onRedis(t, group.Client)
	strawstest.TestStore(t, f.connect())
	f.worksAsOneStore()

	t.Run("under traffic", func(t *testing.T) {
		f := onRedis(t, group.Client)
		clients := f.clients(2, impatient)
		await := f.traffic(clients)
		await(200)
		group.Servers[0].Kill()
		promoted := group.Servers[1].Client()
		f.until("the replica is promoted", func() bool { return promoted.Set(ctx, "probe", 1, time.Second).Err() == nil })
		f.sharesAgain(clients)
	})
	f.worksAsOneStore()
}
