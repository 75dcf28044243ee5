package straws_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// hashFunc chooses the shard of a Ring for a key.
type hashFunc func(key string) string

func (f hashFunc) Get(key string) string { return f(key) }

// ringOf returns a Ring of the shards "a" and "b".
func ringOf(t *testing.T, shardOf hashFunc) *redis.Ring {
	ring := redis.NewRing(&redis.RingOptions{
		Addrs:             map[string]string{"a": rig.Miniredis(t), "b": rig.Miniredis(t)},
		NewConsistentHash: func([]string) redis.ConsistentHash { return shardOf },
	})
	t.Cleanup(func() { _ = ring.Close() })
	return ring
}

func TestARingMayBeClosedUnderARoundTrip(t *testing.T) {
	t.Parallel()
	for name, trip := range map[string]func(straws.Store) error{
		"Get": func(s straws.Store) error {
			_, err := s.Get(ctx, []string{"a", "b"})
			return err
		},
		"Write": func(s straws.Store) error {
			_, err := s.Write(ctx, []straws.Write{{Op: straws.Remove, Key: "a", Force: true}, {Op: straws.Remove, Key: "b", Force: true}})
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			var ring *redis.Ring
			var closing sync.WaitGroup
			ring = ringOf(t, func(key string) string {
				closing.Go(func() { _ = ring.Close() })
				time.Sleep(50 * time.Millisecond) // so that Close is next to get the Ring's lock
				return key
			})
			store := straws.NewRedisStore(ring)
			_ = trip(store) // it may end in any way but a panic
			closing.Wait()
			if err := trip(store); !errors.Is(err, redis.ErrClosed) {
				t.Errorf("got %v, want %v", err, redis.ErrClosed)
			}
		})
	}
}

// pipelineCounter is a hook that counts the commands in pipelines.
type pipelineCounter struct{ commands atomic.Int64 }

func (*pipelineCounter) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (*pipelineCounter) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (c *pipelineCounter) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		c.commands.Add(int64(len(cmds)))
		return next(ctx, cmds)
	}
}

func TestTheHooksOfARingGoOnWorking(t *testing.T) {
	t.Parallel()
	ring := ringOf(t, func(key string) string { return key })
	store := straws.NewRedisStore(ring)
	var early, late pipelineCounter
	ring.AddHook(&early)
	rig.Must(t, errors.Join(ring.Set(ctx, "a", "1", 0).Err(), ring.Set(ctx, "b", "2", 0).Err()))

	values, err := store.Get(ctx, []string{"a", "b"})
	rig.Must(t, err)
	rig.Equal(t, "values", string(values[0])+string(values[1]), "12")
	rig.Equal(t, "the store's commands that the hook saw", early.commands.Load(), 2)

	ring.AddHook(&late)
	_, err = ring.Pipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.Get(ctx, "a").Err() })
	rig.Must(t, err)
	rig.Equal(t, "the application's commands that a later hook saw", late.commands.Load(), 1)
}

// refusal is a hook that sends no pipeline, and says so only by what it returns.
type refusal struct{ pipelineCounter }

func (*refusal) ProcessPipelineHook(redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(context.Context, []redis.Cmder) error {
		time.Sleep(50 * time.Millisecond) // so that the other shard has answered
		return errRefused
	}
}

func TestOneShardsMissingKeyDoesNotHideAnothersFailure(t *testing.T) {
	t.Parallel()
	ring := ringOf(t, func(key string) string { return key })
	shard, err := ring.GetShardClientForKey("b")
	rig.Must(t, err)
	shard.AddHook(&refusal{})
	if _, err := straws.NewRedisStore(ring).Get(ctx, []string{"a", "b"}); !errors.Is(err, errRefused) {
		t.Errorf("got %v, want %v", err, errRefused)
	}
}

// ringWithSwitch returns a Ring of three shards, and a function that makes it take one for down or up.
func ringWithSwitch(t *testing.T) (_ *redis.Ring, addrs map[string]string, setDown func(addr string)) {
	addrs = map[string]string{"a": rig.Miniredis(t), "b": rig.Miniredis(t), "c": rig.Miniredis(t)}
	var down atomic.Value
	ring := redis.NewRing(&redis.RingOptions{
		Addrs: addrs, HeartbeatFrequency: time.Millisecond,
		HeartbeatFn: func(_ context.Context, shard *redis.Client) bool { return down.Load() != shard.Options().Addr },
	})
	t.Cleanup(func() { _ = ring.Close() })
	return ring, addrs, func(addr string) {
		want := ring.Len() + map[bool]int{true: 1, false: -1}[addr == ""]
		down.Store(addr)
		servers.Eventually(t, "the Ring has noticed", func() bool { return ring.Len() == want })
	}
}

// reachable returns for how many of 60 keys the store can be written to and read.
func reachable(store straws.Store) (n int) {
	for _, key := range rig.Numbered(60) {
		_, writeErr := store.Write(ctx, []straws.Write{{Op: straws.Remove, Key: "{" + key + "}x", Force: true}})
		if _, err := store.Get(ctx, []string{key}); err == nil || writeErr == nil {
			n++
		}
	}
	return n
}

func TestAKeyOfARingHasOneHome(t *testing.T) {
	t.Parallel()
	ring, addrs, setDown := ringWithSwitch(t)
	early := straws.NewRedisStore(ring)
	homes := map[string]string{}
	elsewhere := 0
	for _, key := range rig.Numbered(60) {
		if homes[key] = early.Shard(key); homes[key] != addrs["b"] {
			elsewhere++
		}
	}
	setDown(addrs["b"])
	late := straws.NewRedisStore(ring)
	for _, store := range []*straws.RedisStore{early, late} {
		rig.Equal(t, "keys within reach", reachable(store), elsewhere)
		for key, home := range homes {
			rig.Equal(t, "the shard of "+key, store.Shard(key), home)
		}
	}
	setDown("")
	rig.Equal(t, "keys within reach afterwards", reachable(early)+reachable(late), 120)
}

func TestARingMayBeGivenOtherShards(t *testing.T) {
	t.Parallel()
	ring, addrs, setDown := ringWithSwitch(t)
	store := straws.NewRedisStore(ring)
	added := rig.Miniredis(t)
	for _, next := range []map[string]string{{"a": addrs["a"], "b": addrs["b"]}, {"a": addrs["a"], "d": added}, {"a": addrs["a"], "d": added, "e": addrs["c"]}} {
		ring.SetAddrs(next)
		servers.Eventually(t, "every key is within reach", func() bool { return reachable(store) == 60 })
	}
	setDown(added)
	rig.Equal(t, "keys within reach, when nobody can tell whose they are", reachable(store), 0)
}
