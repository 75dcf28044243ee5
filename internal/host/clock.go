package host

import (
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// Clock tells the store's time without asking for it, as an offset from the host's
// monotonic clock. It also puts the events of one process in order.
type Clock struct {
	*Host
	offset atomic.Int64 // the store's Unix nanoseconds at uptime zero
	ticks  atomic.Uint64
}

// Tick is a place in the order of a process's events. Unlike readings of a
// clock, no two are equal. Zero is before all others.
type Tick uint64

// Moment is a point in the life of the process.
type Moment struct {
	Tick   Tick
	Uptime time.Duration
}

// NewClock returns a clock that goes by the host's until it is adjusted.
func NewClock(h *Host) *Clock {
	c := &Clock{Host: h}
	c.offset.Store(h.Boot().UnixNano())
	return c
}

// Tick returns a tick later than all before it.
func (c *Clock) Tick() Tick { return Tick(c.ticks.Add(1)) }

// Moment returns the present.
func (c *Clock) Moment() Moment { return Moment{c.Tick(), c.Uptime()} }

// Now returns the store's time.
func (c *Clock) Now() entry.Millis { return c.At(c.Uptime()) }

// At returns the store's time at an uptime.
func (c *Clock) At(uptime time.Duration) entry.Millis {
	return entry.ToMillis(time.Duration(c.offset.Load()) + uptime)
}

// Adjust takes in a time that the store read between two uptimes, and returns
// how far that moved the clock. An offset that agrees with the reading is kept,
// so a slow reply cannot spoil a good one.
func (c *Clock) Adjust(storeTime time.Time, sent, received time.Duration) time.Duration {
	lowest := storeTime.UnixNano() - int64(received)
	highest := storeTime.UnixNano() - int64(sent)
	if offset := c.offset.Load(); offset >= lowest && offset <= highest {
		return 0
	}
	middle := lowest + (highest-lowest)/2
	return time.Duration(middle - c.offset.Swap(middle))
}

// Latest is the tick at which something last happened. It only moves forward.
type Latest struct{ tick atomic.Int64 }

// Tick returns the latest tick, or zero.
func (l *Latest) Tick() Tick { return Tick(l.tick.Load()) }

// Raise moves l to tick, unless it is later already.
func (l *Latest) Raise(tick Tick) { Raise(&l.tick, int64(tick)) }
