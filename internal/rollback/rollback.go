// Package rollback notices that a server has gone back in time, as after a crash or a failover, and
// removes what that may have brought back. To the rest of the protocol this is an eviction.
//
// It does not decide when to look, or which replies to trust: see link/trust.go.
package rollback

import (
	"context"
	"errors"
	"sync"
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
	// Leave has later requests for key look for its primary again.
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

var errReplica = errors.New("the server is a replica, and may lack the latest invalidations")

// Parts is what an examiner is made of.
type Parts struct {
	Witness Witness
	Clock   *host.Clock
	Keys    *entry.Keyspace
	// Write and Shard are those of link.Conn. Shard returns "" if there seems to be one server.
	Write func(context.Context, []entry.Write) ([][]byte, error)
	Shard func(string) string

	Client    uint64
	ResetHint string
	// Keep leaves the values that may have come back.
	Keep bool
	// OnChange is told that a server has been replaced, and whether writes may have been lost.
	OnChange func(lost bool)
}

// Examiner is safe for concurrent use.
type Examiner struct {
	Parts

	mu sync.Mutex
	// These are by the key of a marker, which stays the same when another node takes over.
	lives     map[string]Life
	reports   map[string]Report
	demotions map[string]demotion // of those that are being left

	demoted Standing // the latest server that was found to be a replica
	others  []int    // from a survey, until a marker has them
}

// Report is what all the examinations of a shard have found.
type Report struct {
	// Unsound is the tick before which a request may have got a wrong reply.
	Unsound host.Tick
	// Lost is the tick before which a write may have been lost.
	Lost host.Tick
}

// New returns an examiner. It does no I/O.
func New(parts Parts) *Examiner {
	return &Examiner{Parts: parts, lives: map[string]Life{}, reports: map[string]Report{}, demotions: map[string]demotion{}}
}

// Report returns the report on the shard that has the marker at key.
func (e *Examiner) Report(key string) Report {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.reports[key]
}

// Examine returns nil once the servers of the shard that has the marker at key hold nothing
// that they should not. That takes one command for each, unless something has happened.
func (e *Examiner) Examine(ctx context.Context, key string) error {
	first := inquiry{Examiner: e, key: key, shardKey: key}
	if err := first.run(ctx); err != nil || e.Shard(key) != "" {
		return err
	}
	for _, n := range first.marker.Others {
		other := inquiry{Examiner: e, key: e.Keys.Marker(n), shardKey: key}
		if err := other.run(ctx); err != nil {
			return err
		}
	}
	return nil
}

// inquiry is the examination of one server.
type inquiry struct {
	*Examiner
	key      string // of its marker
	shardKey string // of the first marker of its shard

	Testimony        // the latest; its Value follows the inquiry's own writes
	marker    Marker // in that
	known     Life   // in which this process last saw the server, or zero
	moved     bool   // the first server that it reached was a replica
	acted     bool   // it was this inquiry that found a loss
}

// errOvertaken says that another client has changed the marker, or is about to.
var errOvertaken = errors.New("the marker has changed")

// pollEvery is how often a client looks whether another has finished voiding.
const pollEvery = 25 * time.Millisecond

func (q *inquiry) run(ctx context.Context) error {
	for pause := time.Millisecond; ; pause = min(2*pause, pollEvery) {
		err := q.hear(ctx)
		if err == nil {
			err = q.settle(ctx)
		}
		if err == nil {
			return q.conclude(ctx)
		} else if !errors.Is(err, errOvertaken) {
			return err
		}
		if q.Clock.Wait(pause, nil, ctx.Done()) == host.Stopped {
			return ctx.Err()
		}
	}
}

// hear gets the testimony of a primary.
func (q *inquiry) hear(ctx context.Context) (err error) {
	q.Testimony, err = q.Witness.Testify(ctx, q.key)
	if err == nil && q.Replica && q.timeToLeave() {
		q.moved = true
		q.Witness.Leave(ctx, q.key)
		q.Testimony, err = q.Witness.Testify(ctx, q.key)
	}
	if err == nil && q.Replica {
		return errReplica
	}
	q.marker = ParseMarker(q.Value)
	q.mu.Lock()
	defer q.mu.Unlock()
	q.known = q.lives[q.key]
	if err == nil {
		delete(q.demotions, q.key)
	}
	return err
}

// demotion spaces the attempts to get away from a replica. Each costs the application its connections,
// and is in vain while the server's name leads there, or if it is the only server that the client knows.
type demotion struct{ next, pause time.Duration }

// timeToLeave takes in that the server is a replica, and reports whether an attempt is due.
func (q *inquiry) timeToLeave() bool {
	const firstPause, lastPause = 100 * time.Millisecond, 5 * time.Second
	q.mu.Lock()
	defer q.mu.Unlock()
	q.demoted = q.Standing
	d := q.demotions[q.key]
	if q.Clock.Uptime() < d.next {
		return false
	}
	d.pause = min(max(2*d.pause, firstPause), lastPause)
	d.next = q.Clock.Uptime() + d.pause
	q.demotions[q.key] = d
	return true
}

// replaced reports whether this process has seen the server in an earlier life.
func (q *inquiry) replaced() bool { return q.known.Run != "" && !q.Continues(q.known) }

// age returns how long before the testimony the marker was written.
func (q *inquiry) age() time.Duration { return markerTTL - q.TTL }

// settle brings the marker into line with the server.
func (q *inquiry) settle(ctx context.Context) error {
	m := q.marker
	fresh := Marker{Life: q.Life, Since: q.Clock.Now(), Others: m.Others}
	voidingIsDue := m.State == Voiding || m.State == Kept
	switch {
	case m.State == "" && !q.replaced(): // a new namespace, or one from a release that has no markers
		if q.Keep { // tools are such clients, and should leave nothing behind
			return nil
		}
		fresh.State = Adopted
		return q.note(ctx, fresh)
	case !q.Continues(m.Life):
		if !voidingIsDue && q.lostNothing(ctx) {
			fresh.State = HandedOver
			return q.note(ctx, fresh)
		}
		return q.recover(ctx, fresh)
	case m.State == Adopted && q.replaced(): // the server went back to before it had a marker
		return q.recover(ctx, fresh)
	case voidingIsDue && !q.Keep:
		return q.void(ctx, m)
	case !voidingIsDue && (m.Life != q.Life || q.age() > renewAfter):
		m.Life = q.Life
		return q.note(ctx, m)
	}
	return nil
}

// lostNothing reports whether the server that the marker names bears out that this one has all its writes.
func (q *inquiry) lostNothing(ctx context.Context) bool {
	m := q.marker
	q.mu.Lock()
	demoted := q.demoted
	q.mu.Unlock()
	if q.tookAllOf(demoted, m.Life) {
		return true
	}
	if m.Shard == "" {
		return false
	}
	old, serves := q.Witness.Ask(ctx, m.Shard)
	markerHasMigrated := serves && !old.Replica && old.Continues(m.Life) // with its slot
	return markerHasMigrated || q.tookAllOf(old, m.Life)
}

// recover is for a server that may have lost writes. M is the marker of its new life.
func (q *inquiry) recover(ctx context.Context, m Marker) error {
	if !q.Keep {
		return q.void(ctx, m)
	}
	m.State = Kept
	err := q.note(ctx, m)
	q.acted = q.marker.State == Kept
	return err
}

// conclude records what the process has learnt, unless a later inquiry has taken the place of this one.
func (q *inquiry) conclude(ctx context.Context) error {
	state := q.marker.State
	q.mu.Lock()
	if ctx.Err() != nil {
		q.mu.Unlock()
		return ctx.Err()
	}
	q.known = q.lives[q.key]
	// A process that is new to the server may have read from it just before another voided it.
	justMissed := q.known.Run == "" && state == Voided && q.age() < time.Minute
	lost := q.acted || justMissed || q.replaced() && state != HandedOver
	changed := lost || q.replaced() || q.moved

	report := q.reports[q.shardKey]
	if changed {
		report.Unsound = q.Clock.Tick()
	}
	if lost {
		report.Lost = report.Unsound
	}
	q.reports[q.shardKey] = report
	q.lives[q.key] = q.Life
	q.mu.Unlock()

	if changed {
		q.OnChange(lost)
	}
	return nil
}
