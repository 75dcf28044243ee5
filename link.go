package straws

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/breaker"
	"github.com/drawstraws/straws/internal/lane"
)

// link is the client's only way to its store. It shares round trips, bounds
// each wait by StoreTimeout, and keeps breakers, for each server separately.
type link struct {
	c       *Client
	sharder Sharder // nil if the store is one server
	direct  bool    // the store can neither block nor fail
	racy    bool    // the store's writes are not atomic

	first  *shard   // the one with no name
	others sync.Map // name to *shard
}

// shard is the link to one server.
type shard struct {
	reads, clock lane.Lane[string]
	// Removals travel apart from other writes because a full store accepts them.
	writes, removals   lane.Lane[Write]
	readable, writable breaker.Breaker
}

func (l *link) init(c *Client) {
	l.c = c
	l.sharder, _ = c.cfg.Store.(Sharder)
	_, l.direct = c.cfg.Store.(*MemoryStore)
	_, l.racy = c.cfg.Store.(*PlainStore)
	l.first = l.newShard("")
}

func (l *link) newShard(name string) *shard {
	c, store := l.c, l.c.cfg.Store
	s := &shard{}
	s.reads.Send, s.reads.Done = store.Get, reportTo(&s.readable)
	s.reads.Key = func(key string) string { return key }
	s.clock.Send = l.askTime
	s.writes.Send, s.writes.Done = store.Write, reportTo(&s.writable)
	s.writes.Size = func(w Write) int { return len(w.Value) }
	s.removals.Send = store.Write
	s.reads.Host, s.clock.Host, s.writes.Host, s.removals.Host = c.host, c.host, c.host, c.host
	timeout := c.cfg.StoreTimeout
	s.reads.Timeout, s.clock.Timeout, s.writes.Timeout, s.removals.Timeout = timeout, timeout, timeout, timeout

	l.arm(&s.readable, name, func(key string) error { return probe(c, &s.reads, key) })
	l.arm(&s.writable, name, func(key string) error {
		return probe(c, &s.writes, Write{Op: Put, Key: key, Value: []byte("probe"), TTL: time.Second, Force: true})
	})
	return s
}

func reportTo(b *breaker.Breaker) func(error, bool) {
	return func(err error, silent bool) {
		if err == nil {
			b.Succeeded()
		} else {
			b.Failed(silent)
		}
	}
}

// arm makes b probe the named server by calling try with one of its keys.
func (l *link) arm(b *breaker.Breaker, name string, try func(key string) error) {
	c := l.c
	b.Host, b.Group = c.host, c.workers
	b.Probe = func() bool {
		for n := range 1 << 12 {
			if key := c.keys.probe(n); l.shardName(key) == name {
				return try(key) == nil
			}
		}
		return true // the server has left the store, and no call waits for it
	}
	b.Changed = func(open bool) {
		kind := EventBreakerClosed
		if open {
			kind = EventBreakerOpened
		}
		c.note(context.Background(), c.class(""), Event{Kind: kind})
	}
}

// probe sends one request, and gives up on it when the client closes.
func probe[Q any](c *Client, via *lane.Lane[Q], request Q) error {
	return lane.Exchange(c.workers.Context(), []Q{request}, func(Q) *lane.Lane[Q] { return via })[0].Err
}

func (l *link) shardName(key string) string {
	if l.sharder == nil {
		return ""
	}
	return l.sharder.Shard(key)
}

func (l *link) shard(key string) *shard {
	name := l.shardName(key)
	if name == "" {
		return l.first
	}
	s, ok := l.others.Load(name)
	if !ok {
		s, _ = l.others.LoadOrStore(name, l.newShard(name))
	}
	return s.(*shard)
}

// reachable reports whether the server of key is worth waiting for.
func (l *link) reachable(key string) bool { return !l.shard(key).readable.Open() }

// writable reports whether the server of key is likely to take a ticket.
func (l *link) writable(key string) bool { return !l.shard(key).broken() }

// get reads keys, but for those behind an open breaker.
func (l *link) get(ctx context.Context, keys []string) []lane.Reply {
	if l.direct {
		return direct(ctx, keys, l.c.cfg.Store.Get)
	}
	return lane.Exchange(ctx, keys, func(key string) *lane.Lane[string] {
		if s := l.shard(key); !s.readable.Open() {
			return &s.reads
		}
		return nil
	})
}

// write tries every write, whatever the breakers say: an invalidation or a
// commit is worth the wait. The replies hold the heads.
func (l *link) write(ctx context.Context, writes []Write) []lane.Reply {
	if l.direct {
		return direct(ctx, writes, l.c.cfg.Store.Write)
	}
	return lane.Exchange(ctx, writes, func(w Write) *lane.Lane[Write] {
		if w.Op == Remove {
			return &l.shard(w.Key).removals
		}
		return &l.shard(w.Key).writes
	})
}

func direct[Q any](ctx context.Context, requests []Q, send func(context.Context, []Q) ([][]byte, error)) []lane.Reply {
	replies := make([]lane.Reply, len(requests))
	data, err := send(ctx, requests)
	for i := range replies {
		if replies[i].Err = err; err == nil {
			replies[i].Data = data[i]
		}
	}
	return replies
}

// setClock adjusts the client's clock to the server of key.
func (l *link) setClock(ctx context.Context, key string) error {
	if l.direct {
		return direct(ctx, []string{key}, l.askTime)[0].Err
	}
	return lane.Exchange(ctx, []string{key}, func(string) *lane.Lane[string] {
		if s := l.shard(key); !s.readable.Open() {
			return &s.clock
		}
		return nil
	})[0].Err
}

func (l *link) askTime(ctx context.Context, keys []string) ([][]byte, error) {
	sent := l.c.host.Uptime()
	now, err := l.c.cfg.Store.Now(ctx, keys[0])
	if err != nil {
		return nil, fmt.Errorf("reading the clock: %w", err)
	}
	received := l.c.host.Uptime()
	if received-sent > l.c.cfg.StoreTimeout && !l.direct {
		return nil, fmt.Errorf("reading the clock: %w", lane.ErrTimeout) // too vague to go by
	}
	l.c.clock.adjust(now, sent, received)
	return make([][]byte, len(keys)), nil
}

func (l *link) shards() []*shard {
	all := []*shard{l.first}
	for _, s := range l.others.Range {
		all = append(all, s.(*shard))
	}
	return all
}

func (l *link) breakerOpen() bool { return slices.ContainsFunc(l.shards(), (*shard).broken) }

func (s *shard) broken() bool { return s.readable.Open() || s.writable.Open() }

func (l *link) close() {
	for _, s := range l.shards() {
		s.reads.Close()
		s.clock.Close()
		s.writes.Close()
		s.removals.Close()
	}
}
