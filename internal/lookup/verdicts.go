package lookup

import (
	"context"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/versions"
)

// A page that is made of a thousand parts has a thousand tags, and a hit must not read as many
// versions. So the reader remembers what those said of its stamp, and under which lull. A hit
// reads only the lull. If that is the same, no invalidation of a tag has returned since:
//
//  1. The reader reads the lull, and after that the versions.
//  2. A writer changes a version, then ends the lull, and then returns.
//  3. If the reader missed the change, it has the lull that has ended, and that never comes back.

// manyTags is how many tags beyond its call's an entry may have for each hit to read them.
const manyTags = 100

// verdict is what the versions say of an entry's tags.
type verdict struct {
	stamp    uint64 // that it must have; zero if none will do
	markedAt entry.Millis
}

// pastVerdict is one on a stamp that was found valid.
type pastVerdict struct {
	markedAt entry.Millis
	lull     uint64
	asOf     host.Moment
}

func (s *Snapshot) hasManyTags() bool { return len(s.Tags)-len(s.CallTags) > manyTags }

// judge returns what the current versions say of s's entry.
func (r *Reader) judge(s *Snapshot, current *versions.Set) (verdict, error) {
	stamp, err := r.versions.Stamp(current, s.At, s.Tags)
	return verdict{stamp, current.MarkedAt(s.Tags)}, err
}

// recall returns the past verdict on s's entry, if that is from floor or later and still stands in this lull.
// It does for a second at most, since a version can also be evicted, or marked by a writer that ends no lull.
func (r *Reader) recall(s *Snapshot, lull uint64, floor host.Tick) (_ verdict, stands bool) {
	past, known := r.verdicts.GetIfPresent(s.Stamp)
	recent := s.AsOf.Uptime-past.asOf.Uptime < versions.Age && past.asOf.Tick >= floor
	// A tag's hint comes before the end of the lull. No other would drop a local copy that was made in between.
	stands = known && past.lull == lull && recent && r.changes.TagsUnchangedSince(s.Tags, past.asOf.Tick)
	return verdict{s.Stamp, past.markedAt}, stands
}

// remember keeps a verdict on s's entry that is from versions which were read after lull.
func (r *Reader) remember(s *Snapshot, v verdict, lull uint64) {
	if s.hasManyTags() && v.stamp == s.Stamp && lull != 0 {
		r.verdicts.Set(s.Stamp, pastVerdict{v.markedAt, lull, s.AsOf})
	}
}

// beginLull returns the lull, and makes one if the latest has ended. It is zero if that fails.
func (r *Reader) beginLull(ctx context.Context, q *Query, s *Snapshot) uint64 {
	need := versions.Demand{StoreKey: s.At, Tags: []string{q.Port.Keys.AnyTag}, Life: entry.ToMillis(time.Hour), After: s.AsOf.Tick}
	return r.versions.Lull(new(r.versions.Pin(ctx, q.Port, need)))
}
