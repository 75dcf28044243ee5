package straws

import (
	"context"
	"encoding/binary"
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
// Its conditional write is a get, a comparison and a set, so two can overlap.
// The client therefore waits [Config.Settle] before each load and looks again
// whether that is still its own, which leaves one winner as long as a get and a
// set take less than that. An invalidation that falls between another client's get
// and set is lost. It is no [Notifier], and ages follow each host's own clock.
type PlainStore struct {
	backend Backend
}

// NewPlainStore adapts backend. Give the result to [New] as it is: the client
// cannot tell that a wrapper around it needs the extra wait.
func NewPlainStore(backend Backend) *PlainStore { return &PlainStore{backend: backend} }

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

// Write makes each write whose condition holds, and returns the heads. It implements
// [Store], except that the check and the write are not atomic.
func (s *PlainStore) Write(ctx context.Context, writes []Write) ([][]byte, error) {
	heads := make([][]byte, len(writes))
	for i := range writes {
		value, err := s.write(ctx, &writes[i])
		if err != nil {
			return nil, err
		}
		heads[i] = entry.HeadOf(value)
	}
	return heads, nil
}

// Now returns the host's time, since a backend has no clock. It implements [Store].
func (s *PlainStore) Now(context.Context, string) (time.Time, error) { return time.Now(), nil }

// write returns the value that w leaves.
func (s *PlainStore) write(ctx context.Context, w *Write) ([]byte, error) {
	var value []byte
	var ttl time.Duration
	if !w.Force || w.Op == Patch {
		var err error
		if value, ttl, err = s.get(ctx, w.Key); err != nil || !w.applies(value) {
			return value, err
		}
	}
	switch {
	case w.Op == Put:
		return w.Value, s.set(ctx, w.Key, w.Value, w.TTL)
	case w.Op == Remove:
		return nil, s.backend.Delete(ctx, w.Key)
	case len(value) == 0 || len(w.Value) == 0 && w.TTL <= ttl:
		return value, nil
	}
	value = patched(value, w.Value)
	return value, s.set(ctx, w.Key, value, max(ttl, w.TTL))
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
	if ttl = time.Until(time.UnixMilli(int64(binary.BigEndian.Uint64(data[end:])))); ttl <= 0 {
		return nil, 0, nil
	}
	return data[:end], ttl, nil
}

func (s *PlainStore) set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	data := append(make([]byte, 0, len(value)+deadlineSize), value...)
	data = binary.BigEndian.AppendUint64(data, uint64(time.Now().Add(ttl).UnixMilli()))
	return s.backend.Set(ctx, key, data, ttl)
}
