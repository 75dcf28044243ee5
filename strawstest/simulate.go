package strawstest

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/host"
)

// Sim describes a simulation. The zero value is three nodes, one seed and no faults.
type Sim struct {
	// Nodes is the number of clients. Zero means 3.
	Nodes int
	// Seeds is the number of runs, which use the seeds from 1 up. Zero means 1.
	Seeds int
	// Config is that of every client. The simulation sets its Store, and
	// discards the log unless there is a Logger.
	Config straws.Config
	// Faults says what goes wrong. The zero value is nothing.
	Faults Faults
	// Limit is the virtual time after which a run counts as stuck. Zero means a day.
	Limit time.Duration
}

// Faults says what goes wrong in a simulation. Rates are chances from 0 to 1,
// for each operation on the store.
type Faults struct {
	// Latency is the longest one-way delay. Each node has its own, up to this.
	Latency time.Duration
	// ClockSkew is how far a node's clock may be from the store's.
	ClockSkew time.Duration

	// ErrorRate is for operations that fail without effect.
	ErrorRate float64
	// StallRate is for operations that arrive after their caller has given up.
	StallRate float64
	// LostReplyRate is for operations that take effect and then fail, or are
	// sent a second time.
	LostReplyRate float64
	// DuplicateRate is for writes that take effect, and arrive again up to three
	// seconds later. A node has one such copy on its way at a time.
	DuplicateRate float64
	// LostHintRate is for hints that vanish, with or without their subscription.
	LostHintRate float64
	// EvictionRate is for keys that are evicted just before they are used.
	EvictionRate float64

	// PauseEvery is the mean time between two pauses of a node, which last up
	// to twice the lease. Zero means never.
	PauseEvery time.Duration
	// CrashEvery is the mean time between two crashes of a node. Zero means never.
	CrashEvery time.Duration
	// FullEvery is the mean time between two spells of up to three seconds in which
	// the store takes no writes but removals. Zero means never.
	FullEvery time.Duration
	// ClockStepEvery is the mean time between two steps of the store's clock, which
	// goes 15 minutes ahead and is corrected, in turn. Zero means never.
	ClockStepEvery time.Duration
	// FailoverEvery is the mean time between two failovers, in which the store loses the
	// writes of up to five seconds. Zero means never.
	FailoverEvery time.Duration
}

// seedVariable names the environment variable that replays one seed.
const seedVariable = "STRAWSTEST_SEED"

// Simulate runs script once for each seed, in virtual time, on a new fleet of
// clients that share one [straws.MemoryStore]. A run ends when the script and
// all that it started with [Fleet.Go] have returned.
//
// Every run is checked: no ticket is taken from a live holder, no commit lands
// without its ticket, every call ends, and no goroutine or ticket is left.
// [Workload] is a script that also checks the values served.
//
// The first failure is reported with the command that replays it, which sets
// STRAWSTEST_SEED and prints the trace. A seed runs the same way each time if
// the script and its loaders use Fleet's Go, Sleep and Rand in place of their
// own. They must not call synctest.Wait, or t.Fatal and its kin.
func Simulate(t *testing.T, sim Sim, script func(*Fleet)) {
	t.Helper()
	first := uint64(1)
	last := uint64(max(sim.Seeds, 1))
	replay := os.Getenv(seedVariable)
	if replay != "" {
		seed, err := strconv.ParseUint(replay, 10, 63)
		if err != nil {
			t.Fatalf("%s: %v", seedVariable, err)
		}
		first = seed
		last = seed
	}
	for seed, failedBefore := first, t.Failed(); seed <= last; seed++ {
		rec := &record{quiet: replay == ""}
		rec.run(t, sim, seed, sound, script)
		if replay != "" {
			t.Logf("trace of seed %d:\n%s", seed, strings.Join(rec.trace, "\n"))
		}
		if len(rec.violations) > 0 || t.Failed() && !failedBefore {
			t.Fatal(report(t.Name(), seed, rec.violations))
		}
	}
}

func report(test string, seed uint64, violations []string) string {
	pattern := "^" + strings.ReplaceAll(regexp.QuoteMeta(test), "/", "$/^") + "$"
	return fmt.Sprintf("seed %d failed\n%s\nreplay it in this package with: %s=%d go test -count=1 -run '%s'",
		seed, strings.Join(violations[:min(len(violations), 5)], "\n"), seedVariable, seed, pattern)
}

// flaw is something that a sound store does not do, to show that the checks can fail.
type flaw uint8

const (
	sound flaw = iota
	torn       // its writes are not atomic
	mute       // it does not say that it has failed over
)

// run simulates one seed.
func (r *record) run(t *testing.T, sim Sim, seed uint64, storeIs flaw, script func(*Fleet)) {
	defer func() {
		if p := recover(); p != nil { // from synctest, if the bubble does not empty
			r.violations = append(r.violations, fmt.Sprint("goroutines were left behind: ", p))
		}
	}()
	sim.Config.Namespace = cmp.Or(sim.Config.Namespace, "sim")
	synctest.Test(t, func(*testing.T) {
		r.start = time.Now()
		sched := newScheduler(seed)
		f := &Fleet{
			sim: sim, record: r, sched: sched, storeIs: storeIs, rand: rand.New(sched),
			host:  host.Simulate(&process{scheduler: sched}, 0),
			store: straws.NewMemoryStore(straws.MemoryConfig{}),
			past:  past{expiries: map[string]time.Time{}},
		}
		done := make(chan struct{})
		f.host.Go(func() {
			defer close(done)
			f.play(script)
		})
		if err := sched.run(done, cmp.Or(sim.Limit, 24*time.Hour)); err != nil {
			r.violate("%v", err)
		}
	})
}

// Fleet is the clients of one run of a simulation.
type Fleet struct {
	sim     Sim
	record  *record
	sched   *scheduler
	host    *host.Host // runs the script; never paused
	rand    *rand.Rand
	store   *straws.MemoryStore
	storeIs flaw

	// The scheduler's turns guard these.
	closing    bool
	drains     bool // the clients end with Shutdown, since the script has no loader that takes for ever
	fullUntil  time.Time
	clockError time.Duration
	past       past

	running sync.WaitGroup
	mu      sync.Mutex
	nodes   []*node
}

func (f *Fleet) play(script func(*Fleet)) {
	for i := range cmp.Or(f.sim.Nodes, 3) {
		n, err := f.boot(i, f.sim.Config)
		if err != nil {
			f.record.violate("%v", err)
			return
		}
		f.nodes = append(f.nodes, n)
	}
	chaos := f.host.NewGroup()
	lease := cmp.Or(f.sim.Config.Lease, 2*time.Second)
	for i := range f.nodes {
		f.every(chaos, f.sim.Faults.PauseEvery, func() { f.Pause(i, f.upTo(2*lease)) })
		f.every(chaos, f.sim.Faults.CrashEvery, func() { f.Crash(i) })
	}
	f.every(chaos, f.sim.Faults.FullEvery, func() { f.fullUntil = time.Now().Add(f.upTo(3 * time.Second)) })
	f.every(chaos, f.sim.Faults.ClockStepEvery, func() {
		f.clockError = 15*time.Minute - f.clockError
		f.record.clockStepped = true
	})
	f.every(chaos, f.sim.Faults.FailoverEvery, f.failOver)
	f.Go(func() { script(f) })
	f.host.Block(f.running.Wait)
	chaos.Stop()
	f.closing = true

	for _, n := range f.nodes {
		f.Go(func() {
			ctx, cancel := context.WithTimeout(context.Background(), time.Hour)
			defer cancel()
			if f.drains && n.client.Shutdown(ctx) != nil {
				f.record.violate("node %d was still busy an hour after its last call", n.index)
			}
			_ = n.client.Close() // it has no error to return
		})
	}
	f.host.Block(f.running.Wait)
	f.record.checkNoTicketLeft(f.store)
	f.Sleep(10 * time.Minute) // for late operations, and loaders that ignore their context
}

func (f *Fleet) every(group *host.Group, mean time.Duration, strike func()) {
	if mean > 0 {
		group.Go(func() {
			for group.Sleep(f.upTo(2 * mean)) {
				strike()
			}
		})
	}
}

func (f *Fleet) boot(index int, cfg straws.Config) (*node, error) {
	faults := f.sim.Faults
	n := &node{fleet: f, index: index, process: &process{scheduler: f.sched}, latency: f.upTo(faults.Latency), hangUp: func() {}}
	n.host = host.Simulate(n.process, f.upTo(2*faults.ClockSkew)-faults.ClockSkew)
	cfg.Store = n
	cfg.Observer = n
	if cfg.Logger == nil {
		cfg.Logger = slog.New(slog.DiscardHandler)
	}
	var err error
	n.client, err = straws.New(cfg)
	return n, err
}

func (f *Fleet) node(index int) *node {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.nodes[index]
}

// Size returns the number of nodes, which are numbered from zero.
func (f *Fleet) Size() int { return len(f.nodes) }

// Client returns a node's client. A crash gives the node a new one.
func (f *Fleet) Client(node int) *straws.Client { return f.node(node).client }

// Go runs fn in a new goroutine of the simulation.
func (f *Fleet) Go(fn func()) {
	f.running.Add(1)
	f.host.Go(func() {
		defer f.running.Done()
		defer func() {
			if p := recover(); p != nil {
				f.record.violate("panic: %v", p)
			}
		}()
		fn()
	})
}

// Sleep lets d of virtual time pass.
func (f *Fleet) Sleep(d time.Duration) { f.host.Wait(d, nil, nil) }

// Rand returns the run's seeded source of chance.
func (f *Fleet) Rand() *rand.Rand { return f.rand }

// Pause stops a node's client for d, as SIGSTOP would. It returns at once.
func (f *Fleet) Pause(node int, d time.Duration) {
	n := f.node(node)
	f.record.log(n, "pause for %v", d)
	n.troubled.Store(true)
	n.process.pause(d)
}

// Crash kills a node's client, which leaves its tickets behind, and starts a
// new one. Calls on the old client return [straws.ErrClosed].
func (f *Fleet) Crash(node int) {
	old := f.node(node)
	f.record.log(old, "crash")
	old.troubled.Store(true)
	old.dead.Store(true)
	fresh, _ := f.boot(node, f.sim.Config) // the same Config was accepted before
	f.mu.Lock()
	f.nodes[node] = fresh
	f.mu.Unlock()
	f.host.Go(func() { _ = old.client.Close() })
}

func (f *Fleet) upTo(d time.Duration) time.Duration {
	return time.Duration(f.rand.Float64() * float64(d))
}

func (f *Fleet) chance(rate float64) bool { return rate > 0 && f.rand.Float64() < rate }

// sleep is Sleep that ends with ctx.
func (f *Fleet) sleep(ctx context.Context, d time.Duration) error {
	f.host.Wait(d, nil, ctx.Done())
	return ctx.Err()
}
