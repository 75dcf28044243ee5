package versions

import (
	"context"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

// Set is the generation and the versions of some tags, as they were read.
type Set struct {
	generation link.Reply
	deletions  link.Reply // see deletions.go
	tags       map[string]link.Reply
}

func (s *Set) setTags(tags []string, replies []link.Reply) {
	if len(tags) > 0 {
		s.tags = make(map[string]link.Reply, len(tags))
	}
	for i, tag := range tags {
		s.tags[tag] = replies[i]
	}
}

// Stamp returns what an entry with these tags must carry to be valid. It is
// zero if a version does not exist or was not read.
func (s *Set) Stamp(tags []string) (uint64, error) { return s.StampWith(tags, s, nil) }

// StampWith is Stamp with the versions of some of the tags, added, taken from later.
func (s *Set) StampWith(tags []string, later *Set, added []string) (uint64, error) {
	stamp := entry.ParseVersion(s.generation.Data).ID
	err := s.generation.Err
	for _, tag := range tags {
		reply := s.tags[tag]
		if _, isAdded := slices.BinarySearch(added, tag); isAdded {
			reply = later.tags[tag]
		}
		stamp = entry.Mix(stamp, entry.ParseVersion(reply.Data).ID)
		if reply.Err != nil {
			err = reply.Err
		}
	}
	return stamp, err
}

// MarkedAt returns when one of the tags was last marked stale, or zero.
func (s *Set) MarkedAt(tags []string) (latest entry.Millis) {
	for _, tag := range tags {
		latest = max(latest, entry.ParseVersion(s.tags[tag].Data).MarkedAt)
	}
	return latest
}

// Lull returns a number that stays the same until some tag is invalidated, or zero if s does not
// show it. The end of the log is mixed in for the writers that know no AnyTag, as of commit 6c747ea.
func (t *Tracker) Lull(s *Set) uint64 {
	stamp, _ := s.Stamp([]string{t.link.Keys.AnyTag})
	return entry.Mix(stamp, entry.ParseVersion(s.deletions.Data).ID)
}

func (t *Tracker) appendTagKeys(keys, tags []string) []string {
	for _, tag := range tags {
		keys = append(keys, t.link.Keys.Tag(tag))
	}
	return keys
}

// Read reads the generation and the tags afresh.
func (t *Tracker) Read(ctx context.Context, port link.Port, tags []string) Set {
	asOf := port.Clock.Moment()
	replies := port.Get(ctx, t.appendTagKeys([]string{port.Keys.Generation, port.Keys.Deletions}, tags))
	s := Set{generation: replies[0], deletions: replies[1]}
	s.setTags(tags, replies[2:])
	t.learn(&s, asOf)
	return s
}

// ReadWith reads storeKeys and the tags in one round trip, for a call that began
// at asOf. The generation is a recent one, from floor or later. Room is for Port.GetInto.
func (t *Tracker) ReadWith(ctx context.Context, port link.Port, storeKeys, tags []string, room []link.Reply, asOf host.Moment, floor host.Tick) ([]link.Reply, Set) {
	t.Prefetch(asOf.Uptime, floor)
	n := len(storeKeys)
	storeKeys = t.appendTagKeys(storeKeys, tags)
	// While calls keep missing, the next one is likely to as well. What its Pin
	// will need comes along, where that takes no other server.
	pinned := time.Duration(t.pinned.Load())
	expectMiss := pinned != 0 && asOf.Uptime-pinned < justNow && port.OneServer()
	withLog := expectMiss || entry.Includes(tags, []string{port.Keys.AnyTag}) // see Lull
	if withLog {
		storeKeys = append(storeKeys, port.Keys.Generation, port.Keys.Deletions)
	}
	replies := port.GetInto(ctx, storeKeys, room)

	var s Set
	s.setTags(tags, replies[n:])
	if withLog {
		s.deletions = replies[len(replies)-1]
		t.learn(&Set{generation: replies[len(replies)-2], deletions: s.deletions}, asOf)
	}
	if slices.ContainsFunc(replies[:n], func(reply link.Reply) bool { return reply.Err == nil }) {
		floor = max(floor, t.changes.LatestReset()) // the read itself may have come upon a failover
		s.generation.Data, s.generation.Err = t.Await(ctx, asOf.Uptime, floor)
	}
	return replies[:n], s
}
