package redisconn

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// server is what is known of the server at one address.
type server struct {
	setIfEqual Feature
	noFlags    atomic.Bool // it refuses scripts that declare what they do
	writers    chan struct{}

	doubts atomic.Uint64
	signs  sync.Map // the key of a marker, to the sign that its server last had

	// These are for a server that refuses INFO.
	noInfo      atomic.Bool
	roleAskedAt atomic.Pointer[time.Time] // set before noInfo is
	askingRole  atomic.Bool
}

func (t *Topology) server(addr string) *server {
	s, known := t.servers.Load(addr)
	if !known {
		s, _ = t.servers.LoadOrStore(addr, &server{writers: make(chan struct{}, t.maxWriters())})
	}
	return s.(*server)
}

// pools returns the most connections to one server, and how many more there are for pipelines.
func (t *Topology) pools() (main, pipelines int) {
	switch {
	case t.single != nil:
		return t.single.Options().PoolSize, t.single.Options().PipelinePoolSize
	case t.cluster != nil:
		return t.cluster.Options().PoolSize, t.cluster.Options().PipelinePoolSize
	case t.ring != nil:
		return t.ring.Options().PoolSize, t.ring.Options().PipelinePoolSize
	}
	return 0, 0
}

// PoolSize returns the most connections to one server, or zero if that is not known.
func (t *Topology) PoolSize() int {
	main, _ := t.pools()
	return main
}

// maxWriters is the connections for pipelines, and the quarter of the others that reads leave.
func (t *Topology) maxWriters() int {
	main, pipelines := t.pools()
	return max(main/4+max(cmp.Or(pipelines, redis.DefaultPipelinePoolSize), 0), 1)
}

// AdmitWriter waits until one more round trip of writes may go to the server of key. A server that pauses
// writes keeps their connections, long after their callers have given up, and reads would find none.
func (t *Topology) AdmitWriter(ctx context.Context, key string) (done func(), err error) {
	writers := t.server(t.Addr(key)).writers
	select {
	case writers <- struct{}{}:
		return func() { <-writers }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// Doubts counts the connections that were opened to addr, and its redirections. With "" it counts those of all servers.
func (t *Topology) Doubts(addr string) uint64 {
	if addr != "" {
		return t.server(addr).doubts.Load()
	}
	n := t.doubts.Load()
	if n > 0 || t.single == nil {
		return 1<<48 + n
	}
	// The hook may never be called: a clone from WithTimeout dials through those of its original.
	stats := t.rdb.PoolStats()
	if stats.PipelineStats != nil {
		n = uint64(stats.PipelineStats.Misses)
	}
	return n + uint64(stats.Misses)
}

// watch has the doubts about the server of key counted from now on.
func (t *Topology) watch(ctx context.Context, key string) error {
	node, err := t.Node(ctx, key)
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if _, watched := t.watched[""]; node == nil && !watched {
		t.watched[""] = nil
		t.inner.AddHook(dials{counts: []*atomic.Uint64{&t.doubts}})
	} else if node != nil && t.watched[node.Options().Addr] != node {
		t.watched[node.Options().Addr] = node
		node.AddHook(redirections{dials{counts: []*atomic.Uint64{&t.doubts, &t.server(node.Options().Addr).doubts}}})
	}
	return nil
}

// dials is a hook that counts attempts to connect. It counts each before its connection is used.
type dials struct {
	noHook
	counts []*atomic.Uint64
}

func (h dials) count() {
	for _, n := range h.counts {
		n.Add(1)
	}
}

func (h dials) DialHook(next redis.DialHook) redis.DialHook {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		defer h.count()
		return next(ctx, network, addr)
	}
}

// redirections is dials for a node. It also counts the commands that go-redis may go on to send to another.
type redirections struct{ dials }

func (h redirections) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		err := next(ctx, cmd)
		if goesElsewhere(err) {
			h.count()
		}
		return err
	}
}

func (h redirections) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		err := next(ctx, cmds)
		if goesElsewhere(err) || slices.ContainsFunc(cmds, func(cmd redis.Cmder) bool { return goesElsewhere(cmd.Err()) }) {
			h.count()
		}
		return err
	}
}

func goesElsewhere(err error) bool {
	if err == nil || err == redis.Nil { //nolint:errorlint // the usual cases, and quick to rule out
		return false
	}
	_, moved := redis.IsMovedError(err)
	givenUp := errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, redis.ErrPoolTimeout)
	return moved || redis.IsClusterDownError(err) || failsAll(err) && !givenUp
}
