package redisconn

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws/internal/rollback"
)

// This file is about servers that are primaries no longer.

// askRoleEvery is how often a server that refuses INFO is asked whether it takes writes.
const askRoleEvery = time.Second

// patience returns how long a server is waited for that may be dead, or pausing writes. It allows for a new connection.
func (t *Topology) patience() time.Duration {
	return 100*time.Millisecond + 5*time.Duration(t.roundTrip.Load())
}

// client is what one server is reached by.
type client interface {
	Process(context.Context, redis.Cmder) error
	Pipelined(context.Context, func(redis.Pipeliner) error) ([]redis.Cmder, error)
	PoolStats() *redis.PoolStats
}

func (t *Topology) clientOf(ctx context.Context, key string) client {
	if node, _ := t.Node(ctx, key); node != nil {
		return node
	}
	if inner, ok := t.single.(client); ok {
		return inner
	}
	return t.rdb
}

// once is a command that go-redis does not send again, so that its first answer is seen.
type once struct{ *redis.Cmd }

func (once) NoRetry() bool { return true }

// askRole sends a write that changes nothing, and returns a function that reports whether a replica has refused
// that. A server that is slow to answer is pausing writes, and so is a primary.
func (t *Topology) askRole(ctx context.Context, s *server, key string) (isReplica func() bool) {
	s.roleAskedAt.Store(new(time.Now()))
	if !s.askingRole.CompareAndSwap(false, true) {
		return func() bool { return false }
	}
	answer := make(chan error, 1)
	go func() {
		err := t.clientOf(ctx, key).Process(ctx, once{redis.NewCmd(ctx, "setrange", key, 0, "")})
		s.askingRole.Store(false)
		answer <- err
	}()
	return func() bool {
		select {
		case err := <-answer:
			_, moved := redis.IsMovedError(err)
			if moved || redis.IsReadOnlyError(err) {
				s.roleAskedAt.Store(new(time.Time)) // it has to show that it is a primary again
				return true
			}
		case <-time.After(t.patience()):
		}
		return false
	}
}

// Leave has later requests for key connect afresh. A name such as a hosted server's may lead to
// another by now, but go-redis keeps a connection until that has failed or has been refused a write.
func (t *Topology) Leave(ctx context.Context, key string) {
	if t.cluster != nil {
		t.cluster.ReloadState(ctx)
		return
	} else if t.single == nil && t.ring == nil { // it might send the spoilers together with the application's commands
		return
	}
	c := t.clientOf(ctx, key)
	// A pool hands out the connection that came back last. So each is held until all are, or the rest stay in use.
	spoiler := &spoiler{release: make(chan struct{})}
	var holders sync.WaitGroup
	defer holders.Wait()
	defer close(spoiler.release)
	var held uint32
	for end := time.Now().Add(2 * t.patience()); time.Now().Before(end) && ctx.Err() == nil; time.Sleep(100 * time.Microsecond) {
		main := c.PoolStats()
		var pipelines redis.PoolStats
		if main.PipelineStats != nil {
			pipelines = redis.PoolStats(*main.PipelineStats)
		}
		cmd := once{redis.NewCmd(ctx, "set", key, spoiler)}
		switch {
		case spoiler.held.Load() >= main.TotalConns+pipelines.TotalConns:
			return
		case spoiler.held.Load() < held: // the latest has yet to get its connection
		case main.IdleConns > 0:
			held++
			holders.Go(func() { _ = c.Process(ctx, cmd) })
		case pipelines.IdleConns > 0:
			held++
			holders.Go(func() { _, _ = c.Pipelined(ctx, func(pipe redis.Pipeliner) error { return pipe.Process(ctx, cmd) }) })
		}
	}
}

// spoiler is an argument that cannot be sent, so that go-redis drops the connection which it was for.
type spoiler struct {
	held    atomic.Uint32
	release chan struct{}
}

func (s *spoiler) MarshalBinary() ([]byte, error) {
	s.held.Add(1)
	<-s.release
	return nil, errors.New("straws: this connection may lead to a former primary")
}

// Ask returns the standing of the node of a Cluster at addr, and whether that has slots.
func (t *Topology) Ask(ctx context.Context, addr string) (rollback.Standing, bool) {
	if t.cluster == nil {
		return rollback.Standing{}, false
	}
	ctx, cancel := context.WithTimeout(ctx, t.patience())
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
		t.mu.Lock()
		found.Store(t.watched[addr]) // for a moment after it has stepped down, the Cluster lists it nowhere
		t.mu.Unlock()
		_ = t.cluster.ForEachSlave(ctx, find)
	}
	if found.Load() == nil {
		return rollback.Standing{}, false
	}
	info := found.Load().WithTimeout(t.patience()).InfoMap(ctx)
	replication := func(name string) string { return info.Item("Replication", name) }
	return standing(info.Item("Server", "run_id"), replication("role"), replication("master_replid"),
		replication("master_repl_offset"), replication("master_replid2"), replication("second_repl_offset")), serves
}
