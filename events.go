package straws

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/safe"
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

// Event is one thing that a client did. It never holds a key.
type Event struct {
	Kind EventKind
	// Name is the key class. It is empty for events of the client as a whole.
	Name string
	// Duration is how long a load took, or the age of a stale value.
	Duration time.Duration
	// Err is the failure behind the event, if there is one.
	Err error

	// For the events of a load: how many keys it is for, whether it was won in
	// a draw, and whether the call that set it off has gone on without it.
	Keys                int
	Refresh, Background bool
}

// EventKind says what happened. Later releases may add kinds.
type EventKind uint8

// The kinds of event. The fields of [Stats] say what they mean.
const (
	EventHit EventKind = iota // from the store
	EventLocalHit
	EventMiss
	EventSuppressed
	EventLoadStarted
	EventLoadEnded // with Err if it failed; ErrNotFound is no failure
	EventDrawWon
	EventDrawLost
	EventRefreshFailed
	EventRefreshSkipped
	EventStaleServed
	EventCommitRefused
	EventLeaseTakenOver
	EventBadEntry
	EventTooLarge
	EventBypass
	EventStoreError
	EventBreakerOpened
	EventBreakerClosed

	eventKinds
)

var eventNames = [eventKinds]string{
	"hit", "local_hit", "miss", "suppressed", "load_started", "load_ended", "draw_won", "draw_lost",
	"refresh_failed", "refresh_skipped", "stale_served", "commit_refused", "lease_taken_over",
	"bad_entry", "too_large", "bypass", "store_error", "breaker_opened", "breaker_closed",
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

// logLines has the message for each kind of event that is logged. The last
// slot is for a panic in the observer.
var logLines = [eventKinds + 1]string{
	EventLoadEnded:     "straws: a load failed that no caller may be waiting for",
	EventRefreshFailed: "straws: a refresh failed",
	EventStaleServed:   "straws: serving a stale value",
	EventBadEntry:      "straws: replacing an entry that cannot be read",
	EventTooLarge:      "straws: a value is too large to store",
	EventStoreError:    "straws: the store failed",
	EventBreakerOpened: "straws: breaker opened, doing without the store",
	EventBreakerClosed: "straws: breaker closed, the store is back",
	eventKinds:         "straws: the observer panicked",
}

// note counts, logs and reports an event.
func (c *Client) note(ctx context.Context, class *class, e Event) {
	e.Name = class.name
	class.count(&e)
	if e.Kind != EventLoadEnded && logLines[e.Kind] != "" {
		c.log(ctx, e)
	}
	c.observe(ctx, e)
}

// noteHit is note for the two events that nearly every call ends in. It
// returns a running count, for sampling.
func (c *Client) noteHit(ctx context.Context, class *class, kind EventKind) uint64 {
	if c.cfg.Observer != nil {
		c.observe(ctx, Event{Kind: kind, Name: class.name})
	}
	return class.countHit(kind)
}

// noteStoreErrors notes the first of the replies that is the store's fault.
func (c *Client) noteStoreErrors(ctx context.Context, class *class, replies ...link.Reply) {
	for _, reply := range replies {
		if reply.Err != nil && !errors.Is(reply.Err, link.ErrSkipped) && c.interrupted(ctx) == nil {
			c.note(ctx, class, Event{Kind: EventStoreError, Err: reply.Err})
			return
		}
	}
}

// startLoad notes the start of a load and returns its context.
func (c *Client) startLoad(ctx context.Context, class *class, e Event) context.Context {
	if tracer, ok := c.cfg.Observer.(LoadTracer); ok {
		e.Name = class.name
		c.guard(ctx, func() { ctx = context.WithoutCancel(tracer.TraceLoad(ctx, e)) })
	}
	c.note(ctx, class, e)
	return ctx
}

func (c *Client) observe(ctx context.Context, e Event) {
	if c.cfg.Observer != nil {
		c.guard(ctx, func() { c.cfg.Observer.Observe(ctx, e) })
	}
}

// guard calls into the observer.
func (c *Client) guard(ctx context.Context, call func()) {
	var err error
	defer func() {
		if err != nil {
			c.log(ctx, Event{Kind: eventKinds, Err: err})
		}
	}()
	defer safe.Catch("the observer", &err)
	call()
}

// log writes a line about e, unless one of its kind was written lately.
func (c *Client) log(ctx context.Context, e Event) {
	limit, uptime := &c.monitor.logs[e.Kind], int64(c.host.Uptime())
	if next := limit.next.Load(); uptime < next || !limit.next.CompareAndSwap(next, uptime+int64(logEvery)) {
		limit.omitted.Add(1)
		return
	}
	attrs := []slog.Attr{slog.String("namespace", c.cfg.Namespace)}
	if e.Name != "" {
		attrs = append(attrs, slog.String("name", e.Name))
	}
	if e.Err != nil {
		attrs = append(attrs, slog.Any("error", e.Err))
	}
	if omitted := limit.omitted.Swap(0); omitted > 0 {
		attrs = append(attrs, slog.Int64("omitted", omitted))
	}
	logger, level := c.cfg.Logger, slog.LevelWarn
	if logger == nil {
		logger = slog.Default()
	}
	if e.Kind == EventBreakerClosed {
		level = slog.LevelInfo
	}
	logger.LogAttrs(ctx, level, logLines[e.Kind], attrs...)
}
