//go:build !race

package straws_test

import (
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

const hugeHerd = 200_000

// localHitAllocates returns the allocations of a local hit on value.
func localHitAllocates[T any](t *testing.T, value T, shared bool) float64 {
	c, err := straws.New(straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{})})
	rig.Must(t, err)
	defer func() { rig.Must(t, c.Close()) }()
	opts, load := straws.Options{Client: c, Name: "product", Local: time.Minute, ShareLocal: shared, Tags: []string{"t"}}, rig.Returns(value)
	call := func() {
		_, err := straws.Cache(ctx, "k", load, opts)
		rig.Must(t, err)
	}
	(&rig.Fleet{T: t}).Until("there is a copy", func() bool {
		call()
		return c.Stats().LocalHits > 0
	})
	return testing.AllocsPerRun(1000, call)
}

func TestALocalHitAllocatesOnlyWhatItsCallerCouldChange(t *testing.T) {
	type session struct {
		ID      [16]byte
		User    string
		Expires time.Time
		From    netip.Addr
		Extra   any
		None    []string
	}
	rig.Equal(t, "a flat struct", localHitAllocates(t, session{User: "ann", Expires: time.Now(), From: netip.IPv6Loopback(), Extra: 1}, false), 0)
	rig.Equal(t, "a shared product", localHitAllocates(t, rig.SampleProduct(1), true), 0)
	rig.Equal(t, "a product and its two lists", localHitAllocates(t, rig.SampleProduct(1), false), 3)
}

func TestAClasssLocalHitAllocatesNothing(t *testing.T) {
	store := straws.NewMemoryStore(straws.MemoryConfig{})
	f := &rig.Fleet{T: t, Connect: func() straws.Store { return store }}
	c := f.Client()
	items := newClass(f, straws.ClassConfig[int, string]{
		Options: straws.Options{Client: c, Local: time.Minute}, LoadMany: (&catalogue{}).loadMany,
		TagsOf: func(id int) []string { return []string{strconv.Itoa(id)} },
	})
	call := func() { _, _ = items.Get(ctx, 123456) }
	f.Until("there is a copy", func() bool {
		call()
		return c.Stats().LocalHits > 0
	})
	rig.Equal(t, "allocations", testing.AllocsPerRun(1000, call), 0)
}

func TestAHitInTheStoreAllocatesLittle(t *testing.T) {
	store := straws.NewMemoryStore(straws.MemoryConfig{})
	f := &rig.Fleet{T: t, Connect: func() straws.Store { return store }}
	rig.Must(t, straws.Set(ctx, "k", strings.Repeat("v", 1000), straws.Options{Client: f.Client()}))
	opts, load := straws.Options{Client: f.Client()}, rig.Fails(rig.ErrOrigin)
	call := func() {
		_, err := straws.Cache(ctx, "k", load, opts)
		rig.Must(t, err)
	}
	// The store's key, its lists of keys and of values, and the header of the string, whose bytes are the entry's.
	rig.AtMost(t, "allocations", int(testing.AllocsPerRun(1000, call)), 4)
}

func TestAShortStringDoesNotKeepItsEntryAlive(t *testing.T) {
	type article struct{ ID, Body string }
	store := straws.NewMemoryStore(straws.MemoryConfig{})
	opts := straws.Options{Client: (&rig.Fleet{T: t, Connect: func() straws.Store { return store }}).Client()}
	var ids []string
	before := rig.HeapInUse()
	for _, key := range rig.Numbered(200) {
		a, err := straws.Cache(ctx, key, rig.Returns(article{key, strings.Repeat("b", 100_000)}), opts)
		rig.Must(t, errors.Join(err, opts.Client.Delete(ctx, key)))
		ids = append(ids, a.ID)
	}
	rig.AtMost(t, "the heap", rig.HeapInUse(), before+5<<20)
	rig.Equal(t, "the last id", ids[199], "199")
}

func TestALocalCopyHoldsNoMoreThanItIsWeighedFor(t *testing.T) {
	type article struct {
		Text  string
		Image []byte
	}
	store := straws.NewMemoryStore(straws.MemoryConfig{MaxBytes: 2 << 20}) // it keeps one entry alive
	opts := straws.Options{Client: (&rig.Fleet{T: t, Connect: func() straws.Store { return store }}).Client(), Local: time.Hour}
	a, before := article{strings.Repeat("t", 550_000), make([]byte, 450_000)}, rig.HeapInUse()
	for _, key := range rig.Numbered(40) {
		rig.Must(t, straws.Set(ctx, key, a, opts))
		_, err := straws.Cache(ctx, key, rig.Returns(a), opts)
		rig.Must(t, err)
	}
	rig.AtMost(t, "the heap", rig.HeapInUse(), before+48e6)
}

func TestLocalBytesBoundsTheHeapForAnyShape(t *testing.T) {
	type leaf struct{ N *int }
	t.Run("maps of any", func(t *testing.T) {
		fillsLocal(t, several(50, func() map[string]any { return map[string]any{"a": 1.5, "b": "x"} }))
	})
	t.Run("empty maps", func(t *testing.T) { fillsLocal(t, several(300, func() map[int]int { return map[int]int{} })) })
	t.Run("pointers", func(t *testing.T) { fillsLocal(t, several(500, func() *leaf { return &leaf{new(1)} })) })
	t.Run("shared pointers", func(t *testing.T) { fillsLocal(t, slices.Repeat([]*leaf{{new(1)}}, 500)) })
	t.Run("zeros", func(t *testing.T) { fillsLocal(t, make([][4]int64, 500)) })
	t.Run("a tiny value", func(t *testing.T) { fillsLocal(t, true) })
}

func several[T any](n int, build func() T) (all []T) {
	for range n {
		all = append(all, build())
	}
	return all
}

func fillsLocal[T any](t *testing.T, value T) {
	const bound = 2 << 20
	longNamespace := func(cfg *straws.Config) { cfg.Namespace = strings.Repeat("n", 1000) }
	rig.InMemory(t, func(f *rig.Fleet) {
		writer, keys := straws.Options{Client: f.Client(longNamespace)}, rig.Numbered(map[bool]int{true: 20_000, false: 600}[reflect.TypeFor[T]().Kind() == reflect.Bool])
		for _, key := range keys {
			rig.Must(f, straws.Set(ctx, key, value, writer))
		}
		opts := straws.Options{Client: f.Client(func(cfg *straws.Config) { cfg.LocalBytes = bound }, longNamespace), Local: time.Minute}
		before := rig.HeapInUse()
		for _, key := range keys {
			_, err := straws.Cache(ctx, key, rig.Returns(value), opts)
			rig.Must(f, err)
		}
		grown := rig.HeapInUse() - before
		rig.AtMost(f, "the heap", grown, 2*bound)
		rig.AtMost(f, "a part of the bound", bound/3, grown)
	})
}
