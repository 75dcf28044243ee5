// Package host is the library's one source of time, chance, goroutines and
// waits. A simulation that replaces it decides every interleaving. It also keeps the
// store's time (clock.go), and panics in users' code from ending goroutines (panics.go).
package host

import (
	"fmt"
	"math"
	"math/rand/v2"
	"runtime"
	"sync/atomic"
	"time"
)

// Forever is a wait without a time limit.
const Forever time.Duration = math.MaxInt64

// Scheduler lets the goroutines of a simulation run one at a time.
type Scheduler interface {
	// Turn reserves a place in line. Only the running goroutine calls it.
	Turn() uint64
	// Await blocks until the place comes up.
	Await(turn uint64)
	// Uint64 returns the next seeded random number.
	Uint64() uint64
}

// Simulated is implemented by a store whose client runs in a simulation.
type Simulated interface {
	SimulatedHost() *Host
}

// Host is the machine that one client runs on.
type Host struct {
	start time.Time
	skew  time.Duration
	sched Scheduler // nil on a real machine
}

// Real returns the machine that the program runs on.
func Real() *Host { return &Host{start: time.Now()} }

// Simulate returns a machine run by sched, whose wall clock is off by skew.
func Simulate(sched Scheduler, skew time.Duration) *Host {
	return &Host{start: time.Now(), skew: skew, sched: sched}
}

// Uptime reads the monotonic clock.
func (h *Host) Uptime() time.Duration { return time.Since(h.start) }

// Boot returns what the wall clock said at uptime zero.
func (h *Host) Boot() time.Time { return h.start.Add(h.skew) }

// ID returns a random number other than zero.
func (h *Host) ID() uint64 {
	if h.sched != nil {
		return max(h.sched.Uint64(), 1)
	}
	return max(rand.Uint64(), 1)
}

// Float returns a random number in [0, 1).
func (h *Host) Float() float64 { return float64(h.ID()>>11) / (1 << 53) }

// Jitter returns a random duration in [d/2, d).
func (h *Host) Jitter(d time.Duration) time.Duration {
	return time.Duration(float64(d) * (1 + h.Float()) / 2)
}

// Go runs fn in a new goroutine.
func (h *Host) Go(fn func()) {
	if h.sched == nil {
		go fn()
		return
	}
	turn := h.sched.Turn()
	go func() {
		h.sched.Await(turn)
		fn()
	}()
}

// Goroutine returns a number that tells the calling goroutine from all others. It takes some microseconds.
func Goroutine() (id uint64) {
	var trace [32]byte
	_, _ = fmt.Sscanf(string(trace[:runtime.Stack(trace[:], false)]), "goroutine %d", &id) // at worst all are one
	return id
}

// Yield lets the goroutines that are ready to run go first.
func (h *Host) Yield() { h.Block(runtime.Gosched) }

// Block runs fn, which may wait for something by means of its own.
func (h *Host) Block(fn func()) {
	if h.sched != nil {
		defer h.sched.Await(h.sched.Turn())
	}
	fn()
}

// Ending says what ended a wait.
type Ending int

// The endings of [Host.Wait].
const (
	Ready Ending = iota
	Stopped
	TimedOut
)

// Wait blocks until it receives from ready, stop is closed, or d has passed.
// Either channel may be nil.
func (h *Host) Wait(d time.Duration, ready, stop <-chan struct{}) Ending {
	if h.sched == nil {
		return wait(d, ready, stop)
	}
	// A select picks at random among its ready cases. To be repeatable, ask
	// them in a fixed order, before the wait and after it.
	turn := h.sched.Turn()
	outcome := poll(ready, stop)
	if outcome == TimedOut {
		outcome = wait(d, ready, stop)
	}
	h.sched.Await(turn)
	if outcome == Ready {
		return Ready
	}
	return poll(ready, stop)
}

// WaitUntil is Wait with a limit that is an uptime, or Forever.
func (h *Host) WaitUntil(uptime time.Duration, ready, stop <-chan struct{}) Ending {
	if uptime != Forever {
		uptime -= h.Uptime()
	}
	return h.Wait(uptime, ready, stop)
}

// After returns the uptime that is d after another, or Forever if that is too far off.
func After(uptime, d time.Duration) time.Duration { return uptime + min(d, Forever-uptime) }

func wait(d time.Duration, ready, stop <-chan struct{}) Ending {
	if d == Forever && stop == nil {
		<-ready
		return Ready
	}
	if d <= 0 {
		return poll(ready, stop)
	}
	var timeout <-chan time.Time
	if d != Forever {
		timer := time.NewTimer(d)
		defer timer.Stop()
		timeout = timer.C
	}
	select {
	case <-ready:
		return Ready
	case <-stop:
		return Stopped
	case <-timeout:
		return TimedOut
	}
}

func poll(ready, stop <-chan struct{}) Ending {
	switch {
	case Fired(ready):
		return Ready
	case Fired(stop):
		return Stopped
	}
	return TimedOut
}

// Fired receives from ch if that takes no waiting, and reports whether it did.
func Fired(ch <-chan struct{}) bool {
	select {
	case <-ch:
		return true
	default:
		return false
	}
}

// Signal wakes the receiver of a channel of capacity one, without blocking.
func Signal(ch chan<- struct{}) {
	select {
	case ch <- struct{}{}:
	default:
	}
}

// Raise moves n up to least, and reports whether it was lower.
func Raise(n *atomic.Int64, least int64) bool {
	for {
		switch old := n.Load(); {
		case old >= least:
			return false
		case n.CompareAndSwap(old, least):
			return true
		}
	}
}
