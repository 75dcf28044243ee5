package rig

import (
	"time"

	"github.com/drawstraws/straws"
)

type Invalidation struct {
	Name string
	Do   func(c *straws.Client, opts straws.Options) error
}

var Invalidations = []Invalidation{
	{"Delete", func(c *straws.Client, _ straws.Options) error { return c.Delete(ctx, "k") }},
	{"Set", func(c *straws.Client, opts straws.Options) error {
		return straws.Set(ctx, "k", "new", With(c, opts))
	}},
	{"DeleteTag", func(c *straws.Client, _ straws.Options) error { return c.DeleteTag(ctx, "unused", "red") }},
	{"Reset", func(c *straws.Client, _ straws.Options) error { return c.Reset(ctx) }},
}

var Tagged = straws.Options{Background: true, MaxAge: time.Hour, StaleIfError: time.Hour, Tags: []string{"red", "blue"}}

// UnderWay starts a load of "old" on one client, and returns another client or
// the same, and a function that waits for the calls that began.
var UnderWay = map[string]func(f *Fleet, c *straws.Client, old *Gate) (wait func()){
	"cold load": func(f *Fleet, c *straws.Client, old *Gate) func() {
		call := Async(ctx, "k", old.Load, With(c, Tagged))
		f.Until("the load begins", old.Entered)
		return func() { f.Yields("old", call) }
	},
	"refresh": func(f *Fleet, c *straws.Client, old *Gate) func() {
		Must(f, straws.Set(ctx, "k", "older", With(c, Tagged)))
		Must(f, c.MarkStale(ctx, "k"))
		f.Expect("older", "k", old.Load, With(c, Tagged))
		f.Until("the refresh begins", old.Entered)
		return func() { f.Until("it is refused", func() bool { return c.Stats().CommitsRefused == 1 }) }
	},
	"waiter": func(f *Fleet, c *straws.Client, old *Gate) func() {
		holder := Async(ctx, "k", old.Load, With(f.Client(), Tagged))
		f.Until("the load begins", old.Entered)
		waiter := Async(ctx, "k", Returns("new"), With(c, Tagged))
		f.Until("the waiter has missed", func() bool { return c.Stats().Misses == 1 })
		return func() {
			f.Yields("old", holder)
			f.Yields("new", waiter)
		}
	},
}

var Local = straws.Options{MaxAge: time.Hour, Local: time.Hour, Tags: Tagged.Tags}

// Copied reads "k" until c answers from its own copy.
func Copied(f *Fleet, want string, opts straws.Options) {
	f.Helper()
	f.Until("there is a copy", func() bool {
		before := opts.Client.Stats().LocalHits
		f.Expect(want, "k", Returns(want), opts)
		return opts.Client.Stats().LocalHits > before
	})
}

// ServedOld returns how many of keys are served as "old". Their loader says "new".
func ServedOld(f *Fleet, keys []string, opts straws.Options) (n int) {
	f.Helper()
	for _, key := range keys {
		got, err := straws.Cache(ctx, key, Returns("new"), opts)
		Must(f, err)
		if got == "old" {
			n++
		}
	}
	return n
}

// CopyAll stores "old" under keys, and reads them until all are local hits.
func CopyAll(f *Fleet, keys []string, opts straws.Options) {
	f.Helper()
	for _, key := range keys {
		Must(f, straws.Set(ctx, key, "old", opts))
	}
	f.Until("all are copied", func() bool {
		before := opts.Client.Stats().LocalHits
		return ServedOld(f, keys, opts) == len(keys) && opts.Client.Stats().LocalHits-before == uint64(len(keys))
	})
}
