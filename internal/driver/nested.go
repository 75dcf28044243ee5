package driver

import (
	"slices"
	"sync"

	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
)

// nest is what a run's loader waits for. Its calls may be on any goroutine and any client.
type nest struct {
	batch bool // the loader has several keys

	mu      sync.Mutex
	depth   int64
	calls   int // between Pause and Resume
	awaited []*Flight
}

// Pause is for a call by r's loader that is about to wait for other loads.
func (r *Run) Pause() {
	r.nest.mu.Lock()
	defer r.nest.mu.Unlock()
	r.nest.calls++
	if r.nest.calls == 1 {
		r.Permit.Pause()
	}
}

// Resume is for when that wait is over. The loader may go on when the channel is closed,
// or at once if that is nil. While another goroutine of the loader still waits for the
// cache, it goes on without the permit, which that one's load may need.
func (r *Run) Resume() <-chan struct{} {
	r.nest.mu.Lock()
	defer r.nest.mu.Unlock()
	r.nest.calls--
	if r.nest.calls > 0 {
		return nil
	}
	r.nest.awaited = nil
	return r.Permit.Resume()
}

// waitFor records that r's loader waits for f. R may be nil.
func (r *Run) waitFor(f *Flight) {
	if r == nil {
		return
	}
	r.nest.mu.Lock()
	defer r.nest.mu.Unlock()
	r.nest.awaited = append(r.nest.awaited, f)
	f.putBelow(r.nest.depth)
}

// InACircle reports whether w is a loader, and waits for a load that waits for it by way
// of a load of several keys. Without one, the keys themselves depend on each other.
func (w *Waiter) InACircle() bool {
	type step struct {
		run     *Run
		batched bool
	}
	if w.From == nil {
		return false
	}
	seen := map[step]bool{}
	var leadsBack func(f *Flight, batched bool) bool
	leadsBack = func(f *Flight, batched bool) bool {
		r := f.loading.Load()
		if r == nil || seen[step{r, batched}] {
			return false
		}
		seen[step{r, batched}] = true
		batched = batched || r.nest.batch
		if r == w.From {
			return batched
		}
		return slices.ContainsFunc(r.awaited(), func(f *Flight) bool { return leadsBack(f, batched) })
	}
	return leadsBack(w.Flight, false)
}

func (r *Run) awaited() []*Flight {
	r.nest.mu.Lock()
	defer r.nest.mu.Unlock()
	return r.nest.awaited // it is only ever appended to
}

// depth returns limit.Need.Depth.
func (r *Run) depth() (depth int64) {
	for _, f := range r.flights {
		depth = max(depth, f.depth.Load())
	}
	return depth
}

// passOnDepth keeps what r's loader waits for deeper than r, which a loader that
// has joined one of its flights may have deepened.
func (r *Run) passOnDepth() {
	depth := r.depth()
	r.nest.mu.Lock()
	defer r.nest.mu.Unlock()
	if depth > r.nest.depth {
		r.nest.depth = depth
		for _, f := range r.nest.awaited {
			f.putBelow(depth)
		}
	}
}

// putBelow makes f deeper than depth, if it is not.
func (f *Flight) putBelow(depth int64) {
	if host.Raise(&f.depth, min(depth+1, limit.MaxDepth)) {
		host.Signal(f.wake)
	}
}
