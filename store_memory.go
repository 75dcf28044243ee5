package straws

import (
	"container/list"
	"context"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// MemoryConfig configures a [MemoryStore].
type MemoryConfig struct {
	// MaxBytes bounds the keys and values held, with their bookkeeping.
	// Zero means 64 MiB. A negative bound holds nothing.
	MaxBytes int
}

// MemoryStore is a [Store] inside the process, for one server or for tests.
// Clients that share one behave as a fleet. When full it evicts what was least
// recently used. It has no goroutine and needs no closing.
type MemoryStore struct {
	maxBytes int

	mu        sync.Mutex
	items     map[string]*list.Element // of *memoryItem
	recent    list.List                // the same, most recently used first
	bytes     int
	listeners []*memoryListener // replaced, never changed in place
}

type memoryItem struct {
	key     string
	value   []byte
	expires time.Time
}

func (it *memoryItem) size() int { return len(it.key) + len(it.value) + 160 }

type memoryListener struct {
	channel string
	hint    func(string)
}

// NewMemoryStore returns an empty store.
func NewMemoryStore(cfg MemoryConfig) *MemoryStore {
	if cfg.MaxBytes == 0 {
		cfg.MaxBytes = 64 << 20
	}
	return &MemoryStore{maxBytes: cfg.MaxBytes, items: map[string]*list.Element{}}
}

// Get returns the value of each key, empty if there is none. It implements [Store].
func (s *MemoryStore) Get(_ context.Context, keys []string) ([][]byte, error) {
	values := make([][]byte, len(keys))
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	for i, key := range keys {
		values[i] = s.find(key, now).value
	}
	return values, nil
}

// Write makes each write whose condition holds, and returns the heads. It implements [Store].
func (s *MemoryStore) Write(_ context.Context, writes []Write) ([][]byte, error) {
	heads := make([][]byte, len(writes))
	for i := range writes {
		w := &writes[i]
		var listeners []*memoryListener
		heads[i], listeners = s.write(w)
		for _, l := range listeners {
			if w.Hint != "" && l.channel == w.Channel {
				l.hint(w.Hint)
			}
		}
	}
	return heads, nil
}

// write returns the head that w leaves, and who is to hear of it.
func (s *MemoryStore) write(w *Write) ([]byte, []*memoryListener) {
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	it := s.find(w.Key, now)
	if !w.applies(it.value) {
		return entry.HeadOf(it.value), nil
	}
	expires := now.Add(w.TTL)
	switch {
	case w.Op == Put:
		it = memoryItem{key: strings.Clone(w.Key), value: w.Value, expires: expires}
		s.put(it, now)
	case w.Op == Remove:
		s.remove(w.Key)
		it.value = nil
	case len(it.value) > 0:
		if len(w.Value) > 0 {
			it.value = patched(it.value, w.Value)
		}
		if expires.After(it.expires) {
			it.expires = expires
		}
		s.put(it, now)
	}
	return entry.HeadOf(it.value), s.listeners
}

// find returns the live item under key, or the zero item.
func (s *MemoryStore) find(key string, now time.Time) memoryItem {
	e := s.items[key]
	if e == nil {
		return memoryItem{}
	}
	it := e.Value.(*memoryItem)
	if !now.Before(it.expires) {
		s.remove(key)
		return memoryItem{}
	}
	s.recent.MoveToFront(e)
	return *it
}

func (s *MemoryStore) put(it memoryItem, now time.Time) {
	s.remove(it.key)
	if it.size() > s.maxBytes {
		return // evicted on arrival, rather than everything else in its stead
	}
	s.items[it.key] = s.recent.PushFront(&it)
	s.bytes += it.size()
	for e := s.recent.Back(); e != nil; e = s.recent.Back() {
		oldest := e.Value.(*memoryItem)
		if s.bytes <= s.maxBytes && now.Before(oldest.expires) {
			break
		}
		s.remove(oldest.key)
	}
}

func (s *MemoryStore) remove(key string) {
	if e := s.items[key]; e != nil {
		s.bytes -= s.recent.Remove(e).(*memoryItem).size()
		delete(s.items, key)
	}
}

// Now returns the host's time. It implements [Store].
func (s *MemoryStore) Now(context.Context, string) (time.Time, error) { return time.Now(), nil }

// Listen passes on the hints that writes send to channel, until ctx ends. It implements [Notifier].
func (s *MemoryStore) Listen(ctx context.Context, channel string, ready func(), hint func(string)) error {
	l := &memoryListener{channel: channel, hint: hint}
	s.mu.Lock()
	s.listeners = append(slices.Clone(s.listeners), l)
	s.mu.Unlock()
	ready()

	<-ctx.Done()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners = slices.DeleteFunc(slices.Clone(s.listeners), func(other *memoryListener) bool { return other == l })
	return ctx.Err()
}
