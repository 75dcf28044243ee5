package engine

import (
	"context"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

const (
	// closeWait is how long Close waits for invalidations and refreshes.
	closeWait = 2 * time.Second
	// longestLag is the longest OriginLag that it waits out besides.
	longestLag = 5 * time.Second
)

// Close is straws.Client.Close. It does not wait for the loads that callers wait for: other
// processes take those over at once.
func (e *Engine) Close() {
	patience := closeWait
	if lag := e.setup.OriginLag; lag <= longestLag {
		patience += lag
	}
	e.drain(context.Background(), e.clock.Uptime()+patience, e.driver.Refreshing)
	e.stop()
}

// Shutdown is straws.Client.Shutdown.
func (e *Engine) Shutdown(ctx context.Context) error {
	defer e.stop()
	if !e.drain(ctx, host.Forever, e.driver.Busy) {
		return ctx.Err()
	}
	return nil
}

// drain has no more loads started, and waits for some flights and all that the store is owed.
// It reports whether those were done before ctx ended, and by the uptime until.
func (e *Engine) drain(ctx context.Context, until time.Duration, flying func() bool) bool {
	e.driver.Drain()
	e.invalidator.Drain()
	waitWhile := func(busy func() bool) bool {
		for pause := time.Millisecond; !e.workers.Stopped() && busy(); pause = min(2*pause, 20*time.Millisecond) {
			if e.clock.Uptime() >= until || e.clock.Wait(pause, nil, ctx.Done()) == host.Stopped {
				return false
			}
		}
		return true
	}
	busy := func() bool { return flying() || e.invalidator.Busy() }
	if !waitWhile(busy) {
		return false
	}
	// It does not wait for the repeats of later calls, or steady traffic could hold it up for ever.
	lastRepeat := min(e.invalidator.Queue.LastRepeat(), until)
	return waitWhile(func() bool { return e.invalidator.Queue.OwesBy(lastRepeat) || busy() })
}

// stop ends the goroutines. Flights give their tickets back as they end, so the link outlasts them.
func (e *Engine) stop() {
	e.workers.Stop()
	e.closing.Do(e.link.Close)
	e.invalidator.Queue.Close()
}
