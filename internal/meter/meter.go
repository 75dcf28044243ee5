package meter

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/drawstraws/straws/internal/host"
)

// Note is one thing that has happened. Package straws documents the fields, on its Event.
type Note struct {
	Topic               Topic
	Name                string // the meter fills it in
	Duration            time.Duration
	Err                 error
	Keys                int
	Refresh, Background bool
	Limit               int
}

// Meter counts, logs and reports for one class of keys. It is safe for concurrent use.
type Meter struct {
	// Name is the class's. It is not the caller's string, so it may be kept.
	Name    string
	monitor *Monitor

	counts              [counted]atomic.Uint64 // but for the hits
	loadErrors          atomic.Uint64
	loadTime, queueTime atomic.Int64
	loads               gauge
	maxLoads            atomic.Int64 // of the latest call that had one

	strain  strain
	sampler sampler

	// Hits are spread over cache lines, so that cores do not contend for one.
	hits [32]struct {
		byTopic [LocalHit + 1]atomic.Uint64
		_       [48]byte
	}
}

// sideKeyGrace is how many reads of side keys a class makes before that is logged.
const sideKeyGrace = 5

// Note counts n, logs it if its topic has a line, and tells the observer.
func (m *Meter) Note(ctx context.Context, n Note) {
	n.Name = m.Name
	total := m.add(&n)
	switch n.Topic {
	case LoadEnded, DataLost, InvalidationLost, AuditWrong: // whoever notes these decides when they are logged
	case SideKey:
		if total > sideKeyGrace {
			m.Log(ctx, n)
		}
	case LoadInTransaction:
		if total == 1 {
			m.LogNow(ctx, n, 0)
		}
	case BreakerClosed:
		if !m.monitor.workers.Stopped() { // otherwise the store is not back
			m.Log(ctx, n)
		}
	default:
		if logLines[n.Topic] != "" {
			m.Log(ctx, n)
		}
	}
	m.observe(ctx, n)
}

// Count is Note for a topic that has no details.
func (m *Meter) Count(ctx context.Context, topic Topic) { m.Note(ctx, Note{Topic: topic}) }

// CountHit is Count for Hit and LocalHit, in which nearly every call ends. It returns a
// number that goes up by one each time for one goroutine, for sampling.
func (m *Meter) CountHit(ctx context.Context, topic Topic) uint64 {
	if m.monitor.hooks.Observe != nil {
		m.observe(ctx, Note{Topic: topic, Name: m.Name})
	}
	// The address of its stack is the cheapest thing that sets a goroutine apart.
	stack := uint64(uintptr(unsafe.Pointer(&topic))) >> 11
	return m.hits[stack*0x9e3779b97f4a7c15>>59].byTopic[topic].Add(1)
}

// add returns the new total of n's topic.
func (m *Meter) add(n *Note) uint64 {
	switch n.Topic {
	case LoadStarted:
		m.loads.add(1)
		m.monitor.loads.add(1)
	case LoadEnded:
		m.loads.add(-1)
		m.monitor.loads.add(-1)
		m.loadTime.Add(int64(n.Duration))
		if n.Err != nil {
			m.loadErrors.Add(1)
		}
	case LoadDequeued:
		m.queueTime.Add(int64(n.Duration))
	case UnaskedKeys:
		return m.counts[n.Topic].Add(uint64(n.Keys))
	default:
	}
	return m.counts[n.Topic].Add(1)
}

// Total returns the count of a topic.
func (m *Meter) Total(topic Topic) (sum uint64) {
	if topic > LocalHit {
		return m.counts[topic].Load()
	}
	for i := range m.hits {
		sum += m.hits[i].byTopic[topic].Load()
	}
	return sum
}

// LoadTotals is how the loads of a class have gone, besides their number.
type LoadTotals struct {
	Errors          uint64
	Time, QueueTime time.Duration
	Running, Peak   int
}

// Loads returns the totals so far.
func (m *Meter) Loads() LoadTotals {
	return LoadTotals{
		Errors:    m.loadErrors.Load(),
		Time:      time.Duration(m.loadTime.Load()),
		QueueTime: time.Duration(m.queueTime.Load()),
		Running:   int(m.loads.now.Load()),
		Peak:      int(m.loads.peak.Load()),
	}
}

// SetMaxLoads records the MaxLoads of a call.
func (m *Meter) SetMaxLoads(n int) {
	if n > 0 && int64(n) != m.maxLoads.Load() { // a write for each call would make cores contend
		m.maxLoads.Store(int64(n))
	}
}

// Limit returns the class's limit in force, or zero.
func (m *Meter) Limit() int { return m.monitor.ceilings.InForce(m.Name, int(m.maxLoads.Load())) }

// StoreFailed notes a failure of the store, unless the call or the client has ended and so caused it.
func (m *Meter) StoreFailed(ctx context.Context, err error) {
	if m.monitor.workers.Interrupted(ctx) == nil {
		m.Note(ctx, Note{Topic: StoreError, Err: err})
	}
}

// TraceStore is called before a wait for the store. It may return a function to call afterwards.
func (m *Meter) TraceStore(ctx context.Context, write bool) func(error) {
	trace := m.monitor.hooks.TraceStore
	if trace == nil {
		return nil
	}
	var end func(error)
	m.Guard(ctx, "the observer", func() { end = trace(ctx, write) })
	if end == nil {
		return nil
	}
	return func(err error) { m.Guard(ctx, "the observer", func() { end(err) }) }
}

// StartLoad notes the start of a load, and returns the context for it and its other notes.
func (m *Meter) StartLoad(ctx context.Context, n Note) context.Context {
	if trace := m.monitor.hooks.TraceLoad; trace != nil {
		n.Name = m.Name
		m.Guard(ctx, "the observer", func() { ctx = cmp.Or(trace(ctx, n), ctx) })
	}
	m.Note(ctx, n)
	return ctx
}

func (m *Meter) observe(ctx context.Context, n Note) {
	if observe := m.monitor.hooks.Observe; observe != nil {
		m.Guard(ctx, "the observer", func() { observe(ctx, n) })
	}
}

// Guard calls one of the user's hooks, and logs a panic in it.
func (m *Meter) Guard(ctx context.Context, hook string, call func()) {
	var err error
	defer func() {
		if err != nil {
			m.Log(ctx, Note{Topic: hookPanicked, Err: err})
		}
	}()
	defer host.Catch(hook, &err)
	call()
}
