// Package linktest gives the tests of internal packages a link to a store in a map.
package linktest

import (
	"bytes"
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

// Store keeps values for ever, and sends no hints.
type Store struct {
	mu     sync.Mutex
	values map[string][]byte
	// Fail, if set, may refuse a write.
	Fail func(entry.Write) error
}

// New returns an empty store.
func New() *Store { return &Store{values: map[string][]byte{}} }

// Set puts a value behind the clients' backs. Nil evicts the key.
func (s *Store) Set(key string, value []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.values[key] = value
}

func (s *Store) get(_ context.Context, keys []string) (values [][]byte, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, key := range keys {
		values = append(values, s.values[key])
	}
	return values, nil
}

func (s *Store) write(_ context.Context, writes []entry.Write) (heads [][]byte, _ error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, w := range writes {
		if s.Fail != nil {
			if err := s.Fail(w); err != nil {
				return nil, err
			}
		}
		switch old := s.values[w.Key]; {
		case !w.Force && !bytes.Equal(entry.HeadOf(old), w.IfHead):
		case w.Op != entry.Patch:
			s.values[w.Key] = w.Value
		case len(old) > 0:
			s.values[w.Key] = slices.Concat(w.Value, old[min(len(w.Value), len(old)):])
		}
		heads = append(heads, entry.HeadOf(s.values[w.Key]))
	}
	return heads, nil
}

type silent struct{}

func (silent) StoreWait(context.Context, bool) func(error) { return nil }
func (silent) StoreFailed(context.Context, error)          {}

// Port returns a new process's way to the store, which closes with the test.
func (s *Store) Port(tb testing.TB) link.Port {
	machine := host.Real()
	l := link.New(link.Config{
		Store: link.Store{Get: s.get, Write: s.write, Now: func(context.Context, string) (time.Time, error) { return time.Now(), nil }},
		Clock: host.NewClock(machine), Workers: machine.NewGroup(), Keys: new(entry.NewKeyspace("test")), Timeout: time.Second,
		OnBreaker: func(bool) {}, OnClockStep: func() {},
	})
	tb.Cleanup(func() {
		l.Workers.Stop()
		l.Close()
	})
	return link.Port{Link: l, Reporter: silent{}}
}
