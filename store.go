package straws

import (
	"context"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/link"
)

// HeadSize is the length of a value's head: the leading bytes that a [Write]
// is conditional on. The head of a shorter value is the whole value.
const HeadSize = 80

// Store is where a fleet keeps its entries: byte strings with a time to live,
// and a compare-and-swap on their first bytes. It knows nothing of ages or
// strategies. Check one of your own with strawstest.TestStore.
//
// The methods are called concurrently. They should return soon after their
// context ends, but the client does not depend on that. Byte slices are never
// changed once they have crossed this interface, in either direction. A store
// may evict any key at any time.
type Store interface {
	// Get returns the value of each key, empty if there is none. It sees every
	// write that returned before it was called.
	Get(ctx context.Context, keys []string) ([][]byte, error)

	// Write carries out each write atomically, in order, and returns the head
	// that each left behind: the new one if its condition held, or else the one
	// that stood in its way. After an error any of them may have happened.
	Write(ctx context.Context, writes []Write) (heads [][]byte, err error)

	// Now returns the time at the server that holds key.
	Now(ctx context.Context, key string) (time.Time, error)
}

// Op is what a [Write] does.
type Op uint8

const (
	// Put replaces the value with Value, to live for TTL.
	Put Op = iota
	// Patch lays Value over the start of the value, and lengthens the time to
	// live to TTL if it is shorter. It never creates a key. With neither a
	// Value nor a TTL it changes nothing, and serves to read the head.
	Patch
	// Remove deletes the key.
	Remove
)

// Write is one conditional change to one key.
type Write struct {
	Op    Op            // what it does
	Key   string        // in the store
	Value []byte        // for Put and Patch
	TTL   time.Duration // for Put, a millisecond or more

	// IfHead is the head that the key must have. Empty means no value.
	IfHead []byte
	// Force makes the write happen whatever the head is.
	Force bool

	// Hint, unless empty, is published on Channel if the condition held. Only
	// a [Notifier] needs to, and failing to is not an error.
	Channel, Hint string
}

// Notifier is a [Store] that delivers hints: short messages that tell the fleet of a
// change, sent by [Write.Hint]. Without them, callers that wait for another process's load
// poll for it, and local copies are checked by a read once a second.
type Notifier interface {
	// Listen calls ready once it is sure to hear all later hints on channel,
	// and then hint for each. It returns when ctx ends, and as soon as it may
	// have missed one. The callbacks are quick and safe for concurrent use.
	Listen(ctx context.Context, channel string, ready func(), hint func(string)) error
}

// Sharder is a [Store] made of servers that fail separately. The client then
// keeps a slow or dead server from holding up the keys of the others.
type Sharder interface {
	// Shard names the server that holds key. It must not block.
	Shard(key string) string
}

// applies reports whether w's condition holds for a key with this value.
func (w *Write) applies(value []byte) bool {
	return w.Force || string(entry.HeadOf(value)) == string(w.IfHead)
}

// patched returns a copy of value with patch laid over its start.
func patched(value, patch []byte) []byte {
	result := make([]byte, max(len(value), len(patch)))
	copy(result, value)
	copy(result, patch)
	return result
}

func publicWrite(w entry.Write, channel string) Write {
	return Write{Op: Op(w.Op), Key: w.Key, Value: w.Value, TTL: w.TTL, IfHead: w.IfHead, Force: w.Force, Channel: channel, Hint: w.Hint}
}

// connTo returns store as the internal packages need it. Its hints go out on channel.
func connTo(store Store, channel string) link.Conn {
	write := func(ctx context.Context, writes []entry.Write) ([][]byte, error) {
		converted := make([]Write, len(writes))
		for i, w := range writes {
			converted[i] = publicWrite(w, channel)
		}
		return store.Write(ctx, converted)
	}
	s := link.Conn{Get: store.Get, Write: write, Now: store.Now, Witness: witnessOf(store, channel)}
	if notifier, ok := store.(Notifier); ok {
		s.Listen = func(ctx context.Context, ready func(), hint func(string)) error {
			return notifier.Listen(ctx, channel, ready, hint)
		}
	}
	if sharder, ok := store.(Sharder); ok {
		s.Shard = sharder.Shard
	}
	switch store := store.(type) {
	case *MemoryStore:
		s.Direct = true
		s.Resends = func() uint64 { return 0 }
	case *PlainStore:
		s.Resends = func() uint64 { return 0 }
	case *RedisStore:
		s.Resends = store.resends.Load
		s.Suspect = store.topology.Suspect
		s.Warning = store.hints.TakeFailure
		s.Connections = store.topology.PoolSize()
	}
	return s
}
