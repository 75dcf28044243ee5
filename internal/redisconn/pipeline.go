package redisconn

import (
	"context"
	"errors"

	"github.com/redis/go-redis/v9"
)

// Exec runs a pipeline of the client's. An error from Redis itself stays with its command.
func (t *Topology) Exec(ctx context.Context, pipe redis.Pipeliner) error {
	if t.ring != nil {
		t.hookRing.Do(func() { t.ring.AddHook(byShard{ring: t.ring}) }) // as late as can be, to come after the user's hooks
		ctx = context.WithValue(ctx, ownPipeline{}, true)
	}
	if _, err := pipe.Exec(ctx); failsAll(err) {
		return err
	}
	return nil
}

// failsAll reports whether err is a pipeline's own, and not Redis's reply to one command.
func failsAll(err error) bool {
	_, isReply := errors.AsType[redis.Error](err)
	return err != nil && !isReply
}

// ownPipeline is the context key that tells the pipelines of straws from the application's.
type ownPipeline struct{}

// byShard is a hook that deals a pipeline out to the shards of a Ring. The Ring's own code for that
// panics if the Ring is closed meanwhile, on a goroutine where nobody can recover.
type byShard struct {
	noHook
	ring ring
}

func (h byShard) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if ctx.Value(ownPipeline{}) == nil {
			return next(ctx, cmds)
		}
		shares := map[*redis.Client][]redis.Cmder{}
		for _, cmd := range cmds {
			shard, err := h.ring.GetShardClientForKey(keyOf(cmd))
			if err != nil {
				return err
			}
			shares[shard] = append(shares[shard], cmd)
		}
		results := make(chan error)
		for shard, share := range shares {
			go func() {
				_, err := shard.Pipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.BatchProcess(ctx, share...) })
				results <- err
			}()
		}
		var worst error
		for range shares {
			if err := <-results; worst == nil || failsAll(err) {
				worst = err
			}
		}
		return worst
	}
}

// keyOf returns the key, or the channel, of a command that the store sends.
func keyOf(cmd redis.Cmder) string {
	position := 1
	if name := cmd.Name(); name == "eval" || name == "evalsha" {
		position = 3 // after the script and the number of keys
	}
	key, _ := cmd.Args()[position].(string)
	return key
}

// noHook is a hook that does nothing, for others to embed.
type noHook struct{}

func (noHook) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (noHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (noHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}
