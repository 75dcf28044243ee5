package straws

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/drawstraws/straws/internal/host"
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
	EventHit                  EventKind = iota // a value was served from the store
	EventLocalHit                              // a value was served from a local copy
	EventMiss                                  // there was no value to serve at once
	EventSuppressed                            // a miss was answered by another caller's load
	EventLoadStarted                           // a loader was called
	EventLoadEnded                             // a loader has ended, with Err if it failed; ErrNotFound is no failure
	EventDrawWon                               // this process is to refresh a value
	EventDrawLost                              // it tried to, and another was first
	EventRefreshFailed                         // the load of a refresh has failed
	EventRefreshSkipped                        // a refresh was left to a later reader
	EventStaleServed                           // a value was served past MaxAge; Duration is its age
	EventCommitRefused                         // a result was not stored, since its key was invalidated or taken over
	EventLeaseTakenOver                        // this process took over the load of one that had stopped
	EventBadEntry                              // the store held something that could not be read
	EventTooLarge                              // a result was over Config.MaxValueBytes
	EventBypass                                // a miss had to do without the store
	EventStoreError                            // the store failed, or did not answer in time
	EventBreakerOpened                         // calls now do without a server of the store
	EventBreakerClosed                         // they use it again
	EventLoadQueued                            // a load has to wait for the limit on loads
	EventLoadDequeued                          // a queued load is about to start
	EventLoadShed                              // a load was refused with ErrOverloaded
	EventLoadVoid                              // a load had an EventCommitRefused for one of its keys or more
	EventInvalidated                           // a key, a tag or the namespace was deleted, set or marked
	EventInvalidationDeferred                  // the store did not take an invalidation, which waits to be sent again
	EventInvalidationReplayed                  // the store has taken one that waited
	EventInvalidationLost                      // the store will never get one; Err is ErrClosed if it had been waiting
	EventSideKey                               // a read found a value of another type or set of tags
	EventUnaskedKeys                           // a batch loader returned keys that it was not asked for; Keys says how many
	EventDataLost                              // a value came back from its codec with less than it had
	EventGaveUp                                // a call left a load without a value; Duration is how long it had waited
	EventAudited                               // a hit was compared with the origin
	EventAuditWrong                            // it differed, and was not invalidated within a second
	EventPageUnmarked                          // strawshttp did not store a response, since nothing marked it as shared
	EventPagePrivate                           // it did not, since the response or its request is one user's
	EventPageUnfit                             // it did not, for any other reason

	eventKinds
)

var eventNames = [eventKinds]string{
	"hit", "local_hit", "miss", "suppressed", "load_started", "load_ended", "draw_won", "draw_lost",
	"refresh_failed", "refresh_skipped", "stale_served", "commit_refused", "lease_taken_over",
	"bad_entry", "too_large", "bypass", "store_error", "breaker_opened", "breaker_closed",
	"load_queued", "load_dequeued", "load_shed", "load_void",
	"invalidated", "invalidation_deferred", "invalidation_replayed", "invalidation_lost",
	"side_key", "unasked_keys", "data_lost", "gave_up", "audited", "audit_wrong",
	"page_unmarked", "page_private", "page_unfit",
}

// String returns a name fit for a metric's label, such as "draw_won".
func (k EventKind) String() string {
	if k >= eventKinds {
		return fmt.Sprintf("EventKind(%d)", uint8(k))
	}
	return eventNames[k]
}

// logEvery is the least time between two log lines of one kind.
const logEvery = 10 * time.Second

// These are logged like events, and never observed.
const (
	logHookPanicked = eventKinds + iota
	logSlowQueue
	logStrainedOrigin
)

// logLines has the message for each kind of event that is logged.
var logLines = [...]string{
	EventLoadEnded:            "straws: a load failed that no caller may be waiting for",
	EventRefreshFailed:        "straws: a refresh failed",
	EventStaleServed:          "straws: serving a stale value",
	EventBadEntry:             "straws: replacing an entry that cannot be read",
	EventTooLarge:             "straws: a value is too large to store",
	EventStoreError:           "straws: the store failed",
	EventBreakerOpened:        "straws: breaker opened, doing without the store",
	EventBreakerClosed:        "straws: breaker closed, the store is back",
	EventLoadShed:             "straws: shedding loads",
	EventInvalidationDeferred: "straws: an invalidation failed, and will be carried out when the store is back",
	EventInvalidationLost:     "straws: an invalidation was lost, so an old value may be served until it expires",
	EventSideKey: "straws: readers keep finding an entry of another type, codec or set of tags, and load a value of their own; " +
		"unless a deploy is under way, check that every Set and Cache of these keys agree",
	EventUnaskedKeys:  "straws: a batch loader returned keys that it was not asked for",
	EventDataLost:     "straws: a value loses data in the cache",
	EventAuditWrong:   "straws: a cached value differed from the origin's, and nothing invalidated it",
	logHookPanicked:   "straws: a hook panicked",
	logSlowQueue:      "straws: overloaded: callers give up while their loads queue",
	logStrainedOrigin: "straws: the origin may be overloaded: several loads run at once, and they fail or outlast their callers",
}

// sideKeyGrace is how many reads of side keys a class makes before that is logged.
const sideKeyGrace = 5

// note counts, logs and reports an event.
func (m *meter) note(ctx context.Context, e Event) {
	e.Name = m.name
	count := m.count(&e)
	switch {
	case logLines[e.Kind] == "":
	case e.Kind == EventLoadEnded, e.Kind == EventDataLost, e.Kind == EventInvalidationLost, e.Kind == EventAuditWrong: // these have rules of their own
	case e.Kind == EventSideKey && count <= sideKeyGrace:
	case e.Kind == EventBreakerClosed && m.client.closed.Load(): // the store is not back
	default:
		m.log(ctx, e)
	}
	m.observe(ctx, e)
}

// noteRead notes whether a call's own read had the answer.
func (m *meter) noteRead(ctx context.Context, hit bool) {
	if hit {
		m.noteHit(ctx, EventHit)
	} else {
		m.note(ctx, Event{Kind: EventMiss})
	}
}

// noteHit is note for the two events that nearly every call ends in. It
// returns a running count, for sampling.
func (m *meter) noteHit(ctx context.Context, kind EventKind) uint64 {
	if m.observer != nil {
		m.observe(ctx, Event{Kind: kind, Name: m.name})
	}
	return m.countHit(kind)
}

// StoreFailed implements link.Reporter.
func (m *meter) StoreFailed(ctx context.Context, err error) {
	if m.client.interrupted(ctx) == nil {
		m.note(ctx, Event{Kind: EventStoreError, Err: err})
	}
}

// StoreWait implements link.Reporter.
func (m *meter) StoreWait(ctx context.Context, write bool) func(error) {
	if m.storeTracer == nil {
		return nil
	}
	var end func(error)
	m.guard(ctx, "the observer", func() { end = m.storeTracer.TraceStore(ctx, write) })
	if end == nil {
		return nil
	}
	return func(err error) { m.guard(ctx, "the observer", func() { end(err) }) }
}

// startLoad notes the start of a load and returns its context.
func (m *meter) startLoad(ctx context.Context, e Event) context.Context {
	if tracer, ok := m.observer.(LoadTracer); ok {
		e.Name = m.name
		m.guard(ctx, "the observer", func() { ctx = context.WithoutCancel(tracer.TraceLoad(ctx, e)) })
	}
	m.note(ctx, e)
	return ctx
}

func (m *meter) observe(ctx context.Context, e Event) {
	if m.observer != nil {
		m.guard(ctx, "the observer", func() { m.observer.Observe(ctx, e) })
	}
}

// guard calls one of the user's hooks, and logs a panic in it.
func (m *meter) guard(ctx context.Context, hook string, call func()) {
	var err error
	defer func() {
		if err != nil {
			m.log(ctx, Event{Kind: logHookPanicked, Err: err})
		}
	}()
	defer host.Catch(hook, &err)
	call()
}

// log writes a line about e, unless one of its kind was written lately.
func (m *meter) log(ctx context.Context, e Event) {
	limit := &m.client.monitor.logs[e.Kind]
	uptime := int64(m.client.clock.Uptime())
	if next := limit.next.Load(); uptime < next || !limit.next.CompareAndSwap(next, uptime+int64(logEvery)) {
		limit.omitted.Add(1)
		return
	}
	m.logNow(ctx, e, limit.omitted.Swap(0))
}

func (m *meter) logNow(ctx context.Context, e Event, omitted int64, attrs ...slog.Attr) {
	if e.Err != nil {
		attrs = append(attrs, slog.Any("error", e.Err))
	}
	attrs = append(attrs, m.advice(e.Kind)...)
	if omitted > 0 {
		attrs = append(attrs, slog.Int64("omitted", omitted))
	}
	level := slog.LevelWarn
	if e.Kind == EventBreakerClosed {
		level = slog.LevelInfo
	}
	m.writeLog(ctx, level, logLines[e.Kind], attrs...)
}

// warnOnce logs a mistake in the definition of the class, the first time that it shows.
func (m *meter) warnOnce(message string, detail slog.Attr) {
	if _, warned := m.warned.LoadOrStore(message, true); !warned {
		m.writeLog(context.Background(), slog.LevelWarn, message, detail)
	}
}

func (m *meter) writeLog(ctx context.Context, level slog.Level, message string, details ...slog.Attr) {
	defer func() { _ = recover() }() // there is nowhere to report a logger that panics
	cfg := &m.client.cfg
	attrs := []slog.Attr{slog.String("namespace", cfg.Namespace)}
	if m.name != "" {
		attrs = append(attrs, slog.String("name", m.name))
	}
	cmp.Or(cfg.Logger, slog.Default()).LogAttrs(ctx, level, message, append(attrs, details...)...)
}
