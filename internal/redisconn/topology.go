// Package redisconn knows how go-redis reaches its servers: which one has a key,
// what it can do, whether it is the same as before, how to hear hints from all of them, and how to
// get away from one that hangs or has been demoted.
package redisconn

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// Topology is what lies behind a go-redis client.
type Topology struct {
	rdb redis.UniversalClient
	// At most one of these is set. None is, for a client of an unknown kind.
	single  single
	cluster cluster
	ring    ring
	homes   *homes // of the ring
	inner   hooked // whichever is set, or else rdb

	located    atomic.Bool   // a cluster client knows its slots, and can name a node without I/O
	locating   chan struct{} // has room for the one that is finding them out
	hung       sync.Map      // *redis.Client to *shun
	servers    sync.Map      // address to *server
	doubts     atomic.Uint64 // about all of them
	roundTrip  atomic.Int64  // how long the latest testimony took
	hookRouter sync.Once

	mu      sync.Mutex
	watched map[string]*redis.Client // the nodes whose doubts are counted, by address
}

type (
	single interface {
		hooked
		Options() *redis.Options
	}
	cluster interface {
		hooked
		Options() *redis.ClusterOptions
		MasterForKey(context.Context, string) (*redis.Client, error)
		ForEachMaster(context.Context, func(context.Context, *redis.Client) error) error
		ForEachSlave(context.Context, func(context.Context, *redis.Client) error) error
		ReloadState(context.Context)
	}
	ring interface {
		hooked
		Options() *redis.RingOptions
		GetShardClientForKey(string) (*redis.Client, error)
		GetShardClients() []*redis.Client
		Len() int
		OnNewNode(func(*redis.Client))
	}
)

// Of returns the topology of rdb, which may be a user's wrapper. It does no I/O.
func Of(rdb redis.UniversalClient) *Topology {
	t := &Topology{rdb: rdb, inner: rdb, locating: make(chan struct{}, 1), watched: map[string]*redis.Client{}}
	if rdb == nil {
		return t
	}
	for layer := range Layers[redis.Cmdable](rdb) {
		t.single, _ = layer.(single)
		t.cluster, _ = layer.(cluster)
		t.ring, _ = layer.(ring)
		if t.single != nil || t.cluster != nil || t.ring != nil {
			t.inner = layer.(hooked)
			break
		}
	}
	if t.ring != nil {
		t.homes = newHomes(t.ring)
	}
	return t
}

// Single reports whether the client talks to one address, which may be a proxy's.
func (t *Topology) Single() bool { return t.single != nil }

// manual reports whether the user deals the slots out, perhaps to standalone servers.
func (t *Topology) manual() bool { return t.cluster != nil && t.cluster.Options().ClusterSlots != nil }

// ReadsPrimaries reports whether reading commands are sure not to go to a replica.
func (t *Topology) ReadsPrimaries() bool {
	if t.single != nil || t.ring != nil {
		return true
	}
	return t.cluster != nil && !t.cluster.Options().ReadOnly
}

// Node returns the primary that holds key, or nil if there is only one.
func (t *Topology) Node(ctx context.Context, key string) (*redis.Client, error) {
	switch {
	case t.cluster != nil:
		return t.cluster.MasterForKey(ctx, key)
	case t.ring != nil:
		return t.homes.of(key)
	}
	return nil, nil
}

// Locate makes a cluster client learn its slots. Call it where blocking is allowed.
func (t *Topology) Locate(ctx context.Context) {
	if t.cluster == nil || t.located.Load() {
		return
	}
	select {
	case t.locating <- struct{}{}: // go-redis has a data race if it learns them twice at once
		defer func() { <-t.locating }()
	case <-ctx.Done():
		return
	}
	if _, err := t.Node(ctx, "straws"); err == nil {
		t.located.Store(true)
	}
}

// Addr returns the address of the node that holds key, or "". It does not block.
func (t *Topology) Addr(key string) string {
	if t.cluster != nil && !t.located.Load() {
		return ""
	}
	node, err := t.Node(context.Background(), key)
	if node != nil {
		return node.Options().Addr
	}
	away, _ := errors.AsType[awayError](err)
	return away.addr
}

// Suspect says that the node of key does not answer. A cluster client then looks
// whether a replica has taken over, which after a timeout it does not do by itself.
func (t *Topology) Suspect(key string) {
	if t.cluster == nil || !t.located.Load() {
		return
	}
	ctx := context.Background()
	if node, _ := t.Node(ctx, key); node != nil {
		hook, known := t.hung.LoadOrStore(node, &shun{})
		hook.(*shun).until.Store(new(time.Now().Add(3 * time.Second)))
		if !known {
			node.AddHook(hook.(*shun))
		}
	}
	t.cluster.ReloadState(ctx)
}

// shun is a hook that keeps go-redis from asking a hung node for the slots. It
// makes one such inquiry at a time, and would wait out its whole read timeout.
type shun struct {
	noHook
	until atomic.Pointer[time.Time]
}

func (h *shun) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if name := cmd.FullName(); (name == "cluster shards" || name == "cluster slots") && time.Now().Before(*h.until.Load()) {
			return errors.New("straws: this node does not answer")
		}
		return next(ctx, cmd)
	}
}
