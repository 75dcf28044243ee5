package straws

import (
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// clock tells the store's time without asking for it, as an offset from the
// host's monotonic clock, and puts the events of this process in order.
type clock struct {
	host   *host.Host
	offset atomic.Int64 // the store's Unix nanoseconds at uptime zero
	ticks  atomic.Uint64
}

// moment is a point in the life of the process. Ticks give an exact order,
// which readings of a clock cannot.
type moment struct {
	tick   uint64
	uptime time.Duration
}

func (c *clock) init(h *host.Host) {
	c.host = h
	c.offset.Store(h.Boot().UnixNano()) // a guess, until the store has been asked
}

func (c *clock) tick() uint64   { return c.ticks.Add(1) }
func (c *clock) moment() moment { return moment{c.tick(), c.host.Uptime()} }
func (c *clock) now() millis    { return c.at(c.host.Uptime()) }

func (c *clock) at(uptime time.Duration) millis {
	return toMillis(time.Duration(c.offset.Load()) + uptime)
}

// adjust takes in a time that the store read between two uptimes. An offset
// that agrees with it is kept, so a slow reply cannot spoil a good one.
func (c *clock) adjust(storeTime time.Time, sent, received time.Duration) {
	lowest, highest := storeTime.UnixNano()-int64(received), storeTime.UnixNano()-int64(sent)
	if offset := c.offset.Load(); offset < lowest || offset > highest {
		c.offset.Store(lowest + (highest-lowest)/2)
	}
}
