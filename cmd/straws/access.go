package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
)

// These checks try what the library would do, and tell a right that is missing
// from a server that refuses for reasons of its own.

func denied(err error) bool { return redis.HasErrorPrefix(err, "NOPERM") }

// deniedAccess reports whether err denies a key or a channel, and not a command.
// Its text may name the user, so it is searched for words with a space between them.
func deniedAccess(err error) bool { return denied(err) && strings.Contains(err.Error(), "to access ") }

// checkAccess looks at what the user can do in the namespace that starts with root.
func checkAccess(ctx context.Context, server *redis.Client, root string) []finding {
	key := ownKey(ctx, server, root)
	refused, err := server.Eval(ctx, rightsScript, []string{key}, root).StringSlice()
	if deniedAccess(err) {
		return []finding{{Check: "commands", Detail: fmt.Sprintf("This user may not use the keys under %q.", root+":"), Advice: "Grant ~straws:*."}}
	}
	return slices.Concat(checkWrites(ctx, server, key), checkScripts(err), checkCommands(ctx, server, root, refused), checkHints(ctx, server, root, key))
}

// ownKey returns a key of the namespace that the server would hold, and that does not
// exist. Some servers refuse a script without a key, and a Cluster node one with another node's.
func ownKey(ctx context.Context, server *redis.Client, root string) (key string) {
	prefix := root + ":p:" + rand.Text()
	for n := range 1 << 12 {
		key = prefix + strconv.Itoa(n)
		if !redis.HasErrorPrefix(server.Get(ctx, key).Err(), "MOVED") {
			break
		}
	}
	return key
}

const nothingStored = " Nothing can be stored, and every process loads for itself."

// checkWrites asks to replace a key that does not exist. That changes nothing, but is refused as any write is.
func checkWrites(ctx context.Context, server *redis.Client, absent string) []finding {
	switch err := server.Do(ctx, "set", absent, "", "xx").Err(); {
	case err == nil, errors.Is(err, redis.Nil), denied(err): // rights have their own checks
		return nil
	case redis.IsOOMError(err):
		return []finding{{Check: "full", Detail: "The server is full, and takes no writes but deletions." + nothingStored,
			Advice: "Raise maxmemory, or use a maxmemory-policy that can evict."}}
	case redis.IsReadOnlyError(err):
		return []finding{{Check: "read-only", Detail: "The server is a read-only replica, and takes no writes, not even invalidations. straws does not read it, so every process loads for itself.",
			Advice: "Connect to its primary, or through Sentinel."}}
	default:
		return []finding{{Check: "writes", Detail: fmt.Sprintf("The server takes no writes: %v.", reason(err)) + nothingStored,
			Advice: "Mend what the server names; its log may say more."}}
	}
}

func reason(err error) string { return strings.TrimRight(err.Error(), ". ") }

// rightsScript returns the commands of the library's that the user may not run,
// without running any. Before Redis 7 it cannot tell, and returns none.
const rightsScript = `
local key, denied = ARGV[1] .. ':e:key', {}
for _, command in ipairs({
  {'get', key}, {'mget', key}, {'getrange', key, 0, 1}, {'pttl', key}, {'evalsha', 'sha', 1, key},
  {'set', key, 'v'}, {'setrange', key, 0, 'v'}, {'pexpire', key, 1}, {'del', key},
}) do
  if redis.acl_check_cmd and not redis.acl_check_cmd(unpack(command)) then denied[#denied + 1] = command[1] end
end
return denied`

// checkScripts explains the error of rightsScript.
func checkScripts(err error) []finding {
	switch {
	case err == nil:
		return nil
	case denied(err):
		return []finding{{Check: "scripts", Detail: fmt.Sprintf("This user may not run scripts (%v).", err) + nothingStored, Advice: "Grant +eval +evalsha."}}
	}
	return []finding{{Check: "scripts", Detail: fmt.Sprintf("The server did not run a script: %v.", reason(err)) + nothingStored,
		Advice: "Mend what the server names, or let EVAL and EVALSHA through to it."}}
}

func checkCommands(ctx context.Context, server *redis.Client, root string, refused []string) (findings []finding) {
	if len(refused) > 0 {
		findings = append(findings, finding{Check: "commands",
			Detail: fmt.Sprintf("This user may not run %s on the keys under %q.", strings.Join(refused, ", "), root+":"),
			Advice: "Grant ~straws:* +" + strings.Join(refused, " +") + "."})
	}
	if denied(server.Time(ctx).Err()) {
		findings = append(findings, finding{Check: "clock",
			Detail: "This user may not run TIME, so ages follow each host's own clock.", Advice: "Grant +time."})
	}
	return findings
}

// checkHints sends a hint that says nothing, as the library would, and listens for it.
func checkHints(ctx context.Context, server *redis.Client, root, key string) []finding {
	const (
		probe = "?" // every release ignores it
		harm  = " Waiters poll, and local copies are checked by a read once a second."
	)
	sub := server.Subscribe(ctx, root)
	defer func() { _ = sub.Close() }()
	command := "subscribe"
	_, err := sub.ReceiveTimeout(ctx, patience)
	if err == nil && server.Eval(ctx, "return redis.call('PUBLISH', ARGV[1], ARGV[2])", []string{key}, root, probe).Err() != nil {
		command = "publish"
		err = server.Publish(ctx, root, probe).Err()
	}
	switch {
	case deniedAccess(err):
		return []finding{{Check: "channels", Detail: fmt.Sprintf("This user may not use the channel %q.", root) + harm, Advice: "Grant &straws:*."}}
	case denied(err):
		return []finding{{Check: "channels", Detail: fmt.Sprintf("This user may not run %s.", strings.ToUpper(command)) + harm, Advice: "Grant +" + command + "."}}
	case redis.IsOOMError(err):
		return []finding{{Check: "hints", Detail: "The server refuses SUBSCRIBE while it is full." + harm, Advice: "Make room on the server."}}
	}
	detail := fmt.Sprintf("A message published on %q did not reach a subscriber.", root)
	if err != nil {
		detail = fmt.Sprintf("%s failed: %v.", strings.ToUpper(command), reason(err))
	} else if arrives(ctx, sub) {
		return nil
	}
	return []finding{{Check: "hints", Detail: detail + harm, Advice: "Let PUBLISH and SUBSCRIBE through to the same server."}}
}

func arrives(ctx context.Context, sub *redis.PubSub) bool {
	received, _ := sub.ReceiveTimeout(ctx, patience) // an error is a no
	_, arrived := received.(*redis.Message)
	return arrived
}
