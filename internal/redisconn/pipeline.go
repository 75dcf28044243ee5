package redisconn

import (
	"context"
	"errors"
	"slices"

	"github.com/redis/go-redis/v9"
)

// Exec runs a pipeline of the client's. An error from Redis itself stays with its command.
func (t *Topology) Exec(ctx context.Context, pipe redis.Pipeliner) error {
	if _, err := pipe.Exec(t.Homeward(ctx)); failsAll(err) {
		return err
	}
	return nil
}

// failsAll reports whether err is a pipeline's own, and not Redis's reply to one command.
func failsAll(err error) bool {
	_, isReply := errors.AsType[redis.Error](err)
	return err != nil && !isReply
}

// Homeward returns a context whose commands go to the primary that is the home of their key, wherever
// the application's own would. Such a command may return a redirection of a Cluster.
func (t *Topology) Homeward(ctx context.Context) context.Context {
	if t.ring == nil && (t.cluster == nil || t.ReadsPrimaries()) {
		return ctx
	}
	t.hookRouter.Do(func() { t.inner.AddHook(router{topology: t}) }) // as late as can be, to come after the user's hooks
	return context.WithValue(ctx, homeward{}, t)
}

// homeward is the context key that tells the commands of a topology from all others.
type homeward struct{}

// router is a hook that sends commands to the nodes itself. On a Ring it takes all of them, which also
// avoids the Ring's own code for pipelines: that panics if the Ring is closed meanwhile, on a goroutine
// where nobody can recover. On a Cluster it takes only GET, since go-redis sends all else to primaries.
type router struct {
	noHook
	topology *Topology
}

func (h router) takes(ctx context.Context, cmd redis.Cmder) bool {
	return ctx.Value(homeward{}) == h.topology && (h.topology.ring != nil || cmd.Name() == "get")
}

func (h router) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		if !h.takes(ctx, cmd) {
			return next(ctx, cmd)
		}
		return h.send(ctx, []redis.Cmder{cmd}, func(node *redis.Client, cmds []redis.Cmder) error { return node.Process(ctx, cmds[0]) })
	}
}

func (h router) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if len(cmds) == 0 || !h.takes(ctx, cmds[0]) {
			return next(ctx, cmds)
		}
		return h.send(ctx, cmds, func(node *redis.Client, share []redis.Cmder) error {
			_, err := node.Pipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.BatchProcess(ctx, share...) })
			return err
		})
	}
}

// send deals cmds out, and has each node's share carried to it.
func (h router) send(ctx context.Context, cmds []redis.Cmder, carry func(*redis.Client, []redis.Cmder) error) error {
	var nodes []*redis.Client
	var shares [][]redis.Cmder
	for _, cmd := range cmds {
		node, err := h.topology.Node(ctx, keyOf(cmd))
		if err != nil {
			return err
		}
		i := slices.Index(nodes, node)
		if i < 0 {
			i = len(nodes)
			nodes = append(nodes, node)
			shares = append(shares, nil)
		}
		shares[i] = append(shares[i], cmd)
	}
	if len(nodes) == 1 {
		return carry(nodes[0], cmds)
	}
	results := make(chan error)
	for i, node := range nodes {
		go func() { results <- carry(node, shares[i]) }()
	}
	var worst error
	for range nodes {
		if err := <-results; worst == nil || failsAll(err) {
			worst = err
		}
	}
	return worst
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

// hooked is a client that takes hooks.
type hooked interface{ AddHook(redis.Hook) }

// noHook is a hook that does nothing, for others to embed.
type noHook struct{}

func (noHook) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (noHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (noHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}
