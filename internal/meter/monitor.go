// Package meter counts, logs and reports what a client does. Every other package tells
// it directly, through the Meter of the class that the work is for.
package meter

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// maxMeters bounds the damage of a Name that is not a constant. The names beyond it
// share the meter called others.
const (
	maxMeters = 1000
	others    = "other"
)

// Hooks is the user's code that wants to be told. Any of it may be nil.
type Hooks struct {
	Logger     *slog.Logger
	Observe    func(context.Context, Note)
	TraceLoad  func(context.Context, Note) context.Context
	TraceStore func(ctx context.Context, write bool) func(error)
}

// Ceilings is what the log and the stats need to know of the limits on loads.
type Ceilings interface {
	// InForce returns the limit of a class with this MaxLoads, or zero if it has none.
	InForce(name string, maxLoads int) int
	// Adapts reports whether the fleet finds its limits for itself.
	Adapts() bool
}

// Monitor is the meters of one client. It is safe for concurrent use.
type Monitor struct {
	// These never change.
	namespace string
	hooks     Hooks
	ceilings  Ceilings
	clock     *host.Clock
	workers   *host.Group
	unnamed   *Meter

	named sync.Map     // name to *Meter
	size  atomic.Int64 // of named
	loads gauge        // of all classes together
	// Lines are limited for the client as a whole, since one outage hits all its classes.
	logs [len(logLines)]logLimit
}

// NewMonitor returns a monitor that has counted nothing.
func NewMonitor(namespace string, hooks Hooks, ceilings Ceilings, clock *host.Clock, workers *host.Group) *Monitor {
	m := &Monitor{namespace: namespace, hooks: hooks, ceilings: ceilings, clock: clock, workers: workers}
	m.unnamed = &Meter{monitor: m}
	return m
}

// Of returns the meter of a class. That of "" also stands for the client as a whole.
func (m *Monitor) Of(name string) *Meter {
	if name == "" {
		return m.unnamed
	}
	if known, ok := m.named.Load(name); ok {
		return known.(*Meter)
	}
	if len(name) > entry.MaxNameBytes || m.size.Load() >= maxMeters {
		name = others
	}
	name = strings.Clone(name)
	known, existed := m.named.LoadOrStore(name, &Meter{Name: name, monitor: m})
	if !existed {
		m.size.Add(1)
	}
	return known.(*Meter)
}

// All returns every meter.
func (m *Monitor) All() []*Meter {
	all := []*Meter{m.unnamed}
	for _, named := range m.named.Range {
		all = append(all, named.(*Meter))
	}
	return all
}

// LoadsPeak returns the most loads that the client has run at once.
func (m *Monitor) LoadsPeak() int { return int(m.loads.peak.Load()) }

// gauge is a number that goes up and down, and the highest that it has been.
type gauge struct{ now, peak atomic.Int64 }

func (g *gauge) add(n int64) { host.Raise(&g.peak, g.now.Add(n)) }
