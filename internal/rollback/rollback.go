// Package rollback notices that a server has gone back in time, as after a crash or a failover, and
// removes what that may have brought back. To the rest of the protocol this is an eviction.
//
// It does not decide when to look, or which replies to trust: see link/trust.go.
package rollback

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// Witness is what a store can tell of its servers, and do to them.
type Witness interface {
	// Doubts counts the signs that the named shard may now be another server, such as new connections.
	Doubts(shard string) uint64
	// Testify reads key, and says which server has it.
	Testify(ctx context.Context, key string) (Testimony, error)
	// Mark is Write for one marker.
	Mark(ctx context.Context, w entry.Write) (head []byte, err error)
	// Survey returns the place in keys of the first that each server holds.
	Survey(ctx context.Context, keys []string) ([]int, error)
	// Leave has later requests for key connect afresh, to whichever server is its primary now.
	Leave(ctx context.Context, key string)
	// Ask returns the standing of the named shard, if that is at hand, and whether it still has keys of its own.
	Ask(ctx context.Context, shard string) (s Standing, serves bool)
	// Sweep removes some of the keys that match a pattern from the server of key. The first cursor and the last are zero.
	Sweep(ctx context.Context, key, pattern string, cursor uint64) (next uint64, err error)
}

// Simulated is implemented by a store whose client runs in a simulation. It returns nil if that store never fails over.
type Simulated interface {
	Witness() Witness
}

// Testimony is the answer to Testify.
type Testimony struct {
	Standing
	Value []byte
	TTL   time.Duration
}

// ErrCannotSweep is Sweep's error if the server refuses it.
var ErrCannotSweep = errors.New("the server does not list its keys")

// ErrFull is Mark's error if the server has no room.
var ErrFull = errors.New("the server is full")

// ErrSomeAreOut is Examine's error if all is well with the servers behind a proxy that it could reach.
var ErrSomeAreOut = errors.New("a server behind the proxy is out")

var errReplica = errors.New("the server is a replica, and may lack the latest invalidations")

// Parts is what an examiner is made of.
type Parts struct {
	Witness Witness
	Clock   *host.Clock
	Keys    *entry.Keyspace
	// Lifetime is the client's. An examination goes on when its caller has given up, or on a slow link it would never end.
	Lifetime context.Context
	Timeout  time.Duration // of one round trip

	// These are link.Conn's. Shard returns "" if there seems to be one server.
	Get   func(context.Context, []string) ([][]byte, error)
	Write func(context.Context, []entry.Write) ([][]byte, error)
	Shard func(string) string

	ResetHint string
	// Keep leaves the values that may have come back.
	Keep     bool
	OnChange func(Change)
}

// Change is the news that another server has taken the place of one.
type Change struct {
	Lost bool // writes may have been
	// VoidedUpTo is the uptime before which an invalidation has been made up for, if it was lost.
	VoidedUpTo time.Duration
}

// Examiner is safe for concurrent use.
type Examiner struct {
	Parts
	renewing atomic.Bool // a marker

	mu sync.Mutex
	// records is by the key of a marker, which stays the same when another node takes over.
	records map[string]*record
	others  []int // as the first marker last had them
}

// record is what the process knows of the server that has one marker.
type record struct {
	life   Life      // in which it was last seen, or zero
	seenAt host.Tick // the start of that inquiry
	report Report    // only for the first marker of a shard

	demoted Standing // the latest that was found to be a replica
	// Leaving costs the application its connections. It is in vain while a name still leads to the
	// replica, or if that is the only server that the client knows, so the attempts are spaced.
	leftFor          Life
	leaveAt, backoff time.Duration
}

// Report is what all the examinations of a shard have found.
type Report struct {
	// Unsound is the tick before which a request may have got a wrong reply.
	Unsound host.Tick
	// Lost is the tick before which a write may have been lost.
	Lost host.Tick
}

// New returns an examiner. It does no I/O.
func New(parts Parts) *Examiner { return &Examiner{Parts: parts, records: map[string]*record{}} }

// recordOf needs the lock.
func (e *Examiner) recordOf(key string) *record {
	if e.records[key] == nil {
		e.records[key] = &record{}
	}
	return e.records[key]
}

// Report returns the report on the shard that has the marker at key.
func (e *Examiner) Report(key string) Report {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.recordOf(key).report
}

// Examine returns nil once the servers of the shard that has the marker at key hold nothing that they should
// not. That takes one command for each, unless something has happened. Ctx ends only a wait for another client.
func (e *Examiner) Examine(ctx context.Context, key string) error {
	var inquiries []*inquiry
	for keys := e.markers(key); len(inquiries) < len(keys); keys = e.markers(key) { // the first may name more
		added := len(inquiries)
		for _, marker := range keys[added:] {
			q := &inquiry{Examiner: e, key: marker, shardKey: key, done: make(chan struct{})}
			inquiries = append(inquiries, q)
			if len(inquiries) < len(keys) {
				e.Clock.Go(func() { q.run(ctx) })
			} else {
				q.run(ctx)
			}
		}
		for _, q := range inquiries[added:] {
			e.Clock.Wait(host.Forever, q.done, nil)
		}
	}
	return e.verdict(inquiries)
}

// markers returns key, and the markers of the other servers behind its address.
func (e *Examiner) markers(key string) []string {
	keys := []string{key}
	if e.Shard(key) == "" {
		e.mu.Lock()
		defer e.mu.Unlock()
		for _, n := range e.others {
			keys = append(keys, e.Keys.Marker(n))
		}
	}
	return keys
}

// verdict lets one dead server behind a proxy fail only its own keys.
func (e *Examiner) verdict(inquiries []*inquiry) error {
	failed := slices.DeleteFunc(slices.Clone(inquiries), func(q *inquiry) bool { return q.err == nil })
	for _, q := range failed {
		if len(failed) == len(inquiries) || e.answers(q.key) {
			return q.err
		}
	}
	if len(failed) > 0 {
		return ErrSomeAreOut
	}
	return nil
}

func (e *Examiner) answers(key string) bool {
	_, err := e.Get(e.Lifetime, []string{key})
	return err == nil
}
