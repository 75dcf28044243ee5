package local

import (
	"strings"
	"sync/atomic"

	"github.com/maypok86/otter/v2"
)

// ExtraTags remembers the tags that entries had beyond those that their readers
// named, so that the next read can fetch their versions in the same round trip.
// It only saves time: what it recalls may be out of date. The zero value is empty.
type ExtraTags struct {
	byKey atomic.Pointer[otter.Cache[string, []string]] // nil until there is something to remember
}

// Remember notes the extra tags of key's entry.
func (e *ExtraTags) Remember(key string, tags []string) {
	if e.byKey.Load() == nil {
		e.byKey.CompareAndSwap(nil, NewBounded(16<<20, func(key string, tags []string) int {
			size := 150 + len(key)
			for _, tag := range tags {
				size += 24 + len(tag)
			}
			return size
		}))
	}
	e.byKey.Load().Set(strings.Clone(key), tags) // it may be a part of a longer string
}

// Recall returns what was remembered for key, or nil.
func (e *ExtraTags) Recall(key string) (tags []string) {
	if byKey := e.byKey.Load(); byKey != nil {
		tags, _ = byKey.GetIfPresent(key)
	}
	return tags
}
