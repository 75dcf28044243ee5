package link

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/meter"
)

const (
	// tolerated is how many quick errors in a row leave the breaker closed.
	tolerated = 2
	// probeEvery is the longest pause between two probes.
	probeEvery = 250 * time.Millisecond
)

// breaker opens when a server stops answering and closes when a probe succeeds.
// A goroutine does the probing, so that no caller has to wait for it.
type breaker struct {
	host    *host.Host
	workers *host.Group
	meter   *meter.Meter
	probe   func() bool // asks the server for something, and returns whether that worked

	open     atomic.Bool  // set by whoever starts that goroutine, and cleared by its end
	failures atomic.Int32 // since the last success
	timedOut atomic.Bool  // the latest of those was no answer at all
}

func newBreaker(h *host.Host, workers *host.Group, m *meter.Meter, probe func() bool) *breaker {
	return &breaker{host: h, workers: workers, meter: m, probe: probe}
}

// Open reports whether callers should do without the server.
func (b *breaker) Open() bool { return b.open.Load() }

// Silent reports whether it is open because the server does not answer, and not because that refuses.
func (b *breaker) Silent() bool { return b.Open() && b.timedOut.Load() }

// record takes in how a round trip has ended. Silent means that the server answered
// nothing at all for a whole timeout, which is reason enough to open.
func (b *breaker) record(err error, silent bool) {
	if err == nil {
		if b.failures.Load() != 0 { // a write for each trip would make cores contend
			b.failures.Store(0)
		}
		return
	}
	b.timedOut.Store(errors.Is(err, errTimeout))
	if (b.failures.Add(1) > tolerated || silent) && b.open.CompareAndSwap(false, true) {
		b.workers.Go(b.probeUntilItWorks)
	}
}

// recordSilence is record for trips whose success does not show that the server takes writes.
func (b *breaker) recordSilence(err error, silent bool) {
	if silent {
		b.record(err, true)
	}
}

// probeUntilItWorks ends with the workers too, so that observers see each opening closed.
func (b *breaker) probeUntilItWorks() {
	b.meter.Count(context.Background(), meter.BreakerOpened)
	for !b.probe() {
		if !b.workers.Sleep(b.host.Jitter(probeEvery)) {
			break
		}
	}
	b.failures.Store(0)
	b.meter.Count(context.Background(), meter.BreakerClosed)
	b.open.Store(false)
}
