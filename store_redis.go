package straws

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws/internal/redisconn"
)

// RedisStore is a [Store] on Redis: one server, Sentinel, Cluster, a Ring, or a
// proxy. Each command that it writes with names one key, so no proxy can take a
// write to the wrong server.
type RedisStore struct {
	rdb      redis.UniversalClient
	topology *redisconn.Topology
	hints    *redisconn.Hints

	oneKey  atomic.Bool               // a read may name only one key
	noTime  atomic.Pointer[time.Time] // until when TIME is taken to be refused
	resends atomic.Uint64             // of writes that create a key, by go-redis
}

// NewRedisStore returns a store on rdb, which stays the caller's to close.
// It does no I/O, and works with go-redis on its default settings.
func NewRedisStore(rdb redis.UniversalClient) *RedisStore {
	s := &RedisStore{rdb: rdb, topology: redisconn.Of(rdb), hints: new(redisconn.Hints)}
	s.oneKey.Store(!s.topology.Single())
	return s
}

// Get returns the value of each key, empty if there is none or it is of another Redis
// type. It implements [Store].
func (s *RedisStore) Get(ctx context.Context, keys []string) ([][]byte, error) {
	if names, ok := ctx.Value(renamed{}).(*[]string); ok {
		*names = keys
		return make([][]byte, len(keys)), nil
	}
	ctx = redis.WithoutCache(ctx) // the client-side cache can serve a deleted value
	s.topology.Locate(ctx)
	if len(keys) == 1 {
		value, err := s.valueOf(ctx, keys[0], s.rdb.Get(s.topology.Homeward(ctx), keys[0]))
		return [][]byte{value}, err
	}
	if len(keys) > 1 && !s.oneKey.Load() {
		replies, err := s.rdb.MGet(ctx, keys...).Result()
		if err == nil {
			return mgetValues(replies)
		} else if !redis.HasErrorPrefix(err, "CROSSSLOT") {
			return nil, err
		}
		s.oneKey.Store(true) // there is a cluster behind what looked like one server
	}
	return s.getEach(ctx, keys)
}

func mgetValues(replies []any) ([][]byte, error) {
	values := make([][]byte, len(replies))
	for i, reply := range replies {
		switch reply := reply.(type) {
		case nil:
		case string:
			values[i] = readOnlyBytes(reply)
		default: // as from a proxy that could not reach one of its servers
			return nil, fmt.Errorf("in the reply to MGET: %v", reply)
		}
	}
	return values, nil
}

// getEach is Get with a command for each key, in one round trip.
func (s *RedisStore) getEach(ctx context.Context, keys []string) ([][]byte, error) {
	pipe := s.rdb.Pipeline()
	cmds := make([]*redis.StringCmd, len(keys))
	values := make([][]byte, len(keys))
	for i, key := range keys {
		cmds[i] = pipe.Get(ctx, key)
	}
	err := s.topology.Exec(ctx, pipe)
	for i := 0; i < len(cmds) && err == nil; i++ {
		values[i], err = s.valueOf(ctx, keys[i], cmds[i])
	}
	return values, err
}

// valueOf returns the reply to a GET. If a primary has sent that on to another node, it asks
// again by a script, which go-redis takes to no replica.
func (s *RedisStore) valueOf(ctx context.Context, key string, get *redis.StringCmd) ([]byte, error) {
	value, err := stringReply(get)
	if err != nil && (redis.HasErrorPrefix(err, "MOVED") || redis.HasErrorPrefix(err, "ASK")) {
		return stringReply(redis.NewStringResult(getScript.Run(ctx, s.rdb, []string{key}).Text()))
	}
	return value, err
}

var getScript = redis.NewScript("return redis.pcall('GET', KEYS[1])")

func stringReply(cmd *redis.StringCmd) ([]byte, error) {
	value, err := cmd.Bytes()
	if err != nil && (errors.Is(err, redis.Nil) || redis.HasErrorPrefix(err, "WRONGTYPE")) {
		return nil, nil
	}
	return value, err
}

// readOnlyBytes spares a copy of each value. Store forbids changing the result.
func readOnlyBytes(text string) []byte { return unsafe.Slice(unsafe.StringData(text), len(text)) }

// Now returns the time at the server that holds key. Where the user may not run TIME, or
// a proxy does not know it, the host's clock stands in. It implements [Store].
func (s *RedisStore) Now(ctx context.Context, key string) (time.Time, error) {
	if until := s.noTime.Load(); until != nil && time.Now().Before(*until) {
		return time.Now(), nil
	}
	s.topology.Locate(ctx)
	var server redis.Cmdable = s.rdb
	if node, err := s.topology.Node(ctx, key); err != nil {
		return time.Time{}, err
	} else if node != nil {
		server = node
	}
	now, err := server.Time(ctx).Result()
	if netErr, ok := errors.AsType[net.Error](err); err == nil || ok && netErr.Timeout() {
		return now, err
	}
	// Each proxy has its own words for a refusal, and some just hang up. What they
	// have in common is that TIME fails again after a read has worked.
	if _, readErr := s.Get(ctx, []string{key}); readErr != nil {
		return time.Time{}, err
	}
	if now, err = server.Time(ctx).Result(); err != nil {
		now = time.Now()
		s.noTime.Store(new(now.Add(time.Minute)))
	}
	return now, nil
}

// Shard returns the address of the Cluster or Ring node that holds key, or "" if there
// is only one server. It implements [Sharder].
func (s *RedisStore) Shard(key string) string { return s.topology.Addr(key) }

// Listen subscribes to channel and passes on its hints, until ctx ends or they stop
// arriving. It implements [Notifier].
func (s *RedisStore) Listen(ctx context.Context, channel string, ready func(), hint func(string)) error {
	// A probe is a removal, since a full server takes that and a replica does not.
	send := func(ctx context.Context, probes []redisconn.Probe) error {
		writes := make([]Write, len(probes))
		for i, p := range probes {
			writes[i] = Write{Op: Remove, Key: p.Key, Force: true, Channel: channel, Hint: p.Hint}
		}
		_, err := s.Write(ctx, writes)
		return err
	}
	return s.hints.Listen(ctx, s.topology, channel, send, ready, hint)
}
