package straws

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/link"
)

// Delete removes keys. Once it has returned nil, no call that starts afterwards
// gets a value whose load began before it. Local copies in other processes
// follow by push, and within [Options.Local] at worst.
//
// After an error, any of the keys may still be there.
func (c *Client) Delete(ctx context.Context, keys ...string) error {
	if err := c.admit(ctx, "key", keys); err != nil {
		return err
	}
	return c.remove(ctx, "Delete", hints.Key, keys, c.keys.Entry)
}

// DeleteTag does what [Client.Delete] does, for every value that carries one of
// the tags. Its cost does not depend on how many there are.
func (c *Client) DeleteTag(ctx context.Context, tags ...string) error {
	if err := c.admit(ctx, "tag", tags); err != nil {
		return err
	}
	return c.remove(ctx, "DeleteTag", hints.Tag, tags, c.keys.Tag)
}

// Reset does what [Client.Delete] does, for the whole namespace and with one
// write: at once in this process, and within a second in the others. The old
// entries stay in the store until they expire or are replaced.
func (c *Client) Reset(ctx context.Context) error {
	if err := c.interrupted(ctx); err != nil {
		return err
	}
	return c.remove(ctx, "Reset", hints.Reset, []string{""}, func(string) string { return c.keys.Generation })
}

func (c *Client) remove(ctx context.Context, op string, what hints.Kind, names []string, storeKey func(string) string) error {
	writes := make([]link.Write, len(names))
	for i, name := range names {
		writes[i] = c.hinted(link.Write{Op: link.Remove, Key: storeKey(name), Force: true}, what, name)
	}
	_, err := c.writeAll(ctx, writes)
	for _, name := range names {
		c.changed(what, name) // even if the store failed
	}
	return c.storeFailure(ctx, op, err)
}

// MarkStale makes keys due: their values are still served, and the next reader
// of each has it refreshed, whatever its strategy. A load that is under way
// does not land, since it may have read the old data.
func (c *Client) MarkStale(ctx context.Context, keys ...string) error {
	if err := c.admit(ctx, "key", keys); err != nil {
		return err
	}
	keys = entry.Distinct(keys)
	err := c.mark(ctx, keys)
	for _, key := range keys {
		c.changed(hints.Key, key)
	}
	return c.storeFailure(ctx, "MarkStale", err)
}

func (c *Client) mark(ctx context.Context, keys []string) error {
	writes := make([]link.Write, len(keys))
	for i, key := range keys {
		// This reads the head. The hint is for copies whose entry is gone.
		writes[i] = c.hinted(link.Write{Op: link.Patch, Key: c.keys.Entry(key), Force: true}, hints.Key, key)
	}
	for range 10 {
		heads, err := c.writeAll(ctx, writes)
		if err != nil {
			return err
		}
		var next []link.Write
		for i, w := range writes {
			h, err := entry.ParseHeader(w.Key, heads[i])
			if err != nil || bytes.Equal(heads[i], w.Value) {
				continue // nothing usable is there, or it is marked
			}
			w.Force, w.IfHead = false, heads[i]
			if w.Op, w.Value = link.Remove, nil; h.Kind != entry.KindNone {
				h = h.Marked(c.host.ID())
				w.Op, w.Value = link.Patch, h.Head(w.Key)
			}
			next = append(next, w)
		}
		if writes = next; len(writes) == 0 {
			return nil
		}
	}
	return errors.New("the entry keeps changing")
}

// writeAll returns the head after each write, and the first error.
func (c *Client) writeAll(ctx context.Context, writes []link.Write) (heads [][]byte, err error) {
	replies := c.link.Write(ctx, writes)
	c.noteStoreErrors(ctx, c.class(""), replies...)
	for _, reply := range replies {
		if heads = append(heads, reply.Data); err == nil {
			err = reply.Err
		}
	}
	return heads, err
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

// hinted returns w with a hint that name has changed.
func (c *Client) hinted(w link.Write, what hints.Kind, name string) link.Write {
	w.Hint = c.hints.Text(what, name)
	return w
}

func (c *Client) hear(what hints.Kind, name string, own bool) {
	if !own {
		c.changed(what, name)
	} else if what == hints.Key {
		c.flights.hint(name) // one flight here may be waiting for another's ticket
	}
}

// changed brings this process into line with a change in the store, whether
// this client made it or heard of it.
func (c *Client) changed(what hints.Kind, name string) {
	switch what {
	case hints.Key:
		c.local.Drop(name)
		c.flights.hint(name)
		return
	case hints.Tag:
		c.local.TagChanged(name, c.clock.Tick())
	default:
		c.generation.Forget()
		c.local.AllChanged(c.clock.Tick())
	}
	c.flights.hintAll()
}
