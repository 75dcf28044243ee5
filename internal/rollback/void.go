package rollback

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// This file has the writes of an inquiry.

const (
	// takeOverAfter is how long a client that is voiding may be silent before another goes on for it.
	takeOverAfter = time.Second
	// surveyKeys is how many keys are tried to find the servers behind a proxy. With 16 servers,
	// they miss one in about one fleet of 200.
	surveyKeys = 128
)

// void removes all that the server may have brought back, and leaves m as Voided. One client does so for
// the fleet. The marker says how far that has got, and nobody trusts the server until it has finished.
func (q *inquiry) void(ctx context.Context, m Marker) error {
	if m.State == Voiding && m.By != q.Client && q.age() < takeOverAfter {
		return errOvertaken
	}
	m.State = Voiding
	m.By = q.Client
	for done := false; !done; {
		err := q.mark(ctx, m, "")
		if err != nil && !errors.Is(err, errOvertaken) && ctx.Err() == nil {
			return q.voidWithoutMarker(ctx)
		} else if err != nil {
			return err
		}
		if m.Cursor, err = q.evict(ctx, m.Cursor); err != nil {
			return fmt.Errorf("removing what a failover has brought back: %w", err)
		}
		done = m.Cursor == 0
	}
	q.acted = true
	m.State = Voided
	m.By = 0
	return q.mark(ctx, m, q.ResetHint)
}

// evict is one step of void. Without the generation no entry is valid, so its own server needs no sweep.
func (q *inquiry) evict(ctx context.Context, cursor uint64) (next uint64, err error) {
	if q.Shard(q.key) != q.Shard(q.Keys.Generation) {
		next, err = q.Witness.Sweep(ctx, q.key, q.Keys.Perishable(), cursor)
		if !errors.Is(err, ErrCannotSweep) {
			return next, err
		}
	}
	return 0, q.removeGeneration(ctx)
}

func (q *inquiry) removeGeneration(ctx context.Context) error {
	_, err := q.Write(ctx, []entry.Write{{Op: entry.Remove, Key: q.Keys.Generation, Force: true, Hint: q.ResetHint}})
	return err
}

// voidWithoutMarker is void for a full server, which takes only removals.
func (q *inquiry) voidWithoutMarker(ctx context.Context) error {
	err := q.removeGeneration(ctx)
	if err == nil {
		q.acted = true
		_, err = q.Witness.Mark(ctx, entry.Write{Op: entry.Remove, Key: q.key, IfHead: entry.HeadOf(q.Value)})
	}
	return err
}

// note is mark for a server that can be trusted whether it takes the write or not.
func (q *inquiry) note(ctx context.Context, m Marker) error {
	err := q.mark(ctx, m, "")
	if errors.Is(err, errOvertaken) {
		return err
	}
	q.marker.State = m.State
	return nil
}

// mark replaces the marker that the inquiry has seen.
func (q *inquiry) mark(ctx context.Context, m Marker, hint string) (err error) {
	m.Revision = q.Clock.ID()
	m.Shard = q.Shard(q.key)
	if m.Shard == "" && q.key == q.shardKey && m.State != Voiding {
		if m.Others, err = q.survey(ctx); err != nil {
			return err
		}
	}
	w := entry.Write{Op: entry.Put, Key: q.key, Value: m.Encode(), TTL: markerTTL, IfHead: entry.HeadOf(q.Value), Hint: hint}
	head, err := q.Witness.Mark(ctx, w)
	if err != nil {
		return err
	}
	q.mu.Lock()
	q.others = nil
	q.mu.Unlock()
	if !w.Left(head) {
		return errOvertaken
	}
	q.Value = w.Value
	q.marker = m
	return nil
}

// survey returns the numbers of markers for the servers that a proxy hides, but for that of the first.
func (q *inquiry) survey(ctx context.Context) ([]int, error) {
	q.mu.Lock()
	others := q.others
	q.mu.Unlock()
	if others != nil { // a full server would otherwise be surveyed in each examination
		return others, nil
	}
	keys := make([]string, surveyKeys)
	for n := range keys {
		keys[n] = q.Keys.Marker(n)
	}
	firsts, err := q.Witness.Survey(ctx, keys)
	if err != nil {
		return nil, err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.others = firsts[1:]
	return q.others, nil
}
