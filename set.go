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
	return setAll(ctx, &opts, []string{strings.Clone(key)}, []T{value}, func(c *call, _ int) target { return c.target(key) })
}

// setAll is Set for the values of keys, whose tags come from targetOf.
func setAll[T any](ctx context.Context, opts *Options, keys []string, values []T, targetOf func(*call, int) target) error {
	p, client := policy{Options: opts}, opts.clientOrDefault()
	defer client.holdShutdown()()
	if _, err := p.admit(context.WithoutCancel(ctx), keys...); err != nil { // with an ended context it must still invalidate
		return client.lose(err, backlog.Delete, keys)
	}
	c, refusal := newCall[T](ctx, client, &p, nil)
	if refusal != nil {
		return cmp.Or(refusal, client.Delete(ctx, keys...))
	}
	var targets []target
	var results []keyResult
	var refused []string
	for i, value := range values {
		r := encode(ctx, &c.job, value)
		if err := cmp.Or(r.err, client.checkSize(r.size)); err != nil {
			refusal, refused = cmp.Or(refusal, err), append(refused, keys[i])
		} else {
			targets, results = append(targets, targetOf(c, i)), append(results, r)
		}
	}
	if len(refused) > 0 {
		_ = client.Delete(ctx, refused...) // if that fails too, the backlog has it
	}
	return cmp.Or(refusal, c.set(ctx, targets, results))
}

// set stores values over whatever is there, tickets included.
func (c *call) set(ctx context.Context, targets []target, results []keyResult) error {
	client := c.client
	keys, tags := make([]string, len(targets)), []string(nil)
	for i, t := range targets {
		keys[i], tags = t.Key, append(tags, t.CallTags...)
	}
	errs := slices.Repeat([]error{ctx.Err()}, len(keys))
	if len(keys) > 0 && ctx.Err() == nil {
		storeKey := client.keys.Entry(keys[0])
		_, err := client.versions.Await(ctx, c.began.Uptime, 0) // for the clock
		if err == nil || !client.link.SameServer(storeKey, client.keys.Generation) {
			need := versions.Need{StoreKey: storeKey, Tags: entry.Distinct(tags), Life: c.life(c.ages.MaxAge), After: c.began.Tick, Exact: err == nil}
			errs = c.overwrite(ctx, targets, results, client.versions.Pin(ctx, c.meter.port, need))
		} else {
			errs = slices.Repeat([]error{err}, len(keys))
		}
	}
	return client.conclude(ctx, "Set", backlog.Delete, keys, errs)
}

// overwrite is the two writes of set: see rules.Settings.Prepare. They are made again
// for a key that is gone in between, but not for ever: it may be deleted again and again.
func (c *call) overwrite(ctx context.Context, targets []target, results []keyResult, pinned versions.Set) []error {
	client, port := c.client, c.meter.port
	errs, done := make([]error, len(targets)), make([]bool, len(targets))
	for tries := 0; tries < 3 && slices.Contains(done, false); tries++ {
		places := port.Edit(ctx, len(targets), nil, func(i int, head []byte) (entry.Write, bool) {
			w, needed := client.settings.Prepare(client.keys.Entry(targets[i].Key), head, client.clock.Now(), client.clock.ID())
			return w, needed && !done[i]
		})
		doneBefore := slices.Clone(done)
		for i, edited := range port.Edit(ctx, len(targets), func(i int) []byte { return places[i].Head }, func(i int, head []byte) (entry.Write, bool) {
			if doneBefore[i] {
				return entry.Write{}, false
			}
			t, now := &targets[i], client.clock.Now()
			e := c.newEntry(&results[i], t.CallTags, now)
			e.ID = client.clock.ID()
			e.Stamp, errs[i] = pinned.Stamp(t.CallTags) // if a version is missing, so will the value be
			errs[i] = cmp.Or(places[i].Err, errs[i])
			if errs[i] == nil {
				c.storeOutline(&e)
			}
			w := client.settings.Set(client.keys.Entry(t.Key), head, e, c.ages.StaleIfError, now)
			w.Hint, done[i] = client.hints.Text(hints.Key, t.Key), w.Op == entry.Put
			return w, errs[i] == nil
		}) {
			errs[i] = cmp.Or(errs[i], edited.Err)
			done[i] = done[i] || errs[i] != nil
		}
	}
	return errs
}
