package invalidate

import (
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

// This file is for the time in a failover when there are two primaries:
//
//  1. Readers move to the new one, void what it has, and load again.
//  2. This process changes a row, and the old primary takes its invalidation.
//  3. It moves too. Only it knows what the new primary has missed, so it sends that again.

const (
	// recentFor is how long an invalidation is remembered.
	recentFor      = 32 * time.Second
	maxRecentBytes = 16 << 20
	// firstRecheck is how soon after its latest invalidation an idle process looks for a failover.
	firstRecheck = 500 * time.Millisecond
)

// deed is the invalidations of one attempt that the store has taken.
type deed struct {
	method Method
	names  []string
	began  host.Moment
}

func (d *deed) size() int {
	size := 64
	for _, name := range d.names {
		size += 16 + len(name)
	}
	return size
}

// recent is the invalidations that a server may yet turn out to have lost. It is safe for concurrent use.
type recent struct {
	// These never change.
	port  link.Port
	queue *Queue

	mu      sync.Mutex
	deeds   []deed // in the order in which they were added
	bytes   int
	dropped host.Moment // when the latest began for which there was no more room, or zero
	loss    host.Tick   // when a server was last found to have lost writes
	running bool        // there is a worker, as there is while there are deeds
}

// add takes in an attempt, with an error for each name.
func (r *recent) add(method Method, names []string, errs []error, began host.Moment) {
	if r.port.Examiner == nil {
		return
	}
	d := deed{method: method.retriedAs(), began: began}
	for i, name := range names {
		if errs[i] == nil {
			d.names = append(d.names, name)
		}
	}
	if len(d.names) == 0 {
		return
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if began.Tick < r.loss {
		r.queue.repeatNow(r.takeLost(&d, nil))
	}
	r.deeds = append(r.deeds, d)
	r.bytes += d.size()
	for r.bytes > maxRecentBytes {
		r.dropped = r.removeOldest().began
	}
	if !r.running {
		r.running = r.port.Workers.Go(r.watch)
	}
}

func (r *recent) removeOldest() deed {
	oldest := r.deeds[0]
	r.deeds[0] = deed{}
	r.deeds = r.deeds[1:]
	r.bytes -= oldest.size()
	return oldest
}

// lost says that a server has been found to have lost writes. What that may have taken from this uptime
// on moves to the queue, and comes back once the store has taken it again.
func (r *recent) lost(from time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.loss = r.port.Clock.Tick()
	var orders []order
	if r.dropped.Tick != 0 && r.dropped.Uptime >= max(from, r.port.Clock.Uptime()-recentFor) {
		orders = append(orders, order{method: Reset})
		r.dropped = host.Moment{}
	}
	r.bytes = 0
	for i := range r.deeds {
		if r.deeds[i].began.Uptime >= from {
			orders = r.takeLost(&r.deeds[i], orders)
		}
		r.bytes += r.deeds[i].size()
	}
	r.queue.repeatNow(orders)
}

// takeLost moves the names that may have been lost from d to orders.
func (r *recent) takeLost(d *deed, orders []order) []order {
	var safe []string
	for _, name := range d.names {
		if r.mayBeLost(d, name) {
			orders = append(orders, order{d.method, name})
		} else {
			safe = append(safe, name)
		}
	}
	d.names = safe
	return orders
}

func (r *recent) mayBeLost(d *deed, name string) bool {
	what := d.method.subject()
	if r.port.LostSince(storeKey(r.port.Keys, what, name), d.began.Tick) {
		return true
	}
	return what == hints.Tag && r.port.LostSince(r.port.Keys.Deletions, d.began.Tick)
}

// watch has the servers checked while any deed is recent, since the process may have no other
// reason to. The pauses grow with the time since the latest.
func (r *recent) watch() {
	var checkedAt time.Duration
	for more := true; more && r.port.Workers.Sleep(firstRecheck); {
		uptime := r.port.Clock.Uptime()
		var latest time.Duration
		if latest, more = r.expire(uptime); more && uptime-checkedAt >= (uptime-latest)/2 {
			r.port.Recheck()
			checkedAt = uptime
		}
	}
}

// expire forgets the deeds that are old, and returns when the latest began. If none is left, the worker must end.
func (r *recent) expire(uptime time.Duration) (latest time.Duration, more bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for len(r.deeds) > 0 && uptime-r.deeds[0].began.Uptime >= recentFor {
		r.removeOldest()
	}
	if len(r.deeds) == 0 {
		r.deeds = nil
		r.running = false
		return 0, false
	}
	return r.deeds[len(r.deeds)-1].began.Uptime, true
}
