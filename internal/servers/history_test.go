//go:build unix

package servers_test

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// This file checks the first law while Redis goes back in time. A writer changes one row after another, and
// invalidates each by its key or its tag. No read that begins after that has returned nil may get the old row.

const (
	rows = 3000
	// lookAhead is how many rows the readers keep in the cache before the writer comes to them.
	lookAhead = 30
	// promised is how long a local copy, or a process that is without Redis, may miss an invalidation,
	// and as much again for a busy machine.
	promised = 2 * time.Second
)

type history struct {
	*testing.T
	keys    []string
	clients []*straws.Client // the writer, a reader, and a reader with local copies

	changed atomic.Int64                    // rows that the origin has as "new"
	goneAt  [rows]atomic.Pointer[time.Time] // when each one's invalidation returned nil
	excused atomic.Bool                     // there are two primaries
	reads   atomic.Int64
	stale   atomic.Int64
	writing sync.Mutex // is held to keep the writer still
}

// bypassed is the context key of a flag that is set if the call does without the store.
type bypassed struct{}

func noteBypasses(cfg *straws.Config) {
	cfg.Observer = straws.ObserverFunc(func(ctx context.Context, e straws.Event) {
		if flag, ok := ctx.Value(bypassed{}).(*atomic.Bool); ok && e.Kind == straws.EventBypass {
			flag.Store(true)
		}
	})
}

func (h *history) read(c *straws.Client, local time.Duration, row int) {
	opts := straws.Options{Client: c, MaxAge: time.Hour, Local: local}
	if row%2 == 1 {
		opts.Tags = h.keys[row : row+1]
	}
	var blind atomic.Bool
	excused := h.excused.Load()
	goneAt, began := h.goneAt[row].Load(), time.Now()
	got, err := straws.Cache(context.WithValue(ctx, bypassed{}, &blind), h.keys[row], func(context.Context) (string, error) {
		if int64(row) < h.changed.Load() {
			return "new", nil
		}
		return "old", nil
	}, opts)
	h.reads.Add(1)
	if err != nil {
		h.Errorf("row %d: %v", row, err)
	}
	if got != "old" || goneAt == nil || excused || h.excused.Load() {
		return
	}
	if local == 0 && !blind.Load() || began.Sub(*goneAt) > promised {
		h.stale.Add(1)
	}
}

func (h *history) write() {
	h.writing.Lock()
	defer h.writing.Unlock()
	row := h.changed.Load()
	if row == rows-lookAhead {
		return
	}
	h.changed.Add(1)
	invalidate := []func(context.Context, ...string) error{h.clients[0].Delete, h.clients[0].DeleteTag}[row%2]
	if invalidate(ctx, h.keys[row]) == nil {
		h.goneAt[row].Store(new(time.Now()))
	}
}

// goOn waits until the writer has come to so many more rows.
func (h *history) goOn(more int64) {
	target := min(h.changed.Load()+more, rows-lookAhead)
	servers.Eventually(h, "the writer has gone on", func() bool { return h.changed.Load() >= target })
}

// rest waits until all the clients use Redis again, and owe it nothing.
func (h *history) rest() {
	sharesAgain(&rig.Fleet{T: h.T}, h.clients)
	servers.Eventually(h, "the backlog is empty", func() bool { return h.clients[0].Stats().Backlog == 0 })
}

// scene is a set-up, and something that happens to it.
type scene struct {
	writers, readers func() redis.UniversalClient
	event            func(*history)
}

// staleReads plays a scene under traffic, and then has every row read, also by a process that is new.
func staleReads(t *testing.T, s scene, adjust ...func(*straws.Config)) int64 {
	adjust = append(adjust, rig.Impatient, noteBypasses)
	readers := rig.OnRedis(t, s.readers)
	h := &history{T: t, keys: rig.Numbered(rows)}
	h.clients = append(rig.OnRedis(t, s.writers).Clients(1, adjust...), readers.Clients(2, adjust...)...)
	h.rest()

	running, stop := context.WithCancel(ctx)
	var traffic sync.WaitGroup
	defer traffic.Wait()
	defer stop()
	every := func(pause time.Duration, do func()) {
		traffic.Go(func() {
			for ; running.Err() == nil; time.Sleep(pause) {
				do()
			}
		})
	}
	for i, local := range []time.Duration{0, time.Hour} {
		random := rand.New(rand.NewPCG(1, uint64(i)))
		every(2*time.Millisecond, func() {
			h.read(h.clients[1+i], local, int(h.changed.Load())+random.IntN(lookAhead))
			h.read(h.clients[1+i], local, max(int(h.changed.Load())-random.IntN(10*lookAhead), 0))
		})
	}
	every(15*time.Millisecond, h.write)
	h.goOn(lookAhead)
	s.event(h)
	h.rest()
	h.goOn(lookAhead)
	h.writing.Lock()
	time.Sleep(promised)
	stop()
	h.writing.Unlock()
	traffic.Wait()

	newcomer := readers.Client(adjust...)
	for row := range int(h.changed.Load()) {
		h.goneAt[row].CompareAndSwap(nil, new(time.Time)) // it has been through the backlog
		h.read(newcomer, 0, row)
		h.read(h.clients[2], time.Hour, row)
	}
	t.Logf("%d of %d reads were stale, with %d rows changed", h.stale.Load(), h.reads.Load(), h.changed.Load())
	return h.stale.Load()
}

func inGroup(g *servers.Group, event func(*history)) scene { return scene{g.Client, g.Client, event} }

func at(t *testing.T, addr string) func() redis.UniversalClient {
	return func() redis.UniversalClient { return servers.Dial(t, addr) }
}

// crash is the event in which a server comes back from a snapshot.
func crash(server *servers.Server) func(*history) {
	return func(h *history) {
		server.Do("save")
		h.goOn(lookAhead)
		server.Kill()
		h.goOn(2)
		server.Restart()
	}
}

// takeover is the event in which a primary dies whose replica lags.
func takeover(primary, replica *servers.Server) func(*history) {
	return func(h *history) {
		replica.Lag(primary)
		h.goOn(lookAhead)
		primary.Kill()
		replica.AwaitPromotion()
	}
}

// withTwoPrimaries excuses the readers while move has the writer on another primary than theirs.
func (h *history) withTwoPrimaries(move func()) {
	h.excused.Store(true)
	move()
	servers.Eventually(h, "the writer has noticed", func() bool { return h.clients[0].Stats().Failovers > 0 })
	time.Sleep(promised)
	h.excused.Store(false)
}

// ringWithout is the scene in which the writers lose a shard of a Ring for a while, and perhaps the readers too.
func ringWithout(t *testing.T, readersToo bool) scene {
	a, b, c := servers.Start(t).Addr, servers.Start(t).Addr, servers.Start(t).Addr
	toB := servers.NewProxy(t, b, 0)
	by := func(b string) func() redis.UniversalClient {
		return func() redis.UniversalClient {
			ring := redis.NewRing(&redis.RingOptions{Addrs: map[string]string{"a": a, "b": b, "c": c}, HeartbeatFrequency: 50 * time.Millisecond})
			t.Cleanup(func() { rig.Must(t, ring.Close()) })
			return ring
		}
	}
	return scene{by(toB.Addr), by(map[bool]string{true: toB.Addr, false: b}[readersToo]), func(h *history) {
		toB.Cut("")
		h.goOn(3 * lookAhead)
		toB.Point(b)
	}}
}

// behindOneName is the scene in which a name moves to a replica that lags. The old primary keeps its connections.
func behindOneName(t *testing.T, rights ...any) scene {
	primary, replica := servers.Pair(t)
	name := servers.NewProxy(t, primary.Addr, 0)
	for _, s := range []*servers.Server{primary, replica} {
		s.Do(append([]any{"acl", "setuser", "app", "on", ">secret", "~*", "&*", "+@all"}, rights...)...)
	}
	dial := func() redis.UniversalClient { return asApp(t, name.Addr) }
	return scene{dial, dial, func(h *history) {
		replica.Lag(primary)
		h.goOn(lookAhead)
		h.withTwoPrimaries(func() {
			replica.Do("replicaof", "no", "one")
			name.Point(replica.Addr)
			primary.Demote()
		})
	}}
}

func asApp(t *testing.T, addr string) redis.UniversalClient {
	rdb := redis.NewClient(&redis.Options{Addr: addr, Username: "app", Password: "secret"})
	t.Cleanup(func() { rig.Must(t, rdb.Close()) })
	return rdb
}

var scenes = map[string]func(*testing.T) scene{
	"a crash": func(t *testing.T) scene {
		group := servers.Single(t)
		return inGroup(group, crash(group.Servers[0]))
	},
	"a crash where INFO is refused": func(t *testing.T) scene {
		server := servers.Start(t, "user default on nopass ~* &* +@all -info")
		return scene{at(t, server.Addr), at(t, server.Addr), crash(server)}
	},
	"crashes behind twemproxy": func(t *testing.T) scene {
		group := servers.Twemproxy(t)
		return inGroup(group, func(h *history) {
			for _, server := range group.Servers {
				server.Do("save")
				h.goOn(lookAhead)
				server.Kill()
				time.Sleep(time.Second)
				server.Restart()
				h.rest()
			}
		})
	},
	"crashes in a Ring": func(t *testing.T) scene {
		group := servers.Ring(t)
		return inGroup(group, func(h *history) {
			for _, server := range group.Servers {
				crash(server)(h)
				h.rest()
			}
		})
	},
	"Sentinel promotes a replica that lags": func(t *testing.T) scene {
		group := servers.Sentinel(t)
		return inGroup(group, takeover(group.Servers[0], group.Servers[1]))
	},
	"SENTINEL FAILOVER": func(t *testing.T) scene {
		group := servers.Sentinel(t)
		return inGroup(group, func(h *history) {
			h.withTwoPrimaries(func() {
				sentinel := group.Servers[2].Client()
				servers.Eventually(h, "the failover begins", func() bool { return sentinel.Do(ctx, "sentinel", "failover", "main").Err() == nil })
			})
		})
	},
	"a Cluster promotes a replica that lags": func(t *testing.T) scene {
		group := servers.ClusterWithReplica(t)
		return inGroup(group, takeover(group.Servers[0], group.Servers[3]))
	},
	"the application reads a replica that lags": func(t *testing.T) scene {
		group := servers.ClusterWithReplica(t)
		dial := clusterClient(t, group, true)
		return scene{dial, dial, func(h *history) {
			group.Servers[3].Lag(group.Servers[0])
			h.goOn(2 * lookAhead)
		}}
	},
	"a shard of a Ring comes back":        func(t *testing.T) scene { return ringWithout(t, true) },
	"only the writer loses that shard":    func(t *testing.T) scene { return ringWithout(t, false) },
	"a name moves":                        func(t *testing.T) scene { return behindOneName(t) },
	"a name moves, where INFO is refused": func(t *testing.T) scene { return behindOneName(t, "-info") },
	"the writer moves last": func(t *testing.T) scene {
		primary, replica := servers.Pair(t)
		writers, readers := servers.NewProxy(t, primary.Addr, 0), servers.NewProxy(t, primary.Addr, 0)
		return scene{at(t, writers.Addr), at(t, readers.Addr), func(h *history) {
			h.withTwoPrimaries(func() {
				replica.Do("replicaof", "no", "one")
				readers.Cut(replica.Addr)
				h.goOn(3 * lookAhead)
				h.writing.Lock() // it has to notice while it is idle
				defer h.writing.Unlock()
				writers.Cut(replica.Addr)
				servers.Eventually(h, "it has", func() bool { return h.clients[0].Stats().Failovers > 0 })
			})
		}}
	},
}

func TestWhatWasInvalidatedStaysGone(t *testing.T) {
	t.Parallel()
	for name, setUp := range scenes {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			rig.Equal(t, "stale reads", staleReads(t, setUp(t)), 0)
		})
	}
}

// opaque is a store that shows nothing of the one behind it.
type opaque func() straws.Store

func (o opaque) Get(ctx context.Context, keys []string) ([][]byte, error) { return o().Get(ctx, keys) }

func (o opaque) Now(ctx context.Context, key string) (time.Time, error) { return o().Now(ctx, key) }

func (o opaque) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	return o().Write(ctx, writes)
}

func TestTheHistoryShowsACrashThatNobodyNotices(t *testing.T) {
	t.Parallel()
	hide := func(cfg *straws.Config) {
		store := cfg.Store
		cfg.Store = opaque(func() straws.Store { return store })
	}
	rig.AtMost(t, "one stale read", 1, staleReads(t, scenes["a crash"](t), hide))
}
