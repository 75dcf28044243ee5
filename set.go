package straws

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/drawstraws/straws/internal/backlog"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/versions"
)

// Set stores value under key, with the ages and tags of opts. Once it has
// returned nil, no load that began before it can replace the value.
//
// Only a reader of the same type T, whose tags are among those of opts, sees the
// value. A [Class] rules out getting those wrong.
//
// An error does not leave the old value. If the new one is too large or cannot be
// encoded, the key is deleted. If the store fails or ctx ends, the client deletes
// the key when it can: see [Client.Delete].
func Set[T any](ctx context.Context, key string, value T, opts Options) error {
	return setAll(ctx, &opts, []string{strings.Clone(key)}, [][]string{nil}, []T{value})
}

// update is one key of a Set.
type update struct {
	key    string
	tags   []string
	result keyResult
	stored bool
	err    error
}

// setAll is Set for several keys, each of which may have tags besides those of opts.
func setAll[T any](ctx context.Context, opts *Options, keys []string, tags [][]string, values []T) error {
	p := policy{Options: opts}
	client := opts.clientOrDefault()
	defer client.holdShutdown()()
	if _, err := p.admit(context.WithoutCancel(ctx), keys...); err != nil { // with an ended context it must still invalidate
		return client.lose(client.meter(p.Name), err, backlog.Delete, keys)
	}
	c, refusal := newCall[T](ctx, client, &p, nil)
	if refusal != nil {
		_ = client.invalidate(ctx, p.Name, backlog.Delete, keys) // if that fails too, the backlog has it
		return refusal
	}
	var updates []*update
	var refused []string
	for i, key := range keys {
		r := encode(ctx, &c.job, values[i])
		if err := cmp.Or(r.err, client.checkSize(r.size)); err != nil {
			refusal = cmp.Or(refusal, err)
			refused = append(refused, key)
			continue
		}
		updates = append(updates, &update{key: key, tags: entry.Distinct(c.Tags, tags[i]), result: r})
	}
	if len(refused) > 0 {
		_ = client.invalidate(ctx, p.Name, backlog.Delete, refused)
	}
	err := c.set(ctx, updates)
	accepted := make([]string, len(updates))
	errs := make([]error, len(updates))
	for i, u := range updates {
		accepted[i] = u.key
		errs[i] = cmp.Or(err, u.err)
	}
	return cmp.Or(refusal, client.conclude(ctx, c.meter, backlog.Set, accepted, errs))
}

// set stores values over whatever is there, tickets included. It returns an error if
// it could not begin, and otherwise leaves one in each update that has failed.
func (c *call) set(ctx context.Context, updates []*update) error {
	if len(updates) == 0 || ctx.Err() != nil {
		return ctx.Err()
	}
	client := c.client
	need := versions.Need{StoreKey: client.keys.Entry(updates[0].key), Life: c.life(c.ages.MaxAge), After: c.began.Tick}
	err := client.versions.AwaitClock(ctx)
	if err != nil && client.link.SameServer(need.StoreKey, client.keys.Generation) {
		return err
	}
	for _, u := range updates {
		need.Tags = append(need.Tags, u.tags...)
	}
	need.Tags = entry.Distinct(need.Tags)
	need.Exact = err == nil
	pinned := client.versions.Pin(ctx, c.meter.port, need)

	// A key may be gone between the two writes. If that goes on, it is being deleted
	// again and again, and this Set counts as having come before one of those.
	left := slices.Clone(updates)
	for tries := 0; tries < 3 && len(left) > 0; tries++ {
		c.overwrite(ctx, left, &pinned)
		left = slices.DeleteFunc(left, func(u *update) bool { return u.stored || u.err != nil })
	}
	return nil
}

// overwrite is the two writes of set: see rules.Settings.Prepare.
func (c *call) overwrite(ctx context.Context, updates []*update, pinned *versions.Set) {
	client := c.client
	port := c.meter.port
	places := port.Edit(ctx, len(updates), nil, func(i int, head []byte) (entry.Write, bool) {
		return client.settings.Prepare(client.keys.Entry(updates[i].key), head, client.clock.Now(), client.clock.ID())
	})
	edits := port.Edit(ctx, len(updates), func(i int) []byte { return places[i].Head }, func(i int, head []byte) (entry.Write, bool) {
		u := updates[i]
		now := client.clock.Now()
		stamp, err := pinned.Stamp(u.tags) // if a version is missing, so will the value be
		u.err = cmp.Or(places[i].Err, err)
		if u.err != nil {
			return entry.Write{}, false
		}
		e := c.newEntry(&u.result, u.tags, now)
		e.ID = client.clock.ID()
		e.Stamp = stamp
		c.storeOutline(&e)
		w := client.settings.Set(client.keys.Entry(u.key), head, e, c.ages.StaleIfError, now)
		w.Hint = client.hints.Text(hints.Key, u.key)
		u.stored = w.Op == entry.Put
		return w, true
	})
	for i, u := range updates {
		u.err = cmp.Or(u.err, edits[i].Err)
	}
}
