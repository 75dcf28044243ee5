package rollback

import (
	"errors"
	"fmt"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// This file has the writes of an inquiry.

const (
	// tripsInAStep is how many round trips a client that is voiding makes at most between two
	// writes of the marker. If it is silent for longer than those may take, another goes on for it.
	tripsInAStep = 6
	// longestSweep is how long a node's keys may be out of use before an empty cache is the lesser harm.
	longestSweep = 30 * time.Second
	// SurveyKeys is how many keys are tried to find the servers behind a proxy. With 16 servers,
	// they miss one in about one fleet of 200.
	SurveyKeys = 128
)

// void removes all that the server may have brought back, and leaves m as Voided. One client does so for
// the fleet. The marker says how far that has got, and nobody trusts the server until it has finished.
func (q *inquiry) void(m Marker) error {
	q.sawLoss = true
	began := q.Clock.Uptime()
	if m.State != Voiding {
		q.origin = began
	} else if q.age() < max(tripsInAStep*q.Timeout, time.Second) {
		return errOvertaken
	}
	m.State = Voiding
	for done := false; !done; done = m.Cursor == 0 {
		err := q.mark(m, "")
		if errors.Is(err, ErrFull) {
			return q.voidWithoutMarker()
		} else if err != nil {
			return err
		}
		if m.Cursor, err = q.evict(m.Cursor, q.Clock.Uptime()-began); err != nil {
			return fmt.Errorf("removing what a failover has brought back: %w", err)
		}
	}
	m.State = Voided
	err := q.mark(m, q.ResetHint)
	if errors.Is(err, ErrFull) {
		return q.voidWithoutMarker()
	}
	return err
}

// evict is one step of void. Without the generation no entry is valid, so its own server needs no sweep.
func (q *inquiry) evict(cursor uint64, took time.Duration) (next uint64, err error) {
	if q.Shard(q.key) != q.Shard(q.Keys.Generation) && took < longestSweep {
		next, err = q.Witness.Sweep(q.Lifetime, q.key, q.Keys.Perishable(), cursor)
		if !errors.Is(err, ErrCannotSweep) {
			return next, err
		}
	}
	return 0, q.removeGeneration()
}

func (q *inquiry) removeGeneration() error {
	_, err := q.Write(q.Lifetime, []entry.Write{{Op: entry.Remove, Key: q.Keys.Generation, Force: true, Hint: q.ResetHint}})
	return err
}

// voidWithoutMarker is void for a full server, which takes only removals.
func (q *inquiry) voidWithoutMarker() error {
	err := q.removeGeneration()
	if err == nil {
		q.marker = Marker{}
		_, err = q.Witness.Mark(q.Lifetime, entry.Write{Op: entry.Remove, Key: q.key, IfHead: entry.HeadOf(q.Value)})
	}
	return err
}

// renew writes a marker again that is right, if it is old or the server has more to say than it has. Nobody
// waits for that, since the server may be pausing writes.
func (q *inquiry) renew() {
	m := q.marker
	if q.Run != "" {
		m.Life = q.Life
	}
	if m.Life == q.marker.Life && q.age() < renewAfter || !q.renewing.CompareAndSwap(false, true) {
		return
	}
	aside := *q
	q.Clock.Go(func() {
		defer q.renewing.Store(false)
		defer host.Catch("the store", &aside.err)
		if others := aside.findOthers(); others != nil {
			m.Others = others
		}
		_ = aside.note(m) // a later inquiry tries again
	})
}

// note is mark for a server that can be trusted whether it takes the write or not.
func (q *inquiry) note(m Marker) error {
	if err := q.mark(m, ""); errors.Is(err, errOvertaken) {
		return err
	}
	q.marker.State = m.State
	return nil
}

// survey has a marker name the other servers behind the same address, if nobody has yet.
func (q *inquiry) survey() error {
	m := q.marker
	if m.Others != nil || m.Revision == 0 {
		return nil
	}
	if m.Others = q.findOthers(); m.Others == nil {
		return nil
	}
	return q.note(m)
}

// findOthers returns nil if it cannot tell, or if that is not for this marker to say.
func (q *inquiry) findOthers() []int {
	if q.Keep || q.Shard(q.key) != "" || q.key != q.shardKey {
		return nil
	}
	keys := make([]string, SurveyKeys)
	for n := range keys {
		keys[n] = q.Keys.Marker(n)
	}
	firsts, err := q.Witness.Survey(q.Lifetime, keys)
	if err != nil {
		return nil
	}
	return firsts[1:]
}

// mark replaces the marker that the inquiry has seen.
func (q *inquiry) mark(m Marker, hint string) error {
	m.Shard = q.Shard(q.key)
	m.Revision = q.Clock.ID()
	m.Elapsed = entry.ToMillis(q.Clock.Uptime() - q.origin)
	w := entry.Write{Op: entry.Put, Key: q.key, Value: m.Encode(), TTL: markerTTL, IfHead: entry.HeadOf(q.Value), Hint: hint}
	head, err := q.Witness.Mark(q.Lifetime, w)
	if err != nil {
		return err
	} else if !w.Left(head) {
		return errOvertaken
	}
	q.Value = w.Value
	q.marker = m
	return nil
}
