package straws

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws/internal/entry"
)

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
