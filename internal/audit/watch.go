package audit

import (
	"slices"
	"sync"
	"sync/atomic"
)

// Watches is the keys whose changes are listened for. It is safe for concurrent use.
type Watches struct {
	count atomic.Int64 // spares a process without audits the lock

	mu  sync.Mutex
	all []*watch
}

type watch struct {
	key     string
	changed atomic.Bool
}

// Begin returns a test of whether key has changed since, and the function that ends the watch.
func (ws *Watches) Begin(key string) (changed func() bool, end func()) {
	w := &watch{key: key}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	ws.all = append(ws.all, w)
	ws.count.Add(1)
	return w.changed.Load, func() {
		ws.mu.Lock()
		defer ws.mu.Unlock()
		ws.all = slices.DeleteFunc(ws.all, func(other *watch) bool { return other == w })
		ws.count.Add(-1)
	}
}

// Changed tells the watches of key.
func (ws *Watches) Changed(key string) {
	if ws.count.Load() == 0 {
		return
	}
	ws.mu.Lock()
	defer ws.mu.Unlock()
	for _, w := range ws.all {
		if w.key == key {
			w.changed.Store(true)
		}
	}
}
