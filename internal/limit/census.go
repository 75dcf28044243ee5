package limit

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// Each process that uses a limit counts itself once in every period, in a key
// that holds this period's count and that of the one before.
const (
	period = entry.Millis(10_000)
	// It reads the key often while the count changes, and once a second otherwise.
	firstCensusPoll, lastCensusPoll = 20 * time.Millisecond, time.Second
)

type census struct {
	started atomic.Bool
	size    atomic.Int64 // of the fleet; zero until it is known
}

type count struct {
	id, period, current, previous uint64
	writer                        uint64 // tells two writes of the same count apart
}

func parseCount(data []byte) (c count) {
	if len(data) == 40 {
		for i, field := range [...]*uint64{&c.id, &c.period, &c.current, &c.previous, &c.writer} {
			*field = binary.BigEndian.Uint64(data[8*i:])
		}
	}
	return c
}

func (c *count) encode() (data []byte) {
	for _, field := range [...]uint64{c.id, c.period, c.current, c.previous, c.writer} {
		data = binary.BigEndian.AppendUint64(data, field)
	}
	return data
}

// Enrol has this process counted among the fleet, from now until it closes.
func (l *Limits) Enrol() {
	if !l.census.started.Load() && l.census.started.CompareAndSwap(false, true) && !l.port.Store.Direct {
		l.port.Workers.Go(l.takeCensus)
	}
}

// share returns this process's part of the limit, by the last known size of the fleet.
func (c *class) share() int {
	switch size := int(c.census.size.Load()); {
	case c.port.Store.Direct: // it neither fails nor loses its keys
		return c.max
	case size > 0:
		return max(c.max/size, 1)
	case c.adapts && c.ceiling == Most: // there is no number to keep to, and the origin will show what it takes
		return c.max
	}
	return 1
}

func (l *Limits) takeCensus() {
	port := l.port
	ctx := port.Workers.Context()
	key := port.Keys.Census
	phase := entry.Millis(l.port.ClientID % uint64(period/2)) // so that the fleet does not write all at once
	var counted count                                         // the one that this process is in
	for pause := firstCensusPoll; ; pause = min(2*pause, lastCensusPoll) {
		if reply := port.Get(ctx, []string{key})[0]; reply.Err == nil {
			seen := parseCount(reply.Data)
			now := port.Clock.Now()
			lost := seen.id == 0 || seen.id != counted.id
			newPeriod := uint64(now/period) != counted.period && now%period >= phase
			if (lost || newPeriod) && port.Writable(key) {
				edited := port.Edit(ctx, 1, func(int) []byte { return entry.HeadOf(reply.Data) }, func(_ int, head []byte) (entry.Write, bool) {
					next := l.countIn(parseCount(head), uint64(now/period))
					return entry.Write{Op: entry.Put, Key: key, Value: next.encode(), TTL: (3 * period).Duration()}, true
				})[0]
				seen = parseCount(edited.Head)
				if edited.Applied {
					counted = seen
				}
			}
			if size := int64(max(seen.current, seen.previous)); size > 0 && l.census.size.Swap(size) != size {
				pause = firstCensusPoll
			}
		}
		if !port.Workers.Sleep(port.Clock.Jitter(pause)) {
			return
		}
	}
}

// countIn returns c with this process counted, in the period that is now.
func (l *Limits) countIn(c count, now uint64) count {
	switch {
	case c.id == 0: // the store has lost the count, but this process has not
		c = count{id: l.port.Clock.ID(), period: now, previous: uint64(l.census.size.Load())}
	case c.period+1 == now:
		c = count{id: c.id, period: now, previous: c.current}
	case c.period != now && c.period != now+1: // a clock has jumped
		c = count{id: c.id, period: now, previous: max(c.current, c.previous)}
	}
	c.current++
	c.writer = l.port.ClientID
	return c
}
