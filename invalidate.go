package straws

import (
	"context"
	"reflect"

	"github.com/drawstraws/straws/internal/engine"
	"github.com/drawstraws/straws/internal/invalidate"
)

// Delete removes keys. Once it has returned nil, no call that starts afterwards
// gets a value whose load began before it. Local copies in other processes
// follow through pub/sub, or else within a second, and within [Options.Local] at worst.
//
// If the store fails or ctx ends, Delete returns the error. Log it and carry on: the
// client deletes the keys when the store is back, and does not serve them meanwhile,
// though other processes may. [Stats.Backlog] counts the keys that wait. If those outgrow
// 64 MiB, a [Client.Reset] takes their place. A key that is too long is an error too, and the
// others are deleted all the same.
//
// Call it after the change is committed. If loaders read from replicas, set
// [Config.OriginLag].
func (c *Client) Delete(ctx context.Context, keys ...string) error {
	return c.engine().Invalidate(ctx, "", invalidate.Delete, keys)
}

// DeleteTag removes every value that has one of the tags, from [Options.Tags] or
// [AddTags]. Its cost does not depend on how many there are. It makes the promises
// of [Client.Delete], and fails in the same way.
func (c *Client) DeleteTag(ctx context.Context, tags ...string) error {
	return c.engine().Invalidate(ctx, "", invalidate.DeleteTag, tags)
}

// Reset removes every value of the namespace, with one write: at once in this
// process, and within a second in the others. It fails as [Client.Delete] does. The old
// values take up memory in the store until they expire or are replaced.
func (c *Client) Reset(ctx context.Context) error {
	return c.engine().Invalidate(ctx, "", invalidate.Reset, []string{""})
}

// MarkStale has the next reader of each key refresh it, whatever its strategy. The old
// value is served to the others meanwhile. The result of a load that is under way is
// not stored, since it may have read the old data. It fails as [Client.Delete] does.
func (c *Client) MarkStale(ctx context.Context, keys ...string) error {
	return c.engine().Invalidate(ctx, "", invalidate.MarkStale, keys)
}

// MarkTagStale has every value with one of the tags refreshed by its next reader. The old
// values are served to the others meanwhile. The result of a load that is under way is
// stored, and refreshed in its turn. It fails as [Client.Delete] does.
func (c *Client) MarkTagStale(ctx context.Context, tags ...string) error {
	return c.engine().Invalidate(ctx, "", invalidate.MarkTagStale, tags)
}

// Set stores value under key, with the ages and tags of opts. Once it has
// returned nil, no load that began before it can replace the value.
//
// Only a reader of the same type T, whose tags are among those of opts, sees the
// value. A [Class] rules out getting those wrong.
//
// An error does not leave the old value. If the new one is too large or cannot be
// encoded, or opts are invalid, the key is deleted. If the store fails or ctx ends, the
// client deletes the key when it can: see [Client.Delete].
func Set[T any](ctx context.Context, key string, value T, opts Options) error {
	e, err := opts.engine()
	if err != nil {
		return err
	}
	r := engine.Request{Type: reflect.TypeFor[*T]()}
	if err := opts.fillIn(&r); err != nil {
		_ = e.Invalidate(ctx, opts.Name, invalidate.Delete, []string{key}) // if that fails too, it is owed
		return err
	}
	return e.Set(ctx, &r, []engine.Key{{Text: key}}, []any{&value})
}
