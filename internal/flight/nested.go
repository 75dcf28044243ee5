package flight

import (
	"errors"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/rules"
)

// This file is for the calls that loaders make, and for what they must not wait for.

// ErrRecursive is the error of a call for the very keys that its loader is loading.
var ErrRecursive = errors.New("straws: a loader asked for a key that it is itself loading")

// running calls yield with l and the loads that wait for it, as long as their loaders run.
func (l *load) running(yield func(*load) bool) {
	for l != nil && !host.Fired(l.done) && yield(l) {
		l = l.outer
	}
}

// has reports whether a call on d that saw s asks for one of l's keys.
func (l *load) has(d *Driver, s *lookup.Snapshot) bool {
	i, ok := l.find(s.Key)
	if !ok {
		return false
	}
	return l.job.driver == d && l.targets[i].Variant == s.Variant || entry.SameTicket(s.Ticket, l.ticket)
}

// SetOwnKeysApart deals with the waiters on d whose keys belong to the loads that wait for their call.
// They cannot wait for those, and a refresh that was served its old value would store that as new.
//
// A load of several keys may well need one of them for another, as a child needs its parent.
// That one is loaded in private. Only a load that needs all of its keys goes in a circle.
func (s Scope) SetOwnKeysApart(d *Driver, waiters []*Waiter) {
	var own []*Waiter
	var refusal error
	asked := map[*load]int{}
	for _, w := range waiters {
		isOwn := false
		for l := range s.load.running {
			isOwn = isOwn || l.whole.has(d, w.Snapshot)
			if l.has(d, w.Snapshot) {
				asked[l]++
			}
			if asked[l] == len(l.targets) {
				refusal = ErrRecursive
			}
		}
		if isOwn {
			own = append(own, w)
		}
	}
	for _, w := range own {
		w.Entry = entry.Entry{}
		w.Way = rules.Private
		w.Refusal = refusal
	}
}

// nest is what a run's loader waits for. Its calls may be on any goroutine and any client.
type nest struct {
	batch bool // the loader has several keys; set before it starts

	mu      sync.Mutex // guards the rest
	depth   int64      // all that is awaited is deeper
	calls   int        // between Pause and EndCall
	awaited []*Flight  // by those
}

// Pause is for a call that is about to wait for loads. If it is a loader's, that holds no
// permit meanwhile: the loads may need it, however indirectly. It returns the run that it
// has paused, or nil.
func (s Scope) Pause() *Run {
	if s.load == nil || host.Fired(s.load.done) {
		return nil
	}
	r := s.load.run
	r.nest.mu.Lock()
	defer r.nest.mu.Unlock()
	r.nest.calls++
	if r.nest.calls == 1 {
		r.permit.Pause()
		s.load.giveUpTurn()
	}
	return r
}

func (r *Run) waitsForTheCache() bool {
	r.nest.mu.Lock()
	defer r.nest.mu.Unlock()
	return r.nest.calls > 0
}

// EndCall is the end of a loader's call, which began at this uptime of clock. Paused is from Pause, or nil.
// It waits until the loader has its permit and its turn again, for as long as its load lasts. The call's own
// context cannot end that wait, since the loader would go on to the origin.
func (s Scope) EndCall(clock *host.Clock, began time.Duration, paused *Run, failed bool) {
	l := s.load
	if paused != nil {
		if regained := paused.resume(); regained != nil {
			clock.Wait(host.Forever, regained, l.stopped)
		}
		if l.borrows.Load() && !paused.waitsForTheCache() {
			l.takeTurn()
		}
	}
	l.inCache.Add(int64(clock.Uptime() - began))
	if failed {
		l.partFailed.Store(true)
	}
}

// resume returns a channel that is closed when the loader may go on, or nil if it may at once.
// While another goroutine of the loader still waits for the cache, it goes on without the
// permit, which that one's load may need.
func (r *Run) resume() <-chan struct{} {
	r.nest.mu.Lock()
	defer r.nest.mu.Unlock()
	r.nest.calls--
	if r.nest.calls > 0 {
		return nil
	}
	r.nest.awaited = nil
	return r.permit.Resume()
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
