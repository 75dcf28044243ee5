package versions

import (
	"cmp"
	"context"
	"encoding/binary"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

const (
	// generationLife is the least time for which the keys of the namespace are kept.
	generationLife = entry.Millis(24 * time.Hour / time.Millisecond)
	// justNow is how long a reading of the generation is as good as new.
	justNow = 50 * time.Millisecond
)

// Demand is what a load that is about to begin needs of the versions.
type Demand struct {
	StoreKey string // of an entry that it will write
	Tags     []string
	Life     entry.Millis // how long the versions must last
	After    host.Tick    // a reading from before this will not do
	// Exact makes Pin wait for the generation even if the entry is on another server.
	Exact bool
}

// Pin returns the versions for a load. It creates those that do not exist, and
// sees to it that all of them last. A version that is removed as fast as it is
// made is missing from the result.
func (t *Tracker) Pin(ctx context.Context, port link.Port, need Demand) Set {
	uptime := port.Clock.Uptime()
	t.pinned.Store(int64(uptime))
	known := t.latest.Load()
	if known == nil || known.asOf.Tick < max(need.After, t.changes.LatestReset()) || uptime-known.asOf.Uptime >= justNow {
		known = nil
		if !need.Exact {
			known = t.lastKnown(need.StoreKey)
		}
	}
	var s Set
	if known != nil {
		s = known.set()
		s.setTags(need.Tags, port.Get(ctx, t.appendTagKeys(nil, need.Tags)))
	} else {
		s = t.Read(ctx, port, need.Tags)
	}
	for range 6 {
		if !t.keepUp(ctx, port, &s, need) {
			break
		}
	}
	return s
}

// keepUp makes the writes that bring s nearer to what is needed. It reports
// whether to look again.
func (t *Tracker) keepUp(ctx context.Context, port link.Port, s *Set, need Demand) (again bool) {
	now := port.Clock.Now()
	var writes []entry.Write
	var onReply []func(link.Reply)
	add := func(key string, current link.Reply, ttl entry.Millis, set func(link.Reply)) {
		v := entry.ParseVersion(current.Data)
		if current.Err == nil && (v.ID == 0 || v.Until < now+need.Life) {
			writes = append(writes, nextStep(key, current.Data, now, ttl, port.Clock.ID()))
			onReply = append(onReply, set)
		}
	}
	longer := max(2*need.Life, generationLife)
	add(port.Keys.Generation, s.generation, longer, func(r link.Reply) { s.generation = r })
	if s.generation.Err == nil {
		add(port.Keys.Deletions, s.deletions, longer, func(r link.Reply) { s.deletions = r })
	}
	for _, tag := range need.Tags {
		add(port.Keys.Tag(tag), s.tags[tag], 2*need.Life, func(r link.Reply) { s.tags[tag] = r })
	}

	asOf := port.Clock.Moment()
	again = len(writes) > 0
	for i, reply := range port.Write(ctx, writes) {
		// A version that could not be extended will do. At worst its entries end early.
		if reply.Err == nil || entry.ParseVersion(writes[i].IfHead).ID == 0 {
			onReply[i](reply)
		}
		again = again && reply.Err == nil
	}
	if again && writes[0].Key == port.Keys.Generation {
		t.learn(s, asOf)
	}
	return again
}

// nextStep returns the write that leads from current toward a version that lasts for ttl.
func nextStep(key string, current []byte, now, ttl entry.Millis, random uint64) entry.Write {
	w := entry.Write{Op: entry.Put, Key: key, IfHead: entry.HeadOf(current), TTL: ttl.Duration()}
	if len(current) == 0 {
		// A version is never written on the condition that the key is absent:
		// repeated by a retry, that write could undo a DeleteTag. First comes a
		// placeholder, which is no version.
		w.Value = binary.BigEndian.AppendUint64(nil, random)
		return w
	}
	v := entry.ParseVersion(current)
	v.ID = cmp.Or(v.ID, random)
	v.Until = now + ttl
	w.Value = v.Encode()
	return w
}

// MarkStale writes the time into the versions of tags, which makes the entries
// from before it due. Hint gives the hint for a tag.
//
// A tag with no version has no valid entries, but a loader that is running may yet
// add it. So the version is made if need be, and lasts as long as a record in the log.
func MarkStale(ctx context.Context, port link.Port, tags []string, hint func(string) string) []link.Edited {
	now := port.Clock.Now()
	first := port.Edit(ctx, len(tags), nil, func(i int, head []byte) (entry.Write, bool) {
		return nextStep(port.Keys.Tag(tags[i]), nil, now, entry.ToMillis(recordLife), port.Clock.ID()), len(head) == 0
	})
	edits := port.Edit(ctx, len(tags), func(i int) []byte { return first[i].Head }, func(i int, head []byte) (entry.Write, bool) {
		w := entry.Write{Op: entry.Patch, Key: port.Keys.Tag(tags[i]), Hint: hint(tags[i]), TTL: recordLife}
		if len(head) > 0 { // otherwise it has just been deleted, which the log shows
			v := entry.ParseVersion(head)
			if v.ID == 0 {
				w.Op = entry.Put
				v.ID = port.Clock.ID()
			}
			// This call may have been overtaken by a later one, whose mark must stand. Only
			// one from a clock that has since been set back gives way.
			if v.MarkedAt < now || v.MarkedAt > port.Clock.Now()+entry.ClockSlack {
				v.MarkedAt = now
			}
			v.Until = max(v.Until, now+entry.ToMillis(recordLife))
			w.Value = v.Encode()
		}
		return w, first[i].Err == nil
	})
	for i := range edits {
		edits[i].Err = cmp.Or(first[i].Err, edits[i].Err)
	}
	return edits
}
