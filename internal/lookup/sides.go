package lookup

import (
	"context"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/rules"
)

// While another type, set of tags or owner has a key's main entry, as in a rolling deploy, a reader
// keeps its value under a side key. That is named from the main entry's id, so whatever
// invalidates the one does away with the other. A side value therefore needs the main entry:
// a load makes that last (KeepMains), and the value takes its place once it is overdue (promote).

// accepts reports whether s's entry is of the query's type and the target's owner, and would die with any of the target's tags.
func (q *Query) accepts(s *Snapshot) bool {
	return q.Shapes.Match(&s.Header) && s.Entry.Owner.Admits(s.Owner) && entry.Includes(s.Tags, s.CallTags)
}

// sideKey returns where main's target keeps its value. The name is the one that commit 6c747ea has
// for it, unless main has an owner, which that release never wrote.
func (q *Query) sideKey(main *Snapshot) string {
	variant := main.Variant
	if main.Entry.Owner == 0 {
		variant = main.mixTags(q.Shapes.Released)
	}
	return q.Port.Keys.Side(main.Key, main.ID, variant)
}

// heir is a side value that is to take the place of a main entry.
type heir struct{ main, side rules.View }

// followToSides replaces the snapshots that show another variant's entry with those of their side keys.
func (r *Reader) followToSides(ctx context.Context, q *Query, snapshots []Snapshot) (heirs []heir) {
	var mains []*Snapshot
	for i := range snapshots {
		s := &snapshots[i]
		if s.Err != nil || q.accepts(s) {
			continue
		}
		// Even past its age, a value may be standing in for its own readers' failed loads.
		if s.Kind == entry.KindValue || inUse(&s.Header, q.Port.Clock.Now()) {
			mains = append(mains, s)
		} else {
			s.Entry = entry.Entry{}
		}
	}
	if len(mains) == 0 {
		return nil
	}

	giveIDs(ctx, q.Port, mains)
	sides := make([]Snapshot, len(mains))
	for i, main := range mains {
		sides[i] = Snapshot{Target: main.Target, View: rules.View{At: q.sideKey(main), Side: true}}
	}
	r.fetch(ctx, q, sides)
	for i, side := range sides {
		if side.Err == nil && !q.accepts(&side) {
			side.Entry = entry.Entry{}
		}
		if q.succeeds(&side.Header, &mains[i].Header) {
			heirs = append(heirs, heir{main: mains[i].View, side: side.View})
		}
		side.AsOf = mains[i].AsOf // an invalidation changes the main entry only, so the read of that is what counts
		*mains[i] = side
	}
	return heirs
}

// inUse reports whether an entry is within its age, or is being loaded.
func inUse(h *entry.Header, now entry.Millis) bool { return now < h.ExpiresAt || h.Leased(now) }

// giveIDs sees to it that side keys can be named from the ids of mains. Where
// that fails, the snapshot is left with an id that nobody else has.
func giveIDs(ctx context.Context, port link.Port, mains []*Snapshot) {
	var unnamed []*Snapshot
	for _, s := range mains {
		if s.Provisional() {
			s.ID = port.Clock.ID()
			unnamed = append(unnamed, s)
		}
	}
	if len(unnamed) == 0 {
		return
	}
	edits := port.Edit(ctx, len(unnamed), func(i int) []byte { return unnamed[i].Head }, func(i int, head []byte) (entry.Write, bool) {
		s := unnamed[i]
		current, _ := entry.ParseHeader(s.At, head)
		named := current.Named(s.ID)
		wanted := current.Provisional() && current.Ticket != 0 && port.Writable(s.At)
		return entry.Write{Op: entry.Patch, Key: s.At, Value: named.Head(s.At)}, wanted
	})
	for i, s := range unnamed {
		if current, _ := entry.ParseHeader(s.At, edits[i].Head); !current.Provisional() {
			s.ID = current.ID
		}
	}
}

// failureLingers is for how long after its time for a retry a failed load shows that an entry has readers.
const failureLingers entry.Millis = 60_000

// succeeds reports whether a side value is to take the main key. The entry there must have expired,
// with nobody trying to replace it: its release is probably gone. The side value must not be due,
// or its refresh would be stored where nobody looks any more.
func (q *Query) succeeds(side, main *entry.Header) bool {
	now := q.Port.Clock.Now()
	settled := side.Ticket == 0 && side.Flags&entry.FlagMarked == 0 && q.Ages.Judge(side, now) == entry.Fresh
	streak := main.Streak()
	standsIn := streak.Failures > 0 && now < streak.RetryAt+failureLingers
	// Even without a ticket, a lease says that void loads may be running. The move would lose that.
	overdue := now >= max(main.ExpiresAt, main.LeaseEnd)
	return settled && overdue && !standsIn
}

// promote writes a side value under the main key. That depends on the main entry's head, which
// any invalidation changes. The id stays, for the side values of other variants.
func (r *Reader) promote(q *Query, main, side *rules.View) {
	port := q.Port
	if !port.Writable(main.At) {
		return
	}
	if _, underWay := r.promoting.LoadOrStore(main.At, true); underWay {
		return
	}
	e := side.Entry
	e.Header = e.Released()
	e.ID = main.ID
	ttl := e.ExpiresAt + q.Ages.StaleIfErrorOf(&e.Header) - port.Clock.Now()
	w := entry.Write{Op: entry.Put, Key: main.At, IfHead: main.Head, TTL: max(ttl, 1).Duration()}
	port.Workers.Go(func() { // the reader has its value, and does not wait
		defer r.promoting.Delete(w.Key)
		w.Value = e.Encode(w.Key)
		port.Write(port.Workers.Context(), []entry.Write{w})
	})
}

// KeepMains makes the entries under some main keys last for life at least. It changes no head.
func KeepMains(ctx context.Context, port link.Port, mainKeys []string, life time.Duration) {
	writes := make([]entry.Write, len(mainKeys))
	for i, key := range mainKeys {
		writes[i] = entry.Write{Op: entry.Patch, Key: key, TTL: life, Force: true}
	}
	port.Write(ctx, writes) // if that fails, a side value may end early, which costs a load
}
