package straws

import (
	"cmp"
	"context"
	"errors"
	"reflect"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/link"
)

// request is one call, with its type erased: from here on values are bytes.
// The flights that it starts go on using it after the caller has left.
type request struct {
	policy
	options Options // what policy points at, with the Tags sorted and copied
	c       *Client
	class   *class
	shape   uint64
	variant uint64 // shape and tags: calls that differ in these share no flight
	began   clock.Moment

	// load runs the user's loader and returns a result for each key.
	load func(ctx context.Context, keys []string) ([]result, error)

	// The rest belongs to the caller's goroutine.
	take func(key string, data []byte) (decoded any, err error) // hands a value to the caller
	err  error                                                  // what the call returns
}

// result is what a loader gave for one key.
type result struct {
	value []byte
	err   error
}

// admit checks a call's input, completes p and returns its client.
func (p *policy) admit(ctx context.Context, keys ...string) (*Client, error) {
	if err := p.resolve(); err != nil {
		return nil, err
	}
	c := p.client()
	if err := c.admit(ctx, "key", keys); err != nil {
		return nil, err
	}
	if p.Strategy == XFetch {
		p.rules.Lead = entry.XFetchLead(cmp.Or(p.Beta, 1), c.host.Float())
	}
	return c, nil
}

func (c *Client) admit(ctx context.Context, what string, keys []string) error {
	if err := checkKeys(what, keys...); err != nil {
		return err
	}
	return c.interrupted(ctx)
}

// interrupted returns why a call cannot go on, or nil.
func (c *Client) interrupted(ctx context.Context) error {
	if c.closed.Load() {
		return ErrClosed
	}
	return ctx.Err()
}

// newRequest returns a request for values of type T, which it passes to found.
func newRequest[T any](c *Client, p *policy, found func(key string, value *T)) (*request, error) {
	shape, err := c.shapeOf(reflect.TypeFor[T]())
	if err != nil {
		return nil, err
	}
	r := &request{options: *p.Options, c: c, class: c.class(p.Name), shape: shape, variant: shape, began: c.clock.Moment()}
	r.policy = policy{&r.options, p.rules}
	r.Tags = entry.Distinct(p.Tags)
	for _, tag := range r.Tags {
		r.variant = entry.Mix(r.variant, entry.Hash(tag))
	}
	r.take = func(key string, data []byte) (any, error) {
		value, err := decode[T](c.cfg.Codec, data)
		if err == nil {
			found(key, value)
		}
		return value, err
	}
	return r, nil
}

// serve hands e to the caller as the answer for key, and reports whether it
// could be decoded. If asOf is set, e was in the store no earlier than that.
func (r *request) serve(ctx context.Context, key string, e *entry.Entry, asOf clock.Moment) bool {
	if e.Kind == entry.KindNotFound {
		r.fail(ErrNotFound)
		return true
	}
	decoded, err := r.take(key, e.Value)
	if err != nil {
		r.note(ctx, Event{Kind: EventBadEntry, Err: err})
		return false
	}
	if r.Local > 0 && asOf.Tick != 0 {
		r.keepCopy(key, e, decoded, asOf)
	}
	return true
}

// fail sets the call's error. In a batch the first real failure wins.
func (r *request) fail(err error) {
	if r.err == nil || errors.Is(r.err, ErrNotFound) {
		r.err = err
	}
}

func (r *request) note(ctx context.Context, e Event) { r.c.note(ctx, r.class, e) }

func (r *request) readKeys(ctx context.Context, storeKeys []string) []link.Reply {
	replies := r.c.link.Get(ctx, storeKeys)
	r.c.noteStoreErrors(ctx, r.class, replies...)
	return replies
}

func (r *request) write(ctx context.Context, writes []link.Write) []link.Reply {
	replies := r.c.link.Write(ctx, writes)
	r.c.noteStoreErrors(ctx, r.class, replies...)
	return replies
}
