package straws

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws/internal/entry"
)

var writeScript = redis.NewScript(writeSource)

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

// redisWrite is a Write on its way to Redis.
type redisWrite struct {
	*Write
	step  redisStep
	whole []byte      // the value that IfHead is the head of, for IFEQ
	cmd   redis.Cmder // of the step that was sent last
	head  []byte      // the answer
}

// redisStep is the next command for a Write. Most take one. A script costs Redis
// several times what a plain command does, so those are used where they will do.
type redisStep uint8

const (
	stepScript     redisStep = iota
	stepScriptText           // the server lacks the script
	stepCreate               // SET NX
	stepReplace              // SET IFEQ
	stepExplain              // GETRANGE, to see what stood in the way of one of those two
	stepSwap                 // SET IFEQ GET, which saves a lone Put that trip; a batch could get too many values back
	stepRead                 // GETRANGE, which is all that the Write asks for
	stepPublish              // the script could not, as where it may only do so in its key's slot
	stepTrial                // of SET IFEQ; it is not one of the caller's writes
	stepDone
)

// Write makes each write whose condition holds, and returns the heads. It uses SET IFEQ
// where a server has that, and a script otherwise. It implements [Store].
func (s *RedisStore) Write(ctx context.Context, writes []Write) ([][]byte, error) {
	if len(writes) == 0 {
		return nil, nil
	}
	s.topology.Locate(ctx)
	done, err := s.topology.AdmitWriter(ctx, writes[0].Key)
	if err != nil {
		return nil, err
	}
	defer done()
	return s.write(ctx, s.withPlainCommands(byScript(writes)))
}

func byScript(writes []Write) []redisWrite {
	all := make([]redisWrite, len(writes))
	for i := range writes {
		all[i].Write = &writes[i]
	}
	return all
}

// withPlainCommands spares the script wherever it can. It may add trials.
func (s *RedisStore) withPlainCommands(writes []redisWrite) []redisWrite {
	keys := make(map[string]bool, len(writes))
	for _, w := range writes {
		keys[w.Key] = true
	}
	if len(keys) < len(writes) {
		return writes // only writes of one step each are sure to keep their order
	}
	for i := range len(keys) {
		switch w := &writes[i]; {
		case w.Hint != "":
		case w.onlyReads() && s.topology.ReadsPrimaries():
			w.step = stepRead
		case w.creates():
			w.step = stepCreate
		case !w.Force && (w.Op == Put || w.onlyPatches()):
			w.whole = entry.Whole(w.Key, w.IfHead, w.Value)
			if len(w.whole) == 0 {
				continue
			}
			switch use, try := s.topology.SetIfEqual(w.Key).Plan(); {
			case use && w.Op == Put && len(keys) == 1:
				w.step = stepSwap
			case use:
				w.step = stepReplace
			case try:
				writes = append(writes, redisWrite{Write: w.Write, step: stepTrial})
			}
		}
	}
	return writes
}

func (w *Write) creates() bool { return w.Op == Put && !w.Force && len(w.IfHead) == 0 }

// onlyPatches reports whether w changes the start of a value, and not its lifetime.
func (w *Write) onlyPatches() bool { return w.Op == Patch && w.TTL == 0 && len(w.Value) > 0 }

// onlyReads reports whether w changes nothing, and is sent for the head that it returns.
func (w *Write) onlyReads() bool {
	empty := len(w.Value) == 0 && w.TTL == 0
	return w.Op == Patch && w.Force && empty
}

// write takes all the writes a step further in each round trip.
func (s *RedisStore) write(ctx context.Context, writes []redisWrite) ([][]byte, error) {
	ctx = redis.WithoutCache(ctx)
	heads := make([][]byte, len(writes))
	if trial := slices.IndexFunc(writes, func(w redisWrite) bool { return w.step == stepTrial }); trial >= 0 {
		heads = heads[:trial]
	}
	for slices.ContainsFunc(writes, func(w redisWrite) bool { return w.step != stepDone }) {
		pipe := s.rdb.Pipeline()
		for i := range writes {
			if w := &writes[i]; w.step != stepDone {
				w.cmd = s.send(ctx, pipe, w)
			}
		}
		err := s.topology.Exec(ctx, pipe)
		for i := 0; i < len(writes) && err == nil; i++ {
			if w := &writes[i]; w.step != stepDone {
				w.step, err = s.receive(w)
			}
		}
		if err != nil {
			return nil, err
		}
	}
	for i := range heads {
		heads[i] = writes[i].head
	}
	return heads, nil
}

func (s *RedisStore) send(ctx context.Context, pipe redis.Pipeliner, w *redisWrite) redis.Cmder {
	var value any = w.Value
	if w.creates() {
		value = &countedValue{data: w.Value, resends: &s.resends}
	}
	switch w.step {
	case stepCreate:
		return pipe.Do(ctx, "set", w.Key, value, "px", w.TTL.Milliseconds(), "nx")
	case stepReplace:
		if w.Op == Patch {
			return pipe.Do(ctx, "set", w.Key, patched(w.whole, w.Value), "keepttl", "ifeq", w.whole)
		}
		return pipe.Do(ctx, "set", w.Key, value, "px", w.TTL.Milliseconds(), "ifeq", w.whole)
	case stepSwap:
		return pipe.Do(ctx, "set", w.Key, value, "px", w.TTL.Milliseconds(), "ifeq", w.whole, "get")
	case stepTrial: // even a server that ignored the condition would only evict the key
		return pipe.Do(ctx, "set", w.Key, "", "px", 1, "ifeq", "")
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
	if w.step == stepScriptText {
		return writeScript.Eval(ctx, pipe, []string{w.Key}, args...)
	}
	return writeScript.EvalSha(ctx, pipe, []string{w.Key}, args...)
}

// receive takes in the reply to a step of w, and returns the next.
func (s *RedisStore) receive(w *redisWrite) (redisStep, error) {
	err := w.cmd.Err()
	refused := errors.Is(err, redis.Nil)
	conditionalSet := w.step == stepReplace || w.step == stepSwap
	if conditionalSet && err != nil && !refused {
		// An older server may have taken over. If it is anything else, the script will say.
		s.topology.SetIfEqual(w.Key).Failed()
		return stepScript, nil
	}
	switch w.step {
	case stepCreate, stepReplace:
		if refused && s.topology.ReadsPrimaries() {
			return stepExplain, nil
		} else if refused {
			return stepScript, nil
		}
		w.head = entry.HeadOf(w.Value)
		if w.Op == Patch {
			w.head = patched(w.IfHead, w.head)
		}
		return stepDone, err
	case stepExplain:
		head, err := stringReply(w.cmd.(*redis.StringCmd))
		return w.refusedBy(head), err
	case stepSwap:
		old, _ := w.cmd.(*redis.Cmd).Val().(string)
		if old != string(w.whole) {
			return w.refusedBy(readOnlyBytes(old)), nil
		}
		w.head = entry.HeadOf(w.Value)
	case stepRead:
		w.head, err = stringReply(w.cmd.(*redis.StringCmd))
		return stepDone, err
	case stepPublish:
		if err != nil {
			s.hints.Failed(err)
		}
	case stepTrial:
		if refused {
			s.topology.SetIfEqual(w.Key).Worked()
		}
	default:
		return w.receiveScript()
	}
	return stepDone, nil
}

// refusedBy returns the next step of a plain write that was refused, when its key has value.
func (w *redisWrite) refusedBy(value []byte) redisStep {
	w.head = bytes.Clone(entry.HeadOf(value))
	if bytes.Equal(w.head, w.IfHead) {
		return stepScript // the key has changed back, is of another type, or has another body
	}
	return stepDone
}

func (w *redisWrite) receiveScript() (redisStep, error) {
	reply, err := w.cmd.(*redis.Cmd).Result()
	if w.step == stepScript && redis.HasErrorPrefix(err, "NOSCRIPT") {
		return stepScriptText, nil
	} else if err != nil {
		return stepDone, err
	}
	next := stepDone
	if table, unpublished := reply.([]any); unpublished && len(table) == 1 {
		reply = table[0]
		next = stepPublish
	}
	text, ok := reply.(string)
	if !ok {
		return stepDone, fmt.Errorf("the script returned a %T", reply)
	}
	w.head = readOnlyBytes(text)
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
