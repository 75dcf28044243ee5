package invalidate

import (
	"cmp"
	"context"
	"slices"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/versions"
)

// Update is one key of a Set. Its strings are not the caller's.
type Update struct {
	Key   string
	Entry entry.Entry // without its times, id and stamp

	stored bool
	err    error
}

// Set stores values over whatever is there, tickets included, with these ages. Life is how
// long their versions must last. A key that it fails to store is owed a Delete.
func (v *Invalidator) Set(ctx context.Context, m *meter.Meter, updates []*Update, ages *entry.Ages, life entry.Millis) error {
	defer v.begin()()
	err := v.port.Workers.Interrupted(ctx)
	if len(updates) == 0 {
		return err
	}
	var began host.Moment
	// One that meets a failover starts again, or it would be sent again as a Delete.
	mayBeLost := func(u *Update) bool { return v.port.LostSince(v.port.Keys.Entry(u.Key), began.Tick) }
	for tries := 0; err == nil && (tries == 0 || tries == 1 && slices.ContainsFunc(updates, mayBeLost)); tries++ {
		began = v.port.Clock.Moment()
		err = v.store(ctx, v.portOf(m), updates, ages, life)
	}
	keys := make([]string, len(updates))
	errs := make([]error, len(updates))
	for i, u := range updates {
		keys[i] = u.Key
		errs[i] = cmp.Or(err, u.err)
	}
	v.recent.add(Set, keys, errs, began)
	return v.conclude(ctx, m, Set, keys, errs)
}

// store returns an error if it could not begin, and otherwise leaves one in each update that has failed.
func (v *Invalidator) store(ctx context.Context, port link.Port, updates []*Update, ages *entry.Ages, life entry.Millis) error {
	demand := versions.Demand{StoreKey: port.Keys.Entry(updates[0].Key), Life: life, After: port.Clock.Tick()}
	err := v.versions.AwaitClock(ctx)
	if err != nil && port.SameServer(demand.StoreKey, port.Keys.Generation) {
		return err
	}
	for _, u := range updates {
		demand.Tags = append(demand.Tags, u.Entry.Tags...)
	}
	demand.Tags = entry.Distinct(demand.Tags)
	demand.Exact = err == nil
	pinned := v.versions.Pin(ctx, port, demand)

	// A key may be gone between the two writes. If that goes on, it is being deleted
	// again and again, and this Set counts as having come before one of those.
	left := slices.Clone(updates)
	for tries := 0; tries < 3 && len(left) > 0; tries++ {
		v.overwrite(ctx, port, left, ages, &pinned)
		left = slices.DeleteFunc(left, func(u *Update) bool { return u.stored || u.err != nil })
	}
	return nil
}

// overwrite is the two writes of a Set: see rules.Settings.Prepare.
func (v *Invalidator) overwrite(ctx context.Context, port link.Port, updates []*Update, ages *entry.Ages, pinned *versions.Set) {
	clock := port.Clock
	places := port.Edit(ctx, len(updates), nil, func(i int, head []byte) (entry.Write, bool) {
		return v.settings.Prepare(port.Keys.Entry(updates[i].Key), head, clock.Now(), clock.ID())
	})
	edits := port.Edit(ctx, len(updates), func(i int) []byte { return places[i].Head }, func(i int, head []byte) (entry.Write, bool) {
		u := updates[i]
		stamp, err := pinned.Stamp(u.Entry.Tags) // if a version is missing, so will the value be
		u.err = cmp.Or(places[i].Err, err)
		if u.err != nil {
			return entry.Write{}, false
		}
		now := clock.Now()
		e := u.Entry
		ages.Date(&e.Header, now, clock.Float())
		e.ID = clock.ID()
		e.Stamp = stamp
		w := v.settings.Set(port.Keys.Entry(u.Key), head, e, ages.StaleIfError, now)
		w.Hint = v.hints.Text(hints.Key, u.Key)
		u.stored = w.Op == entry.Put
		return w, true
	})
	for i, u := range updates {
		u.err = cmp.Or(u.err, edits[i].Err)
	}
}
