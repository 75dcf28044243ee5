package link

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rollback"
)

// This file keeps out the replies of a server that has gone back in time. A reply counts once
//
//   - a check of its server has passed that began after the latest doubt, such as a new connection,
//   - that check began less than checkEvery before the request, since a proxy gives no cause for doubt, and
//   - no check has found a change since the request was sent. If one has, it is sent again.
//
// A check that is due goes out beside the request, so the two take one round trip's time.

const (
	checkEvery = 500 * time.Millisecond
	// checkTimeout is the least time for which a check holds up the next.
	checkTimeout = time.Second
)

var errUnsettled = errors.New("the server keeps changing")

// trust is what is known of whether a shard is the server that took the earlier writes.
type trust struct {
	link   *Link
	name   string
	checks *lane[string]

	failures atomic.Uint64          // of round trips; behind a proxy they are the only doubts
	marker   atomic.Pointer[string] // its key, once that is known
	searchAt atomic.Int64           // the uptime before which there is no use in looking for that
	unsound  host.Latest            // as in rollback.Report

	latest atomic.Pointer[check]
	mu     sync.Mutex // of those who replace that
}

// check is one examination, which may be under way.
type check struct {
	seat[string]
	began  time.Duration
	doubts uint64 // from before it
}

// covers reports whether c will do for a request that was sent at this uptime, with so many doubts by its reply.
func (t *trust) covers(c *check, sent time.Duration, doubts uint64) bool {
	if c == nil || c.doubts < doubts || sent-c.began >= checkEvery {
		return false
	}
	failed := host.Fired(c.trip.done) && c.trip.err != nil
	return !failed || t.link.Examiner.Keep // which holds no reply back, so no breaker would slow the checks down
}

func (l *Link) newTrust(name string) *trust {
	t := &trust{link: l, name: name}
	t.checks = newLane(l.Clock.Host, max(l.Timeout, checkTimeout), 1, carrier[string]{send: t.examine, key: itself})
	return t
}

func itself(key string) string { return key }

func keyOf(w entry.Write) string { return w.Key }

func (t *trust) examine(ctx context.Context, requests []string) ([][]byte, error) {
	key := t.findMarker()
	err := t.link.Examiner.Examine(ctx, key)
	t.unsound.Raise(t.link.Examiner.Report(key).Unsound)
	return make([][]byte, len(requests)), err
}

// findMarker returns the key of the shard's marker. One that has lost its keys to another keeps the one that
// it had. One that never had any is no server, but a wrapper's idea of one, and goes by the first.
func (t *trust) findMarker() string {
	const searchEvery = 10 * time.Second // for a search in vain is long
	l := t.link
	if uptime := l.Clock.Uptime(); int64(uptime) >= t.searchAt.Load() {
		if key, ok := l.keyOn(t.name, l.Keys.Marker); ok {
			t.marker.Store(&key)
		} else {
			t.marker.CompareAndSwap(nil, new(l.Keys.Marker(0)))
			t.searchAt.Store(int64(uptime + searchEvery))
		}
	}
	return *t.marker.Load()
}

// checkFor returns a check that covers a request which was sent at this uptime. It starts one if need be.
func (t *trust) checkFor(sent time.Duration) *check {
	doubts := t.failures.Load() + t.link.Examiner.Witness.Doubts(t.name)
	if c := t.latest.Load(); t.covers(c, sent, doubts) {
		return c
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.covers(t.latest.Load(), sent, doubts) {
		began := t.link.Clock.Uptime()
		seats := []seat[string]{{lane: t.checks}}
		t.checks.join([]string{t.name}, seats)
		t.latest.Store(&check{seats[0], began, doubts})
	}
	return t.latest.Load()
}

// vouch reports whether a reply that has just come, to a request from sent, counts.
func (t *trust) vouch(ctx context.Context, sent host.Moment) (bool, error) {
	c := t.checkFor(sent.Uptime)
	if t.link.Examiner.Keep {
		return true, nil
	}
	err := c.await(ctx).Err
	if errors.Is(err, rollback.ErrSomeAreOut) { // the reply is not from one of those
		err = nil
	}
	return t.unsound.Tick() < sent.Tick, err
}

// guarded returns send for a lane of the shard that t is about, with replies that count.
func guarded[Q any](t *trust, key func(Q) string, send sender[Q]) sender[Q] {
	l := t.link
	if l.Examiner == nil {
		return send
	}
	vouch := func(ctx context.Context, sent host.Moment, requests []Q) (counts bool, err error) {
		if l.shardName(key(requests[0])) == t.name {
			return t.vouch(ctx, sent)
		}
		for _, q := range requests { // the store has found the keys on other servers
			if counts, err = l.shard(key(q)).trust.vouch(ctx, sent); !counts || err != nil {
				break
			}
		}
		return counts, err
	}
	return func(ctx context.Context, requests []Q) ([][]byte, error) {
		const tries = 4
		for range tries {
			sent := l.Clock.Moment()
			t.checkFor(sent.Uptime)
			replies, err := send(ctx, requests)
			if err != nil {
				t.failures.Add(1)
				return nil, err
			}
			if counts, err := vouch(ctx, sent, requests); counts || err != nil {
				return replies, err
			}
			l.resends.Add(1)
		}
		return nil, errUnsettled
	}
}

// Recheck starts a check of each server that has had one, unless that is recent.
func (l *Link) Recheck() {
	for _, s := range l.shards() {
		if key := s.trust.marker.Load(); key != nil {
			l.shard(*key).trust.checkFor(l.Clock.Uptime())
		}
	}
}

// LostSince reports whether the server of key has been found, since tick, to have lost writes.
func (l *Link) LostSince(key string, tick host.Tick) bool {
	if l.Examiner == nil {
		return false
	}
	t := l.shard(key).trust
	if t.marker.Load() == nil {
		t.findMarker()
	}
	return l.Examiner.Report(*t.marker.Load()).Lost > tick
}
