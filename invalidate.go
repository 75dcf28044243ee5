package straws

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/drawstraws/straws/internal/backlog"
	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/versions"
)

// Delete removes keys. Once it has returned nil, no call that starts afterwards
// gets a value whose load began before it. Local copies in other processes
// follow through pub/sub, or else within a second, and within [Options.Local] at worst.
//
// If the store fails or ctx ends, Delete returns the error. Log it and carry on: the
// client deletes the keys when the store is back, and does not serve them meanwhile,
// though other processes may. [Stats.Backlog] counts the keys that wait.
//
// Call it after the change is committed. If loaders read from replicas, set
// [Config.OriginLag].
func (c *Client) Delete(ctx context.Context, keys ...string) error {
	return c.invalidate(ctx, "", backlog.Delete, keys)
}

// DeleteTag removes every value that has one of the tags, from [Options.Tags] or
// [AddTags]. Its cost does not depend on how many there are. It makes the promises
// of [Client.Delete], and fails in the same way.
func (c *Client) DeleteTag(ctx context.Context, tags ...string) error {
	return c.invalidate(ctx, "", backlog.DeleteTag, tags)
}

// Reset removes every value of the namespace, with one write: at once in this
// process, and within a second in the others. It fails as [Client.Delete] does. The old
// values take up memory in the store until they expire or are replaced.
func (c *Client) Reset(ctx context.Context) error {
	return c.invalidate(ctx, "", backlog.Reset, []string{""})
}

// MarkStale has the next reader of each key refresh it, whatever its strategy. The old
// value is served meanwhile, so nobody waits. The result of a load that is under way is
// not stored, since it may have read the old data. It fails as [Client.Delete] does.
func (c *Client) MarkStale(ctx context.Context, keys ...string) error {
	return c.invalidate(ctx, "", backlog.MarkStale, keys)
}

// MarkTagStale has every value with one of the tags refreshed by its next reader. The old
// values are served meanwhile, so nobody waits. The result of a load that is under way is
// stored, and refreshed in its turn. It fails as [Client.Delete] does.
func (c *Client) MarkTagStale(ctx context.Context, tags ...string) error {
	return c.invalidate(ctx, "", backlog.MarkTagStale, tags)
}

// invalidations describes each kind of invalidation.
var invalidations = [...]struct {
	method string
	what   hints.Kind
}{
	backlog.Delete: {"Delete", hints.Key}, backlog.DeleteTag: {"DeleteTag", hints.Tag}, backlog.Reset: {"Reset", hints.Reset},
	backlog.MarkStale: {"MarkStale", hints.Key}, backlog.MarkTagStale: {"MarkTagStale", hints.Tag}, backlog.Set: {"Set", hints.Key},
}

// invalidate carries out op, which counts for the class of this name.
func (c *Client) invalidate(ctx context.Context, class string, op backlog.Op, names []string) error {
	m := c.meter(class)
	noun := "key"
	if invalidations[op].what == hints.Tag {
		noun = "tag"
	}
	defer c.holdShutdown()()
	if err := cmp.Or(checkKeys(noun, names...), c.interrupted(context.Background())); err != nil {
		return c.lose(m, err, op, names)
	}
	names = detach.Strings(entry.Distinct(names)) // the backlog may keep them
	if len(names) == 0 {
		return ctx.Err()
	}
	errs := slices.Repeat([]error{ctx.Err()}, len(names))
	if ctx.Err() == nil {
		errs = c.apply(ctx, m.port, op, names)
	}
	return c.conclude(ctx, m, op, names, errs)
}

// holdShutdown makes a Shutdown that has yet to begin wait for an invalidation,
// until the function that it returns is called.
func (c *Client) holdShutdown() func() {
	if c.draining.Load() {
		return func() {} // or steady traffic could hold it up for ever
	}
	c.invalidating.Add(1)
	return func() { c.invalidating.Add(-1) }
}

// conclude is the end of a call that has tried op, with an error for each name. It
// returns the call's own.
func (c *Client) conclude(ctx context.Context, m *meter, op backlog.Op, names []string, errs []error) error {
	var lost []string
	for i, name := range names {
		m.note(ctx, Event{Kind: EventInvalidated})
		if !c.obey(ctx, m, op, name, errs[i]) {
			lost = append(lost, name)
		}
	}
	if len(lost) > 0 {
		_ = c.lose(m, errBacklogFull, op, lost) // the caller is told what the store said
	}
	if lost := c.repeats.Add(op, m.name, names); len(lost) > 0 {
		_ = c.lose(m, errTooManyRepeats, op, lost)
	}
	return c.storeFailure(ctx, invalidations[op].method, cmp.Or(errs...))
}

// obey brings the process into line with an invalidation, and keeps that if the store
// has failed it with err. It returns false if the backlog had no room.
func (c *Client) obey(ctx context.Context, m *meter, op backlog.Op, name string, err error) bool {
	defer c.changed(invalidations[op].what, name)
	if err == nil {
		return true
	}
	added, kept := c.backlog.Add(op.Amends(), name, m.name)
	if added {
		m.note(ctx, Event{Kind: EventInvalidationDeferred, Err: err})
	}
	return kept
}

func (c *Client) storeKey(what hints.Kind, name string) string {
	switch what {
	case hints.Key:
		return c.keys.Entry(name)
	case hints.Tag:
		return c.keys.Tag(name)
	default:
		return c.keys.Generation
	}
}

// apply carries out an invalidation in the store, and returns an error for each name.
// For a Set, that is its repeat.
func (c *Client) apply(ctx context.Context, port link.Port, op backlog.Op, names []string) []error {
	what := invalidations[op].what
	errs := make([]error, len(names))
	var edits []link.Edited
	switch {
	case op == backlog.MarkStale, op == backlog.Set, op == backlog.Delete:
		edits = c.voidEntries(ctx, port, op, names)
	case op == backlog.MarkTagStale:
		if err := c.versions.AwaitClock(ctx); err != nil {
			return slices.Repeat([]error{err}, len(names))
		}
		edits = versions.MarkStale(ctx, port, names, func(tag string) string { return c.hints.Text(what, tag) })
	case op == backlog.DeleteTag:
		// Without the log, the tags on other servers are still worth removing.
		err := c.versions.LogDeletion(ctx, names)
		errs = slices.Repeat([]error{err}, len(names))
		if err != nil && c.link.OneServer() {
			return errs
		}
	}

	// Where there is nothing to look at first, or a careful change did not get
	// through, as on a full store, the key is simply removed.
	var places []int
	var writes []entry.Write
	for i, name := range names {
		if edits != nil {
			errs[i] = edits[i].Err
		}
		if edits == nil || op == backlog.Delete && errs[i] != nil && len(edits[i].Head) > 0 {
			w := entry.Write{Op: entry.Remove, Key: c.storeKey(what, name), Force: true, Hint: c.hints.Text(what, name)}
			places = append(places, i)
			writes = append(writes, w)
		}
	}
	for j, reply := range port.Write(ctx, writes) {
		if i := places[j]; edits != nil || reply.Err != nil {
			errs[i] = reply.Err
		}
	}
	return errs
}

// voidEntries carries out op on the entries of keys. Whatever becomes of their values,
// it takes the tickets, and leaves word of the loads that were running.
func (c *Client) voidEntries(ctx context.Context, port link.Port, op backlog.Op, keys []string) []link.Edited {
	setClock := sync.OnceFunc(func() { _ = c.versions.AwaitClock(ctx) }) // the last offset will do
	return port.Edit(ctx, len(keys), nil, func(i int, head []byte) (entry.Write, bool) {
		at := c.keys.Entry(keys[i])
		if old, _ := entry.ParseHeader(at, head); old.LeaseEnd != 0 {
			setClock()
		}
		var w entry.Write
		if now, id := c.clock.Now(), c.clock.ID(); op == backlog.Set {
			w = c.settings.DeleteLoaded(at, head, now, id)
		} else {
			w = c.settings.Delete(at, head, op == backlog.MarkStale, now, id)
		}
		w.Hint = c.hints.Text(hints.Key, keys[i]) // even with no entry, there may be copies
		return w, true
	})
}

// storeFailure returns the error for an operation that the store failed with err.
func (c *Client) storeFailure(ctx context.Context, op string, err error) error {
	if err == nil {
		return nil
	}
	if cause := c.interrupted(ctx); cause != nil {
		return cause
	}
	return fmt.Errorf("straws: %s: the store failed: %w", op, err)
}

func (c *Client) hear(what hints.Kind, name string, ours bool) {
	if !ours {
		c.changed(what, name)
	} else if what == hints.Key {
		c.driver.Hint(name, false) // one flight here may be waiting for another's ticket
	}
}

// changed brings this process into line with a change in the store, whether
// this client made it or heard of it.
func (c *Client) changed(what hints.Kind, name string) {
	switch what {
	case hints.Key:
		c.local.Drop(name)
		c.driver.Hint(name, true)
		c.watches.Changed(name)
		return
	case hints.Tag:
		c.local.TagChanged(name, c.clock.Tick())
	default:
		c.versions.Forget()
		c.local.AllChanged(c.clock.Tick())
	}
	c.driver.HintAll()
}
