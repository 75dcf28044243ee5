package redisconn

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws/internal/rollback"
)

// This file is about servers that are primaries no longer.

// aside is how long such a server is waited for. It may be dead, or pausing writes.
const aside = 100 * time.Millisecond

// direct returns a client for the server of key, on go-redis's own connections, that waits only briefly. It may return nil.
func (t *Topology) direct(ctx context.Context, key string) *redis.Client {
	if node, _ := t.Node(ctx, key); node != nil {
		return node.WithTimeout(aside)
	}
	if client, ok := t.single.(interface {
		WithTimeout(time.Duration) *redis.Client
	}); ok {
		return client.WithTimeout(aside)
	}
	return nil
}

// once is a command that go-redis does not send again, so that its first answer is seen.
type once struct{ *redis.Cmd }

func (once) NoRetry() bool { return true }

// emptyWrite returns a write that changes nothing. A replica refuses it, and go-redis then drops the connection.
func emptyWrite(ctx context.Context, key string) once {
	return once{redis.NewCmd(ctx, "setrange", key, 0, "")}
}

func isFromReplica(err error) bool {
	_, moved := redis.IsMovedError(err)
	return moved || redis.IsReadOnlyError(err)
}

// refusesWrites reports whether the server of key is a replica, for a client that INFO does not tell.
func (t *Topology) refusesWrites(ctx context.Context, key string) bool {
	client := t.direct(ctx, key)
	return client != nil && isFromReplica(client.Process(ctx, emptyWrite(ctx, key)))
}

// Leave has later requests for key look for its primary again. A name such as a hosted server's
// leads there by now, but go-redis would keep each connection to the replica until that was used to write.
func (t *Topology) Leave(ctx context.Context, key string) {
	if t.cluster != nil {
		t.cluster.ReloadState(ctx)
		return
	}
	client := t.direct(ctx, key)
	if client == nil {
		return
	}
	var writing sync.WaitGroup
	defer writing.Wait()
	if pipelines := client.PoolStats().PipelineStats; pipelines != nil {
		for range pipelines.TotalConns {
			writing.Go(func() {
				_, _ = client.Pipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.Process(ctx, emptyWrite(ctx, key)) }) // it is meant to fail
			})
		}
	}

	// The pool hands out the connection that came back last, so those that have been tried are held on to.
	held := uint32(0)
	for end := time.Now().Add(2 * aside); held < client.PoolStats().TotalConns && time.Now().Before(end) && ctx.Err() == nil; {
		if client.PoolStats().IdleConns == 0 {
			time.Sleep(time.Millisecond) // the rest are in use
			continue
		}
		conn := client.Conn()
		_ = conn.Process(ctx, emptyWrite(ctx, key)) // likewise
		defer func() { _ = conn.Close() }()
		held++
	}
}

// Ask returns the standing of the node of a Cluster at addr, and whether that has slots.
func (t *Topology) Ask(ctx context.Context, addr string) (rollback.Standing, bool) {
	if t.cluster == nil {
		return rollback.Standing{}, false
	}
	ctx, cancel := context.WithTimeout(ctx, aside)
	defer cancel()
	var found atomic.Pointer[redis.Client]
	find := func(_ context.Context, node *redis.Client) error {
		if node.Options().Addr == addr {
			found.Store(node)
		}
		return nil
	}
	_ = t.cluster.ForEachMaster(ctx, find) // a node that is not found bears nothing out
	serves := found.Load() != nil
	if !serves {
		_ = t.cluster.ForEachSlave(ctx, find)
	}
	if found.Load() == nil {
		return rollback.Standing{}, false
	}
	info := found.Load().WithTimeout(aside).InfoMap(ctx)
	replication := func(name string) string { return info.Item("Replication", name) }
	return standing(info.Item("Server", "run_id"), replication("role"), replication("master_replid"),
		replication("master_repl_offset"), replication("master_replid2"), replication("second_repl_offset")), serves
}
