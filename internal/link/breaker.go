package link

import (
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// This file tracks whether a server is worth waiting for.

const (
	// tolerated is how many quick errors in a row leave the breaker closed.
	tolerated = 2
	// probeEvery is the longest pause between two probes.
	probeEvery = 250 * time.Millisecond
)

// breaker opens when a server stops answering and closes when a probe succeeds.
// A goroutine does the probing, so that no caller has to wait for it.
type breaker struct {
	Host  *host.Host
	Group *host.Group
	// Probe asks the server for something, and returns whether that worked.
	Probe func() bool
	// Changed is told of each opening and closing, in order. The end of the group closes it too.
	Changed func(open bool)

	open     atomic.Bool
	failures atomic.Int32 // since the last success
}

// Open reports whether callers should do without the server.
func (b *breaker) Open() bool { return b.open.Load() }

// Succeeded records an answer from the server.
func (b *breaker) Succeeded() {
	if b.failures.Load() != 0 {
		b.failures.Store(0)
	}
}

// Failed records a failure. Silent means that the server answered nothing at
// all for a whole timeout, which is reason enough to open.
func (b *breaker) Failed(silent bool) {
	if (b.failures.Add(1) > tolerated || silent) && b.open.CompareAndSwap(false, true) {
		b.Group.Go(b.watch)
	}
}

func (b *breaker) watch() {
	b.Changed(true)
	for waiting := !b.Probe(); waiting; {
		waiting = b.Group.Sleep(b.Host.Jitter(probeEvery)) && !b.Probe()
	}
	b.failures.Store(0)
	b.Changed(false)
	b.open.Store(false)
}
