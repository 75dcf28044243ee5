package straws_test

import (
	"context"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// wire is a client's connection to the memory store, with a delay and faults.
// Set its plain fields before the client is used.
type wire struct {
	store       *straws.MemoryStore
	roundTrip   time.Duration
	beforeWrite func(straws.Write) error
	deaf        bool // it cannot subscribe

	down                 atomic.Bool
	skew                 atomic.Int64 // of the store's clock
	gets, writes, hinted atomic.Int64
}

// wired returns a client and its wire.
func wired(f *rig.Fleet, roundTrip time.Duration, adjust ...func(*straws.Config)) (*straws.Client, *wire) {
	w := &wire{store: f.Connect().(*straws.MemoryStore), roundTrip: roundTrip}
	f.Cleanup(func() { time.Sleep(roundTrip) }) // for what is on the wire when the client closes
	return f.Client(append(adjust, func(cfg *straws.Config) { cfg.Store = w })...), w
}

// wiredFleet returns n clients that are a millisecond from the store, and a
// function that cuts them all off, or lets them back.
func wiredFleet(f *rig.Fleet, n int) (clients []*straws.Client, cut func(bool)) {
	var wires []*wire
	for range n {
		c, w := wired(f, time.Millisecond)
		clients, wires = append(clients, c), append(wires, w)
	}
	return clients, func(down bool) {
		for _, w := range wires {
			w.down.Store(down)
		}
	}
}

// echoing returns a client, and a function that makes its first write to the key "k" arrive again.
func echoing(f *rig.Fleet) (*straws.Client, func()) {
	var first atomic.Pointer[straws.Write]
	c, wire := wired(f, 0)
	wire.beforeWrite = func(w straws.Write) error {
		if strings.HasSuffix(w.Key, ":e:k") {
			first.CompareAndSwap(nil, &w)
		}
		return nil
	}
	return c, func() {
		_, err := f.Connect().Write(ctx, []straws.Write{*first.Load()})
		rig.Must(f, err)
	}
}

func refuseAllButRemovals(w straws.Write) error {
	if w.Op == straws.Remove {
		return nil
	}
	return errors.New("OOM")
}

func travel[T any](w *wire, do func() (T, error)) (result T, err error) {
	defer time.Sleep(w.roundTrip / 2)
	if time.Sleep(w.roundTrip / 2); w.down.Load() {
		return result, errors.New("connection refused")
	}
	return do()
}

func (w *wire) Get(ctx context.Context, keys []string) ([][]byte, error) {
	w.gets.Add(1)
	return travel(w, func() ([][]byte, error) { return w.store.Get(ctx, keys) })
}

func (w *wire) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	w.writes.Add(1)
	return travel(w, func() ([][]byte, error) {
		for _, write := range writes {
			if write.Hint != "" {
				w.hinted.Add(1)
			}
			if w.beforeWrite != nil {
				if err := w.beforeWrite(write); err != nil {
					return nil, err
				}
			}
		}
		return w.store.Write(ctx, writes)
	})
}

func (w *wire) Now(context.Context, string) (time.Time, error) {
	return travel(w, func() (time.Time, error) { return time.Now().Add(time.Duration(w.skew.Load())), nil })
}

func (w *wire) Listen(ctx context.Context, channel string, ready func(), hint func(string)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	if w.deaf || w.down.Load() {
		return errors.New("no hints")
	}
	go func() {
		defer cancel()
		for !w.down.Load() {
			select {
			case <-ctx.Done():
				return
			case <-time.After(100 * time.Millisecond):
			}
		}
	}()
	return w.store.Listen(ctx, channel, ready, hint)
}

// gauge is an origin that measures what it is put through.
type gauge struct {
	takes   time.Duration
	failing atomic.Bool

	mu                   sync.Mutex
	loads, running, peak int
}

// begin counts a load, which runs until the function that it returns is called.
func (g *gauge) begin() (end func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.loads, g.running = g.loads+1, g.running+1
	g.peak = max(g.peak, g.running)
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.running--
	}
}

// enter counts a load, takes its time, and returns its error.
func (g *gauge) enter() error {
	defer g.begin()()
	time.Sleep(g.takes)
	if g.failing.Load() {
		return rig.ErrOrigin
	}
	return nil
}

func (g *gauge) load(context.Context) (string, error) { return "v", g.enter() }

// take returns the loads and the most at once since the last call.
func (g *gauge) take() (loads, peak int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	loads, peak, g.loads, g.peak = g.loads, g.peak, 0, g.running
	return loads, peak
}
