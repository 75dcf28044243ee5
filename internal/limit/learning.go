package limit

import (
	"bytes"
	"context"
	"encoding/binary"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// Under AdaptLoads, the fleet keeps a Controller for each class in the store. Each
// process adds its loads to that, and takes the step that they call for. Each also has a
// copy, which outlives a flush and carries on in an outage.

// recordLife is how long the store keeps what a fleet has learnt.
const recordLife = time.Hour

// record is what the store has of a class, but for a checksum.
type record struct {
	Serial uint64 // counts the writes, so that a copy can tell whether it is behind
	Writer uint64
	State  Controller
}

func (r *record) encode() []byte {
	data, _ := binary.Append(nil, binary.BigEndian, r) // it has a fixed size
	return binary.BigEndian.AppendUint64(data, entry.Hash(string(data)))
}

func parseRecord(data []byte) (r record, ok bool) {
	_, err := binary.Decode(data, binary.BigEndian, &r)
	return r, err == nil && bytes.Equal(r.encode(), data)
}

// learning is this process's part in finding the limit of a class.
type learning struct {
	record
	key       string
	fresh     Samples       // that the record lacks
	stalled   bool          // the record may have to be told of a stall
	reporting bool          // a goroutine will tell it
	hurry     chan struct{} // wakes it
}

// limit returns the limit in force for a load with this MaxLoads.
func (c *class) limit(maxLoads int) int {
	if !c.adapts {
		return maxLoads
	}
	return min(int(c.learning.State.Limit), maxLoads)
}

// adopt takes in a record, unless the process has a later one.
func (c *class) adopt(r record) {
	l := &c.learning
	if r.Serial < l.Serial {
		return
	}
	if r.State.From != l.State.From {
		l.fresh = Samples{}
	}
	l.record = r
	if limit := c.limit(c.ceiling); limit != c.max {
		c.max = limit
		c.full = false
		c.hinted = true
		host.Signal(c.wake)
	}
}

// learn notes how a load went.
func (c *class) learn(load Sample) {
	l := &c.learning
	if !l.State.Counts(c.port.Clock.Now()) {
		return
	}
	l.fresh.Record(load)
	c.haveReported(load.Pressed || load.Failed || l.fresh.Count() >= 32)
}

// checkForAStall is for when loads have been queueing for stallTime.
func (c *class) checkForAStall() {
	l := &c.learning
	_, l.stalled = l.State.Stalled(c.port.Clock.Now(), c.ceiling)
	if l.stalled {
		c.haveReported(true)
	}
}

// haveReported sees to it that a report follows.
func (c *class) haveReported(hurry bool) {
	l := &c.learning
	if hurry {
		host.Signal(l.hurry)
	}
	if !l.reporting {
		l.reporting = c.port.Workers.Go(c.keepReporting)
	}
}

// keepReporting adds the process's loads to the record for as long as there are new ones:
// once a second, or if they queue, fail or are many, several times in the span of a load.
func (c *class) keepReporting() {
	ctx := c.port.Workers.Context()
	l := &c.learning
	for more := true; more && c.port.Clock.Wait(time.Second, l.hurry, ctx.Done()) != host.Stopped; {
		c.report(ctx)
		c.mu.Lock()
		writers := min(int(c.census.size.Load()), c.max)
		pause := min(max(l.State.UsualTime()/3, 10*time.Millisecond, time.Duration(writers)*c.port.RoundTrip()), 250*time.Millisecond)
		c.mu.Unlock()
		c.port.Workers.Sleep(c.port.Clock.Jitter(pause))
		c.mu.Lock()
		more = l.fresh.Count() > 0 || l.stalled
		l.reporting = more
		c.mu.Unlock()
	}
}

// report adds what the process has to tell to the record, or keeps it if another process writes first.
func (c *class) report(ctx context.Context) {
	l := &c.learning
	stored := c.port.Get(ctx, []string{l.key})[0]
	c.mu.Lock()
	if r, ok := parseRecord(stored.Data); ok {
		c.adopt(r)
	}
	loads := l.fresh
	from := l.State.From
	now := c.port.Clock.Now()
	next := record{Serial: l.Serial + 1, Writer: c.port.ClientID}
	news := loads.Count() > 0
	if news {
		next.State = l.State.Step(loads, now, c.ceiling)
	} else if l.stalled {
		next.State, news = l.State.Stalled(now, c.ceiling)
	}
	l.fresh = Samples{}
	l.stalled = false
	c.mu.Unlock()
	if !news {
		return
	}

	overtaken := false
	if stored.Err == nil && c.port.Writable(l.key) {
		w := entry.Write{Op: entry.Put, Key: l.key, IfHead: entry.HeadOf(stored.Data), Value: next.encode(), TTL: recordLife}
		reply := c.port.Write(ctx, []entry.Write{w})[0]
		overtaken = reply.Err == nil && !w.Left(reply.Data)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case !overtaken:
		c.adopt(next)
	case l.State.From == from:
		l.fresh = l.fresh.Plus(loads)
		host.Signal(l.hurry)
	}
}

// InForce returns the limit of a class whose MaxLoads is this, or zero if it has none.
func (l *Limits) InForce(name string, maxLoads int) int {
	if !l.adapts {
		return maxLoads
	}
	maxLoads = l.Ceiling(maxLoads)
	l.mu.Lock()
	defer l.mu.Unlock()
	if c := l.classes[name]; c != nil {
		return c.limit(maxLoads)
	}
	return min(firstLimit, maxLoads)
}
