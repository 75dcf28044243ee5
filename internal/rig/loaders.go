package rig

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// ErrOrigin is the error of a loader that fails.
var ErrOrigin = errors.New("the origin is down")

// Origin is a loader whose nth load returns "vn".
type Origin struct {
	Loads   atomic.Int64
	Takes   time.Duration
	Failing atomic.Bool
}

func (o *Origin) Load(context.Context) (string, error) {
	n := o.Loads.Add(1)
	time.Sleep(o.Takes)
	if o.Failing.Load() {
		return "", ErrOrigin
	}
	return "v" + strconv.FormatInt(n, 10), nil
}

func Returns[T any](value T) func(context.Context) (T, error) {
	return func(context.Context) (T, error) { return value, nil }
}

func Fails(err error) func(context.Context) (string, error) {
	return func(context.Context) (string, error) { return "", err }
}

// Gate is a loader that returns its value once it is opened.
type Gate struct {
	Value  string
	Loads  atomic.Int64
	opened chan struct{}
}

func NewGate(value string) *Gate { return &Gate{Value: value, opened: make(chan struct{})} }

func (g *Gate) Open() { close(g.opened) }

func (g *Gate) Entered() bool { return g.Loads.Load() > 0 }

func (g *Gate) Load(ctx context.Context) (string, error) {
	g.Loads.Add(1)
	select {
	case <-g.opened:
		return g.Value, nil
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

// BatchOrigin is a loader of many keys. It has all but those that start with "gone".
type BatchOrigin struct {
	Takes time.Duration
	mu    sync.Mutex
	Calls [][]string
}

func (o *BatchOrigin) Load(_ context.Context, keys []string) (map[string]string, error) {
	o.mu.Lock()
	o.Calls = append(o.Calls, slices.Clone(keys))
	o.mu.Unlock()
	time.Sleep(o.Takes)
	values := map[string]string{"not asked for": "ignored"}
	for _, key := range keys {
		if !strings.HasPrefix(key, "gone") {
			values[key] = "of " + key
		}
	}
	clear(keys) // the slice is the loader's own
	return values, nil
}

func (o *BatchOrigin) Asked() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return fmt.Sprint(o.Calls)
}
