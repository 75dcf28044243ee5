package redisconn

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws/internal/rollback"
)

// This file and demoted.go are the methods of rollback.Witness. What they send names a key, so
// it reaches that key's server through any proxy and after any redirection.

// testimonySource returns a key's value and time to live, and what INFO says of the server.
const testimonySource = `
local function text(reply) return type(reply) == 'string' and reply or '' end
local info = text(redis.pcall('INFO', 'server'))
if info ~= '' then info = info .. text(redis.pcall('INFO', 'replication')) end
local function field(name)
  local _, colon = string.find(info, '\n' .. name .. ':', 1, true)
  return colon and string.match(info, '^[^\r\n]*', colon + 1) or ''
end
return {text(redis.pcall('GET', KEYS[1])), string.format('%.0f', redis.call('PTTL', KEYS[1])), field('run_id'), field('role'),
  field('master_replid'), field('master_repl_offset'), field('master_replid2'), field('second_repl_offset')}
`

// onlyReads lets a script run while the server pauses writes. Redis has it from 7.0.
const onlyReads = "#!lua flags=no-writes"

// Testify reads key, and says which server has it.
func (t *Topology) Testify(ctx context.Context, key string) (rollback.Testimony, error) {
	t.Locate(ctx)
	if err := t.watch(ctx, key); err != nil {
		return rollback.Testimony{}, err
	}
	s := t.server(t.Addr(key))
	stored, _ := s.signs.Load(key)
	sign, _ := stored.(string)
	var isReplica func() bool
	if s.noInfo.Load() && time.Since(*s.roleAskedAt.Load()) >= askRoleEvery {
		isReplica = t.askRole(ctx, s, key)
	}

	sent := time.Now()
	said, err := t.testimony(ctx, s, key, sign, sign == "")
	t.roundTrip.Store(int64(time.Since(sent)))
	forgotten := isUnknownScript(err)
	if forgotten {
		sign = ""
		said, err = t.testimony(ctx, s, key, sign, true)
	}
	if err != nil {
		return said, err
	}
	marked := rollback.ParseMarker(said.Value).Life
	if said.Sign, err = t.findSign(ctx, s, key, said.Run, marked, sign); err != nil {
		return said, err
	}
	if said.Sign != sign && (forgotten || said.Sign != marked.Sign) {
		if _, err := t.testimony(ctx, s, key, said.Sign, true); err != nil {
			return said, err
		}
	}
	s.signs.Store(key, said.Sign)

	if said.Run == "" {
		// A replica has the marker of its primary, and must not be taken for that one's heir.
		if isReplica == nil && (!s.noInfo.Load() || said.Sign != marked.Sign && marked.Sign != "") {
			isReplica = t.askRole(ctx, s, key)
		}
		said.Replica = isReplica != nil && isReplica()
	}
	s.noInfo.Store(said.Run == "")
	return said, nil
}

// findSign returns the sign of a server that is in this run, and is known to have the sign last, unless that is empty.
//
// The server's memory of scripts is what tells a client without INFO who it is: it has no script when it starts,
// and passes none to its replicas. So the sign is part of the script's text, and only one server knows that text.
func (t *Topology) findSign(ctx context.Context, s *server, key, run string, marked rollback.Life, last string) (string, error) {
	if run != "" && run == marked.Run || marked.Sign == last && last != "" {
		return marked.Sign, nil
	}
	if marked.Sign != "" {
		if _, err := t.testimony(ctx, s, key, marked.Sign, false); !isUnknownScript(err) {
			return marked.Sign, err
		}
	}
	return cmp.Or(last, rand.Text()), nil
}

func isUnknownScript(err error) bool { return redis.HasErrorPrefix(err, "NOSCRIPT") }

// testimony runs the script with a sign. With teach it sends the text, which the server then knows.
func (t *Topology) testimony(ctx context.Context, s *server, key, sign string, teach bool) (rollback.Testimony, error) {
	run := func(flags string) ([]string, error) {
		script := redis.NewScript(flags + testimonySource + "-- " + strconv.Quote(sign))
		if teach {
			return script.Eval(ctx, t.rdb, []string{key}).StringSlice()
		}
		return script.EvalSha(ctx, t.rdb, []string{key}).StringSlice()
	}
	ctx = t.Homeward(ctx)
	flags := onlyReads
	if s.noFlags.Load() {
		flags = ""
	}
	fields, err := run(flags)
	if flags != "" && teach && err != nil && strings.HasPrefix(err.Error(), "ERR") {
		fields, err = run("")
		s.noFlags.Store(err == nil)
	}
	if err == nil && len(fields) != 8 {
		err = fmt.Errorf("the script returned %d fields", len(fields))
	}
	if err != nil {
		return rollback.Testimony{}, fmt.Errorf("asking which server this is: %w", err)
	}
	return rollback.Testimony{
		Value: []byte(fields[0]), TTL: time.Duration(number(fields[1])) * time.Millisecond,
		Standing: standing(fields[2], fields[3], fields[4], fields[5], fields[6], fields[7]),
	}, nil
}

// standing takes the fields of INFO that the script returns.
func standing(run, role, stream, offset, parent, nextOfParent string) rollback.Standing {
	if strings.Trim(parent, "0") == "" {
		parent = ""
	}
	return rollback.Standing{
		Life: rollback.Life{Run: run, Stream: stream, Parent: parent}, Replica: role == "slave",
		Offset: number(offset), ParentOffset: number(nextOfParent) - 1,
	}
}

func number(text string) int64 {
	n, _ := strconv.ParseInt(text, 10, 64) // zero if a server does not say
	return n
}

// Survey returns the place in keys of the first that each server holds. It teaches a new
// script to the server of one key, and sees by which of the others that is known.
func (t *Topology) Survey(ctx context.Context, keys []string) (firsts []int, _ error) {
	left := make([]int, len(keys))
	for i := range left {
		left[i] = i
	}
	for len(left) > 0 {
		firsts = append(firsts, left[0])
		script := redis.NewScript("return 1 -- " + rand.Text())
		pipe := t.rdb.Pipeline()
		cmds := []*redis.Cmd{script.Eval(ctx, pipe, []string{keys[left[0]]})}
		for _, i := range left[1:] {
			cmds = append(cmds, script.EvalSha(ctx, pipe, []string{keys[i]}))
		}
		if err := cmp.Or(t.Exec(ctx, pipe), cmds[0].Err()); err != nil {
			return nil, err
		}
		var elsewhere []int
		for n, cmd := range cmds {
			if isUnknownScript(cmd.Err()) {
				elsewhere = append(elsewhere, left[n])
			} else if cmd.Err() != nil {
				return nil, cmd.Err()
			}
		}
		left = elsewhere
	}
	return firsts, nil
}

// sweepScript is SCAN at the server of a key. It returns no cursor if that is refused.
var sweepScript = redis.NewScript(`
local page = redis.pcall('SCAN', ARGV[1], 'MATCH', ARGV[2], 'COUNT', '2000')
if page.err then return {} end
table.insert(page[2], page[1])
return page[2]`)

// Sweep removes a page of the keys that match pattern from the server of key, and returns the next cursor.
func (t *Topology) Sweep(ctx context.Context, key, pattern string, cursor uint64) (uint64, error) {
	page, err := sweepScript.Run(t.Homeward(ctx), t.rdb, []string{key}, cursor, pattern).StringSlice()
	if err != nil {
		return 0, err
	} else if len(page) == 0 {
		return 0, rollback.ErrCannotSweep
	}
	pipe := t.rdb.Pipeline()
	for _, key := range page[:len(page)-1] {
		pipe.Del(ctx, key)
	}
	if _, err := pipe.Exec(t.Homeward(ctx)); err != nil {
		return 0, err
	}
	return strconv.ParseUint(page[len(page)-1], 10, 64)
}
