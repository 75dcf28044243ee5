package meter

import "fmt"

// Topic is what a Note is about. Package straws documents each as an EventKind, which
// has the same number. So a new one goes last.
type Topic uint8

// The topics.
const (
	Hit Topic = iota
	LocalHit
	Miss
	Suppressed
	LoadStarted
	LoadEnded
	DrawWon
	DrawLost
	RefreshFailed
	RefreshSkipped
	StaleServed
	CommitRefused
	LeaseTakenOver
	BadEntry
	TooLarge
	Bypass
	StoreError
	BreakerOpened
	BreakerClosed
	LoadQueued
	LoadDequeued
	LoadShed
	LoadVoid
	Invalidated
	InvalidationDeferred
	InvalidationReplayed
	InvalidationLost
	SideKey
	UnaskedKeys
	DataLost
	GaveUp
	Audited
	AuditWrong
	PageUnmarked
	PagePrivate
	PageUnfit
	BacklogOverflowed
	LoadInTransaction
	Failover

	// The rest are logged, and never counted or observed.
	hookPanicked
	SlowQueue
	StrainedOrigin

	// counted is how many topics have a counter.
	counted = hookPanicked
)

var names = [counted]string{
	"hit", "local_hit", "miss", "suppressed", "load_started", "load_ended", "draw_won", "draw_lost",
	"refresh_failed", "refresh_skipped", "stale_served", "commit_refused", "lease_taken_over",
	"bad_entry", "too_large", "bypass", "store_error", "breaker_opened", "breaker_closed",
	"load_queued", "load_dequeued", "load_shed", "load_void",
	"invalidated", "invalidation_deferred", "invalidation_replayed", "invalidation_lost",
	"side_key", "unasked_keys", "data_lost", "gave_up", "audited", "audit_wrong",
	"page_unmarked", "page_private", "page_unfit", "backlog_overflowed", "load_in_transaction", "failover",
}

// String returns a name fit for a metric's label.
func (t Topic) String() string {
	if t >= counted {
		return fmt.Sprintf("EventKind(%d)", uint8(t))
	}
	return names[t]
}

// logLines has the message for each topic that is logged.
var logLines = [...]string{
	LoadEnded:            "straws: a load failed that no caller may be waiting for",
	RefreshFailed:        "straws: a refresh failed",
	StaleServed:          "straws: serving a stale value",
	BadEntry:             "straws: replacing an entry that cannot be read",
	TooLarge:             "straws: a value is too large to store",
	StoreError:           "straws: the store failed",
	BreakerOpened:        "straws: breaker opened, doing without the store",
	BreakerClosed:        "straws: breaker closed, the store is back",
	LoadShed:             "straws: shedding loads",
	InvalidationDeferred: "straws: an invalidation failed, and will be carried out when the store is back",
	InvalidationLost:     "straws: an invalidation was lost, so an old value may be served until it expires",
	BacklogOverflowed:    "straws: more invalidations are waiting than fit in memory, so a Reset will take their place",
	SideKey: "straws: readers keep finding an entry of another type, codec, set of tags or key, and load a value of their own; " +
		"unless a deploy is under way, check that every Set and Cache of these keys agree, that each class has its own Name, " +
		"and that ClassConfig.Key is set where MarshalText gives different keys one text",
	LoadInTransaction: "straws: a loader took a transaction from its context, so its result is not cached; " +
		"if all requests have one, have the loader query the pool, and use straws.Bypass where a request must see its own writes",
	Failover: "straws: a Redis server has restarted or failed over, and may have lost invalidations; " +
		"what it held is loaded again, unless KeepAfterFailover is set",
	UnaskedKeys:    "straws: a batch loader returned keys that it was not asked for",
	DataLost:       "straws: a value would not come back as it is, so it is not cached",
	AuditWrong:     "straws: a cached value differed from the origin's, and nothing invalidated it",
	hookPanicked:   "straws: a hook panicked",
	SlowQueue:      "straws: overloaded: callers give up while their loads queue",
	StrainedOrigin: "straws: the origin may be overloaded: several loads run at once, and they fail or outlast their callers",
}
