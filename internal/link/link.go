// Package link is a client's only way to its store. For each server it shares round trips
// and bounds each wait (lane.go), knows whether the server is worth a wait (breaker.go),
// and passes on no reply from one that has gone back in time (trust.go).
package link

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rollback"
)

// Conn is a straws.Store, as the internal packages need it.
type Conn struct {
	Get   func(context.Context, []string) ([][]byte, error)
	Write func(context.Context, []entry.Write) ([][]byte, error)
	Now   func(context.Context, string) (time.Time, error)

	// The rest may be zero.

	// Listen hears the namespace's hints, as straws.Notifier does.
	Listen func(ctx context.Context, ready func(), hint func(string)) error
	// Shard names the server of a key, if there are several.
	Shard func(string) string
	// Direct says that the store can neither block nor fail.
	Direct bool
	// Resends counts the writes that it has sent more than once, if it can tell.
	Resends func() uint64
	// Suspect is told, again and again, that the server of key is failing.
	Suspect func(key string)
	// Warning returns what has gone wrong in writes that did not fail for it.
	Warning func() error
	// Connections is the most that the store opens to one server.
	Connections int
	// Witness tells when a server has gone back in time.
	Witness rollback.Witness
}

// ShardOf names the server of key, or returns "" if there seems to be only one.
func (c *Conn) ShardOf(key string) string {
	if c.Shard == nil {
		return ""
	}
	return c.Shard(key)
}

// Parts is what a link is made of. None of it changes, and the packages above use it too.
type Parts struct {
	Store   Conn
	Clock   *host.Clock
	Workers *host.Group
	Keys    *entry.Keyspace
	Monitor *meter.Monitor
	Timeout time.Duration
	// OnClockStep is told when the store's clock has jumped.
	OnClockStep func()
	// ClientID tells this client from the others of its fleet.
	ClientID uint64
	// Examiner checks the servers. It is nil if the store has no Witness.
	Examiner *rollback.Examiner
}

// Link is safe for concurrent use.
type Link struct {
	Parts

	first  *shard   // the one with no name
	others sync.Map // name to *shard

	roundTrip atomic.Int64  // the slowest of the recent ones
	resends   atomic.Uint64 // of round trips whose replies did not count
	clockSet  atomic.Bool
	sizes     sizes
}

// shard is the link to one server.
type shard struct {
	reads, clock *lane[string]
	// Removals travel apart from other writes, since a full store accepts them.
	writes, removals *lane[entry.Write]
	// So do large values, which would hold the others up.
	largeReads  *lane[string]
	largeWrites *lane[entry.Write]

	readable, writable *breaker
	trust              *trust
}

// New returns a link. It does no I/O.
func New(parts Parts) *Link {
	l := &Link{Parts: parts}
	l.first = l.newShard("")
	return l
}

func (l *Link) newShard(name string) *shard {
	s := &shard{trust: l.newTrust(name)}
	s.readable = l.newBreaker(name, func(key string) error { return probe(l, s.reads, key) })
	s.writable = l.newBreaker(name, func(key string) error {
		return probe(l, s.writes, entry.Write{Op: entry.Put, Key: key, Value: []byte("probe"), TTL: time.Second, Force: true})
	})

	width := maxWidth
	if n := l.Store.Connections; n > 0 {
		width = min(max(n*3/4, 1), maxWidth) // the application needs some too
	}
	alive := func(ctx context.Context) bool {
		key, ok := l.keyOn(name, l.Keys.Probe)
		return ok && exchange(ctx, []string{key}, nil, func(string) *lane[string] { return s.reads })[0].Err == nil
	}
	reads := carrier[string]{send: guarded(s.trust, itself, l.sendReads), key: itself, size: l.sizes.expected, alive: alive}
	writes := carrier[entry.Write]{send: guarded(s.trust, keyOf, l.sendWrites), size: writeSize, alive: alive}
	// More than one large trip would only share the same bandwidth. That one is slow says nothing of the server.
	s.largeReads = newLane(l.Clock.Host, l.Timeout, 1, reads)
	s.largeWrites = newLane(l.Clock.Host, l.Timeout, 1, writes)

	reads.done = s.readable.record
	writes.done = s.writable.record
	s.reads = newLane(l.Clock.Host, l.Timeout, width, reads)
	s.writes = newLane(l.Clock.Host, l.Timeout, width, writes)
	removals := carrier[entry.Write]{send: guarded(s.trust, keyOf, l.Store.Write), size: writeSize, done: s.writable.recordSilence}
	s.removals = newLane(l.Clock.Host, l.Timeout, width, removals)
	s.clock = newLane(l.Clock.Host, l.Timeout, width, carrier[string]{send: l.askTime})
	return s
}

// timeTrip notes the time of a round trip of small things that left at sent.
func (l *Link) timeTrip(sent time.Duration) {
	if took := l.Clock.Uptime() - sent; took < l.Timeout {
		l.roundTrip.Store(max(int64(took), l.roundTrip.Load()/8*7))
	}
}

// RoundTrip returns how long the store has lately taken to answer.
func (l *Link) RoundTrip() time.Duration { return time.Duration(l.roundTrip.Load()) }

// newBreaker returns a breaker that probes the named server by calling try with one of its keys.
func (l *Link) newBreaker(name string, try func(key string) error) *breaker {
	return newBreaker(l.Clock.Host, l.Workers, l.Monitor.Of(""), func() bool {
		key, ok := l.keyOn(name, l.Keys.Probe)
		if ok && l.Store.Suspect != nil {
			l.Store.Suspect(key)
		}
		return !ok || try(key) == nil // a server that has left the store holds up no call
	})
}

// keyOn returns the first of some keys that the named server holds, if that still has any.
func (l *Link) keyOn(name string, nth func(int) string) (key string, ok bool) {
	for n := range 1 << 16 { // a node of a Cluster may have one slot
		if key := nth(n); l.shardName(key) == name {
			return key, true
		}
	}
	return "", false
}

// probe sends one request, and gives up on it when the client closes.
func probe[Q any](l *Link, via *lane[Q], request Q) error {
	return exchange(l.Workers.Context(), []Q{request}, nil, func(Q) *lane[Q] { return via })[0].Err
}

func (l *Link) shardName(key string) string { return l.Store.ShardOf(key) }

func (l *Link) shard(key string) *shard {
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

// SameServer reports whether one server holds both keys.
func (l *Link) SameServer(a, b string) bool { return l.shardName(a) == l.shardName(b) }

// Reachable reports whether the server of key is worth waiting for.
func (l *Link) Reachable(key string) bool { return !l.shard(key).readable.Open() }

// Writable reports whether the server of key is likely to take a ticket.
func (l *Link) Writable(key string) bool { return !l.shard(key).broken() }

func (l *Link) get(ctx context.Context, keys []string, room []Reply) []Reply {
	if l.Store.Direct {
		return direct(ctx, slices.Clone(keys), room, l.Store.Get) // so that keys can stay on the stack
	}
	return exchange(ctx, keys, room, func(key string) *lane[string] {
		switch s := l.shard(key); {
		case s.readable.Open():
			return nil
		case l.sizes.of(key) > 0:
			return s.largeReads
		default:
			return s.reads
		}
	})
}

// write sends writes. With skipSilent, those for a server that does not answer fail at once.
func (l *Link) write(ctx context.Context, writes []entry.Write, skipSilent bool) []Reply {
	if l.Store.Direct {
		return direct(ctx, writes, nil, l.Store.Write)
	}
	return exchange(ctx, writes, nil, func(w entry.Write) *lane[entry.Write] {
		switch s := l.shard(w.Key); {
		case skipSilent && s.silent():
			return nil
		case w.Op == entry.Remove:
			return s.removals
		case len(w.Value) >= large:
			return s.largeWrites
		default:
			return s.writes
		}
	})
}

func direct[Q any](ctx context.Context, requests []Q, room []Reply, send sender[Q]) []Reply {
	replies := slices.Grow(room[:0], len(requests))[:len(requests)]
	data, err := send(ctx, requests)
	for i := range replies {
		replies[i].Err = err
		if err == nil {
			replies[i].Data = data[i]
		}
	}
	return replies
}

// SetClock adjusts the clock to the server of key.
func (l *Link) SetClock(ctx context.Context, key string) error {
	if l.Store.Direct {
		return direct(ctx, []string{key}, nil, l.askTime)[0].Err
	}
	return exchange(ctx, []string{key}, nil, func(string) *lane[string] {
		if s := l.shard(key); !s.readable.Open() {
			return s.clock
		}
		return nil
	})[0].Err
}

func (l *Link) askTime(ctx context.Context, keys []string) ([][]byte, error) {
	// A slow reading is too vague to go by. It may be this process that was slow.
	for tries := 0; tries < 4 && ctx.Err() == nil; tries++ {
		sent := l.Clock.Uptime()
		now, err := l.Store.Now(ctx, keys[0])
		if err != nil {
			return nil, fmt.Errorf("reading the clock: %w", host.UsableError("the store", err))
		}
		received := l.Clock.Uptime()
		if received-sent > l.Timeout && !l.Store.Direct {
			continue
		}
		if step := l.Clock.Adjust(now, sent, received); l.clockSet.Swap(true) && step.Abs() > entry.ClockSlack.Duration() {
			l.OnClockStep()
		}
		return make([][]byte, len(keys)), nil
	}
	return nil, fmt.Errorf("reading the clock: %w", errTimeout)
}

func (l *Link) shards() []*shard {
	all := []*shard{l.first}
	for _, s := range l.others.Range {
		all = append(all, s.(*shard))
	}
	return all
}

// BreakerOpen reports whether any breaker is open.
func (l *Link) BreakerOpen() bool { return slices.ContainsFunc(l.shards(), (*shard).broken) }

func (s *shard) broken() bool { return s.readable.Open() || s.writable.Open() }

// silent reports whether a write would wait in vain. A server that refuses writes quickly,
// as a full one does, may still take an invalidation.
func (s *shard) silent() bool { return s.readable.Open() || s.writable.Silent() }

// Close fails the requests under way, and all later ones.
func (l *Link) Close() {
	for _, s := range l.shards() {
		s.reads.Close()
		s.clock.Close()
		s.writes.Close()
		s.removals.Close()
		s.largeReads.Close()
		s.largeWrites.Close()
		s.trust.checks.Close()
	}
}

// OneServer reports whether the store has shown no sign of having several.
func (l *Link) OneServer() bool { return l.shardName(l.Keys.Generation) == "" }

// Resends returns a count to give to MayHaveResent later.
func (l *Link) Resends() uint64 {
	if l.Store.Resends == nil {
		return 0
	}
	return l.Store.Resends() + l.resends.Load()
}

// MayHaveResent reports whether a write may have been sent twice since Resends returned before.
func (l *Link) MayHaveResent(before uint64) bool {
	return l.Store.Resends == nil || l.Resends() != before
}
