package straws

import (
	"context"
	"errors"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/redisconn"
	"github.com/drawstraws/straws/internal/rollback"
)

// witnessOf returns the witness of the Redis that store is or wraps, or nil. Its hints go out on channel.
func witnessOf(store Store, channel string) rollback.Witness {
	switch store := store.(type) {
	case rollback.Simulated:
		return store.Witness()
	case *RedisStore:
		return redisWitness{store.topology, store, channel}
	}
	for layer := range redisconn.Layers(store) {
		if inner, ok := layer.(*RedisStore); ok {
			return &wrappedWitness{redisWitness: redisWitness{inner.topology, inner, channel}, wrapper: store}
		}
	}
	return nil
}

// redisWitness is the rollback.Witness of a RedisStore.
type redisWitness struct {
	*redisconn.Topology
	store   *RedisStore
	channel string
}

func (w redisWitness) Mark(ctx context.Context, write entry.Write) ([]byte, error) {
	heads, err := w.store.Write(ctx, []Write{publicWrite(write, w.channel)})
	if redis.IsOOMError(err) {
		return nil, errors.Join(rollback.ErrFull, err)
	} else if err != nil {
		return nil, err
	}
	return heads[0], nil
}

// wrappedWitness is that of a RedisStore inside a store of the user's, which may give keys other names.
type wrappedWitness struct {
	redisWitness
	wrapper Store
	names   sync.Map // a key, to what it is in Redis
}

// renamed is the context key of a *[]string. A RedisStore leaves there the keys that it is asked for, and reads none.
type renamed struct{}

// learn asks the wrapper what it makes of keys. One that does not pass them on together is taken to leave them as they are.
func (w *wrappedWitness) learn(ctx context.Context, keys ...string) ([]string, error) {
	var names []string
	if _, err := w.wrapper.Get(context.WithValue(ctx, renamed{}, &names), keys); err != nil {
		return nil, err
	}
	if len(names) != len(keys) {
		return keys, nil
	}
	return names, nil
}

// nameOf is for a key that has been testified to.
func (w *wrappedWitness) nameOf(key string) string {
	stored, _ := w.names.Load(key)
	name, _ := stored.(string)
	return name
}

// Doubts is about all servers, since the wrapper may have its own names for them.
func (w *wrappedWitness) Doubts(string) uint64 { return w.redisWitness.Doubts("") }

func (w *wrappedWitness) Testify(ctx context.Context, key string) (rollback.Testimony, error) {
	if w.nameOf(key) == "" {
		names, err := w.learn(ctx, key)
		if err != nil {
			return rollback.Testimony{}, err
		}
		w.names.Store(key, names[0])
	}
	return w.redisWitness.Testify(ctx, w.nameOf(key))
}

func (w *wrappedWitness) Mark(ctx context.Context, write entry.Write) ([]byte, error) {
	write.Key = w.nameOf(write.Key)
	return w.redisWitness.Mark(ctx, write)
}

func (w *wrappedWitness) Leave(ctx context.Context, key string) {
	w.redisWitness.Leave(ctx, w.nameOf(key))
}

func (w *wrappedWitness) Survey(ctx context.Context, keys []string) ([]int, error) {
	names, err := w.learn(ctx, keys...)
	if err != nil {
		return nil, err
	}
	return w.redisWitness.Survey(ctx, names)
}

// Sweep cannot tell which keys are the namespace's.
func (*wrappedWitness) Sweep(context.Context, string, string, uint64) (uint64, error) {
	return 0, rollback.ErrCannotSweep
}
