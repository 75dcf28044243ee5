package straws

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"reflect"
	"slices"
	"sync/atomic"
	"unsafe"

	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/keytext"
)

// recentKeys has four places for the keys with each hash.
type recentKeys[K comparable] [1 << 12][4]atomic.Pointer[classKey[K]]

// classKey is a key with what follows from it. Its strings are not the caller's.
type classKey[K comparable] struct {
	class uint64 // its serial
	key   K
	text  string
	hash  uint32   // of key; zero if the class has no recent keys
	tags  []string // with those of the options
}

func (k *classKey[K]) target(c *call) target {
	return target{Key: k.text, Main: c.client.keys.Entry(k.text), CallTags: k.tags, Variant: variantOf(c.coder.shape, k.tags), Arg: k, ArgHash: k.hash}
}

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
	if err := cmp.Or(checkKeys("key", k.text), checkKeys("tag", k.tags...)); err != nil {
		return nil, err
	}
	c.warnOfSharing(k)
	if slot != nil {
		k.hash = c.hash(key)
		slot.Store(k)
	}
	return k, nil
}

func (c *Class[K, V]) textOf(key *K) (text string, err error) {
	if c.cfg.Key != nil {
		text = c.cfg.Key(*key)
	} else if text, err = keytext.Of(key); err != nil {
		return "", fmt.Errorf("straws: a key of %s: %w", c.cfg.Options.Name, err)
	}
	return keytext.Escape(c.cfg.Options.Name) + ":" + text, nil
}

// warnOfSharing logs the definitions by which different keys share an entry. It
// names no key: a text that hides its value does so for a reason.
func (c *Class[K, V]) warnOfSharing(k *classKey[K]) {
	name := c.cfg.Options.Name
	keyType := reflect.TypeFor[K]()
	m := c.cfg.Options.clientOrDefault().meter(name)
	if c.clashes != nil && c.clashes.Found(&k.key, k.text) {
		m.warnOnce("straws: MarshalText gives different keys of a class one text, so they share a value; "+
			"unless that is meant, set ClassConfig.Key", slog.String("type", keyType.String()))
	}
	if m.keyType.Load() == nil {
		m.keyType.CompareAndSwap(nil, keyType)
	}
	if first := m.keyType.Load(); first != keyType && m.name == name { // names beyond maxMeters have one meter
		m.warnOnce("straws: two classes have one Name and different types of key, so keys with the same text share a value; "+
			"give each its own Name", slog.String("types", fmt.Sprint(first, " and ", keyType)))
	}
}

var errKeyChanged = errors.New("straws: what a key points to was changed before its load began")

// refusingChangedKeys is for keys with pointers, which cannot be copied: they may
// lead to anything. If a caller has reused what one points to, the loader would
// give the value of one key for another.
func (c *Class[K, V]) refusingChangedKeys(inner loader) loaderFunc {
	return func(ctx context.Context, j *job, targets []*target) ([]keyResult, error) {
		var intact []*target
		var places []int
		for i, t := range targets {
			if text, _ := c.textOf(&t.Arg.(*classKey[K]).key); text == t.Key {
				intact = append(intact, t)
				places = append(places, i)
			}
		}
		if len(intact) == 0 {
			return nil, errKeyChanged
		}
		loaded, err := inner.load(ctx, j, intact)
		if err != nil && len(intact) == len(targets) {
			return nil, err
		}
		results := slices.Repeat([]keyResult{{err: errKeyChanged}}, len(targets))
		for i, place := range places {
			results[place].err = host.UsableError("the loader", err)
			if err == nil {
				results[place] = loaded[i]
			}
		}
		return results, nil
	}
}

// lookUpAll returns the keys that are good, and the error of the first that is not.
func (c *Class[K, V]) lookUpAll(keys []K) (found []*classKey[K], failure error) {
	for _, key := range keys {
		k, err := c.lookUp(key)
		failure = cmp.Or(failure, err)
		if err == nil {
			found = append(found, k)
		}
	}
	return found, failure
}

func textsOf[K comparable](keys []*classKey[K]) []string {
	texts := make([]string, len(keys))
	for i, k := range keys {
		texts[i] = k.text
	}
	return texts
}
