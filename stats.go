package straws

import (
	"time"

	"github.com/drawstraws/straws/internal/meter"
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
	// [Config.MaxRefreshes], because the store was refusing writes, or because the caller had no time to wait.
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
	// TooLarge counts results over [Config.MaxValueBytes], or with too many tags.
	TooLarge uint64

	// SideKeyReads counts reads that found a value of another type or set of tags. Outside
	// a deploy, that means that calls for one key disagree.
	SideKeyReads uint64
	// UnaskedKeys counts keys that a batch loader returned without being asked.
	UnaskedKeys uint64
	// DataLost counts values that were not cached, since they would not have come back as they were.
	DataLost uint64
	// LoadsInTransaction counts loads that were not cached, since they took a transaction from their context.
	LoadsInTransaction uint64

	// Invalidations counts the keys and tags that were deleted, set or marked, and
	// resets. InvalidationsDeferred is those that the store did not take at once,
	// and InvalidationsLost those that it never will, because the client closed first.
	// The log names their keys. A repeat for [Config.OriginLag] counts only if it is
	// deferred or lost.
	Invalidations, InvalidationsDeferred, InvalidationsLost uint64
	// Backlog is how many failed invalidations now wait for the store. It is the same for every Name.
	Backlog int
	// BacklogOverflows counts the resets that took the place of invalidations for which
	// there was no room in memory.
	BacklogOverflows uint64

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
	// Failovers counts the times that this client found a server of the store to have restarted or
	// been replaced, and perhaps to have lost writes. See [Config.KeepAfterFailover].
	Failovers uint64
	// BreakerOpen says whether calls are now doing without some server of the
	// store, for reads or for writes. It is the same for every Name.
	BreakerOpen bool
}

// Stats returns what the client has done, for every [Options.Name] together. Its
// LoadLimit is the sum of their limits.
func (c *Client) Stats() Stats {
	monitor := c.engine().Monitor()
	total := c.gauges()
	for _, m := range monitor.All() {
		total.add(m)
	}
	total.LoadsPeak = monitor.LoadsPeak()
	return total
}

// StatsByName returns the counts for each [Options.Name]. What belongs to no
// name is under "". Names beyond the first 1,000 are counted under "other".
func (c *Client) StatsByName() map[string]Stats {
	byName := map[string]Stats{}
	gauges := c.gauges()
	for _, m := range c.engine().Monitor().All() {
		s := gauges
		s.add(m)
		byName[m.Name] = s
	}
	return byName
}

// gauges returns the stats that are of the client as a whole.
func (c *Client) gauges() Stats {
	e := c.engine()
	return Stats{BreakerOpen: e.BreakerOpen(), Backlog: e.Invalidator().Queue.Backlog()}
}

// add takes in the counts of one class.
func (s *Stats) add(m *meter.Meter) {
	localHits := m.Total(meter.LocalHit)
	s.LocalHits += localHits
	s.Hits += localHits + m.Total(meter.Hit)

	loads := m.Loads()
	s.LoadErrors += loads.Errors
	s.LoadTime += loads.Time
	s.QueueTime += loads.QueueTime
	s.LoadsRunning += loads.Running
	s.LoadsPeak = loads.Peak
	if m.Name != "" || m.Total(meter.Miss) > 0 { // otherwise it stands only for the client
		s.LoadLimit += m.Limit()
	}

	for topic, field := range [...]*uint64{
		meter.Miss: &s.Misses, meter.Suppressed: &s.StampedesSuppressed, meter.LoadStarted: &s.Loads,
		meter.DrawWon: &s.DrawsWon, meter.DrawLost: &s.DrawsLost, meter.RefreshFailed: &s.RefreshesFailed,
		meter.RefreshSkipped: &s.RefreshesSkipped, meter.StaleServed: &s.StaleServed,
		meter.CommitRefused: &s.CommitsRefused, meter.LeaseTakenOver: &s.LeasesTakenOver,
		meter.BadEntry: &s.BadEntries, meter.TooLarge: &s.TooLarge, meter.Bypass: &s.Bypasses,
		meter.StoreError: &s.StoreErrors, meter.LoadQueued: &s.LoadsQueued, meter.LoadShed: &s.LoadsShed, meter.LoadVoid: &s.VoidLoads,
		meter.Invalidated: &s.Invalidations, meter.InvalidationDeferred: &s.InvalidationsDeferred, meter.InvalidationLost: &s.InvalidationsLost,
		meter.SideKey: &s.SideKeyReads, meter.UnaskedKeys: &s.UnaskedKeys, meter.DataLost: &s.DataLost, meter.GaveUp: &s.CallersGaveUp,
		meter.Audited: &s.Audits, meter.AuditWrong: &s.AuditsWrong,
		meter.PageUnmarked: &s.PagesUnmarked, meter.PagePrivate: &s.PagesPrivate, meter.PageUnfit: &s.PagesUnfit,
		meter.BacklogOverflowed: &s.BacklogOverflows, meter.LoadInTransaction: &s.LoadsInTransaction, meter.Failover: &s.Failovers,
	} {
		if field != nil {
			*field += m.Total(meter.Topic(topic))
		}
	}
}
