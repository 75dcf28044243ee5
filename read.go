package straws

import (
	"context"
	"errors"
	"slices"

	"github.com/drawstraws/straws/internal/driver"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

var errInvalidationPending = errors.New("an invalidation of the key has yet to reach the store")

// firstRead is the read that a call begins with.
func (c *call) firstRead(ctx context.Context, targets []target) []snapshot {
	snapshots := c.snapshot1[:]
	if len(targets) != 1 {
		snapshots = make([]snapshot, len(targets))
	}
	for i := range targets {
		snapshots[i].Target = &targets[i]
	}
	if c.Local > 0 {
		c.client.hints.ListenFor(0)
	}
	reading, cancel := c.timeForARead(ctx, targets)
	defer cancel()
	c.read(reading, snapshots)
	if c.Local > 0 && reading.Err() != nil && c.client.interrupted(ctx) == nil {
		snapshots = c.serveCopies(ctx, snapshots)
	}
	if err := c.client.interrupted(ctx); err != nil {
		c.fail(err)
		return nil
	}
	for i := range snapshots {
		if snapshots[i].Side {
			c.meter.note(ctx, Event{Kind: EventSideKey})
		}
		if c.Local > 0 {
			c.consultCopy(&snapshots[i])
		}
	}
	return snapshots
}

// Read implements driver.Work.
func (j *job) Read(ctx context.Context, flights []*driver.Flight) []snapshot {
	snapshots := make([]snapshot, len(flights))
	for i, f := range flights {
		snapshots[i].Target = f.Target
	}
	j.read(ctx, snapshots)
	return snapshots
}

// read fills in snapshots, of which only the targets are set.
func (j *job) read(ctx context.Context, snapshots []snapshot) {
	replayed := j.client.backlog.Replayed()
	j.readEntries(ctx, snapshots)
	// The store has just answered, so it may well take the invalidation now. That
	// is better than a load without a ticket.
	for tries := 0; tries < 4 && anyPending(snapshots); tries++ {
		j.client.backlog.AwaitAttempt(ctx)
		if j.client.backlog.Replayed() == replayed {
			break
		}
		replayed = j.client.backlog.Replayed()
		j.readEntries(ctx, blank(snapshots))
	}
	var crowded []*snapshot
	var gates []string
	for i := range snapshots {
		if s := &snapshots[i]; s.Crowded && !j.ages.Judge(&s.Header, j.client.clock.Now()).Servable() {
			crowded = append(crowded, s)
			gates = append(gates, j.client.keys.Gate(s.Key))
		}
	}
	for i, reply := range j.meter.port.Get(ctx, gates) {
		crowded[i].Gate = reply.Data // a gate that cannot be read looks open, and is then passed by
	}
}

// blank makes snapshots ready for another read.
func blank(snapshots []snapshot) []snapshot {
	for i := range snapshots {
		snapshots[i] = snapshot{Target: snapshots[i].Target}
	}
	return snapshots
}

func anyPending(snapshots []snapshot) bool {
	for i := range snapshots {
		if err := snapshots[i].Err; err != nil && errors.Is(err, errInvalidationPending) {
			return true
		}
	}
	return false
}

func (j *job) readEntry(ctx context.Context, t *target) *snapshot {
	return &j.readEntries(ctx, []snapshot{{Target: t}})[0]
}

// readEntries looks keys up. A hit takes one round trip, which brings the tags along.
func (j *job) readEntries(ctx context.Context, snapshots []snapshot) []snapshot {
	c := j.client
	for i := range snapshots {
		snapshots[i].At = snapshots[i].Main
	}
	j.fetch(ctx, snapshots)

	// An entry of another variant, as in a rolling deploy, is left in peace. Even
	// past its age it may be standing in for a failed load.
	var sides []snapshot
	var places []int
	for i := range snapshots {
		s := &snapshots[i]
		if j.accepts(s) {
			continue
		}
		if now := c.clock.Now(); s.Kind == entry.KindValue || now < s.ExpiresAt || s.Leased(now) {
			sides = append(sides, *s)
			places = append(places, i)
		}
		s.Entry = entry.Entry{}
	}
	j.nameEntries(ctx, sides)
	for i, main := range sides {
		sides[i] = snapshot{Target: main.Target, View: rules.View{At: c.keys.Side(main.Key, main.ID, main.Variant), Side: true}}
	}
	j.fetch(ctx, sides)
	for i, s := range sides {
		if !j.accepts(&s) {
			s.Entry = entry.Entry{}
		}
		// An invalidation changes the main entry only, so the read of that is what counts.
		s.AsOf = snapshots[places[i]].AsOf
		snapshots[places[i]] = s
	}
	return snapshots
}

// nameEntries sees to it that side keys can be named from the ids of mains. Where
// that fails, the snapshot is left with an id that nobody else has.
func (j *job) nameEntries(ctx context.Context, mains []snapshot) {
	c := j.client
	var unnamed []*snapshot
	for i := range mains {
		if s := &mains[i]; s.Provisional() {
			s.ID, unnamed = c.clock.ID(), append(unnamed, s)
		}
	}
	if len(unnamed) == 0 {
		return
	}
	edits := j.meter.port.Edit(ctx, len(unnamed), func(i int) []byte { return unnamed[i].Head }, func(i int, head []byte) (entry.Write, bool) {
		s := unnamed[i]
		current, _ := entry.ParseHeader(s.At, head)
		named := current.Named(s.ID)
		return entry.Write{Op: entry.Patch, Key: s.At, Value: named.Head(s.At)}, current.Provisional() && current.Ticket != 0 && c.link.Writable(s.At)
	})
	for i, s := range unnamed {
		if current, _ := entry.ParseHeader(s.At, edits[i].Head); !current.Provisional() {
			s.ID = current.ID
		}
	}
}

// accepts reports whether s's entry is of the job's type and would die with any
// of the target's tags.
func (j *job) accepts(s *snapshot) bool {
	return s.Shape == s.Flags.Shape(j.coder.shape) && entry.Includes(s.Tags, s.CallTags)
}

// fetch fills in snapshots with the valid entries at their store keys.
func (j *job) fetch(ctx context.Context, snapshots []snapshot) {
	if len(snapshots) == 0 {
		return
	}
	c := j.client
	asOf := c.clock.Moment()
	floor := c.versions.Floor()
	replayed := c.backlog.Replayed()
	if j.Local > 0 { // a Reset may have gone unheard, and a copy would outlast the next check
		floor = max(floor, c.local.HintGap())
	}
	tags := c.likelyTags(snapshots)
	storeKeys := make([]string, 0, 4)
	room := make([]link.Reply, 4) // on the stack, and enough for most calls
	storeKeys = slices.Grow(storeKeys, len(snapshots)+len(tags))
	for i := range snapshots {
		storeKeys = append(storeKeys, snapshots[i].At)
	}
	replies, current := c.versions.ReadWith(ctx, j.meter.port, storeKeys, tags, room, asOf, floor)

	var doubtful []*snapshot
	var theirTags []string
	for i := range snapshots {
		s := &snapshots[i]
		s.AsOf = asOf
		s.Head = entry.HeadOf(replies[i].Data)
		s.Err = replies[i].Err
		if s.Err == nil {
			_, s.Err = c.versions.Stamp(&current, s.At, s.CallTags)
		}
		if s.Err == nil && len(s.Head) > 0 {
			var damage error
			s.Entry, damage = entry.Parse(s.At, replies[i].Data)
			if damage != nil {
				j.meter.note(ctx, Event{Kind: EventBadEntry, Err: damage})
			}
		}
		if stamp, _ := c.versions.Stamp(&current, s.At, s.Tags); s.Stamp != 0 && stamp != s.Stamp {
			doubtful = append(doubtful, s)
			theirTags = append(theirTags, s.Tags...)
		} else {
			j.settle(s, &current, replayed)
		}
	}

	// An unexpected stamp need not be an invalid one. It may be the generation that
	// was out of date, or the entry may have tags that were not read. Versions read
	// after the entry leave no doubt.
	if len(doubtful) > 0 {
		current := c.versions.Read(ctx, j.meter.port, entry.Distinct(theirTags))
		for _, s := range doubtful {
			if extra := entry.Without(s.Tags, s.CallTags); len(extra) > 0 {
				c.extraTags.Remember(s.Key, extra)
			}
			_, s.Err = c.versions.Stamp(&current, s.At, s.Tags)
			j.settle(s, &current, replayed)
		}
	}
}

// likelyTags returns the tags that the entries of snapshots are expected to have.
func (c *Client) likelyTags(snapshots []snapshot) []string {
	first := snapshots[0].CallTags
	var more []string
	for i := range snapshots {
		s := &snapshots[i]
		if !slices.Equal(s.CallTags, first) {
			more = append(more, s.CallTags...)
		}
		more = append(more, c.extraTags.Recall(s.Key)...)
	}
	if len(more) == 0 {
		return first
	}
	return entry.Distinct(first, more)
}

// settle decides whether s's entry is valid under the current versions, and
// clears it if not. Replayed is the backlog's count from before the read.
func (j *job) settle(s *snapshot, current *versions.Set, replayed int64) {
	c := j.client
	if s.Err == nil && (c.backlog.Len() > 0 || c.backlog.Replayed() != replayed) {
		// An invalidation that has left the backlog meanwhile may have landed after the read.
		tags := entry.Distinct(s.CallTags, s.Tags)
		if c.backlog.Covers(s.Key, tags) || c.backlog.Replayed() != replayed && !c.local.UnchangedSince(s.Key, tags, s.AsOf.Tick) {
			s.Err = errInvalidationPending
		}
	}
	if s.Err != nil {
		s.Entry = entry.Entry{}
		return
	}
	stamp, _ := c.versions.Stamp(current, s.At, s.Tags)
	c.settings.Validate(&s.View, stamp, current.MarkedAt(s.Tags), c.clock.Now())
}
