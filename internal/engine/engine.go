// Package engine is a client without its types. It puts the other packages together (this file),
// and takes each call through its rounds of read, decide and wait (call.go).
package engine

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/invalidate"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rollback"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// Setup is a straws.Config that has been checked and given its defaults.
type Setup struct {
	Host      *host.Host
	Store     link.Conn
	Namespace string
	Codec     codec.Marshaler
	Hooks     meter.Hooks
	Detach    func(context.Context) context.Context

	OriginLag, Settle, Lease, StoreTimeout, KeepInOutage, QueueTimeout time.Duration
	MaxRefreshes, MaxValueBytes, LocalBytes                            int
	StrictValues, AdaptLoads, KeepAfterFailover                        bool
	// Outlines says that tools may inspect the store.
	Outlines bool
}

// Engine is what a straws.Client is. The other packages of this module convert a
// *straws.Client to an *Engine to reach it, which is why no field is exported.
//
// It is safe for concurrent use. Each of its parts owns its state and its locks.
type Engine struct {
	setup Setup

	clock       *host.Clock
	workers     *host.Group
	monitor     *meter.Monitor
	link        *link.Link
	changes     *hints.Changes
	hints       *hints.Subscription
	versions    *versions.Tracker
	copies      *local.Tier
	limits      *limit.Limits
	invalidator *invalidate.Invalidator
	reader      *lookup.Reader
	driver      *flight.Driver
	coders      *codec.Coders
	pacer       pacer

	audits  sync.Map // *meter.Meter to *auditor
	closing sync.Once
}

// New returns an engine. It does no I/O, and starts no goroutine.
func New(setup Setup) *Engine {
	e := &Engine{setup: setup, clock: host.NewClock(setup.Host), workers: setup.Host.NewGroup()}
	keys := entry.NewKeyspace(setup.Namespace)
	e.coders = codec.NewCoders(setup.Codec, setup.MaxValueBytes)
	e.pacer = newPacer()
	e.changes = hints.NewChanges(e.clock)
	e.copies = local.New(setup.LocalBytes, e.changes)
	e.monitor = meter.NewMonitor(setup.Namespace, setup.Hooks, wiring{e}, e.clock, e.workers)
	id := e.clock.ID()
	e.link = link.New(link.Parts{
		Store: setup.Store, Clock: e.clock, Workers: e.workers, Keys: &keys, Monitor: e.monitor, Timeout: setup.StoreTimeout,
		ClientID: id, Examiner: e.newExaminer(id, &keys),
		OnClockStep: func() { e.changes.Record(hints.Reset, "") }, // the ages of what the process holds are no longer known
	})

	port := e.link.Port(e.monitor.Of(""))
	e.hints = hints.NewSubscription(port, e.changes, wiring{e})
	e.versions = versions.New(port, e.changes)
	e.limits = limit.New(port, e.hints, setup.Lease, setup.Settle, setup.AdaptLoads)
	settings := &rules.Settings{Keys: &keys, KeyHint: e.hints.Text(hints.Key, ""), Lease: setup.Lease, Settle: setup.Settle}
	e.invalidator = invalidate.New(port, settings, e.versions, e.hints, setup.OriginLag, e.changed)
	e.reader = lookup.NewReader(settings, e.versions, e.changes, e.invalidator.Queue)
	e.driver = flight.NewDriver(flight.Services{
		Link: e.link, Changes: e.changes, Settings: settings, Versions: e.versions, Hints: e.hints, Limits: e.limits,
		Reader: e.reader, Copies: e.copies, Invalidator: e.invalidator,

		QueueTimeout: setup.QueueTimeout, KeepInOutage: setup.KeepInOutage, MaxRefreshes: setup.MaxRefreshes,
		MaxKeptBytes: 2 * max(min(setup.MaxValueBytes, math.MaxInt/2), 32<<20),
		StrictValues: setup.StrictValues, Outlines: setup.Outlines, Detach: setup.Detach,
	})
	return e
}

// newExaminer returns nil for a store that cannot tell when it has gone back in time.
func (e *Engine) newExaminer(id uint64, keys *entry.Keyspace) *rollback.Examiner {
	store := &e.setup.Store
	if store.Witness == nil {
		return nil
	}
	return rollback.New(rollback.Parts{
		Witness: store.Witness, Clock: e.clock, Keys: keys, Lifetime: e.workers.Context(), Timeout: e.setup.StoreTimeout,
		Get: store.Get, Write: store.Write, Shard: store.ShardOf,
		ResetHint: hints.TextFrom(id, hints.Reset, ""), Keep: e.setup.KeepAfterFailover, OnChange: e.serverChanged,
	})
}

// serverChanged is for a server that has taken the place of another, with or without all its writes.
func (e *Engine) serverChanged(change rollback.Change) {
	e.hints.Restart()
	if change.Lost {
		e.changed(hints.Reset, "")
		e.invalidator.Resend(change.VoidedUpTo)
		e.monitor.Of("").Count(context.Background(), meter.Failover)
	}
}

// changed brings this process into line with an invalidation, whether it made that or heard of it.
func (e *Engine) changed(what hints.Subject, name string) {
	e.changes.Record(what, name)
	if what == hints.Key {
		e.copies.Drop(name)
	}
	e.driver.Hint(what, name)
}

// wiring is the engine as those of its parts see it that are made before the ones they have to reach.
type wiring struct{ *Engine }

// Hinted implements hints.Listener.
func (w wiring) Hinted(what hints.Subject, name string, own bool) {
	if !own {
		w.changed(what, name)
	} else if what == hints.Key {
		w.driver.Hint(what, name) // one flight here may be waiting for another's ticket
	}
}

// Woken implements hints.Listener.
func (w wiring) Woken() { w.limits.Wake() }

// MayHaveMissed implements hints.Listener.
func (w wiring) MayHaveMissed() {
	w.driver.Hint(hints.Reset, "")
	w.limits.Wake()
}

// InForce implements meter.Ceilings.
func (w wiring) InForce(name string, maxLoads int) int { return w.limits.InForce(name, maxLoads) }

// Adapts implements meter.Ceilings.
func (w wiring) Adapts() bool { return w.limits.Adapts() }

// Setup returns what the engine was made with. Do not change it.
func (e *Engine) Setup() *Setup { return &e.setup }

// Monitor returns its meters.
func (e *Engine) Monitor() *meter.Monitor { return e.monitor }

// Invalidator returns what carries out its invalidations.
func (e *Engine) Invalidator() *invalidate.Invalidator { return e.invalidator }

// Coders returns the types that it has met.
func (e *Engine) Coders() *codec.Coders { return e.coders }

// BreakerOpen reports whether calls are doing without some server of the store.
func (e *Engine) BreakerOpen() bool { return e.link.BreakerOpen() }

// Closed returns a channel that is closed when the engine is.
func (e *Engine) Closed() <-chan struct{} { return e.workers.Context().Done() }
