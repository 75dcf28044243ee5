// Package linktest gives the tests of internal packages a link to a store in a map.
package linktest

import (
	"bytes"
	"context"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/meter"
)

// Store keeps values for ever.
type Store struct {
	mu     sync.Mutex
	values map[string][]byte
	// Fail, if set, may refuse a write.
	Fail func(entry.Write) error
	// Listen, if set, is link.Conn.Listen.
	Listen func(ctx context.Context, ready func(), hint func(string)) error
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

// Port returns a new process's way to the store, which closes with the test.
func (s *Store) Port(tb testing.TB) link.Port {
	machine := host.Real()
	clock := host.NewClock(machine)
	workers := machine.NewGroup()
	monitor := meter.NewMonitor("test", meter.Hooks{Logger: slog.New(slog.DiscardHandler)}, unlimited{}, clock, workers)
	l := link.New(link.Parts{
		Store: link.Conn{Get: s.get, Write: s.write, Now: func(context.Context, string) (time.Time, error) { return time.Now(), nil }, Listen: s.Listen},
		Clock: clock, Workers: workers, Keys: new(entry.NewKeyspace("test")), Monitor: monitor, Timeout: time.Second,
		OnClockStep: func() {}, ClientID: clock.ID(),
	})
	tb.Cleanup(func() {
		workers.Stop()
		l.Close()
	})
	return l.Port(monitor.Of(""))
}

type unlimited struct{}

func (unlimited) InForce(string, int) int { return 0 }
func (unlimited) Adapts() bool            { return false }
