package invalidate

import (
	"cmp"
	"context"
	"slices"
	"sync"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/versions"
)

// write makes one attempt at an invalidation in the store, and returns an error for each name.
func (v *Invalidator) write(ctx context.Context, port link.Port, method Method, names []string) []error {
	began := port.Clock.Moment()
	errs := v.carryOut(ctx, port, method, names)
	v.recent.add(method, names, errs, began)
	return errs
}

func (v *Invalidator) carryOut(ctx context.Context, port link.Port, method Method, names []string) []error {
	switch method {
	case Delete:
		return v.deleteEntries(ctx, port, names)
	case DeleteTag:
		return endChangeOfTags(ctx, port, v.deleteTags(ctx, port, names))
	case Reset:
		return v.remove(ctx, port, hints.Reset, names)
	case MarkTagStale:
		if err := v.versions.AwaitClock(ctx); err != nil {
			return slices.Repeat([]error{err}, len(names))
		}
		marks := versions.MarkStale(ctx, port, names, func(tag string) string { return v.hints.Text(hints.Tag, tag) })
		return endChangeOfTags(ctx, port, errorsOf(marks))
	default:
		return errorsOf(v.voidEntries(ctx, port, method, names))
	}
}

func errorsOf(edits []link.Edited) []error {
	errs := make([]error, len(edits))
	for i := range edits {
		errs[i] = edits[i].Err
	}
	return errs
}

// deleteEntries simply removes the keys that it cannot leave a tombstone under, as on a full store.
func (v *Invalidator) deleteEntries(ctx context.Context, port link.Port, keys []string) []error {
	edits := v.voidEntries(ctx, port, Delete, keys)
	errs := errorsOf(edits)
	var refused []string
	var places []int
	for i, edit := range edits {
		if edit.Err != nil && len(edit.Head) > 0 { // the store has answered before
			refused = append(refused, keys[i])
			places = append(places, i)
		}
	}
	for i, err := range v.remove(ctx, port, hints.Key, refused) {
		errs[places[i]] = err
	}
	return errs
}

// deleteTags first logs the tags, for the loaders that have yet to add them.
func (v *Invalidator) deleteTags(ctx context.Context, port link.Port, tags []string) []error {
	unlogged := v.versions.LogDeletion(ctx, tags)
	if unlogged == nil {
		return v.remove(ctx, port, hints.Tag, tags)
	}
	if !port.OneServer() { // the tags on other servers than the log's are worth removing meanwhile
		v.remove(ctx, port, hints.Tag, tags)
	}
	return slices.Repeat([]error{unlogged}, len(tags))
}

// endChangeOfTags follows the writes to the versions of some tags, which had these errors. It tells the
// readers of entries with many tags to look at those again, and returns the errors with its own.
func endChangeOfTags(ctx context.Context, port link.Port, errs []error) []error {
	if !slices.Contains(errs, nil) {
		return errs
	}
	untold := port.Write(ctx, []entry.Write{{Op: entry.Remove, Key: port.Keys.Tag(port.Keys.AnyTag), Force: true}})[0].Err
	for i := range errs {
		errs[i] = cmp.Or(errs[i], untold)
	}
	return errs
}

// storeKey returns the key that an invalidation of name changes.
func storeKey(keys *entry.Keyspace, what hints.Subject, name string) string {
	switch what {
	case hints.Key:
		return keys.Entry(name)
	case hints.Tag:
		return keys.Tag(name)
	default:
		return keys.Generation
	}
}

// remove deletes the store keys of names, whatever they hold.
func (v *Invalidator) remove(ctx context.Context, port link.Port, what hints.Subject, names []string) []error {
	writes := make([]entry.Write, len(names))
	for i, name := range names {
		writes[i] = entry.Write{Op: entry.Remove, Key: storeKey(port.Keys, what, name), Force: true, Hint: v.hints.Text(what, name)}
	}
	errs := make([]error, len(names))
	for i, reply := range port.Write(ctx, writes) {
		errs[i] = reply.Err
	}
	return errs
}

// voidEntries carries out a Delete, a MarkStale or the repeat of a Set. Whatever becomes of
// the values, it takes the tickets, and leaves word of the loads that were running.
func (v *Invalidator) voidEntries(ctx context.Context, port link.Port, method Method, keys []string) []link.Edited {
	// Only a lease calls for the store's time. If that cannot be had, the last offset will do.
	setClock := sync.OnceFunc(func() { _ = v.versions.AwaitClock(ctx) })
	return port.Edit(ctx, len(keys), nil, func(i int, head []byte) (entry.Write, bool) {
		at := port.Keys.Entry(keys[i])
		if old, _ := entry.ParseHeader(at, head); old.LeaseEnd != 0 {
			setClock()
		}
		var w entry.Write
		if method == Set {
			w = v.settings.DeleteLoaded(at, head, port.Clock.Now(), port.Clock.ID())
		} else {
			w = v.settings.Delete(at, head, method == MarkStale, port.Clock.Now(), port.Clock.ID())
		}
		w.Hint = v.hints.Text(hints.Key, keys[i]) // even with no entry, there may be copies
		return w, true
	})
}
