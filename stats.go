package straws

import (
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

// Stats counts what a client has done since it was made. A call for many keys
// counts once for each key, except in Loads.
type Stats struct {
	// Hits counts values that were served at once, from the store or from a local copy.
	// LocalHits counts only those from a copy, and Misses all the other calls.
	Hits, LocalHits, Misses uint64
	// StampedesSuppressed counts misses answered by another caller's load.
	StampedesSuppressed uint64

	// Loads counts calls of loaders, refreshes included. LoadErrors is those
	// that failed, and LoadTime is the time taken by all that have ended.
	Loads, LoadErrors uint64
	LoadTime          time.Duration

	// LoadsRunning is the loaders now under way in this client, those that wait for the
	// cache included, and LoadsPeak the most that there have been at once.
	LoadsRunning, LoadsPeak int
	// LoadLimit is how many loaders may be at work in the whole fleet: [Options.MaxLoads], or
	// what [Config.AdaptLoads] has found. Zero means any number.
	LoadLimit int

	// LoadsQueued counts loads that had to wait for LoadLimit, and QueueTime is how
	// long those that then ran had waited. LoadsShed counts those that were refused
	// with [ErrOverloaded].
	LoadsQueued, LoadsShed uint64
	QueueTime              time.Duration
	// CallersGaveUp counts calls that left a load without a value: their context ended,
	// or they had queued for [Config.QueueTimeout] while later calls waited on.
	CallersGaveUp uint64
	// VoidLoads counts loads with a result that could not be stored, because its key was
	// invalidated or taken over meanwhile. CommitsRefused counts those keys.
	VoidLoads uint64

	// DrawsWon counts the refreshes that fell to this client, and DrawsLost those that
	// it tried to begin when another process was first.
	DrawsWon, DrawsLost uint64
	// RefreshesFailed counts refreshes whose load failed.
	RefreshesFailed uint64
	// RefreshesSkipped counts refreshes that were left to a later reader, because of
	// [Config.MaxRefreshes], or because the store was refusing writes.
	RefreshesSkipped uint64
	// StaleServed counts values served under [Options.StaleIfError].
	StaleServed uint64

	// CommitsRefused counts results that were not stored, because the key was
	// invalidated during the load, or another process had taken the load over.
	CommitsRefused uint64
	// LeasesTakenOver counts loads that this client took over from a process which had
	// been silent for [Config.Lease].
	LeasesTakenOver uint64
	// BadEntries counts reads that found a damaged or foreign entry.
	BadEntries uint64
	// TooLarge counts results over [Config.MaxValueBytes].
	TooLarge uint64

	// SideKeyReads counts reads that found a value of another type or set of tags. Outside
	// a deploy, that means that calls for one key disagree.
	SideKeyReads uint64
	// UnaskedKeys counts keys that a batch loader returned without being asked.
	UnaskedKeys uint64
	// DataLost counts values that came back from the codec with less than they had.
	DataLost uint64

	// Invalidations counts the keys and tags that were deleted, set or marked, and
	// resets. InvalidationsDeferred is those that the store did not take at once,
	// and InvalidationsLost those that it never will: too many were waiting, the
	// client closed, or the call had bad input. The log names their keys. A repeat
	// for [Config.OriginLag] counts only if it is deferred or lost.
	Invalidations, InvalidationsDeferred, InvalidationsLost uint64
	// Backlog is how many invalidations now wait for the store. It is the same for every Name.
	Backlog int

	// Audits counts the hits that were compared with the origin under [Options.Audit].
	// AuditsWrong is those that differed with no invalidation to account for it, so
	// their ratio is the share of hits that are out of date.
	Audits, AuditsWrong uint64

	// These count the responses that strawshttp did not store, by the reason. PagesUnmarked is
	// those that lack only a mark. PagesPrivate is those that forbid it, or whose request had
	// credentials. PagesUnfit is the rest, such as streams, errors and large bodies.
	PagesUnmarked, PagesPrivate, PagesUnfit uint64

	// Bypasses counts misses that had to do without the store.
	Bypasses uint64
	// StoreErrors counts operations that the store failed or left unanswered.
	StoreErrors uint64
	// BreakerOpen says whether calls are now doing without some server of the
	// store, for reads or for writes. It is the same for every Name.
	BreakerOpen bool
}

// Stats returns what the client has done, for every [Options.Name] together. Its
// LoadLimit is the sum of their limits.
func (c *Client) Stats() Stats {
	total := c.gauges()
	for _, m := range c.monitor.all() {
		m.addTo(&total)
	}
	total.LoadsPeak = int(c.monitor.loads.peak.Load())
	return total
}

// StatsByName returns the counts for each [Options.Name]. What belongs to no
// name is under "". Names beyond the first 1,000 are counted under "other".
func (c *Client) StatsByName() map[string]Stats {
	byName := map[string]Stats{}
	gauges := c.gauges()
	for _, m := range c.monitor.all() {
		s := gauges
		m.addTo(&s)
		byName[m.name] = s
	}
	return byName
}

func (c *Client) gauges() Stats {
	return Stats{BreakerOpen: c.link.BreakerOpen(), Backlog: c.backlog.Len()}
}

// maxMeters bounds the damage of a Name that is not a constant.
const maxMeters = 1000

// monitor is the client's meters and log limits.
type monitor struct {
	unnamed *meter
	named   sync.Map // name to *meter
	meters  atomic.Int64
	loads   gauge
	logs    [len(logLines)]struct{ next, omitted atomic.Int64 }
}

// gauge is a number that goes up and down, and the highest that it has been.
type gauge struct{ now, peak atomic.Int64 }

func (g *gauge) add(n int64) { host.Raise(&g.peak, g.now.Add(n)) }

func (m *monitor) all() []*meter {
	all := []*meter{m.unnamed}
	for _, named := range m.named.Range {
		all = append(all, named.(*meter))
	}
	return all
}

// meter returns the meter of a key class.
func (c *Client) meter(name string) *meter {
	m := &c.monitor
	if name == "" {
		return m.unnamed
	}
	if known, ok := m.named.Load(name); ok {
		return known.(*meter)
	}
	if m.meters.Load() >= maxMeters && name != "other" {
		return c.meter("other")
	}
	name = strings.Clone(name)
	known, existed := m.named.LoadOrStore(name, c.newMeter(name))
	if !existed {
		m.meters.Add(1)
	}
	return known.(*meter)
}

func (c *Client) newMeter(name string) *meter {
	m := &meter{name: name, client: c, observer: c.cfg.Observer}
	m.storeTracer, _ = m.observer.(StoreTracer)
	m.auditor.Host, m.auditor.Hits = c.clock.Host, func() uint64 { return m.hitsOf(EventHit) + m.hitsOf(EventLocalHit) }
	m.port = link.Port{Link: c.link, Reporter: m}
	return m
}

// meter counts, logs and reports the events of one key class.
type meter struct {
	name        string
	client      *Client
	observer    Observer
	storeTracer StoreTracer
	port        link.Port               // reports to this meter
	terms       atomic.Pointer[Options] // of the class's latest local copy
	keyType     atomic.Value            // the reflect.Type of the first Class of this name
	warned      sync.Map                // the messages of warnOnce
	auditor     auditor

	counts              [eventKinds]atomic.Uint64
	loads               gauge
	maxLoads            atomic.Int64 // of the latest call that had one
	strain              strain
	loadErrors          atomic.Uint64
	failedBatches       atomic.Int64 // loads of several keys that have failed since any load last worked
	loadTime, queueTime atomic.Int64
	// Hits are spread over cache lines, so that cores do not contend for one.
	hits [32]struct {
		byKind [2]atomic.Uint64
		_      [48]byte
	}
}

// count returns how many events of e's kind there have been.
func (m *meter) count(e *Event) uint64 {
	n := uint64(1)
	switch e.Kind {
	case EventLoadStarted:
		m.loads.add(1)
		m.client.monitor.loads.add(1)
	case EventLoadEnded:
		m.loads.add(-1)
		m.client.monitor.loads.add(-1)
		m.loadTime.Add(int64(e.Duration))
		if e.Err != nil {
			m.loadErrors.Add(1)
		}
	case EventLoadDequeued:
		m.queueTime.Add(int64(e.Duration))
	case EventUnaskedKeys:
		n = uint64(e.Keys)
	default:
	}
	return m.counts[e.Kind].Add(n)
}

// countHit counts an EventHit or an EventLocalHit.
func (m *meter) countHit(kind EventKind) uint64 {
	// The address of its stack is the cheapest thing that sets a goroutine apart.
	stack := uint64(uintptr(unsafe.Pointer(&kind))) >> 11
	return m.hits[stack*0x9e3779b97f4a7c15>>59].byKind[kind].Add(1)
}

// limit returns the class's limit in force, or zero.
func (m *meter) limit() int {
	if ceiling := m.client.ceiling(int(m.maxLoads.Load())); ceiling > 0 {
		return m.client.limits.InForce(m.name, ceiling)
	}
	return 0
}

func (m *meter) hitsOf(kind EventKind) (sum uint64) {
	for i := range m.hits {
		sum += m.hits[i].byKind[kind].Load()
	}
	return sum
}

func (m *meter) addTo(s *Stats) {
	local := m.hitsOf(EventLocalHit)
	s.Hits = s.Hits + m.hitsOf(EventHit) + local
	s.LocalHits = s.LocalHits + local
	s.LoadsRunning = s.LoadsRunning + int(m.loads.now.Load())
	s.LoadsPeak = int(m.loads.peak.Load())
	if m.name != "" || m.counts[EventMiss].Load() > 0 { // otherwise it stands only for the client
		s.LoadLimit += m.limit()
	}
	s.LoadErrors += m.loadErrors.Load()
	s.LoadTime += time.Duration(m.loadTime.Load())
	s.QueueTime += time.Duration(m.queueTime.Load())
	for kind, field := range [eventKinds]*uint64{
		EventMiss: &s.Misses, EventSuppressed: &s.StampedesSuppressed, EventLoadStarted: &s.Loads,
		EventDrawWon: &s.DrawsWon, EventDrawLost: &s.DrawsLost, EventRefreshFailed: &s.RefreshesFailed,
		EventRefreshSkipped: &s.RefreshesSkipped, EventStaleServed: &s.StaleServed,
		EventCommitRefused: &s.CommitsRefused, EventLeaseTakenOver: &s.LeasesTakenOver,
		EventBadEntry: &s.BadEntries, EventTooLarge: &s.TooLarge, EventBypass: &s.Bypasses,
		EventStoreError: &s.StoreErrors, EventLoadQueued: &s.LoadsQueued, EventLoadShed: &s.LoadsShed, EventLoadVoid: &s.VoidLoads,
		EventInvalidated: &s.Invalidations, EventInvalidationDeferred: &s.InvalidationsDeferred, EventInvalidationLost: &s.InvalidationsLost,
		EventSideKey: &s.SideKeyReads, EventUnaskedKeys: &s.UnaskedKeys, EventDataLost: &s.DataLost, EventGaveUp: &s.CallersGaveUp,
		EventAudited: &s.Audits, EventAuditWrong: &s.AuditsWrong,
		EventPageUnmarked: &s.PagesUnmarked, EventPagePrivate: &s.PagesPrivate, EventPageUnfit: &s.PagesUnfit,
	} {
		if field != nil {
			*field += m.counts[kind].Load()
		}
	}
}
