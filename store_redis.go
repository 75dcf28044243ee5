package straws

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws/internal/entry"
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
	fullAt  atomic.Pointer[time.Time] // when a server last refused a write for want of memory
}

// NewRedisStore returns a store on rdb, which stays the caller's to close.
// It does no I/O, and works with go-redis on its default settings.
func NewRedisStore(rdb redis.UniversalClient) *RedisStore {
	s := &RedisStore{rdb: rdb, topology: redisconn.Of(rdb), hints: new(redisconn.Hints)}
	s.oneKey.Store(!s.topology.Single())
	return s
}

// Get implements [Store]. A key that holds another Redis type has no value.
func (s *RedisStore) Get(ctx context.Context, keys []string) ([][]byte, error) {
	ctx = redis.WithoutCache(ctx) // the client-side cache can serve a deleted value
	s.topology.Locate(ctx)
	if len(keys) == 1 {
		value, err := stringReply(s.rdb.Get(ctx, keys[0]))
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
	return s.readEach(ctx, keys, func(pipe redis.Pipeliner, key string) *redis.StringCmd { return pipe.Get(ctx, key) })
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

// prefixes returns the first n bytes of each value.
func (s *RedisStore) prefixes(ctx context.Context, keys []string, n int) ([][]byte, error) {
	ctx = redis.WithoutCache(ctx)
	return s.readEach(ctx, keys, func(pipe redis.Pipeliner, key string) *redis.StringCmd { return pipe.GetRange(ctx, key, 0, int64(n-1)) })
}

func (s *RedisStore) readEach(ctx context.Context, keys []string, read func(redis.Pipeliner, string) *redis.StringCmd) ([][]byte, error) {
	pipe, cmds, values := s.rdb.Pipeline(), make([]*redis.StringCmd, len(keys)), make([][]byte, len(keys))
	for i, key := range keys {
		cmds[i] = read(pipe, key)
	}
	err := exec(ctx, pipe)
	for i := 0; i < len(cmds) && err == nil; i++ {
		values[i], err = stringReply(cmds[i])
	}
	return values, err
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

var (
	writeScript = redis.NewScript(writeSource)
	// writeWhenFullScript may exceed maxmemory, from Redis 7 on.
	writeWhenFullScript = redis.NewScript("#!lua flags=allow-oom" + writeSource)
)

// writeSource carries out one Write. When go-redis sends it a second time, the
// condition fails and it returns the head that it wrote before. It returns the
// head in a table if the hint could not be published.
const writeSource = `
local key, op, force, want, value, ttl, channel, hint = KEYS[1], unpack(ARGV)
local head = ''
if force == '0' or op == '1' then
  head = redis.pcall('GETRANGE', key, '0', '79')
  if type(head) == 'table' and not string.find(head.err, 'WRONGTYPE') then return head end
  if type(head) ~= 'string' then head = '' end
  if force == '0' and head ~= want then return head end
end
if op == '0' then -- Put
  redis.call('SET', key, value, 'PX', ttl)
  head = string.sub(value, 1, 80)
elseif op == '2' then -- Remove
  redis.call('DEL', key)
  head = ''
elseif head ~= '' then -- Patch
  if value ~= '' then redis.call('SETRANGE', key, '0', value) end
  if ttl ~= '0' and redis.call('PTTL', key) < tonumber(ttl) then redis.call('PEXPIRE', key, ttl) end
  head = string.sub(value .. string.sub(head, #value + 1), 1, 80)
end
if hint and type(redis.pcall('PUBLISH', channel, hint)) ~= 'number' then return {head} end
return head
`

// redisStep is the next command for a Write. Most take one. A script costs Redis
// several times what a plain command does, so those are used where they will do.
type redisStep uint8

const (
	stepScript     redisStep = iota
	stepScriptText           // the server lacks the script
	stepCreate               // SET NX
	stepRead                 // GETRANGE, which is all that the Write asks for
	stepExplain              // GETRANGE, to see what stood in the way of SET NX
	stepPublish              // the script could not, as where it may only do so in its key's slot
	stepDone
)

// Write implements [Store].
func (s *RedisStore) Write(ctx context.Context, writes []Write) ([][]byte, error) {
	heads, err := s.write(ctx, writes, s.firstSteps(writes), writeScript)
	if redis.IsOOMError(err) {
		s.fullAt.Store(new(time.Now()))
	}
	return heads, err
}

// full reports whether a server has just been full. While it is, a breaker keeps trying it.
func (s *RedisStore) full() bool {
	at := s.fullAt.Load()
	return at != nil && time.Since(*at) < 2*time.Second
}

// writeWhenFull is Write for a few bytes that soon expire, and that a full server is to take too.
func (s *RedisStore) writeWhenFull(ctx context.Context, writes []Write) ([][]byte, error) {
	return s.write(ctx, writes, make([]redisStep, len(writes)), writeWhenFullScript)
}

func (s *RedisStore) write(ctx context.Context, writes []Write, steps []redisStep, script *redis.Script) ([][]byte, error) {
	ctx = redis.WithoutCache(ctx)
	s.topology.Locate(ctx)
	heads, cmds := make([][]byte, len(writes)), make([]redis.Cmder, len(writes))
	for slices.Min(append(steps, stepDone)) != stepDone {
		pipe := s.rdb.Pipeline()
		for i, step := range steps {
			if step != stepDone {
				cmds[i] = s.send(ctx, pipe, step, &writes[i], script)
			}
		}
		if err := exec(ctx, pipe); err != nil {
			return nil, err
		}
		for i, step := range steps {
			if step != stepDone {
				var err error
				if steps[i], err = s.receive(cmds[i], step, &writes[i], &heads[i]); err != nil {
					return nil, err
				}
			}
		}
	}
	return heads, nil
}

func (s *RedisStore) firstSteps(writes []Write) []redisStep {
	steps, seen := make([]redisStep, len(writes), len(writes)+1), map[string]bool{}
	for i, w := range writes {
		if seen[w.Key] {
			clear(steps) // only writes of one step each are sure to keep their order
			break
		}
		switch seen[w.Key] = true; {
		case w.Hint != "":
		case w.Op == Put && !w.Force && len(w.IfHead) == 0:
			steps[i] = stepCreate
		case w.Op == Patch && w.Force && len(w.Value) == 0 && w.TTL == 0 && s.topology.ReadsPrimaries():
			steps[i] = stepRead
		}
	}
	return steps
}

func (s *RedisStore) send(ctx context.Context, pipe redis.Pipeliner, step redisStep, w *Write, script *redis.Script) redis.Cmder {
	var value any = w.Value
	if w.Op == Put && !w.Force && len(w.IfHead) == 0 {
		value = &countedValue{data: w.Value, resends: &s.resends}
	}
	switch step {
	case stepCreate:
		return pipe.Do(ctx, "set", w.Key, value, "px", w.TTL.Milliseconds(), "nx")
	case stepRead, stepExplain:
		return pipe.GetRange(ctx, w.Key, 0, HeadSize-1)
	case stepPublish:
		return pipe.Publish(ctx, w.Channel, w.Hint)
	default:
	}
	args := []any{uint8(w.Op), w.Force, w.IfHead, value, w.TTL.Milliseconds(), w.Channel, w.Hint}
	if w.Hint == "" {
		args = args[:5]
	}
	if step == stepScriptText {
		return script.Eval(ctx, pipe, []string{w.Key}, args...)
	}
	return script.EvalSha(ctx, pipe, []string{w.Key}, args...)
}

// receive takes in the reply to a step of w, and returns the next.
func (s *RedisStore) receive(cmd redis.Cmder, step redisStep, w *Write, head *[]byte) (_ redisStep, err error) {
	switch err = cmd.Err(); {
	case step == stepPublish:
		if err != nil {
			s.hints.Failed(err)
		}
		return stepDone, nil
	case step == stepRead || step == stepExplain:
		if *head, err = stringReply(cmd.(*redis.StringCmd)); step == stepExplain && len(*head) == 0 {
			return stepScript, err // it has gone again, or is of another type
		}
		return stepDone, err
	case step == stepCreate && errors.Is(err, redis.Nil) && s.topology.ReadsPrimaries():
		return stepExplain, nil
	case step == stepCreate && errors.Is(err, redis.Nil):
		return stepScript, nil
	case step == stepCreate:
		*head = entry.HeadOf(w.Value)
		return stepDone, err
	case step == stepScript && redis.HasErrorPrefix(err, "NOSCRIPT"):
		return stepScriptText, nil
	case err != nil:
		return stepDone, err
	}
	reply, next := cmd.(*redis.Cmd).Val(), stepDone
	if table, unpublished := reply.([]any); unpublished && len(table) == 1 {
		reply, next = table[0], stepPublish
	}
	text, ok := reply.(string)
	if !ok {
		return stepDone, fmt.Errorf("the script returned a %T", reply)
	}
	*head = readOnlyBytes(text)
	return next, nil
}

// countedValue is an argument that notices when go-redis sends its command again.
type countedValue struct {
	data    []byte
	sent    atomic.Bool
	resends *atomic.Uint64
}

func (v *countedValue) MarshalBinary() ([]byte, error) {
	if v.sent.Swap(true) {
		v.resends.Add(1)
	}
	return v.data, nil
}

// Now implements [Store]. Where the user may not run TIME, or a proxy does not
// know it, the host's clock stands in.
func (s *RedisStore) Now(ctx context.Context, key string) (time.Time, error) {
	if until := s.noTime.Load(); until != nil && time.Now().Before(*until) {
		return time.Now(), nil
	}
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

// Shard implements [Sharder] with the address of a Cluster or Ring node.
func (s *RedisStore) Shard(key string) string { return s.topology.Addr(key) }

// Listen implements [Notifier] with pub/sub. It fails if hints do not arrive.
func (s *RedisStore) Listen(ctx context.Context, channel string, ready func(), hint func(string)) error {
	send := func(ctx context.Context, probes []redisconn.Probe) error {
		writes := make([]Write, len(probes))
		for i, p := range probes {
			writes[i] = Write{Op: Patch, Key: p.Key, Force: true, Channel: channel, Hint: p.Hint}
		}
		_, err := s.Write(ctx, writes)
		return err
	}
	return s.hints.Listen(ctx, s.topology, channel, send, ready, hint)
}
