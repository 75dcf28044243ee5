package straws

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/redis/go-redis/v9"
)

// RedisStore is a [Store] on Redis: one server, Sentinel, Cluster or a Ring.
type RedisStore struct {
	rdb     redis.UniversalClient
	resends atomic.Uint64
	oneKey  atomic.Bool // a command may name only one key
	located atomic.Bool // a cluster client knows its slots, and can name a node without I/O
}

// NewRedisStore returns a store on rdb, which stays the caller's to close.
// It does no I/O, and works with go-redis on its default settings.
func NewRedisStore(rdb redis.UniversalClient) *RedisStore {
	s := &RedisStore{rdb: rdb}
	_, single := rdb.(*redis.Client)
	s.oneKey.Store(!single)
	return s
}

// Get implements [Store]. A key that holds another Redis type has no value.
func (s *RedisStore) Get(ctx context.Context, keys []string) ([][]byte, error) {
	ctx = redis.WithoutCache(ctx) // the client-side cache can serve a deleted value
	s.locate(ctx, keys)
	values := make([][]byte, len(keys))
	if len(keys) == 1 {
		var err error
		values[0], err = stringReply(s.rdb.Get(ctx, keys[0]))
		return values, err
	}
	if len(keys) > 1 && !s.oneKey.Load() {
		replies, err := s.rdb.MGet(ctx, keys...).Result()
		if !s.crossedSlots(err) {
			for i, reply := range replies {
				text, _ := reply.(string)
				values[i] = readOnlyBytes(text)
			}
			return values, err
		}
	}
	pipe := s.rdb.Pipeline()
	cmds := make([]*redis.StringCmd, len(keys))
	for i, key := range keys {
		cmds[i] = pipe.Get(ctx, key)
	}
	if err := exec(ctx, pipe); err != nil {
		return nil, err
	}
	for i, cmd := range cmds {
		var err error
		if values[i], err = stringReply(cmd); err != nil {
			return nil, err
		}
	}
	return values, nil
}

func stringReply(cmd *redis.StringCmd) ([]byte, error) {
	value, err := cmd.Bytes()
	if err != nil && (errors.Is(err, redis.Nil) || redis.HasErrorPrefix(err, "WRONGTYPE")) {
		return nil, nil
	}
	return value, err
}

// readOnlyBytes spares a copy of each value. Store forbids changing the result.
func readOnlyBytes(text string) []byte { return unsafe.Slice(unsafe.StringData(text), len(text)) }

// exec runs pipe. An error from Redis itself stays with its command.
func exec(ctx context.Context, pipe redis.Pipeliner) error {
	_, err := pipe.Exec(ctx)
	if _, perCommand := errors.AsType[redis.Error](err); perCommand {
		return nil
	}
	return err
}

// crossedSlots reports whether err shows a cluster behind what looked like one
// server, as with some proxies, and remembers it.
func (s *RedisStore) crossedSlots(err error) bool {
	if err == nil || !redis.HasErrorPrefix(err, "CROSSSLOT") {
		return false
	}
	s.oneKey.Store(true)
	return true
}

// writeScript carries out one Write for each key. When go-redis sends it a
// second time, the conditions fail and it returns the heads it wrote before.
var writeScript = redis.NewScript(`
local heads = {}
for i, key in ipairs(KEYS) do
  local op, force, want, value, ttl, channel, hint = unpack(ARGV, 7*i - 6, 7*i)
  local head = ''
  if force == '0' or op == '1' then
    head = redis.pcall('GETRANGE', key, 0, 79)
    if type(head) == 'table' and not string.find(head.err, 'WRONGTYPE') then return head end
    if type(head) ~= 'string' then head = '' end
  end
  if force == '1' or head == want then
    if op == '0' then -- Put
      redis.call('SET', key, value, 'PX', ttl)
      head = string.sub(value, 1, 80)
    elseif op == '2' then -- Remove
      redis.call('DEL', key)
      head = ''
    elseif head ~= '' then -- Patch
      if value ~= '' then redis.call('SETRANGE', key, 0, value) end
      if ttl ~= '0' and redis.call('PTTL', key) < tonumber(ttl) then redis.call('PEXPIRE', key, ttl) end
      head = string.sub(value .. string.sub(head, #value + 1), 1, 80)
    end
    if hint ~= '' then redis.pcall('PUBLISH', channel, hint) end -- the user may have no channels
  end
  heads[i] = head
end
return heads
`)

func scriptInput(writes []Write) (keys []string, args []any) {
	keys, args = make([]string, len(writes)), make([]any, 0, 7*len(writes))
	for i, w := range writes {
		keys[i] = w.Key
		args = append(args, uint8(w.Op), w.Force, w.IfHead, w.Value, w.TTL.Milliseconds(), w.Channel, w.Hint)
	}
	return keys, args
}

// Write implements [Store] with a Lua script.
func (s *RedisStore) Write(ctx context.Context, writes []Write) ([][]byte, error) {
	keys, args := scriptInput(writes)
	s.locate(ctx, keys)
	if len(writes) == 1 || !s.oneKey.Load() {
		cmd := writeScript.Run(ctx, s.rdb, keys, args...)
		if !s.crossedSlots(cmd.Err()) {
			return scriptOutput(cmd)
		}
	}
	// A pipeline has no fallback for a script that the server lacks, so the
	// writes that met with that go again, with the script's text.
	cmds := make([]*redis.Cmd, len(writes))
	for _, eval := range []func(context.Context, redis.Scripter, []string, ...any) *redis.Cmd{writeScript.EvalSha, writeScript.Eval} {
		pipe := s.rdb.Pipeline()
		for i, cmd := range cmds {
			if cmd == nil || redis.HasErrorPrefix(cmd.Err(), "NOSCRIPT") {
				cmds[i] = eval(ctx, pipe, keys[i:i+1], args[7*i:7*i+7]...)
			}
		}
		if err := exec(ctx, pipe); err != nil {
			return nil, err
		}
	}
	return scriptOutput(cmds...)
}

func scriptOutput(cmds ...*redis.Cmd) (heads [][]byte, err error) {
	for _, cmd := range cmds {
		texts, err := cmd.StringSlice()
		if err != nil {
			return nil, err
		}
		heads = slices.Grow(heads, len(texts))
		for _, text := range texts {
			heads = append(heads, readOnlyBytes(text))
		}
	}
	return heads, nil
}

// Now implements [Store]. Where the user may not run TIME, or a proxy does not
// know it, the host's clock stands in.
func (s *RedisStore) Now(ctx context.Context, key string) (time.Time, error) {
	var server redis.Cmdable = s.rdb
	if node, err := s.node(ctx, key); err != nil {
		return time.Time{}, err
	} else if node != nil {
		server = node
	}
	now, err := server.Time(ctx).Result()
	if redis.HasErrorPrefix(err, "NOPERM") || redis.HasErrorPrefix(err, "unknown command") {
		return time.Now(), nil
	}
	return now, err
}

// Shard implements [Sharder] with the address of a Cluster or Ring node.
func (s *RedisStore) Shard(key string) string {
	if _, cluster := s.rdb.(*redis.ClusterClient); cluster && !s.located.Load() {
		return ""
	}
	if node, _ := s.node(context.Background(), key); node != nil {
		return node.Options().Addr
	}
	return ""
}

// node returns the primary that holds key, or nil if there is only one.
func (s *RedisStore) node(ctx context.Context, key string) (*redis.Client, error) {
	switch rdb := s.rdb.(type) {
	case *redis.ClusterClient:
		return rdb.MasterForKey(ctx, key)
	case *redis.Ring:
		return rdb.GetShardClientForKey(key)
	}
	return nil, nil
}

// locate makes a cluster client learn its slots, here where blocking is allowed.
func (s *RedisStore) locate(ctx context.Context, keys []string) {
	if len(keys) > 0 && !s.located.Load() {
		if _, err := s.node(ctx, keys[0]); err == nil {
			s.located.Store(true)
		}
	}
}
