package limit

import (
	"container/list"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// PermitState is how far a permit has got.
type PermitState uint8

// The states.
const (
	Pending PermitState = iota // the keeper has yet to look for a slot
	Queued                     // there was none
	Granted
	paused // its load waits for something other than the origin
	Refused
	released
)

// Load is what stays the same about a load.
type Load struct {
	Name     string
	MaxLoads int
	Party    *Party
	// Bypass says that it does without the store. Others may be going by their shares
	// by now, so this process does too until its keeper knows better.
	Bypass bool
	// Settles says that it waits for Settle before its loader starts. Its permit is
	// granted as paused, and needs a Resume.
	Settles bool
	Wake    chan struct{} // is signalled when the state of its permit changes
}

// Need is what its callers ask of a load. It changes as they come and go.
type Need struct {
	Urgent bool // one of them has nothing else to serve
	// Depth is zero if no loader waits for it, and otherwise one more than that of
	// the deepest one that does.
	Depth int
	// The uptimes at which the last of them stops waiting for a permit, and for the value.
	StartBy, EndBy time.Duration
}

// LoadReport is how one call of a loader went.
type LoadReport struct {
	Took, AtWork     time.Duration // in all, and outside its calls of the cache
	Failed, TimedOut bool
	InVain           bool // its callers had all left
}

// Permit is the right to run one load, or a place in the queue for it. A nil one
// stands for no limit.
type Permit struct {
	Load
	class *class

	state   PermitState
	need    Need
	awaited bool // it has been urgent
	queued  bool // it has been Queued
	queue   *queue
	place   *list.Element

	// From when it is first granted.
	depth       *depth
	since, held time.Duration // the uptime of its latest grant, and how long it had it before that
	rest        time.Duration // see Controller.Rest
	among       *int          // the count of paused loads that it is in
	resumed     chan struct{}
}

// Request asks for a permit.
func (l *Limits) Request(load Load, need Need) *Permit {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.class(load.Name)
	c.ceiling = load.MaxLoads
	c.max = c.limit(load.MaxLoads)
	if load.Bypass {
		c.capacity = min(c.capacity, c.share())
	}
	p := &Permit{Load: load, class: c}
	p.wait(p.queueFor(need))
	switch {
	case p.queue == nil:
	case need.Urgent:
		c.shed(p.queue, maxUrgent)
	default:
		c.shed(p.queue, maxOthers)
	}
	return p
}

func (p *Permit) queueFor(need Need) *queue {
	p.need = need
	p.awaited = p.awaited || need.Urgent
	if need.Urgent {
		return &p.class.at(need.Depth).urgent
	}
	return &p.class.at(need.Depth).others
}

// wait puts p in q, and has it granted if it can be.
func (p *Permit) wait(q *queue) {
	c := p.class
	p.state = Pending
	q.add(p)
	c.grant()
	switch {
	case p.queue == nil:
	case c.full && c.demand().ready != 1: // the keeper knows that slots are wanted
		p.state = Queued
		p.queued = true
	default:
		c.pending = append(c.pending, p)
		host.Signal(c.wake)
	}
}

// begin lets the load of p begin, which has left its queue.
func (p *Permit) begin() {
	c := p.class
	p.depth = c.at(p.need.Depth)
	p.depth.underWay++
	p.depth.startedAt = c.port.Clock.Uptime()
	if p.Settles {
		p.pauseAmong(&c.settling)
		host.Signal(p.Wake)
	} else {
		p.hold()
	}
}

// hold gives p a slot.
func (p *Permit) hold() {
	c := p.class
	p.state = Granted
	p.since = c.port.Clock.Uptime()
	c.running++
	c.peak = max(c.peak, c.running)
	p.goOn()
	host.Signal(p.Wake)
}

// goOn ends the wait of Resume's caller, if there is one.
func (p *Permit) goOn() {
	if p.resumed != nil {
		close(p.resumed)
		p.resumed = nil
	}
}

// become takes p out of its queue or frees its slot, and leaves it in state.
func (p *Permit) become(state PermitState) {
	was := p.state
	p.state = state
	if p.queue != nil {
		p.queue.remove(p)
	}
	p.goOn()
	if was == Granted {
		p.held += p.class.port.Clock.Uptime() - p.since
		p.class.free()
	}
}

func (p *Permit) refuse() {
	p.become(Refused)
	host.Signal(p.Wake)
}

// Update brings a permit that has yet to be granted up to date with its callers. It
// returns its state, and the uptime by which to call again.
func (p *Permit) Update(need Need) (PermitState, time.Duration) {
	c := p.class
	c.mu.Lock()
	defer c.mu.Unlock()
	if p.queue != nil {
		p.requeue(need)
	}
	switch p.state {
	case Queued:
		return Queued, p.lastChance()
	case paused:
		return Granted, host.Forever
	default:
		return p.state, host.Forever
	}
}

func (p *Permit) requeue(need Need) {
	// Where the newest go first, a new caller makes its load the newest.
	joined := need.StartBy > p.need.StartBy && p.class.pace.overrun()
	if q := p.queueFor(need); q != p.queue || joined {
		p.queue.remove(p)
		p.wait(q)
	}
	if p.tooLate(0) {
		p.refuse()
	}
}

// Pause frees the slot while the loader waits for the cache. Resume must come before the next.
func (p *Permit) Pause() {
	if p == nil {
		return
	}
	p.class.mu.Lock()
	defer p.class.mu.Unlock()
	if p.state != released {
		p.pauseAmong(&p.depth.paused)
	}
}

func (p *Permit) pauseAmong(count *int) {
	p.among = count
	*count++
	p.become(paused)
}

// Resume ends a pause. The load may go on when the channel is closed, or at once if
// that is nil.
func (p *Permit) Resume() <-chan struct{} {
	if p == nil {
		return nil
	}
	p.class.mu.Lock()
	defer p.class.mu.Unlock()
	if p.state == released {
		return nil
	}
	*p.among--
	p.wait(&p.class.resuming)
	if p.state != Granted {
		p.resumed = make(chan struct{})
	}
	return p.resumed
}

// Loaded tells of a call of the loader under this permit. If that has failed, and perhaps
// only because the limit is too high, it returns after how long to try again.
func (p *Permit) Loaded(r LoadReport) (retryIn time.Duration) {
	c := p.class
	c.mu.Lock()
	defer c.mu.Unlock()
	c.pace.loaded(r.Took, c.port.Clock.Uptime())
	if p.awaited {
		c.pace.record(r.InVain)
	}
	if !c.adapts || p.state != Granted { // a loader that ends while it waits for the cache says nothing of the origin
		return 0
	}
	load := Sample{Took: r.AtWork, Failed: r.Failed, TimedOut: r.TimedOut, Pressed: c.asked || c.full && c.demand().queued > 0}
	c.learn(load)
	p.rest = c.learning.State.Rest(load)
	load.Pressed = load.Pressed || p.queued
	return c.learning.State.RetryIn(load)
}

// Release gives the permit back, or leaves the queue. It may be called again.
func (p *Permit) Release() {
	if p == nil {
		return
	}
	c := p.class
	c.mu.Lock()
	defer c.mu.Unlock()
	rest := p.rest
	p.rest = 0
	if rest <= 0 || !c.port.Workers.Go(func() { c.port.Workers.Sleep(rest); p.Release() }) {
		p.release()
	}
}

func (p *Permit) release() {
	c := p.class
	switch {
	case p.state == released:
		return
	case p.depth == nil:
		p.become(released)
		if p.awaited {
			c.pace.record(true)
		}
		return
	case p.state == paused:
		*p.among--
	}
	p.depth.underWay--
	p.become(released)
	if p.held > 0 || !p.Settles { // a draw that was lost had no permit
		c.pace.released(p.held)
	}
	c.grant() // its depth has room now
}
