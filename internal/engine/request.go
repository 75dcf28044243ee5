package engine

import (
	"cmp"
	"context"
	"errors"
	"reflect"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/invalidate"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/rules"
)

// This file is the calls that package straws makes. A value in them is a pointer to the cached type.

// Request is what a call asks with: its straws.Options, which have been checked, and its type
// and loader. It may be the caller's memory, so the engine copies what it keeps.
type Request struct {
	flight.Spec
	Type  reflect.Type    // a pointer to the cached type
	Codec codec.Marshaler // nil for the client's
	Tags  []string

	Beta                    float64 // for XFetch
	StaleWait, Local, Audit time.Duration
	ShareLocal              bool
	Paced                   bool      // it leaves a refresh to others if its goroutine has waited for enough of them
	OnStale                 StaleHook // or nil

	CopyOptions local.CallOptions // for its local copies

	// Inline is set if the call does the work of its load itself.
	Inline Inline
}

// StaleHook is straws.Options.OnStale.
type StaleHook interface {
	Served(key string, age time.Duration, cause error)
}

// Key is one key of a call.
type Key struct {
	Text string

	// The rest is set by a Class, whose memory it is.
	Tags  []string // sorted, and with those of the request
	Owner entry.Owner
	Arg   any    // the key as its loader takes it
	Hash  uint32 // local.Copy.Hash, or zero for that of Text
}

// tags returns the tags of k in r.
func (k *Key) tags(r *Request) []string {
	if k.Arg != nil {
		return k.Tags
	}
	return r.Tags
}

// admit checks a call's keys, and returns the ages that it judges by.
func (e *Engine) admit(ctx context.Context, r *Request, keys ...Key) (entry.Ages, error) {
	for i := range keys {
		if err := entry.CheckKeys("key", keys[i].Text); err != nil {
			return entry.Ages{}, err
		}
	}
	if err := e.workers.Interrupted(ctx); err != nil {
		return entry.Ages{}, err
	}
	if e.limits.Ceiling(r.MaxLoads) > 0 {
		e.limits.Enrol()
	}
	ages := r.Ages
	if ages.XFetch {
		ages.Lead = entry.XFetchLead(r.Beta, e.clock.Float())
	}
	return ages, nil
}

// Get returns the value of key. For "not found" it returns an error.
func (e *Engine) Get(ctx context.Context, r *Request, key Key) (any, error) {
	ages, err := e.admit(ctx, r, key)
	if err != nil {
		return nil, err
	}
	if kept, value := e.fromLocal(ctx, r, &ages, &key); kept != nil {
		if kept.Header.Kind == entry.KindNotFound {
			return nil, flight.ScopeOf(ctx).Nested(flight.NotFoundError(kept.NotFound, r.NotFound))
		}
		return value, nil
	}

	c, err := e.newCall(ctx, r, &ages)
	if err != nil {
		return nil, err
	}
	defer c.recycle()
	c.run(ctx, c.callersFor([]Key{key}))
	if c.failure == nil && c.notFound != nil {
		return nil, c.scope.Nested(c.notFound)
	}
	return c.value, c.failure
}

// GetMany calls found with the index and the value of each key that exists, and returns the
// first failure. The keys are distinct, in their texts or their owners.
func (e *Engine) GetMany(ctx context.Context, r *Request, keys []Key, found func(i int, value any)) error {
	ages, err := e.admit(ctx, r, keys...)
	if err != nil {
		return err
	}
	c, err := e.newCall(ctx, r, &ages)
	if err != nil {
		return err
	}
	defer c.recycle()

	var remote []Key
	var places []int
	for i := range keys {
		if kept, value := e.fromLocal(ctx, r, &ages, &keys[i]); kept == nil {
			remote = append(remote, keys[i])
			places = append(places, i)
		} else if kept.Header.Kind == entry.KindValue {
			found(i, value)
		}
	}
	c.found = func(i int, value any) { found(places[i], value) }
	c.run(ctx, c.callersFor(remote))
	return c.failure
}

// Peek returns the value of key if the store has one within its age, and otherwise nil.
func (e *Engine) Peek(ctx context.Context, r *Request, key Key) (any, error) {
	ages, err := e.admit(ctx, r, key)
	if err != nil {
		return nil, err
	}
	c, err := e.newCall(ctx, r, &ages)
	if err != nil {
		return nil, err
	}
	defer c.recycle()
	if c.scope.Bypassed {
		return nil, nil
	}

	k := c.callersFor([]Key{key})[0]
	k.Snapshot = e.reader.Entry(ctx, &c.query, &k.target)
	if k.Err != nil && !errors.Is(k.Err, lookup.ErrOwed) {
		return nil, c.query.Port.Failure(ctx, "Peek", k.Err)
	}
	if k.Servable(&k.View, e.clock.Now()) {
		c.serve(ctx, k, &rules.Decision{Entry: &k.Entry, Stamp: k.Stamp, Source: rules.FromStore})
	}
	return c.value, nil
}

// Invalidate carries out method, which counts for the class of this name.
func (e *Engine) Invalidate(ctx context.Context, class string, method invalidate.Method, names []string) error {
	return e.invalidator.Invalidate(ctx, e.monitor.Of(class), method, names)
}

// Set stores a value for each key. A key whose value cannot be stored is deleted.
func (e *Engine) Set(ctx context.Context, r *Request, keys []Key, values []any) error {
	c, err := e.newCall(ctx, r, &r.Ages)
	if err != nil {
		e.deleteInstead(ctx, r, keys)
		return err
	}
	defer c.recycle()

	var updates []*invalidate.Update
	var refused []Key
	var refusal error
	for i := range keys {
		if update, err := c.updateOf(ctx, &keys[i], values[i]); err == nil {
			updates = append(updates, update)
		} else {
			refused = append(refused, keys[i])
			refusal = cmp.Or(refusal, err)
		}
	}
	e.deleteInstead(ctx, r, refused)

	err = e.invalidator.Set(ctx, c.meter, updates, &c.Ages, c.Life(c.Ages.MaxAge))
	for i := 0; i < len(updates) && err == nil; i++ {
		c.jobFor(ctx).StoreOutline(&updates[i].Entry.Header)
	}
	return cmp.Or(refusal, err)
}

// deleteInstead deletes the keys that a Set has refused. If that fails too, it is owed.
func (e *Engine) deleteInstead(ctx context.Context, r *Request, keys []Key) {
	if len(keys) == 0 {
		return
	}
	texts := make([]string, len(keys))
	for i := range keys {
		texts[i] = keys[i].Text
	}
	_ = e.Invalidate(ctx, r.Name, invalidate.Delete, texts)
}

// updateOf returns the update that gives key this value, or why it cannot have that.
func (c *call) updateOf(ctx context.Context, key *Key, value any) (*invalidate.Update, error) {
	if err := entry.CheckKeys("key", key.Text); err != nil {
		return nil, err
	}
	body, err := c.jobFor(ctx).Encode(ctx, value)
	if err = cmp.Or(err, body.TooLarge); err != nil {
		return nil, err
	}
	target := c.query.Target(key.Text, key.tags(&c.Request), key.Owner, nil)
	header := entry.Header{Kind: entry.KindValue, Flags: body.Flags, Shape: body.Flags.Shape(c.coder.Shapes.Current)}
	return &invalidate.Update{Key: target.Key, Entry: entry.Entry{Header: header, Tags: target.CallTags, Owner: key.Owner, Value: body.Data}}, nil
}
