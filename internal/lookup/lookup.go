// Package lookup reads keys, and shows of each only what is valid for its reader: an entry
// of the right type and tags, under the current versions, that the process owes no invalidation.
package lookup

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/maypok86/otter/v2"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/invalidate"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// ErrOwed is the error of a read that the store has answered, but that cannot be gone by.
var ErrOwed = errors.New("an invalidation of the key has yet to reach the store")

// Target is one key of a call. Its strings are not the caller's, so it may be kept.
type Target struct {
	Key      string
	Main     string      // the store key of its main entry
	CallTags []string    // sorted
	Owner    entry.Owner // of the call; a Snapshot has that of its entry in Entry.Owner
	Variant  uint64      // type, tags and owner: calls that differ in these share no flight
	Arg      any         // the key as a Class's loader takes it
}

// Query is what the targets of one call have in common.
type Query struct {
	Port   link.Port
	Shapes *entry.Shapes // of its type and codec
	Ages   *entry.Ages
	Copies bool // it makes local copies of what it reads
}

// Target returns the target for a key with these tags, which are sorted and not the caller's.
func (q *Query) Target(key string, tags []string, owner entry.Owner, arg any) Target {
	main := q.Port.Keys.Entry(key) // which is a copy of key, too
	t := Target{Key: main[len(main)-len(key):], Main: main, CallTags: tags, Owner: owner, Arg: arg}
	t.Variant = t.mixTags(q.Shapes.Current) ^ uint64(owner)
	return t
}

func (t *Target) mixTags(shape uint64) uint64 {
	for _, tag := range t.CallTags {
		shape = entry.Mix(shape, entry.Hash(tag))
	}
	return shape
}

// Snapshot is what one read showed of a target.
type Snapshot struct {
	*Target
	rules.View
}

// Reader is safe for concurrent use.
type Reader struct {
	// These never change.
	settings *rules.Settings
	versions *versions.Tracker
	changes  *hints.Changes
	owed     *invalidate.Queue

	extraTags extraTags
	verdicts  *otter.Cache[uint64, pastVerdict] // by stamp
	promoting sync.Map                          // the main keys for which promote has a worker
}

// NewReader returns a reader. It does no I/O.
func NewReader(settings *rules.Settings, tracker *versions.Tracker, changes *hints.Changes, owed *invalidate.Queue) *Reader {
	verdicts := local.NewBounded(10_000, func(uint64, pastVerdict) int { return 1 })
	return &Reader{settings: settings, versions: tracker, changes: changes, owed: owed, verdicts: verdicts}
}

// Read fills in snapshots, of which only the targets are set, for a reader that may go on to load.
func (r *Reader) Read(ctx context.Context, q *Query, snapshots []Snapshot) {
	heirs := r.find(ctx, q, snapshots)
	for tries := 0; tries < 4 && r.awaitPayment(ctx, q, snapshots); tries++ {
		heirs = r.find(ctx, q, snapshots)
	}
	for i := range heirs {
		r.promote(q, &heirs[i].main, &heirs[i].side)
	}
	r.readGates(ctx, q, snapshots)
}

// awaitPayment reports whether a read that has failed with ErrOwed would now go better. The store
// has just answered, so it may well take the invalidation. That is better than a load without a ticket.
func (r *Reader) awaitPayment(ctx context.Context, q *Query, snapshots []Snapshot) (paid bool) {
	var unpaid []*Snapshot
	for i := range snapshots {
		if s := &snapshots[i]; s.Err != nil && errors.Is(s.Err, ErrOwed) {
			unpaid = append(unpaid, s)
		}
	}
	if len(unpaid) == 0 {
		return false
	}
	all := len(unpaid)
	until := host.After(q.Port.Clock.Uptime(), q.Port.Timeout)
	for retried := true; retried && len(unpaid) > 0; {
		retried = r.owed.AwaitRetry(ctx, until)
		unpaid = slices.DeleteFunc(unpaid, func(s *Snapshot) bool { return !r.owed.Covers(s.Key, s.Tags) })
	}
	return len(unpaid) < all
}

// readGates adds the gates of the crowded keys that have nothing to serve.
func (r *Reader) readGates(ctx context.Context, q *Query, snapshots []Snapshot) {
	var crowded []*Snapshot
	var gates []string
	for i := range snapshots {
		if s := &snapshots[i]; s.Crowded && !q.Ages.Judge(&s.Header, q.Port.Clock.Now()).Servable() {
			crowded = append(crowded, s)
			gates = append(gates, q.Port.Keys.Gate(s.Key))
		}
	}
	for i, reply := range q.Port.Get(ctx, gates) { // a gate that cannot be read looks open, and is then passed by
		crowded[i].TakeGate(gates[i], reply.Data, q.Shapes, crowded[i].Owner, crowded[i].CallTags)
	}
}

// Entry is Entries for one target.
func (r *Reader) Entry(ctx context.Context, q *Query, t *Target) *Snapshot {
	snapshots := []Snapshot{{Target: t}}
	r.Entries(ctx, q, snapshots)
	return &snapshots[0]
}

// Entries is Read for a reader that only looks. It moves no value, since its ages need not be the loader's.
func (r *Reader) Entries(ctx context.Context, q *Query, snapshots []Snapshot) {
	r.find(ctx, q, snapshots)
}

// find fills in snapshots. A hit takes one round trip, which brings the tags along.
func (r *Reader) find(ctx context.Context, q *Query, snapshots []Snapshot) []heir {
	for i := range snapshots {
		snapshots[i].View = rules.View{At: snapshots[i].Main}
	}
	r.fetch(ctx, q, snapshots)
	return r.followToSides(ctx, q, snapshots)
}

// fetch fills in snapshots with the valid entries at their store keys, of whatever type.
func (r *Reader) fetch(ctx context.Context, q *Query, snapshots []Snapshot) {
	asOf := q.Port.Clock.Moment()
	owing := r.owed.Backlog() > 0 // an invalidation that fails later has not come before this read
	floor := r.changes.LatestReset()
	if q.Copies { // a Reset may have gone unheard, and a copy would outlast the next check
		floor = max(floor, r.changes.LatestGap())
	}
	tags := r.likelyTags(snapshots)

	// These two are on the stack, and enough for most calls.
	storeKeys := make([]string, 0, 4)
	room := make([]link.Reply, 4)
	storeKeys = slices.Grow(storeKeys, len(snapshots)+len(tags))
	for i := range snapshots {
		storeKeys = append(storeKeys, snapshots[i].At)
	}
	replies, current := r.versions.ReadWith(ctx, q.Port, storeKeys, tags, room, asOf, floor)

	var doubtful []*Snapshot
	for i := range snapshots {
		s := &snapshots[i]
		s.AsOf = asOf
		r.parse(ctx, q, s, replies[i], &current)
		var v verdict
		var settled bool
		if s.hasManyTags() {
			v, settled = r.recall(s, r.versions.Lull(&current), floor)
		} else {
			v, _ = r.judge(s, &current)
			settled = v.stamp == s.Stamp
		}
		if settled || s.Stamp == 0 {
			r.validate(q, s, v, owing)
		} else {
			doubtful = append(doubtful, s)
		}
	}
	if len(doubtful) > 0 {
		r.resolveDoubts(ctx, q, doubtful, r.versions.Lull(&current), owing)
	}
}

// parse takes in the reply for s. Without the versions of its call's tags, that is of no use.
func (r *Reader) parse(ctx context.Context, q *Query, s *Snapshot, reply link.Reply, current *versions.Set) {
	s.Head = entry.HeadOf(reply.Data)
	s.Err = reply.Err
	if s.Err == nil {
		_, s.Err = r.versions.Stamp(current, s.At, s.CallTags)
	}
	if s.Err != nil || len(s.Head) == 0 {
		return
	}
	var damage error
	s.Entry, damage = entry.Parse(s.At, reply.Data)
	if damage != nil {
		q.Port.Meter.Note(ctx, meter.Note{Topic: meter.BadEntry, Err: damage})
	}
}

// resolveDoubts is for entries with an unexpected stamp, which need not be an invalid one. It may
// be the generation that was out of date, or the entry may have tags that were not read. Versions
// read after the entry leave no doubt. Lull is from the read of the entries, or zero.
func (r *Reader) resolveDoubts(ctx context.Context, q *Query, doubtful []*Snapshot, lull uint64, owing bool) {
	if i := slices.IndexFunc(doubtful, (*Snapshot).hasManyTags); i >= 0 && lull == 0 {
		lull = r.beginLull(ctx, q, doubtful[i])
	}
	var tags []string
	for i, s := range doubtful {
		if i == 0 || !slices.Equal(s.Tags, doubtful[i-1].Tags) { // the results of a batch often have the same
			tags = append(tags, s.Tags...)
		}
	}
	current := r.versions.Read(ctx, q.Port, entry.Distinct(tags))
	for _, s := range doubtful {
		r.RememberTags(s.Target, s.Tags)
		var v verdict
		v, s.Err = r.judge(s, &current)
		r.remember(s, v, lull)
		r.validate(q, s, v, owing)
	}
}

// validate clears s's entry unless v says that it is valid. Owing says that there
// was a backlog when the read began. If that is why it fails, s keeps the tags that it was judged by.
func (r *Reader) validate(q *Query, s *Snapshot, v verdict, owing bool) {
	if s.Err != nil {
		s.Entry = entry.Entry{}
		return
	}
	if owing {
		// An invalidation that has left the backlog meanwhile may have landed after the read.
		tags := entry.Distinct(s.CallTags, s.Tags)
		if r.owed.Covers(s.Key, tags) || !r.changes.UnchangedSince(s.Key, tags, s.AsOf.Tick) {
			s.Err = ErrOwed
			s.Entry = entry.Entry{Tags: tags}
			return
		}
	}
	r.settings.Validate(&s.View, v.stamp, v.markedAt, q.Port.Clock.Now())
}
