package straws

import (
	"sync"
	"sync/atomic"
	"time"
	"unsafe"
)

// Stats counts what a client has done since it was made. A call for many keys
// counts once for each key, except in Loads.
type Stats struct {
	// Hits counts values served by the call's own read or by a local copy.
	// LocalHits is the second part of that, and Misses is all the other calls.
	Hits, LocalHits, Misses uint64
	// StampedesSuppressed counts misses answered by another caller's load.
	StampedesSuppressed uint64

	// Loads counts calls of loaders, refreshes included. LoadErrors is those
	// that failed, and LoadTime is the time taken by all that have ended.
	Loads, LoadErrors uint64
	LoadTime          time.Duration

	// DrawsWon and DrawsLost count the draws that this client entered.
	DrawsWon, DrawsLost uint64
	// RefreshesFailed counts loads that failed after a draw was won.
	RefreshesFailed uint64
	// RefreshesSkipped counts readers that left out a draw because of
	// [Config.MaxRefreshes], or because the store was refusing writes.
	RefreshesSkipped uint64
	// StaleServed counts values served under [Options.StaleIfError].
	StaleServed uint64

	// CommitsRefused counts results that were not stored because the ticket was
	// gone: the key was invalidated during the load, or the lease was lost.
	CommitsRefused uint64
	// LeasesTakenOver counts tickets taken from a holder whose lease had ended.
	LeasesTakenOver uint64
	// BadEntries counts reads that found a damaged or foreign entry.
	BadEntries uint64
	// TooLarge counts results over [Config.MaxValueBytes].
	TooLarge uint64

	// Bypasses counts misses that had to do without the store.
	Bypasses uint64
	// StoreErrors counts operations that the store failed or left unanswered.
	StoreErrors uint64
	// BreakerOpen says whether calls are now doing without some server of the
	// store, for reads or for writes. It is the same for every key class.
	BreakerOpen bool
}

// Stats returns the totals over all key classes.
func (c *Client) Stats() Stats {
	total := Stats{BreakerOpen: c.link.BreakerOpen()}
	for _, class := range c.monitor.all() {
		class.addTo(&total)
	}
	return total
}

// StatsByName returns the counts for each [Options.Name]. What belongs to no
// class is under "". Names beyond the first 1,000 are counted under "other".
func (c *Client) StatsByName() map[string]Stats {
	byName, open := map[string]Stats{}, c.link.BreakerOpen()
	for _, class := range c.monitor.all() {
		s := Stats{BreakerOpen: open}
		class.addTo(&s)
		byName[class.name] = s
	}
	return byName
}

// maxClasses bounds the damage of a Name that is not a constant.
const maxClasses = 1000

// monitor is the client's counters and log limits.
type monitor struct {
	unnamed class
	named   sync.Map // name to *class
	classes atomic.Int64
	logs    [len(logLines)]struct{ next, omitted atomic.Int64 }
}

func (m *monitor) all() []*class {
	all := []*class{&m.unnamed}
	for _, named := range m.named.Range {
		all = append(all, named.(*class))
	}
	return all
}

// class returns the counters for a key class.
func (c *Client) class(name string) *class {
	m := &c.monitor
	if name == "" {
		return &m.unnamed
	}
	if known, ok := m.named.Load(name); ok {
		return known.(*class)
	}
	if m.classes.Load() >= maxClasses && name != "other" {
		return c.class("other")
	}
	known, existed := m.named.LoadOrStore(name, &class{name: name})
	if !existed {
		m.classes.Add(1)
	}
	return known.(*class)
}

type class struct {
	name       string
	terms      atomic.Pointer[Options] // of its latest local copy
	counts     [eventKinds]atomic.Uint64
	loadErrors atomic.Uint64
	loadTime   atomic.Int64
	// Hits are spread over cache lines, so that cores do not contend for one.
	hits [32]struct {
		byKind [2]atomic.Uint64
		_      [48]byte
	}
}

func (cl *class) count(e *Event) {
	cl.counts[e.Kind].Add(1)
	if e.Kind == EventLoadEnded {
		cl.loadTime.Add(int64(e.Duration))
		if e.Err != nil {
			cl.loadErrors.Add(1)
		}
	}
}

// countHit counts an EventHit or an EventLocalHit.
func (cl *class) countHit(kind EventKind) uint64 {
	// The address of its stack is the cheapest thing that sets a goroutine apart.
	stack := uint64(uintptr(unsafe.Pointer(&kind))) >> 11
	return cl.hits[stack*0x9e3779b97f4a7c15>>59].byKind[kind].Add(1)
}

func (cl *class) addTo(s *Stats) {
	for i := range cl.hits {
		local := cl.hits[i].byKind[EventLocalHit].Load()
		s.Hits += cl.hits[i].byKind[EventHit].Load() + local
		s.LocalHits += local
	}
	s.LoadErrors += cl.loadErrors.Load()
	s.LoadTime += time.Duration(cl.loadTime.Load())
	for kind, field := range [eventKinds]*uint64{
		EventMiss: &s.Misses, EventSuppressed: &s.StampedesSuppressed, EventLoadStarted: &s.Loads,
		EventDrawWon: &s.DrawsWon, EventDrawLost: &s.DrawsLost, EventRefreshFailed: &s.RefreshesFailed,
		EventRefreshSkipped: &s.RefreshesSkipped, EventStaleServed: &s.StaleServed,
		EventCommitRefused: &s.CommitsRefused, EventLeaseTakenOver: &s.LeasesTakenOver,
		EventBadEntry: &s.BadEntries, EventTooLarge: &s.TooLarge, EventBypass: &s.Bypasses,
		EventStoreError: &s.StoreErrors,
	} {
		if field != nil {
			*field += cl.counts[kind].Load()
		}
	}
}
