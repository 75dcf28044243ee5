// Package limit bounds the loads of a class in a whole fleet.
//
// A class has one key in the store for each load that may run: a slot. A process
// leases slots and hands out a permit for each, with no round trip (this file and
// permit.go). It keeps an idle slot for a while, unless another process asks for it
// (keeper.go, plan.go). Without the store, it goes by its share of the fleet (census.go).
// The loads that find no permit wait (queue.go), unless that is in vain (overload.go).
// The fleet may find the limit for itself (learning.go).
package limit

import (
	"cmp"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

const (
	// Most is the highest limit, since each load that may run is a key in the store.
	Most = 10_000
	// MaxDepth is the greatest Need.Depth. Nothing bounds the loaders that wait there.
	MaxDepth = 64
	// maxIdleClasses bounds the damage of a name that is not a constant.
	maxIdleClasses = 1000
	// stall is how long a depth is full before it takes one load more: see room.
	stall = 50 * time.Millisecond
)

// Limits is the limits of one client's classes. It is safe for concurrent use.
type Limits struct {
	// These never change.
	port      link.Port
	hints     *hints.Subscription
	slotLease time.Duration
	settle    time.Duration
	adapts    bool // MaxLoads is only a ceiling

	census census

	mu      sync.Mutex // guards the classes and their permits
	classes map[string]*class
}

// New returns limits that do nothing until they are used.
func New(port link.Port, subscription *hints.Subscription, lease, settle time.Duration, adapts bool) *Limits {
	return &Limits{port: port, hints: subscription, slotLease: lease, settle: settle, adapts: adapts, classes: map[string]*class{}}
}

// Adapts reports whether the fleet finds its limits for itself.
func (l *Limits) Adapts() bool { return l.adapts }

// Ceiling returns the most loads that a class with this MaxLoads may ever run, or zero for any number.
func (l *Limits) Ceiling(maxLoads int) int {
	if l.adapts {
		return cmp.Or(maxLoads, Most)
	}
	return maxLoads
}

// class is this process's part in one limit.
type class struct {
	*Limits
	name, firstKey string
	wake           chan struct{} // the keeper's
	hasKeeper      bool          // one runs, as it does while the class has slots or loads

	ceiling, max int // MaxLoads, and the limit in force
	learning     learning
	slots

	running  int       // permits that are out
	peak     int       // of running, since the keeper last looked
	settling int       // loads that have begun without one: see fits
	resuming queue     // loads that have begun, and need one now; they go first
	depths   []*depth  // by Need.Depth
	pending  []*Permit // those in the queues that may still be Pending
	pace     pace
}

// slots is what a class and its keeper tell each other.
type slots struct {
	capacity int           // permits that may be out at once, by the keeper's last word
	goodTill time.Duration // uptime after which that no longer holds
	hinted   bool          // another process has changed a slot
	full     bool          // the keeper has looked, and there is no slot to be had now
	asked    bool          // another process waits for one of this one's slots
	owes     bool          // and is to have the next that comes free
}

// depth is the loads of a class that have the same Need.Depth.
type depth struct {
	urgent, others   queue
	underWay, paused int           // have had a permit and not ended; those of them that wait for the cache
	startedAt        time.Duration // uptime at which the latest got its permit
}

// class returns the class of a name, for a load.
func (l *Limits) class(name string) *class {
	c := l.classes[name]
	if c == nil {
		c = &class{Limits: l, name: name, firstKey: l.port.Keys.Slot(name, 0), wake: make(chan struct{}, 1)}
		c.learning = learning{record: record{State: NewController()}, key: l.port.Keys.Limit(name), hurry: make(chan struct{}, 1)}
		l.classes[name] = c
	}
	if !c.hasKeeper {
		c.hasKeeper = true
		c.slots = slots{}
		c.pace.forgetIfOld(l.port.Clock.Uptime())
		l.port.Workers.Go((&keeper{Limits: l, class: c}).run)
	}
	return c
}

func (c *class) at(n int) *depth {
	for len(c.depths) <= n {
		c.depths = append(c.depths, &depth{})
	}
	return c.depths[n]
}

// room returns how many more loads may start at depth n, as far as the loaders that
// wait for the cache go. Those hold no permit, but each may hold a connection.
//
// What a loader waits for is deeper than it is, so a full depth never keeps out a
// load that it needs. That rests on Need.Depth, which other processes cannot raise.
// So a full depth takes one more load now and then, ever more slowly.
func (c *class) room(n int) int {
	d := c.depths[n]
	share := c.share()
	if d.paused == 0 || n == MaxDepth {
		return math.MaxInt
	}
	room := max(min(c.capacity, c.max), share) + share - d.underWay
	if room <= 0 && n > 0 && c.port.Clock.Uptime()-d.startedAt >= time.Duration(1-room)*stall {
		return 1
	}
	return max(room, 0)
}

// next returns the queue of new loads whose turn it is, or nil. Those whose callers have
// nothing else go first, and among equals the deepest.
func (c *class) next() *queue {
	var other *queue
	for n, d := range slices.Backward(c.depths) {
		switch {
		case d.urgent.size+d.others.size == 0 || c.room(n) == 0:
		case d.urgent.size > 0:
			return &d.urgent
		case other == nil:
			other = &d.others
		}
	}
	return other
}

// grant hands out the permits that there is room for.
func (c *class) grant() {
	capacity := min(c.capacity, c.max)
	if !c.port.Writable(c.firstKey) {
		// At once, since the keeper may be stuck in a round trip. The others are
		// going by their shares too, whatever slots this process still has.
		capacity = c.share()
	} else if c.port.Clock.Uptime() >= c.goodTill {
		return
	}
	for c.running < capacity && c.resuming.size > 0 {
		c.resuming.take(false).hold()
	}
	for q := c.next(); q != nil && c.fits(q.first(c.pace.overrun()), capacity); q = c.next() {
		q.take(c.pace.overrun()).begin()
	}
}

// fits reports whether p may begin. A load that settles needs no permit for that. It
// begins early, by as much as keeps the permits in use, and no more: it has a ticket.
func (c *class) fits(p *Permit, capacity int) bool {
	if !p.Settles {
		return c.running < capacity
	}
	return c.running+c.resuming.size+c.settling < capacity+c.pace.during(c.settle+2*c.port.RoundTrip(), capacity)
}

// free takes a permit back.
func (c *class) free() {
	c.running--
	c.grant()
	if c.running < c.capacity {
		c.full = false
	}
	if c.asked && c.running < c.capacity || c.owes {
		host.Signal(c.wake)
	}
}

// demand is what the process needs, at one moment.
type demand struct {
	running, settling, paused int
	queued, ready             int  // loads that wait, and those of them that lack only a slot
	urgent                    bool // one of those is
	backing                   int  // slots that have made room for loaders that wait
}

// slots returns how many the process has a use for.
func (d *demand) slots() int { return d.running + d.settling + d.ready }

func (c *class) demand() demand {
	n := c.resuming.size
	d := demand{running: c.running, settling: c.settling, queued: n, ready: n, urgent: n > 0}
	for n, at := range c.depths {
		queued := at.urgent.size + at.others.size
		ready := min(queued, c.room(n))
		d.queued += queued
		d.ready += ready
		d.paused += at.paused
		if at.paused > 0 {
			d.backing = max(d.backing, at.underWay-c.share())
		}
		d.urgent = d.urgent || ready > 0 && at.urgent.size > 0
	}
	return d
}

// Wake makes the keepers look at their slots.
func (l *Limits) Wake() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.classes {
		c.hinted = true
		host.Signal(c.wake)
	}
}
