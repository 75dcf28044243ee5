package link

import (
	"context"
	"math"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/entry"
)

// large is the size from which a value travels apart from others.
const large = 128 << 10

// sizes remembers how large values were, since a read cannot be bounded in bytes
// otherwise. It may forget.
type sizes struct {
	mean  atomic.Int64                        // of the values that are not large
	byKey atomic.Pointer[[4096]atomic.Uint64] // part of a key's hash, and its size; nil until a value is large
}

const sizeBits = 32

// of returns the size of key's value if that is large, or else zero.
func (s *sizes) of(key string) int {
	table := s.byKey.Load()
	if table == nil {
		return 0
	}
	hash := entry.Hash(key)
	if known := table[hash%uint64(len(table))].Load(); known>>sizeBits == hash>>sizeBits {
		return int(known & math.MaxInt32)
	}
	return 0
}

// expected returns the bytes that a read of key is likely to move.
func (s *sizes) expected(key string) int { return len(key) + max(s.of(key), int(s.mean.Load())) }

func (s *sizes) learn(key string, size int) {
	if size < large && s.of(key) == 0 {
		return
	}
	if s.byKey.Load() == nil {
		s.byKey.CompareAndSwap(nil, new([4096]atomic.Uint64))
	}
	hash := entry.Hash(key)
	table := s.byKey.Load()
	if size < large {
		size = 0
	}
	table[hash%uint64(len(table))].Store(hash>>sizeBits<<sizeBits | uint64(min(size, math.MaxInt32)))
}

func writeSize(w entry.Write) int { return len(w.Key) + len(w.Value) + len(w.Hint) + 200 }

func (l *Link) sendReads(ctx context.Context, keys []string) ([][]byte, error) {
	sent := l.Clock.Uptime()
	values, err := l.Store.Get(ctx, keys)
	if err != nil || len(values) != len(keys) {
		return values, err
	}
	var all, small int
	for i, value := range values {
		// A key with no more than a header may be about to get its large value back.
		all += len(value)
		if len(value) > 2*entry.HeadSize {
			l.sizes.learn(keys[i], len(value))
		}
		if len(value) < large {
			small += len(value)
		}
	}
	mean := l.sizes.mean.Load()
	l.sizes.mean.Store(mean + (int64(small/len(keys))-mean)*int64(min(len(keys), 16))/32)
	if all < large {
		l.timeTrip(sent)
	}
	return values, nil
}

func (l *Link) sendWrites(ctx context.Context, writes []entry.Write) ([][]byte, error) {
	sent := l.Clock.Uptime()
	all := 0
	for i := range writes {
		all += len(writes[i].Value)
		if len(writes[i].Value) >= large {
			l.sizes.learn(writes[i].Key, len(writes[i].Value))
		}
	}
	heads, err := l.Store.Write(ctx, writes)
	if err == nil && all < large {
		l.timeTrip(sent)
	}
	return heads, err
}
