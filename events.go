package straws

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// Observer is told what a client does, for metrics. It is called concurrently,
// on the way of calls, so it must be quick and must not close the client.
// A panic in it is logged and harms no call.
type Observer interface {
	// Observe gets the context of the call or load that the event belongs to.
	Observe(ctx context.Context, e Event)
}

// ObserverFunc makes an [Observer] of a function.
type ObserverFunc func(ctx context.Context, e Event)

// Observe calls f.
func (f ObserverFunc) Observe(ctx context.Context, e Event) { f(ctx, e) }

// LoadTracer is an [Observer] that adds to the context of loads, for spans.
type LoadTracer interface {
	// TraceLoad is called before [EventLoadStarted] is observed. The loader runs
	// in the context that it returns, and [EventLoadEnded] is observed with it.
	TraceLoad(ctx context.Context, e Event) context.Context
}

// StoreTracer is an [Observer] that follows the waits for the store, for spans.
// Calls share round trips, so the hooks of a Redis client cannot do that.
type StoreTracer interface {
	// TraceStore is called when the call or load that ctx belongs to begins to
	// wait for a read or a write. Unless it returns nil, that is called afterwards.
	TraceStore(ctx context.Context, write bool) (end func(error))
}

// Event is one thing that a client did. It never holds a key.
type Event struct {
	// Kind says what happened, and so which of the other fields are set.
	Kind EventKind
	// Name is the [Options.Name] of the call. It is empty for events of the client as a whole.
	Name string
	// Duration is how long a load took or queued, or the age of a stale value.
	Duration time.Duration
	// Err is the failure behind the event, if there is one.
	Err error

	// Keys is how many keys a load is for.
	Keys int
	// Refresh says that a load replaces a value which can still be served, and
	// Background that the call which set it off has gone on without it.
	Refresh, Background bool
	// Limit is [Stats.LoadLimit], for [EventLoadStarted] and [EventLoadEnded].
	Limit int
}

// EventKind says what happened. Later releases may add kinds.
type EventKind uint8

// The kinds of event. [Stats] counts most of them.
const (
	EventHit                  EventKind = EventKind(meter.Hit)                  // a value was served from the store
	EventLocalHit             EventKind = EventKind(meter.LocalHit)             // a value was served from a local copy
	EventMiss                 EventKind = EventKind(meter.Miss)                 // there was no value to serve at once
	EventSuppressed           EventKind = EventKind(meter.Suppressed)           // a miss was answered by another caller's load
	EventLoadStarted          EventKind = EventKind(meter.LoadStarted)          // a loader was called
	EventLoadEnded            EventKind = EventKind(meter.LoadEnded)            // a loader has ended, with Err if it failed; ErrNotFound is no failure
	EventDrawWon              EventKind = EventKind(meter.DrawWon)              // this process is to refresh a value
	EventDrawLost             EventKind = EventKind(meter.DrawLost)             // it tried to, and another was first
	EventRefreshFailed        EventKind = EventKind(meter.RefreshFailed)        // the load of a refresh has failed
	EventRefreshSkipped       EventKind = EventKind(meter.RefreshSkipped)       // a refresh was left to a later reader
	EventStaleServed          EventKind = EventKind(meter.StaleServed)          // a value was served past MaxAge; Duration is its age
	EventCommitRefused        EventKind = EventKind(meter.CommitRefused)        // a result was not stored, since its key was invalidated or taken over
	EventLeaseTakenOver       EventKind = EventKind(meter.LeaseTakenOver)       // this process took over the load of one that had stopped
	EventBadEntry             EventKind = EventKind(meter.BadEntry)             // the store held something that could not be read
	EventTooLarge             EventKind = EventKind(meter.TooLarge)             // a result was over Config.MaxValueBytes
	EventBypass               EventKind = EventKind(meter.Bypass)               // a miss had to do without the store
	EventStoreError           EventKind = EventKind(meter.StoreError)           // the store failed, or did not answer in time
	EventBreakerOpened        EventKind = EventKind(meter.BreakerOpened)        // calls now do without a server of the store
	EventBreakerClosed        EventKind = EventKind(meter.BreakerClosed)        // they use it again
	EventLoadQueued           EventKind = EventKind(meter.LoadQueued)           // a load has to wait for the limit on loads
	EventLoadDequeued         EventKind = EventKind(meter.LoadDequeued)         // a queued load is about to start
	EventLoadShed             EventKind = EventKind(meter.LoadShed)             // a load was refused with ErrOverloaded
	EventLoadVoid             EventKind = EventKind(meter.LoadVoid)             // a load had an EventCommitRefused for one of its keys or more
	EventInvalidated          EventKind = EventKind(meter.Invalidated)          // a key, a tag or the namespace was deleted, set or marked
	EventInvalidationDeferred EventKind = EventKind(meter.InvalidationDeferred) // the store did not take an invalidation, which waits to be sent again
	EventInvalidationReplayed EventKind = EventKind(meter.InvalidationReplayed) // the store has taken one that waited
	EventInvalidationLost     EventKind = EventKind(meter.InvalidationLost)     // the store will never get one; Err is ErrClosed if it had been waiting
	EventSideKey              EventKind = EventKind(meter.SideKey)              // a read found a value of another type or set of tags
	EventUnaskedKeys          EventKind = EventKind(meter.UnaskedKeys)          // a batch loader returned keys that it was not asked for; Keys says how many
	EventDataLost             EventKind = EventKind(meter.DataLost)             // a value was not cached, since it would not have come back as it was
	EventGaveUp               EventKind = EventKind(meter.GaveUp)               // a call left a load without a value; Duration is how long it had waited
	EventAudited              EventKind = EventKind(meter.Audited)              // a hit was compared with the origin
	EventAuditWrong           EventKind = EventKind(meter.AuditWrong)           // it differed, and was not invalidated within a second
	EventPageUnmarked         EventKind = EventKind(meter.PageUnmarked)         // strawshttp did not store a response, since nothing marked it as shared
	EventPagePrivate          EventKind = EventKind(meter.PagePrivate)          // it did not, since the response or its request is one user's
	EventPageUnfit            EventKind = EventKind(meter.PageUnfit)            // it did not, for any other reason
	EventBacklogOverflowed    EventKind = EventKind(meter.BacklogOverflowed)    // a Reset takes the place of invalidations that did not fit in memory
	EventLoadInTransaction    EventKind = EventKind(meter.LoadInTransaction)    // a loader took a transaction from its context, so its result was not cached
	EventFailover             EventKind = EventKind(meter.Failover)             // a server of the store has restarted or been replaced, and may have lost writes
)

// String returns a name fit for a metric's label, such as "draw_won".
func (k EventKind) String() string { return meter.Topic(k).String() }

// hooksFor returns the logger and the observer as the meters call them.
func hooksFor(logger *slog.Logger, observer Observer) meter.Hooks {
	hooks := meter.Hooks{Logger: logger}
	if observer != nil {
		hooks.Observe = func(ctx context.Context, n meter.Note) { observer.Observe(ctx, eventOf(n)) }
	}
	if tracer, ok := observer.(LoadTracer); ok {
		hooks.TraceLoad = func(ctx context.Context, n meter.Note) context.Context { return tracer.TraceLoad(ctx, eventOf(n)) }
	}
	if tracer, ok := observer.(StoreTracer); ok {
		hooks.TraceStore = tracer.TraceStore
	}
	return hooks
}

func eventOf(n meter.Note) Event {
	return Event{
		Kind: EventKind(n.Topic), Name: n.Name, Duration: n.Duration, Err: n.Err,
		Keys: n.Keys, Refresh: n.Refresh, Background: n.Background, Limit: n.Limit,
	}
}

// Source says where a call got a value from.
type Source uint8

// The sources.
const (
	// FromLocal is a hit on this process's copy.
	FromLocal Source = Source(rules.FromLocal)
	// FromStore is a hit in the store.
	FromStore Source = Source(rules.FromStore)
	// FromLoad is a miss: the call waited for a load, its own or another's.
	FromLoad Source = Source(rules.FromLoad)
	// FromStale is an old value that stood in under [Options.StaleIfError].
	FromStale Source = Source(rules.FromStale)
)

// String returns "local", "store", "load" or "stale".
func (s Source) String() string {
	if s < FromLocal || s > FromStale {
		return fmt.Sprintf("Source(%d)", uint8(s))
	}
	return [...]string{"local", "store", "load", "stale"}[s-FromLocal]
}

// Report describes one answer to a call: a value, or that there is none.
type Report struct {
	// Key is the key that was asked for, and Source is where its answer came from.
	Key    string
	Source Source
	// Age is the time since the answer was loaded or set.
	Age time.Duration
}

// WithReport returns a context whose calls tell report of each answer, on the
// caller's goroutine and before they return. Calls that their loaders make do not.
func WithReport(ctx context.Context, report func(Report)) context.Context {
	scope := flight.ScopeOf(ctx)
	scope.Report = nil
	if report != nil {
		scope.Report = func(key string, source rules.Source, age time.Duration) { report(Report{key, Source(source), age}) }
	}
	return scope.In(ctx)
}
