package flight

import (
	"cmp"
	"context"
	"reflect"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/rules"
)

// A loader's result is no better than the cached values that it is made from: its parts, and
// the previous value. The errors of override are left out here, since a load that is over
// makes nothing more.

// ReadPart passes on to the scope's load an answer that a call on d has been served.
func (s Scope) ReadPart(d *Driver, part rules.Part, stale bool) {
	if s.load == nil {
		return
	}
	j := s.load.job
	_ = s.override(func(o *overrides) {
		o.marked = o.marked || stale
		if len(part.Tags) == 0 {
			return
		}
		fits := o.addTags(part.Tags) == nil
		if fits && part.Stamp != 0 && d.Versions.SameFleet(j.driver.Versions) {
			o.parts = append(o.parts, part)
		}
	})
}

// Inherit passes on to the scope's load what the loader of a part has said.
func (s Scope) Inherit(part *rules.Result) {
	if s.load == nil {
		return
	}
	if part.DontStore {
		s.DontStore()
	}
	if part.DontShare {
		s.DontShare()
	}
	if part.TransactionKey != nil {
		s.Say(Withheld)
	}
	_ = s.override(func(o *overrides) {
		o.transactionKey = cmp.Or(o.transactionKey, part.TransactionKey)
		o.partRefuted = o.partRefuted || part.Refutes()
	})
}

// Previous is straws.Previous. It returns a value of the type pointer, or nil.
func (s Scope) Previous(ctx context.Context, pointer reflect.Type) any {
	if s.override(func(o *overrides) { o.wantsPrevious = true }) != nil {
		return nil
	}
	l := s.load
	i := max(s.key-1, 0)
	ambiguous := s.key == 0 && len(l.targets) > 1
	if ambiguous || !l.replaces[i] || pointer != l.job.coder.Pointer {
		return nil
	}
	old := l.readPrevious(ctx, i)
	// An earlier release may have stored less than it was given. A loader that confirmed that would make it last.
	if old.Kind != entry.KindValue || !old.Has(l.job.coder.Shapes.Current) {
		return nil
	}
	value, err := l.job.coder.Decode(&old.Entry, false)
	if err != nil {
		return nil
	}
	_ = s.override(func(o *overrides) {
		o.parts = append(o.parts, rules.Part{Tags: old.Tags, Stamp: old.Stamp})
		o.previousTags = old.Tags
	})
	return value
}

// PreviousTags returns the tags of the value that Previous has returned.
func (s Scope) PreviousTags() (tags []string) {
	_ = s.override(func(o *overrides) { tags = o.previousTags })
	return tags
}

// readPrevious returns the entry of l's ith key, as it was at some time after l began.
// What the flight saw before its claim will not do: testdata/races/previous.txt.
// The first call in a batch reads for all its keys, and any that overlap it read for themselves.
func (l *load) readPrevious(ctx context.Context, i int) *lookup.Snapshot {
	d := l.job.driver
	if len(l.targets) > 1 && l.previous.CompareAndSwap(nil, new([]lookup.Snapshot)) {
		all := make([]lookup.Snapshot, len(l.targets))
		for i, t := range l.targets {
			all[i].Target = t
		}
		d.Reader.Entries(ctx, &l.job.query, all)
		l.previous.Store(&all)
	}
	if all := l.previous.Load(); all != nil && len(*all) > 0 {
		if s := &(*all)[i]; d.UnchangedSince(s.Key, s.Tags, s.AsOf.Tick) {
			return s
		}
	}
	return d.Reader.Entry(ctx, &l.job.query, l.targets[i])
}
