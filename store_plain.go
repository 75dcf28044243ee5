package straws

import (
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// Backend is a key-value service that has no conditional write.
// Its methods are called concurrently.
type Backend interface {
	// Get returns the value of key, or nil and no error if there is none.
	Get(ctx context.Context, key string) ([]byte, error)
	// Set stores value for at least ttl, unless it is evicted.
	Set(ctx context.Context, key string, value []byte, ttl time.Duration) error
	// Delete removes key. A missing key is not an error.
	Delete(ctx context.Context, key string) error
}

// PlainStore makes a [Store] of a [Backend].
//
// Its conditional write is a get, a comparison and a set, so two can overlap. A claim or an
// invalidation of a key therefore waits [Config.Settle], and looks whether another write has
// undone it. That is enough as long as a get and a set take less than Settle. If they take longer,
// a key may be loaded twice and an invalidation may be lost. It is no [Notifier], and ages
// follow each host's own clock.
type PlainStore struct {
	backend Backend
	settle  time.Duration
}

// NewPlainStore adapts backend. Behind a wrapper it cannot learn [Config.Settle], and
// waits for the default.
func NewPlainStore(backend Backend) *PlainStore {
	return &PlainStore{backend: backend, settle: defaultSettle}
}

// Get returns the value of each key, empty if there is none. It implements [Store].
func (s *PlainStore) Get(ctx context.Context, keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	for i, key := range keys {
		var err error
		if values[i], _, err = s.get(ctx, key); err != nil {
			return nil, err
		}
	}
	return values, nil
}

// Write makes each write whose condition holds, and returns the heads. It implements [Store].
func (s *PlainStore) Write(ctx context.Context, writes []Write) ([][]byte, error) {
	heads := make([][]byte, len(writes))
	stakes := make([]stake, len(writes))
	for i := range writes {
		value, changed, err := s.write(ctx, &writes[i])
		if err != nil {
			return nil, err
		}
		heads[i] = entry.HeadOf(value)
		stakes[i] = stakeOf(&writes[i], value, changed)
	}
	if !slices.ContainsFunc(stakes, stake.exists) {
		return heads, nil
	}

	// Whoever compared the old head has made its set by then, and the last set stands.
	select {
	case <-time.After(s.settle):
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	for i, stake := range stakes {
		if !stake.exists() {
			continue
		}
		value, _, err := s.get(ctx, writes[i].Key)
		if err != nil {
			return nil, err
		}
		if head := entry.HeadOf(value); stake.lostTo(writes[i].Key, head) {
			heads[i] = head
		}
	}
	return heads, nil
}

// stake is what a write must not lose to one that overlaps it. Other changes
// do not count: a write that has been replaced in good order would be made again.
type stake struct {
	ticket  uint64 // that it claims
	oldID   uint64 // of the entry that it does away with
	version uint64 // that it has made, or has found in place of none: that may be just as new
}

func (s stake) exists() bool { return s != stake{} }

// stakeOf returns the stake of w, which has left value.
func stakeOf(w *Write, value []byte, changed bool) stake {
	var s stake
	if entry.ParseVersion(w.IfHead).ID == 0 {
		s.version = entry.ParseVersion(value).ID
	}
	if !changed {
		return s
	}
	before, _ := entry.ParseHeader(w.Key, w.IfHead)
	after, _ := entry.ParseHeader(w.Key, value)
	if !w.Force && !entry.SameTicket(after.Ticket, before.Ticket) {
		s.ticket = after.Ticket
	}
	if after.ID != before.ID {
		s.oldID = before.ID
	}
	return s
}

func (s stake) lostTo(key string, head []byte) bool {
	found, _ := entry.ParseHeader(key, head)
	switch {
	case s.version != 0:
		return entry.ParseVersion(head).ID != s.version
	case s.ticket != 0:
		return found.Ticket != s.ticket
	}
	return found.ID == s.oldID
}

// onlyAsksForAHint reports whether w is a waiter's mark on another's ticket. There are no
// hints here, and that write could undo the holder's commit.
func onlyAsksForAHint(w *Write) bool {
	before, damage := entry.ParseHeader(w.Key, w.IfHead)
	after, _ := entry.ParseHeader(w.Key, w.Value)
	return damage == nil && w.Op == Patch && after == before.Waited()
}

// Now returns the host's time, since a backend has no clock. It implements [Store].
func (s *PlainStore) Now(context.Context, string) (time.Time, error) { return time.Now(), nil }

// write returns the value that w leaves, and whether it has written to the backend.
func (s *PlainStore) write(ctx context.Context, w *Write) (value []byte, changed bool, err error) {
	var ttl time.Duration
	if !w.Force || w.Op == Patch {
		if value, ttl, err = s.get(ctx, w.Key); err != nil || !w.applies(value) {
			return value, false, err
		}
	}
	switch {
	case w.Op == Put:
		return w.Value, true, s.set(ctx, w.Key, w.Value, w.TTL)
	case w.Op == Remove:
		return nil, true, s.backend.Delete(ctx, w.Key)
	case len(value) == 0, len(w.Value) == 0 && w.TTL <= ttl:
		return value, false, nil
	case onlyAsksForAHint(w):
		return w.Value, false, nil
	}
	value = patched(value, w.Value)
	return value, true, s.set(ctx, w.Key, value, max(ttl, w.TTL))
}

// A backend cannot say how long a key has left, so each value is followed by
// its deadline in Unix milliseconds.
const deadlineSize = 8

func (s *PlainStore) get(ctx context.Context, key string) (value []byte, ttl time.Duration, err error) {
	data, err := s.backend.Get(ctx, key)
	end := len(data) - deadlineSize
	if err != nil || end <= 0 {
		return nil, 0, err
	}
	ttl = time.Until(time.UnixMilli(int64(binary.BigEndian.Uint64(data[end:]))))
	if ttl <= 0 {
		return nil, 0, nil
	}
	return data[:end], ttl, nil
}

func (s *PlainStore) set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	data := append(make([]byte, 0, len(value)+deadlineSize), value...)
	data = binary.BigEndian.AppendUint64(data, uint64(time.Now().Add(ttl).UnixMilli()))
	return s.backend.Set(ctx, key, data, ttl)
}
