package redisconn

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// homes keeps each key of a Ring on one shard. Left to itself, a Ring gives the keys of a silent shard to the
// others. Each client decides that for itself, so invalidations would miss the values that readers find.
type homes struct {
	ring ring
	hash redis.ConsistentHash // of the shards that the Ring began with, up or down

	size     atomic.Int64 // how many shards are up if all are
	mu       sync.Mutex
	shards   map[string]*redis.Client // by address, up or down; nil for one that has never been seen up
	resized  bool                     // by SetAddrs, which does not tell the names that keys are hashed to
	lookedAt time.Time
}

func newHomes(r ring) *homes {
	opt := r.Options()
	h := &homes{ring: r, hash: opt.NewConsistentHash(slices.Sorted(maps.Keys(opt.Addrs))), shards: map[string]*redis.Client{}}
	for _, addr := range opt.Addrs {
		h.shards[addr] = nil
	}
	h.look()
	r.OnNewNode(func(shard *redis.Client) {
		h.mu.Lock()
		defer h.mu.Unlock()
		h.shards[shard.Options().Addr] = shard
		h.resized = true
		h.size.Store(0) // until the next look
		h.lookedAt = time.Time{}
	})
	return h
}

// awayError is the error of a key whose home is down.
type awayError struct{ addr string }

func (e awayError) Error() string { return fmt.Sprintf("the shard %s of the Ring is down", e.addr) }

// of returns the home of key, if that is up.
func (h *homes) of(key string) (*redis.Client, error) {
	up := h.ring.Len()
	shard, err := h.ring.GetShardClientForKey(key)
	if err != nil || up == h.ring.Len() && int64(up) == h.size.Load() {
		return shard, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if time.Since(h.lookedAt) > 100*time.Millisecond {
		h.look()
	}
	if h.resized {
		if h.ring.Len() < len(h.shards) {
			return nil, errors.New("a shard of the Ring is down, and after SetAddrs there is no telling which keys it has")
		}
		return h.ring.GetShardClientForKey(key)
	}
	if home := h.ring.Options().Addrs[h.hash.Get(hashTag(key))]; home != shard.Options().Addr {
		return nil, awayError{home}
	}
	return shard, nil
}

// look takes in what SetAddrs has done, which may be nothing.
func (h *homes) look() {
	h.lookedAt = time.Now()
	up := h.ring.GetShardClients()
	for _, shard := range up {
		_, known := h.shards[shard.Options().Addr]
		h.resized = h.resized || !known
		h.shards[shard.Options().Addr] = shard
	}
	for addr, shard := range h.shards {
		if shard == nil && h.resized || shard != nil && !slices.Contains(up, shard) && isClosed(shard) {
			delete(h.shards, addr)
			h.resized = true
		}
	}
	names := len(h.shards)
	if !h.resized {
		names = len(h.ring.Options().Addrs) // several may have one address
	}
	h.size.Store(int64(names))
}

// isClosed does no I/O: go-redis finds that it is closed before it looks at the context.
func isClosed(shard *redis.Client) bool {
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	return errors.Is(shard.Ping(ctx).Err(), redis.ErrClosed)
}

// hashTag returns the part of key that decides its shard.
func hashTag(key string) string {
	_, rest, _ := strings.Cut(key, "{")
	if tag, _, closed := strings.Cut(rest, "}"); closed && tag != "" {
		return tag
	}
	return key
}
