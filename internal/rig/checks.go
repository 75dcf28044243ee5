package rig

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
)

func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func Equal[V comparable](t testing.TB, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s = %v, want %v", what, got, want)
	}
}

func AtMost[N int | int64 | uint64 | time.Duration](t testing.TB, what string, got, limit N) {
	t.Helper()
	if got > limit {
		t.Fatalf("%s = %v, want at most %v", what, got, limit)
	}
}

func FailsWith(t testing.TB, err, want error, words ...string) {
	t.Helper()
	if err == nil || want != nil && !errors.Is(err, want) {
		t.Fatalf("error = %v, want %v", err, want)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("error %q does not mention %q", err, word)
		}
	}
}

// Takes returns the virtual time that fn takes.
func Takes(fn func()) time.Duration {
	start := time.Now()
	fn()
	return time.Since(start)
}

// Expect checks what a call of Cache returns.
func (f *Fleet) Expect(want, key string, fn func(context.Context) (string, error), opts straws.Options) {
	f.Helper()
	if got, err := straws.Cache(ctx, key, fn, opts); got != want || err != nil {
		f.Fatalf("Cache(%.40q) = %.40q, %v; want %.40q", key, got, err, want)
	}
}

func (f *Fleet) ExpectMany(want string, keys []string, o *BatchOrigin, opts straws.Options) {
	f.Helper()
	got, err := straws.CacheMany(ctx, keys, o.Load, opts)
	Must(f, err)
	Equal(f, "result", fmt.Sprint(got), want)
}

// Holds checks what the store has for key; "" stands for nothing.
func (f *Fleet) Holds(want, key string, c *straws.Client) {
	f.Helper()
	if got, found, err := straws.Peek[string](ctx, key, straws.Options{Client: c}); got != want || found != (want != "") || err != nil {
		f.Fatalf("Peek(%.40q) = %q, %t, %v; want %q", key, got, found, err, want)
	}
}

func (f *Fleet) Yields(want string, call func() (string, error)) {
	f.Helper()
	if got, err := call(); got != want || err != nil {
		f.Fatalf("the call returned %q, %v; want %q", got, err, want)
	}
}

// Answers checks a call from a goroutine other than the test's.
func Answers(f *Fleet, key string, fn func(context.Context) (string, error), opts straws.Options) {
	if _, err := straws.Cache(ctx, key, fn, opts); err != nil {
		f.Errorf("Cache(%q): %v", key, err)
	}
}

// Herd sends callers from each client at a cold key, and checks for one load.
// The load ends only when all have missed, so no timing is involved.
func (f *Fleet) Herd(clients []*straws.Client, callers int, key string, opts straws.Options) {
	f.Helper()
	g := NewGate("loaded")
	before := Total(clients, Misses)
	var calls []func() (string, error)
	for range callers {
		for _, c := range clients {
			calls = append(calls, Async(ctx, key, g.Load, With(c, opts)))
		}
	}
	f.Until("all have missed", func() bool { return Total(clients, Misses)-before == uint64(len(calls)) && g.Entered() })
	time.Sleep(150 * time.Millisecond)
	g.Open()
	for _, call := range calls {
		f.Yields("loaded", call)
	}
	Equal(f, "loads", g.Loads.Load(), 1)
}

// OverlappingBatches has each client ask for the same keys in its own order.
func (f *Fleet) OverlappingBatches(clients []*straws.Client, opts straws.Options) {
	o := &BatchOrigin{Takes: 50 * time.Millisecond}
	var callers sync.WaitGroup
	for _, c := range clients {
		callers.Go(func() {
			keys := Numbered(100)
			rand.Shuffle(len(keys), func(i, j int) { keys[i], keys[j] = keys[j], keys[i] })
			for _, part := range [][]string{keys[:30], keys} {
				values, err := straws.CacheMany(ctx, part, o.Load, With(c, opts))
				if err != nil || len(values) != len(part) || values[part[7]] != "of "+part[7] {
					f.Errorf("CacheMany of %d keys returned %d values and %v", len(part), len(values), err)
				}
			}
		})
	}
	callers.Wait()
	loaded := slices.Sorted(slices.Values(slices.Concat(o.Calls...)))
	Equal(f, "keys loaded", fmt.Sprint(loaded), fmt.Sprint(slices.Sorted(slices.Values(Numbered(100)))))
}

// ReloadsOnce checks that the fleet replaces what is under the key "k" with one load.
func ReloadsOnce(f *Fleet, clients []*straws.Client) {
	f.Helper()
	f.Herd(clients, 5, "k", straws.Options{})
	f.Holds("loaded", "k", clients[0])
}

func HeapInUse() uint64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&m)
	return m.HeapAlloc
}
