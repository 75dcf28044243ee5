package straws

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync/atomic"
	"unsafe"

	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/engine"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/keytext"
	"github.com/drawstraws/straws/internal/lookup"
)

// recentKeys has four places for the keys with each hash.
type recentKeys[K comparable] [1 << 12][4]atomic.Pointer[classKey[K]]

// classKey is a key with what follows from it. Its strings are not the caller's.
type classKey[K comparable] struct {
	class uint64 // its serial
	key   K
	text  string
	owner entry.Owner
	hash  uint32   // of key; zero if the class has no recent keys
	tags  []string // with those of the options
}

func (k *classKey[K]) forEngine() engine.Key {
	return engine.Key{Text: k.text, Tags: k.tags, Owner: k.owner, Arg: k, Hash: k.hash}
}

func keyOf[K comparable](t *lookup.Target) K { return t.Arg.(*classKey[K]).key }

func (c *Class[K, V]) hash(key K) uint32 {
	if c.wordKeys {
		return uint32((*(*uint64)(unsafe.Pointer(&key)) + c.serial<<32) * 0x9e3779b97f4a7c15 >> 32)
	}
	if text, ok := any(key).(string); ok {
		return uint32(maphash.String(c.seed, text)) // quicker than the general way
	}
	return uint32(maphash.Comparable(c.seed, key))
}

// lookUp returns what follows from key.
func (c *Class[K, V]) lookUp(key K) (*classKey[K], error) {
	var slot *atomic.Pointer[classKey[K]]
	if c.recent != nil {
		hash := c.hash(key)
		places := &c.recent[hash>>20]
		slot = &places[hash>>18&3] // if all are taken
		for i := range places {
			known := places[i].Load()
			if known == nil {
				slot = &places[i]
				break
			} else if known.key == key {
				return known, nil
			}
		}
	}
	return c.spellOut(key, slot)
}

// spellOut is lookUp for a key that is not recent. It leaves the result in slot, unless that is nil.
func (c *Class[K, V]) spellOut(key K, slot *atomic.Pointer[classKey[K]]) (*classKey[K], error) {
	k := &classKey[K]{class: c.serial, key: key, tags: c.cfg.Options.Tags}
	detach.Within(&k.key)
	var err error
	if k.text, err = c.textOf(&k.key); err != nil {
		return nil, err
	}
	if c.cfg.TagsOf != nil {
		k.tags = detach.Strings(entry.Distinct(k.tags, c.cfg.TagsOf(k.key)))
	}
	if err := cmp.Or(entry.CheckKeys("key", k.text), entry.CheckTags(k.tags)); err != nil {
		return nil, err
	}
	if k.owner, err = c.speller.Owner(&k.key); err != nil {
		return nil, c.badKey(err)
	}
	if slot != nil {
		k.hash = c.hash(key)
		slot.Store(k)
	}
	return k, nil
}

func (c *Class[K, V]) textOf(key *K) (text string, err error) {
	if c.cfg.Key != nil {
		text = c.cfg.Key(*key)
	} else if text, err = c.speller.Text(key); err != nil {
		return "", c.badKey(err)
	}
	return keytext.Escape(c.cfg.Options.Name) + ":" + text, nil
}

func (c *Class[K, V]) badKey(why error) error {
	return fmt.Errorf("straws: a key of %s: %w", c.cfg.Options.Name, why)
}

var errKeyChanged = errors.New("straws: what a key points to was changed before its load began")

// classLoader is the loader of a class.
type classLoader[K comparable, V any] struct{ *Class[K, V] }

// Load implements flight.Loader. A key with pointers cannot be copied, since they may lead to
// anything. If a caller has reused what one points to, the loader would give the value of one
// key for another, so that key fails.
func (l classLoader[K, V]) Load(ctx context.Context, targets []*lookup.Target) flight.Rows {
	if l.recent != nil {
		return l.loadIntact(ctx, targets)
	}
	var intact []*lookup.Target
	var places []int
	rows := make([]flight.Row, len(targets))
	for i, t := range targets {
		key := keyOf[K](t)
		text, _ := l.textOf(&key)
		if owner, _ := l.speller.Owner(&key); text == t.Key && owner == t.Owner {
			intact = append(intact, t)
			places = append(places, i)
		} else {
			rows[i].Err = errKeyChanged
		}
	}
	if len(intact) == 0 {
		return flight.Rows{Rows: rows}
	}
	loaded := l.loadIntact(ctx, intact)
	for i, row := range loaded.Rows {
		rows[places[i]] = row
	}
	loaded.Rows = rows
	return loaded
}

func (l classLoader[K, V]) loadIntact(ctx context.Context, targets []*lookup.Target) flight.Rows {
	if l.cfg.Load == nil || len(targets) > 1 {
		many := batchLoader[K, V]{load: l.cfg.LoadMany, keyOf: keyOf[K], ofAClass: true, besideLoad: l.cfg.Load != nil}
		return many.Load(ctx, targets)
	}
	one := oneLoader[V](func(ctx context.Context) (V, error) { return l.cfg.Load(ctx, keyOf[K](targets[0])) })
	return one.Load(ctx, targets)
}
