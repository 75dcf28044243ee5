package lookup

import (
	"slices"
	"strings"
	"sync/atomic"

	"github.com/maypok86/otter/v2"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/local"
)

// extraTags is the tags that entries had beyond those that their readers named, so that
// the next read can fetch their versions in the same round trip. It only saves time: what
// it has may be out of date.
type extraTags struct {
	byKey atomic.Pointer[otter.Cache[string, []string]] // nil until there is something to remember
}

// RememberTags notes that the entry of t has these tags.
func (r *Reader) RememberTags(t *Target, tags []string) {
	extra := entry.Without(tags, t.CallTags)
	if len(extra) == 0 {
		return
	} else if len(extra) > manyTags {
		extra = []string{r.settings.Keys.AnyTag}
	}
	byKey := &r.extraTags.byKey
	if byKey.Load() == nil {
		byKey.CompareAndSwap(nil, local.NewBounded(16<<20, func(key string, tags []string) int {
			size := 150 + len(key)
			for _, tag := range tags {
				size += 24 + len(tag)
			}
			return size
		}))
	}
	byKey.Load().Set(strings.Clone(t.Key), extra) // the key is a part of a longer string
}

// likelyTags returns the tags that the entries of snapshots are expected to have.
func (r *Reader) likelyTags(snapshots []Snapshot) []string {
	first := snapshots[0].CallTags
	remembered := r.extraTags.byKey.Load()
	var more []string
	for i := range snapshots {
		s := &snapshots[i]
		if !slices.Equal(s.CallTags, first) {
			more = append(more, s.CallTags...)
		}
		if remembered != nil {
			extra, _ := remembered.GetIfPresent(s.Key)
			more = append(more, extra...)
		}
	}
	if len(more) == 0 {
		return first
	}
	return entry.Distinct(first, more)
}
