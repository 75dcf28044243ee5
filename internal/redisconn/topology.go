// Package redisconn knows how go-redis reaches its servers: which one has a key,
// what it can do, how to hear hints from all of them, and how to get away from one that hangs.
package redisconn

import (
	"context"
	"errors"
	"reflect"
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

	located    atomic.Bool // a cluster client knows its slots, and can name a node without I/O
	hung       sync.Map    // *redis.Client to *shun
	setIfEqual sync.Map    // address to *Feature
	hookRing   sync.Once
}

type (
	single  interface{ Options() *redis.Options }
	cluster interface {
		Options() *redis.ClusterOptions
		MasterForKey(context.Context, string) (*redis.Client, error)
		ForEachMaster(context.Context, func(context.Context, *redis.Client) error) error
		ReloadState(context.Context)
	}
	ring interface {
		Options() *redis.RingOptions
		GetShardClientForKey(string) (*redis.Client, error)
		GetShardClients() []*redis.Client
		AddHook(redis.Hook)
	}
)

// Of returns the topology of rdb, which may be a user's wrapper. It does no I/O.
func Of(rdb redis.UniversalClient) *Topology {
	t := &Topology{rdb: rdb}
	var inner any = rdb
	for depth := 0; inner != nil && depth < 8; depth++ {
		t.single, _ = inner.(single)
		t.cluster, _ = inner.(cluster)
		t.ring, _ = inner.(ring)
		if t.single != nil || t.cluster != nil || t.ring != nil {
			break
		}
		inner = unwrap(inner)
	}
	return t
}

// unwrap returns the one client that a struct holds, or nil. A wrapper that
// embeds an interface has no other way to show what kind of client that is.
func unwrap(wrapper any) (inner any) {
	v := reflect.Indirect(reflect.ValueOf(wrapper))
	if v.Kind() != reflect.Struct {
		return nil
	}
	if !v.CanAddr() {
		addressable := reflect.New(v.Type()).Elem()
		addressable.Set(v)
		v = addressable
	}
	for field, part := range v.Fields() {
		if !field.Type.Implements(reflect.TypeFor[redis.Cmdable]()) || part.IsZero() {
			continue
		}
		found := reflect.NewAt(field.Type, part.Addr().UnsafePointer()).Elem().Interface()
		if field.Anonymous {
			return found
		} else if inner != nil {
			return nil
		}
		inner = found
	}
	return inner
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

// PoolSize returns the most connections to one server, or zero if that is not known.
func (t *Topology) PoolSize() int {
	switch {
	case t.single != nil:
		return t.single.Options().PoolSize
	case t.cluster != nil:
		return t.cluster.Options().PoolSize
	case t.ring != nil:
		return t.ring.Options().PoolSize
	}
	return 0
}

// Node returns the primary that holds key, or nil if there is only one.
func (t *Topology) Node(ctx context.Context, key string) (*redis.Client, error) {
	switch {
	case t.cluster != nil:
		return t.cluster.MasterForKey(ctx, key)
	case t.ring != nil:
		return t.ring.GetShardClientForKey(key)
	}
	return nil, nil
}

// Locate makes a cluster client learn its slots. Call it where blocking is allowed.
func (t *Topology) Locate(ctx context.Context) {
	if t.cluster != nil && !t.located.Load() {
		if _, err := t.Node(ctx, "straws"); err == nil {
			t.located.Store(true)
		}
	}
}

// Addr returns the address of the node that holds key, or "". It does not block.
func (t *Topology) Addr(key string) string {
	if t.cluster != nil && !t.located.Load() {
		return ""
	}
	if node, _ := t.Node(context.Background(), key); node != nil {
		return node.Options().Addr
	}
	return ""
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
