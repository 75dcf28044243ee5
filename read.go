package straws

import (
	"context"
	"slices"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/link"
)

// view is what one read showed of one key.
type view struct {
	key  string
	at   string // the store key: the main one, or a side key
	head []byte // what is there, usable or not; the condition for replacing it
	// entry is zero unless what is there is intact, has not been invalidated,
	// and is of the request's shape and tags.
	entry.Entry
	asOf clock.Moment // from before the read
	err  error        // the store failed, so the call does without it
}

// read looks keys up. A hit takes one round trip, which brings the tags along.
func (r *request) read(ctx context.Context, keys []string) []view {
	c := r.c
	views := make([]view, len(keys))
	for i, key := range keys {
		views[i].key, views[i].at = key, c.keys.Entry(key)
	}
	r.fetch(ctx, views)

	// A live entry of another variant, as in a rolling deploy, is left in peace.
	var sides []view
	var places []int
	for i := range views {
		v := &views[i]
		if r.accepts(v) {
			continue
		}
		if now := c.clock.Now(); now < v.ExpiresAt || now < v.LeaseEnd {
			sides = append(sides, view{key: v.key, at: c.keys.Side(v.key, v.ID, r.variant)})
			places = append(places, i)
		}
		v.Entry = entry.Entry{}
	}
	if len(sides) > 0 {
		r.fetch(ctx, sides)
	}
	for i, v := range sides {
		if !r.accepts(&v) {
			v.Entry = entry.Entry{}
		}
		views[places[i]] = v
	}
	return views
}

// accepts reports whether v's entry is of the request's shape and would die
// with any of the request's tags.
func (r *request) accepts(v *view) bool { return v.Shape == r.shape && entry.Includes(v.Tags, r.Tags) }

// fetch fills in views with the valid entries at their store keys.
func (r *request) fetch(ctx context.Context, views []view) {
	c := r.c
	asOf, floor := c.clock.Moment(), c.generation.Floor()
	if r.Local > 0 { // a Reset may have gone unheard, and a copy would outlast the next check
		floor = max(floor, c.local.HintGap())
	}
	c.generation.Prefetch(asOf.Uptime, floor)
	storeKeys := make([]string, len(views), len(views)+len(r.Tags))
	for i := range views {
		storeKeys[i] = views[i].at
	}
	replies := r.readKeys(ctx, c.appendTagKeys(storeKeys, r.Tags))

	var vs versions
	vs.setTags(r.Tags, replies[len(views):])
	if slices.ContainsFunc(replies[:len(views)], func(reply link.Reply) bool { return reply.Err == nil }) {
		vs.generation.Data, vs.generation.Err = c.generation.Await(ctx, asOf.Uptime, floor)
	}
	var doubtful []*view
	for i := range views {
		v := &views[i]
		v.asOf, v.head, v.err = asOf, entry.HeadOf(replies[i].Data), replies[i].Err
		if v.err == nil {
			_, v.err = c.stampAt(v.at, vs, r.Tags)
		}
		if v.err != nil || len(v.head) == 0 {
			continue
		}
		var err error
		if v.Entry, err = entry.Parse(v.at, replies[i].Data); err != nil {
			r.note(ctx, Event{Kind: EventBadEntry, Err: err})
		} else if stamp, _ := c.stampAt(v.at, vs, v.Tags); stamp == 0 || stamp != v.Stamp {
			doubtful = append(doubtful, v)
		}
	}
	if len(doubtful) > 0 {
		r.verify(ctx, doubtful)
	}
}

// verify settles whether entries with an unexpected stamp are invalid. It may
// be the versions that were out of date, or the entry may have tags of its
// own. Versions read after the entry leave no doubt.
func (r *request) verify(ctx context.Context, views []*view) {
	var tags []string
	for _, v := range views {
		tags = append(tags, v.Tags...)
	}
	vs := r.readVersions(ctx, entry.Distinct(tags))
	for _, v := range views {
		var stamp uint64
		if stamp, v.err = r.c.stampAt(v.at, vs, v.Tags); v.err != nil || stamp == 0 || stamp != v.Stamp {
			v.Entry = entry.Entry{}
		}
	}
}

// stampAt returns the stamp that an entry with these tags needs at storeKey.
func (c *Client) stampAt(storeKey string, vs versions, tags []string) (uint64, error) {
	if vs.generation.Err != nil {
		if known, ok := c.generation.LastKnown(storeKey); ok {
			vs.generation = link.Reply{Data: known}
		}
	}
	return vs.stamp(tags)
}
