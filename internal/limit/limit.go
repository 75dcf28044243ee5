// Package limit bounds the loads of a class in a whole fleet.
//
// A class has one key in the store for each load that may run: a slot. A process
// leases slots and hands out a permit for each, with no round trip. It keeps an
// idle slot for a while, unless another process asks for it (steward.go).
// Without the store, it goes by its share of the fleet (census.go).
package limit

import (
	"cmp"
	"container/list"
	"slices"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

// These bound the loads that wait for one class in one process.
const maxUrgent, maxOthers = 10_000, 1000

// Config is what the limits are made of.
type Config struct {
	Port  link.Port
	Hints *hints.Subscription
	ID    uint64 // of this client
	Lease time.Duration
	// MaxWait is the longest that a load may expect to queue.
	MaxWait time.Duration
}

// Limits is the limits of one client's classes.
type Limits struct {
	Config
	census census

	mu      sync.Mutex // guards the classes and their permits
	classes map[string]*class
	nests   map[[2]string]bool // a loader of the first class has waited for a load of the second
}

// New returns limits that do nothing until they are used.
func New(cfg Config) *Limits {
	return &Limits{Config: cfg, classes: map[string]*class{}, nests: map[[2]string]bool{}}
}

// class is this process's part in one limit. It exists while its steward runs.
type class struct {
	name, firstKey string
	wake           chan struct{} // the steward's

	max      int
	capacity int           // permits that may be out at once, by the steward's last word
	goodTill time.Duration // uptime after which that no longer holds
	running  int           // permits that are out
	peak     int           // of running, since the steward last looked
	queues   [2]list.List  // of *Permit: the urgent ones, and the others
	loadTime time.Duration // a running average
	hinted   bool          // another process has changed a slot
	full     bool          // the steward has looked, and there is no slot to be had now
	asked    bool          // another process waits for one of this one's slots
	owes     bool          // and is to have the next that comes free
}

func (c *class) queued() int { return c.queues[0].Len() + c.queues[1].Len() }

// State is how far a permit has got.
type State uint8

// The states.
const (
	Pending State = iota // the steward has yet to look for a slot
	Queued               // there was none
	Granted
	released
	Refused // the state of no permit
)

// Permit is the right to run one load, or a place in the queue for it.
type Permit struct {
	limits *Limits
	class  *class
	wake   chan struct{} // is signalled when the state changes

	state   State
	queue   *list.List
	place   *list.Element
	granted time.Duration // uptime

	// A loader that waits for another load lends it its permit. Otherwise the
	// loaders could hold all permits while they wait for loads that need one.
	lender     *Permit
	borrower   *Permit
	applicants []*Permit
}

// Request asks for a permit to load. An urgent load has callers who have nothing
// else, and goes first. It returns nil if the queue is full, or would take too long.
//
// Bypass says that the load does without the store. Others may be going by their
// shares by now, so this process does too until its steward knows better.
func (l *Limits) Request(name string, maxLoads int, urgent, bypass bool, loans []*Permit, wake chan struct{}) *Permit {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.classes[name]
	if c == nil {
		c = &class{name: name, firstKey: l.Port.Keys.Slot(name, 0), wake: make(chan struct{}, 1)}
		l.classes[name] = c
		l.Port.Workers.Go((&steward{Limits: l, class: c}).run)
	}
	if c.max = maxLoads; bypass {
		c.capacity = min(c.capacity, l.share(c.max))
	}
	ahead := c.queues[0].Len()
	full := urgent && ahead >= maxUrgent || !urgent && c.queues[1].Len() >= maxOthers
	if len(loans) == 0 && (full || time.Duration(ahead/maxLoads)*c.loadTime > l.MaxWait) {
		return nil
	}
	p := &Permit{limits: l, class: c, wake: wake}
	if c.full {
		p.state = Queued
	}
	p.enqueue(urgent)
	l.grant(c)
	p.borrow(loans)
	if p.state == Pending {
		host.Signal(c.wake)
	}
	return p
}

func (p *Permit) enqueue(urgent bool) {
	queue := &p.class.queues[1]
	if urgent {
		queue = &p.class.queues[0]
	}
	if queue != p.queue {
		p.dequeue()
		p.queue, p.place = queue, queue.PushBack(p)
	}
}

func (p *Permit) dequeue() {
	if p.queue != nil {
		p.queue.Remove(p.place)
		p.queue, p.place = nil, nil
	}
}

func (p *Permit) setGranted() {
	p.dequeue()
	p.state, p.granted = Granted, p.limits.Port.Clock.Uptime()
	host.Signal(p.wake)
}

// grant hands out the permits that there is room for.
func (l *Limits) grant(c *class) {
	if c.queued() == 0 {
		return
	}
	capacity := min(c.capacity, c.max)
	if !l.Port.Writable(c.firstKey) {
		// At once, since the steward may be stuck in a round trip. The others are
		// going by their shares too, whatever slots this process still has.
		capacity = l.share(c.max)
	} else if l.Port.Clock.Uptime() >= c.goodTill {
		return
	}
	for c.running < capacity && c.queued() > 0 {
		cmp.Or(c.queues[0].Front(), c.queues[1].Front()).Value.(*Permit).setGranted()
		c.running++
		c.peak = max(c.peak, c.running)
	}
}

// borrow applies for the permits of loaders that wait for p's load. One of
// another class will do only if the two classes have waited for each other.
func (p *Permit) borrow(loans []*Permit) {
	for _, lender := range loans {
		if p.state >= Granted {
			return
		}
		if from, to := lender.class.name, p.class.name; from != to {
			if p.limits.nests[[2]string{from, to}] = true; !p.limits.nests[[2]string{to, from}] {
				continue
			}
		}
		if !slices.Contains(lender.applicants, p) {
			lender.applicants = append(lender.applicants, p)
		}
		lender.lend()
	}
}

func (p *Permit) lend() {
	for p.state == Granted && p.borrower == nil && len(p.applicants) > 0 {
		next := p.applicants[0]
		if p.applicants = p.applicants[1:]; next.state < Granted {
			p.borrower, next.lender = next, p
			next.setGranted()
		}
	}
}

// Update brings a waiting permit up to date with its callers, and returns its state.
func (p *Permit) Update(urgent bool, loans []*Permit) State {
	if p == nil {
		return Refused
	}
	p.limits.mu.Lock()
	defer p.limits.mu.Unlock()
	if p.state < Granted {
		p.enqueue(urgent)
		p.borrow(loans)
	}
	return p.state
}

// Release gives the permit back, or leaves the queue. Used says that a loader
// ran under it. It may be called again, and on nil.
func (p *Permit) Release(used bool) {
	if p == nil {
		return
	}
	l, c := p.limits, p.class
	l.mu.Lock()
	defer l.mu.Unlock()
	held := p.state == Granted
	p.state, p.applicants = released, nil
	p.dequeue()
	if held && used {
		c.loadTime += (l.Port.Clock.Uptime() - p.granted - c.loadTime) / 8
	}
	if held && p.borrower == nil {
		p.handBack()
	}
}

// handBack frees the slot of a permit that neither its load nor a borrower uses.
func (p *Permit) handBack() {
	if lender := p.lender; lender != nil {
		if lender.borrower = nil; lender.state == released {
			lender.handBack()
		}
		lender.lend()
		return
	}
	c := p.class
	c.running--
	p.limits.grant(c)
	if c.running < c.capacity {
		c.full = false
	}
	if c.asked && c.running < c.capacity || c.owes {
		host.Signal(c.wake)
	}
}

// Wake makes the stewards look at their slots.
func (l *Limits) Wake() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.classes {
		c.hinted = true
		host.Signal(c.wake)
	}
}
