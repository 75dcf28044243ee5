// Package invalidate carries out Delete, Set and their kin. Each is tried at once, and what
// the store does not take, or has to take again for OriginLag, is owed in one queue.
package invalidate

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// Method is a kind of invalidation, by the name under which users call it.
type Method uint8

// The methods.
const (
	Delete Method = iota
	DeleteTag
	Reset
	MarkStale
	MarkTagStale
	Set // in the queue, this stands for its repeat
	methods
)

func (m Method) String() string {
	return [methods]string{"Delete", "DeleteTag", "Reset", "MarkStale", "MarkTagStale", "Set"}[m]
}

// subject returns what the method's names are of.
func (m Method) subject() hints.Subject {
	switch m {
	case DeleteTag, MarkTagStale:
		return hints.Tag
	case Reset:
		return hints.Reset
	default:
		return hints.Key
	}
}

// retriedAs returns what makes up for m if that has failed. The queue keeps no values.
func (m Method) retriedAs() Method {
	if m == Set {
		return Delete
	}
	return m
}

// Invalidator is safe for concurrent use.
type Invalidator struct {
	// These never change.
	Queue    *Queue
	recent   *recent
	port     link.Port // for what belongs to no class
	settings *rules.Settings
	versions *versions.Tracker
	hints    *hints.Subscription
	changed  func(hints.Subject, string)

	// calls is those under way that began before Drain. Later ones are left out, or steady
	// traffic could keep the client from closing.
	calls    atomic.Int64
	draining atomic.Bool
}

// New returns an invalidator that repeats all it does after lag, unless that is zero. It calls
// changed with each name, once the store has taken its invalidation or the queue has that.
func New(port link.Port, settings *rules.Settings, tracker *versions.Tracker, subscription *hints.Subscription,
	lag time.Duration, changed func(hints.Subject, string)) *Invalidator {
	v := &Invalidator{port: port.Impatient(), settings: settings, versions: tracker, hints: subscription, changed: changed}
	send := func(ctx context.Context, method Method, names []string) []error {
		return v.write(ctx, v.port, method, names)
	}
	v.Queue = newQueue(port.Clock, port.Workers, port.Meter, lag, send, changed)
	v.recent = &recent{port: port, queue: v.Queue}
	return v
}

// Resend is for a server that has lost writes. It repeats the invalidations for that, from this uptime on.
func (v *Invalidator) Resend(from time.Duration) { v.recent.lost(from) }

// Invalidate carries out method for names, on behalf of the class that has this meter. A name
// that is too long is an error, and does not keep the others from being invalidated.
func (v *Invalidator) Invalidate(ctx context.Context, m *meter.Meter, method Method, names []string) error {
	defer v.begin()()
	noun := "key"
	if method.subject() == hints.Tag {
		noun = "tag"
	}
	refusal := entry.CheckKeys(noun, names...)
	names = slices.DeleteFunc(entry.Distinct(names), func(name string) bool { return len(name) > entry.MaxKeyBytes })
	names = detach.Strings(names) // the queue may keep them

	interruption := v.port.Workers.Interrupted(ctx)
	if len(names) == 0 {
		return cmp.Or(refusal, interruption)
	}
	errs := slices.Repeat([]error{interruption}, len(names))
	if interruption == nil {
		errs = v.write(ctx, v.portOf(m), method, names)
	}
	return cmp.Or(refusal, v.conclude(ctx, m, method, names, errs))
}

func (v *Invalidator) portOf(m *meter.Meter) link.Port { return v.port.Port(m).Impatient() }

// begin counts a call as under way, until the function that it returns is called.
func (v *Invalidator) begin() (end func()) {
	if v.draining.Load() {
		return func() {}
	}
	v.calls.Add(1)
	return func() { v.calls.Add(-1) }
}

// conclude is the end of a call that has tried method, with an error for each name. It
// returns the call's own.
func (v *Invalidator) conclude(ctx context.Context, m *meter.Meter, method Method, names []string, errs []error) error {
	v.Queue.add(ctx, m, method, names, errs)
	closed := v.port.Workers.Stopped()
	for i, name := range names {
		v.changed(method.subject(), name)
		if errs[i] == nil || !closed { // or it has been counted as lost
			m.Count(ctx, meter.Invalidated)
		}
	}
	return v.port.Failure(ctx, method.String(), cmp.Or(errs...))
}

// TryOnce is for invalidations that are safe elsewhere, as in the table of strawspg. It queues
// nothing, and returns an error for each name. Those that are a repeat are not counted.
func (v *Invalidator) TryOnce(ctx context.Context, method Method, names []string, isRepeat bool) []error {
	errs := v.write(ctx, v.port, method, names)
	for i, name := range names {
		v.changed(method.subject(), name)
		if errs[i] == nil && !isRepeat {
			v.port.Meter.Count(ctx, meter.Invalidated)
		}
	}
	return errs
}

// Drain is for a client that is about to close: see Busy.
func (v *Invalidator) Drain() { v.draining.Store(true) }

// Busy reports whether a call from before Drain is under way, or the store has yet to take one that failed.
func (v *Invalidator) Busy() bool { return v.calls.Load() > 0 || v.Queue.Backlog() > 0 }
