package local

import (
	"math"

	"github.com/maypok86/otter/v2"
)

// The caches here are bounded by weight alone. Deadlines
// are left to their users, which spares each a goroutine and a look at the clock.

// boundedOptions describes such a cache.
func boundedOptions[K comparable, V any](maxWeight int, weigh func(K, V) int) *otter.Options[K, V] {
	return &otter.Options[K, V]{
		MaximumWeight: uint64(maxWeight),
		Weigher:       func(key K, value V) uint32 { return uint32(min(uint64(weigh(key, value)), math.MaxUint32)) },
		Executor:      func(maintenance func()) { maintenance() },
	}
}

// NewBounded returns such a cache.
func NewBounded[K comparable, V any](maxWeight int, weigh func(K, V) int) *otter.Cache[K, V] {
	return otter.Must(boundedOptions(maxWeight, weigh))
}
