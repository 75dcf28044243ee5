package limit

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
)

// These bound the calls that wait in one queue.
const maxUrgent, maxOthers = 10_000, 1000

// pace is how the loads of a class have gone lately.
type pace struct {
	// The times of loads that ran one after another. A stall of the origin slows
	// all the loads that run, and must count once.
	times   [4]time.Duration
	lastEnd time.Duration // uptime

	held   time.Duration // a running average of how long a load has its permit
	missed float64       // likewise, of the share of loads that come too late for their callers
}

func (p *pace) forgetIfOld(uptime time.Duration) {
	if uptime-p.lastEnd > 5*time.Second {
		*p = pace{}
	}
}

func (p *pace) loaded(took, uptime time.Duration) {
	if uptime-took >= p.lastEnd {
		copy(p.times[1:], p.times[:])
		p.times[0] = took
		p.lastEnd = uptime
	}
}

func (p *pace) released(held time.Duration) { p.held = (7*cmp.Or(p.held, held) + held) / 8 }

func (p *pace) record(missed bool) {
	p.missed -= p.missed / 8
	if missed {
		p.missed += 1.0 / 8
	}
}

// loadTime returns the least that a load is likely to take, or zero if that is not known.
// Callers are refused on the strength of it, so it errs on the low side.
func (p *pace) loadTime() time.Duration { return slices.Min(p.times[:]) }

// overrun reports whether callers do not last as long as the queue. The newest are then
// served first: in the order of their coming, each load would end after its caller had left.
func (p *pace) overrun() bool { return p.missed > 0.25 }

// during returns how many loads some permits get through in d, or zero if that is not known.
// A fifth of one counts: with few permits, rounding down would leave them idle half the time.
func (p *pace) during(d time.Duration, permits int) int {
	if p.held == 0 {
		return 0
	}
	return int(min(float64(permits)*float64(d)/float64(p.held)+0.8, maxOthers))
}

// shed refuses the loads at the end of q that are too many, or would come too late.
func (c *class) shed(q *queue, most int) {
	for q.size > 0 {
		p, ahead := q.last(c.pace.overrun())
		if q.calls.Len() <= most && !p.tooLate(c.waitBehind(ahead)) {
			return
		}
		p.refuse()
	}
}

// waitBehind returns the least that a load is likely to wait for so many others. The
// process may yet get all the slots, unless the queue has already overrun its callers.
func (c *class) waitBehind(ahead int) time.Duration {
	permits := c.ceiling
	if c.pace.overrun() {
		permits = max(c.capacity, 1)
	}
	return time.Duration(ahead/permits) * min(c.pace.loadTime(), c.pace.held)
}

// tooLate reports whether no caller would get the value, if p had its turn after wait.
// A load that can start at once is never too late: the next caller will have its value.
func (p *Permit) tooLate(wait time.Duration) bool {
	return (wait > 0 || p.state == Queued) && p.class.port.Clock.Uptime()+wait >= p.lastChance()
}

// lastChance returns the uptime from which it is too late to start p's load.
func (p *Permit) lastChance() time.Duration {
	if takes := p.class.pace.loadTime(); takes > 0 {
		return min(p.need.StartBy, p.need.EndBy-takes)
	}
	return p.need.StartBy
}

// ErrOverloaded is wrapped by the error of a load that the queue has no room for.
var ErrOverloaded = errors.New("straws: overloaded")

// Overloaded returns that error, for a class whose MaxLoads is this.
func (l *Limits) Overloaded(name string, maxLoads int) error {
	if limit := l.InForce(name, maxLoads); limit != maxLoads {
		return fmt.Errorf("%w: %q is at the %d loads that AdaptLoads allows it", ErrOverloaded, name, limit)
	}
	return fmt.Errorf("%w: %q is at its MaxLoads of %d", ErrOverloaded, name, maxLoads)
}
