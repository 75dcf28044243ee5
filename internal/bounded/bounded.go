// Package bounded makes otter caches that are bounded by weight alone. Deadlines
// are left to their users, which spares each a goroutine and a look at the clock.
package bounded

import (
	"math"

	"github.com/maypok86/otter/v2"
)

// Options describes such a cache.
func Options[K comparable, V any](maxWeight int, weigh func(K, V) int) *otter.Options[K, V] {
	return &otter.Options[K, V]{
		MaximumWeight: uint64(maxWeight),
		Weigher:       func(key K, value V) uint32 { return uint32(min(uint64(weigh(key, value)), math.MaxUint32)) },
		Executor:      func(maintenance func()) { maintenance() },
	}
}

// New returns such a cache.
func New[K comparable, V any](maxWeight int, weigh func(K, V) int) *otter.Cache[K, V] {
	return otter.Must(Options(maxWeight, weigh))
}
