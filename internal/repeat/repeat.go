// Package repeat keeps invalidations until the origin's replicas have caught up with
// them, and then has them carried out a second time.
package repeat

import (
	"sort"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/backlog"
	"github.com/drawstraws/straws/internal/host"
)

const (
	maxBytes  = 64 << 20
	itemBytes = 64 // besides its name
	// maxAtOnce keeps a large round from holding up those that come due meanwhile.
	maxAtOnce = 10_000
)

// Item is the invalidation of one key or tag.
type Item struct {
	Op          backlog.Op
	Name, Class string
	due         time.Duration // uptime
}

// Queue is safe for concurrent use. Set the exported fields first.
type Queue struct {
	Host    *host.Host
	Workers *host.Group
	// Lag is how long an item waits. With zero, nothing is repeated.
	Lag time.Duration
	// Repeat takes the items that are due. Those that come due meanwhile go together
	// in the next call, so the queue keeps up with any rate that the store takes.
	Repeat func([]Item)

	mu              sync.Mutex
	items           []Item // oldest first; those that are being repeated are still here
	bytes           int
	left            uint64 // how many have been repeated, or dropped by Close
	running, closed bool
}

// Add keeps an invalidation, and returns the names for which there was no room.
func (q *Queue) Add(op backlog.Op, class string, names []string) (refused []string) {
	if q.Lag == 0 {
		return nil
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	due := host.After(q.Host.Uptime(), q.Lag)
	for i, name := range names {
		if q.closed || q.bytes+itemBytes+len(name) > maxBytes {
			return names[i:]
		}
		q.items = append(q.items, Item{op, name, class, due})
		q.bytes = q.bytes + itemBytes + len(name)
		q.running = q.running || q.Workers.Go(q.run)
	}
	return nil
}

// Pending returns a test of whether any of the items that have been added so far still waits.
func (q *Queue) Pending() func() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	added := q.left + uint64(len(q.items))
	return func() bool {
		q.mu.Lock()
		defer q.mu.Unlock()
		return q.left < added
	}
}

// Close empties the queue for good, and returns what was in it. Stop the workers first.
func (q *Queue) Close() []Item {
	q.mu.Lock()
	defer q.mu.Unlock()
	items := q.items
	q.items = nil
	q.left = q.left + uint64(len(items))
	q.closed = true
	return items
}

func (q *Queue) run() {
	closing := q.Workers.Context()
	for items := q.remove(0); len(items) > 0; {
		if q.Host.WaitUntil(items[0].due, nil, closing.Done()) == host.Stopped {
			return
		}
		uptime := q.Host.Uptime()
		waiting := q.remove(0)
		due := sort.Search(min(len(waiting), maxAtOnce), func(i int) bool { return waiting[i].due > uptime })
		q.Repeat(waiting[:due])
		items = q.remove(due)
	}
}

// remove takes the first n items out, and returns the rest. Add only appends, so they
// may be read without the lock. The worker must end if there are none.
func (q *Queue) remove(n int) []Item {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, it := range q.items[:n] {
		q.bytes -= itemBytes + len(it.Name)
	}
	clear(q.items[:n])
	q.items = q.items[n:]
	q.left = q.left + uint64(n)
	if len(q.items) == 0 {
		q.items = nil
		q.running = false
	}
	return q.items
}
