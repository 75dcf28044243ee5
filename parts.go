package straws

import (
	"context"
	"reflect"
	"slices"

	"github.com/drawstraws/straws/internal/driver"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/inline"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// A loader's result is no better than the cached values that it is made from: its
// parts, and the previous value. An override that comes too late does no harm here.

// readPart passes on to the scope's load what a call on c has been served.
func (s *scope) readPart(c *Client, h *entry.Header, tags []string, source Source) {
	j := s.load.job
	stale := source == FromStale || h.Flags&entry.FlagMarked != 0
	_ = s.override(func(o *overrides) {
		o.marked = o.marked || stale
		if j.InheritTags && len(tags) > 0 {
			o.tags = append(o.tags, tags...)
			if h.Stamp != 0 && c.versions.SameFleet(j.client.versions) {
				o.parts = append(o.parts, rules.Part{Tags: tags, Stamp: h.Stamp})
			}
		}
	})
}

// unknownStamp is for a part whose load was already under way without the store. It
// may be from before any DeleteTag, and no versions will match this.
const unknownStamp = 1

// passOn passes on to the scope's load what the loader of a part has said.
func (s *scope) passOn(part *rules.Result) {
	if s.load != nil && s.load.job.InheritTags {
		_ = s.override(func(o *overrides) {
			o.dontStore = o.dontStore || part.DontStore
			o.dontShare = o.dontShare || part.Reach == rules.Leader
			if page := s.load.job.inline; page != nil && (o.dontStore || o.dontShare) {
				page.Listener.Hear(inline.Withheld)
			}
		})
	}
}

// Stamp implements driver.Work. It makes the versions outlive the results that are
// kept for longer, and stamps those whose loaders added tags. A stamp is zero if one
// of those may have been deleted since its data was read.
func (j *job) Stamp(ctx context.Context, flights []*driver.Flight, pinned *versions.Set) []uint64 {
	c := j.client
	stamps := make([]uint64, len(flights))
	need := versions.Need{StoreKey: flights[0].Seen.At}
	for _, f := range flights {
		need.Life = max(need.Life, f.Terms.Life, f.Result.Life)
		need.Tags = append(need.Tags, f.Result.Tags...)
		for _, part := range f.Result.Parts {
			need.Tags = append(need.Tags, part.Tags...)
		}
	}
	need.Tags = entry.Distinct(need.Tags)
	later := c.versions.Pin(ctx, j.meter.port, need)
	if !slices.ContainsFunc(flights, func(f *driver.Flight) bool { return len(f.Result.Added) > 0 }) {
		return stamps
	}
	deleted := pinned.DeletedSince(ctx, j.meter.port)
	// The log does not show a DeleteTag that was half done when the load began, but
	// the stamp of a part does: testdata/races/page_of_a_deleted_part.txt.
	outdated := func(part rules.Part) bool {
		stamp, _ := later.Stamp(part.Tags)
		return stamp != part.Stamp
	}
	for i, f := range flights {
		// What this process has heard covers its backlog, and releases that keep no log.
		r := f.Result
		if !deleted(r.Added) && !slices.ContainsFunc(r.Parts, outdated) && c.local.TagsUnchangedSince(r.Added, f.Began.Tick) && !c.backlog.Covers(f.Key, r.Added) {
			stamps[i], _ = pinned.StampWith(r.Tags, &later, r.Added)
		}
	}
	return stamps
}

// Previous gives a loader the value that it is about to replace, so that it can
// ask the origin whether that has changed. Ctx is the loader's context, from
// [ForKey] in a batch, and T is the cached type. A value that was deleted or
// otherwise invalidated is never returned; one that was marked stale is. To be sure
// of that, Previous reads the store: in a batch, once for all the keys.
//
// The value may be past MaxAge. To that end, the result of a loader that calls
// Previous stays in the store for another MaxAge, and a minute at least.
func Previous[T any](ctx context.Context) (value T, ok bool) {
	s := scopeOf(ctx)
	if s.override(func(o *overrides) { o.wantsPrevious = true }) != nil || s.key == 0 && len(s.load.targets) > 1 {
		return value, false
	}
	j := s.load.job
	i := max(s.key-1, 0)
	if !s.load.replaces[i] || reflect.TypeFor[*T]() != j.coder.pointer {
		return value, false
	}
	old := s.load.readPrevious(ctx, i)
	if old.Kind != entry.KindValue {
		return value, false
	}
	decoded, err := decode[T](j, &old.Entry)
	if err != nil {
		return value, false
	}
	_ = s.override(func(o *overrides) { o.parts = append(o.parts, rules.Part{Tags: old.Tags, Stamp: old.Stamp}) })
	if j.inline != nil {
		j.inline.PreviousTags = old.Tags
	}
	return *decoded, true
}

// readPrevious returns the entry of l's ith key, as it was at some time after l began.
// What the flight saw before its claim will not do: testdata/races/previous.txt.
func (l *load) readPrevious(ctx context.Context, i int) *snapshot {
	if len(l.targets) > 1 && l.previous.CompareAndSwap(nil, new([]snapshot)) {
		all := make([]snapshot, len(l.targets))
		for i, t := range l.targets {
			all[i].Target = t
		}
		l.previous.Store(new(l.job.readEntries(ctx, all)))
	}
	if all := l.previous.Load(); all != nil && len(*all) > 0 {
		if s := &(*all)[i]; l.job.client.local.UnchangedSince(s.Key, s.Tags, s.AsOf.Tick) {
			return s
		}
	}
	return l.job.readEntry(ctx, l.targets[i])
}
