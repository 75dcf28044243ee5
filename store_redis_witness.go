package straws

import (
	"context"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/redisconn"
	"github.com/drawstraws/straws/internal/rollback"
)

// redisWitness is the rollback.Witness of a RedisStore.
type redisWitness struct {
	*redisconn.Topology
	store   *RedisStore
	channel string
	wrapped bool // by a store of the user's, which may give keys other names
}

// witnessOf returns the witness of the Redis that store is or wraps, or nil. Its hints go out on channel.
func witnessOf(store Store, channel string) rollback.Witness {
	if simulated, ok := store.(rollback.Simulated); ok {
		return simulated.Witness()
	}
	for inner := range redisconn.Layers[Store](store) {
		if redis, ok := inner.(*RedisStore); ok {
			_, bare := store.(*RedisStore)
			return redisWitness{redis.topology, redis, channel, !bare}
		}
	}
	return nil
}

func (w redisWitness) Mark(ctx context.Context, write entry.Write) ([]byte, error) {
	heads, err := w.store.Write(ctx, []Write{publicWrite(write, w.channel)})
	if err != nil {
		return nil, err
	}
	return heads[0], nil
}

func (w redisWitness) Sweep(ctx context.Context, key, pattern string, cursor uint64) (uint64, error) {
	if w.wrapped {
		return 0, rollback.ErrCannotSweep
	}
	return w.Topology.Sweep(ctx, key, pattern, cursor)
}
