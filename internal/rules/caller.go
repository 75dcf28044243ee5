package rules

import (
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

const (
	// WithoutHints is how long a load is shared, or a local copy served, while there is
	// no way to tell whether other processes have invalidated it.
	WithoutHints = time.Second

	// maxRounds is how many flights may bring a caller nothing before it loads without
	// a ticket. It is high, since a load of its own is what a storm must not cause.
	maxRounds = 16
)

// Caller is one call's wait for one key. It goes in rounds: it reads (See), joins a
// flight (Joins) or starts one, and is answered (Takes).
type Caller struct {
	Ages   *entry.Ages
	Began  host.Moment
	Way    Way
	Urgent bool   // it has no old value to fall back on
	Leads  bool   // it started the flight of this round
	Saw    uint64 // the ticket that its read showed

	rounds, failures uint8
	gate             entry.GateSeen
}

// Heard is what a process has heard of invalidations, its own included.
type Heard interface {
	TagsUnchangedSince(tags []string, tick host.Tick) bool
	// EveryHintSince reports that none of the hints since tick can have been missed.
	EveryHintSince(tick host.Tick) bool
}

// See takes in a read that had nothing to serve. It reports whether the result at
// the key's gate will do, which it does if its load began after this call.
func (c *Caller) See(v *View, now entry.Millis, health Health) bool {
	g := entry.ParseGate(v.Gate)
	answered, failures := g.Since(&c.gate)
	c.Saw = v.Ticket
	switch {
	case v.Err != nil:
		c.Way = max(c.Way, Offline)
	case health != Up && c.Ages.Judge(&v.Header, now) != entry.Held:
		c.Way = max(c.Way, Unwritable)
	case failures+uint64(c.failures) >= maxHolders || c.rounds >= maxRounds:
		c.Way = max(c.Way, Alone)
	}
	return answered
}

// Joins reports whether c may wait for f. It may not if the key could have been
// invalidated between the start of f's load and the start of the call, as in
// testdata/late_caller.txt. So a later caller needs to have read the load's ticket,
// which any invalidation would have taken. One that has no ticket to go by makes do
// with what its process has heard.
func (c *Caller) Joins(f *Flight, now entry.Millis, heard Heard) bool {
	switch alike := (c.Way == Ticketed) == (f.Way == Ticketed); {
	case c.Way == Private || f.Way == Private:
		return false
	case f.Outcome != nil:
		o := f.Outcome
		return o.Keep && !f.changed && c.Way.Bypass() && c.Ages.Judge(&o.Header, now).Servable() && c.trusts(o.AsOf, o.Tags, heard)
	case f.Began.Tick == 0:
		return alike
	case !alike && !c.Way.Bypass(): // without the store, any load that has begun will do
		return false
	case c.Began.Tick < f.Began.Tick || f.proof != 0 && f.proof == c.Saw:
		return true
	}
	return !f.changed && c.Way.Bypass() && c.trusts(f.Began, f.EntryTags, heard)
}

// trusts reports whether a load with these tags will do for a caller that has no
// ticket to go by, if no change to the key has been heard of since it began.
func (c *Caller) trusts(began host.Moment, tags []string, heard Heard) bool {
	// A store that only refuses writes, as a full one does, still takes a Delete.
	// Offline there is no way to know more.
	return heard.TagsUnchangedSince(tags, began.Tick) &&
		(c.Way != Unwritable || heard.EveryHintSince(began.Tick) || c.Began.Uptime-began.Uptime < WithoutHints)
}

// Takes reports whether o is c's answer. If not, c is ready for another round.
// BeganAt is c.Began by the store's clock.
func (c *Caller) Takes(o *Outcome, beganAt, now entry.Millis, heard Heard) bool {
	c.rounds = c.rounds + 1
	c.Way = max(c.Way, o.Next)
	if o.Result == nil {
		return false
	}
	switch _, expiresAt := c.Ages.Deadlines(&o.Header); {
	case o.Found: // testdata/old_read.txt
		return c.Began.Tick < o.Checked && c.Ages.Judge(&o.Header, now).Servable()
	case c.Leads:
		return true
	case o.Reach == Leader:
		c.Way = Private
	case o.Interrupted: // it may have failed only because its leader had left
		c.failures++
	case o.Kind == entry.KindValue && expiresAt < beganAt: // in a slow commit, or a pause of the process
	default:
		return o.Checked == 0 || c.Began.Tick < o.Checked || c.Way.Bypass() && c.trusts(o.AsOf, o.Tags, heard)
	}
	return false
}
