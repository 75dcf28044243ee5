package keytext

import (
	"hash/maphash"
	"reflect"
	"sync/atomic"
	"time"
)

// Clashes notices a MarshalText that gives different keys one text, as one that
// keeps a secret out of logs does. It compares each key with the latest of a like
// text, so it may miss a rare clash. It is safe for concurrent use.
type Clashes struct {
	seed   maphash.Seed
	latest [256]atomic.Pointer[seenKey]
}

type seenKey struct {
	text     string
	contents uint64 // a hash
}

// NewClashes returns nil if no marshaler has a say in the text of a key of type t.
func NewClashes(t reflect.Type) *Clashes {
	if marshals(t) {
		return &Clashes{seed: maphash.MakeSeed()}
	}
	for i := 0; t.Kind() == reflect.Struct && i < t.NumField(); i++ {
		if c := NewClashes(t.Field(i).Type); c != nil {
			return c
		}
	}
	return nil
}

// Found reports whether another key than the one that ptr points to has had this text.
func (c *Clashes) Found(ptr any, text string) bool {
	var h maphash.Hash
	h.SetSeed(c.seed)
	hashContents(&h, reflect.ValueOf(ptr).Elem())
	other := c.latest[maphash.String(c.seed, text)%uint64(len(c.latest))].Swap(&seenKey{text, h.Sum64()})
	return other != nil && other.text == text && other.contents != h.Sum64()
}

// hashContents leaves out what makes keys unequal that mean the same: addresses,
// and all of a time but its instant.
func hashContents(h *maphash.Hash, v reflect.Value) {
	switch {
	case v.Type() == reflect.TypeFor[time.Time]():
		maphash.WriteComparable(h, (*time.Time)(v.Addr().UnsafePointer()).UnixNano())
	case v.Kind() == reflect.String:
		maphash.WriteComparable(h, v.String())
	case v.Kind() == reflect.Bool:
		maphash.WriteComparable(h, v.Bool())
	case v.CanInt():
		maphash.WriteComparable(h, v.Int())
	case v.CanUint():
		maphash.WriteComparable(h, v.Uint())
	case v.Kind() == reflect.Array:
		for i := range v.Len() {
			hashContents(h, v.Index(i))
		}
	case v.Kind() == reflect.Struct:
		for i := range v.NumField() {
			hashContents(h, v.Field(i))
		}
	}
}
