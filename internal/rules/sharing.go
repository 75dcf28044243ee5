package rules

import (
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// This file decides whose load a caller may have. It may not have one if the key could have
// been invalidated between the start of that load and the start of the call.

// WithoutHints is how long a load is shared, or a local copy served, while there is
// no way to tell whether other processes have invalidated it.
const WithoutHints = time.Second

// Joins reports whether c may wait for f. A caller that began after the load needs to have
// read the load's ticket, which any invalidation would have taken: testdata/late_caller.txt.
// One that cannot use the store makes do with what its process has heard.
func (c *Caller) Joins(f *Flight, now entry.Millis, p Process) bool {
	alike := (c.Way == Ticketed) == (f.Way == Ticketed)
	switch {
	case c.Way == Private || f.Way == Private:
		return false
	case f.Outcome != nil:
		o := f.Outcome
		usable := o.Keep && c.Ages.Judge(&o.Header, now).Servable()
		return usable && c.trusts(o.AsOf, p) && p.UnchangedSince(f.Key, o.Tags, o.AsOf.Tick)
	case f.Began.Tick == 0:
		return alike
	case !alike && !c.Way.Bypass(): // without the store, any load that has begun will do
		return false
	case c.Began.Tick < f.Began.Tick:
		return true
	case f.proof != 0 && f.proof == c.ticket:
		return true
	}
	return c.trusts(f.Began, p) && p.UnchangedSince(f.Key, f.EntryTags, f.Began.Tick)
}

// trusts reports whether c may go by its process's record of changes, for a load that began before it.
func (c *Caller) trusts(began host.Moment, p Process) bool {
	if c.Way == Unwritable { // a store that only refuses writes, as a full one does, still takes a Delete
		return p.EveryHintSince(began.Tick) || c.Began.Uptime-began.Uptime < WithoutHints
	}
	return c.Way == Offline // there is no way to know more
}

// takes reports whether the outcome of c's flight is its answer.
func (c *Caller) takes(s *Situation) bool {
	o := s.Outcome
	if o.Result == nil {
		return false
	}
	_, expiresAt := c.Ages.Deadlines(&o.Header)
	switch {
	case o.Found: // testdata/old_read.txt
		return c.Began.Tick < o.Checked && c.Ages.Judge(&o.Header, s.Now).Servable()
	case c.Leads:
		return true
	case o.Reach == Leader:
		return false
	case o.Interrupted: // it may have failed only because its leader had left
		return false
	case o.Kind == entry.KindValue && expiresAt < s.BeganAt: // in a slow commit, or a pause of the process
		return false
	case o.Checked == 0 || c.Began.Tick < o.Checked:
		return true
	}
	return c.trusts(o.AsOf, s.Process) && s.Process.TagsUnchangedSince(o.Tags, o.AsOf.Tick)
}
