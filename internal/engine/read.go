package engine

import (
	"context"
	"slices"

	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// read gives each caller the view that it decides on.
func (c *call) read(ctx context.Context, open []*caller) {
	if c.rounds == 1 {
		c.readStore(ctx, open)
		c.takeInFirstRead(ctx, open)
		return
	}
	// Those that have given up on the store go on with what they saw before.
	var readers []*caller
	for _, k := range open {
		if k.Way == rules.Ticketed && c.engine.workers.Interrupted(ctx) == nil {
			readers = append(readers, k)
		}
	}
	if len(readers) > 0 {
		c.readStore(ctx, readers)
	}
}

// readStore reads the keys of some callers together. If that fails for one, it is left with
// the error and the best that is known: what it saw before, or else its local copy.
func (c *call) readStore(ctx context.Context, readers []*caller) {
	snapshots := c.snapshot1[:]
	if c.rounds > 1 || len(readers) > 1 {
		snapshots = make([]lookup.Snapshot, len(readers))
	}
	for i, k := range readers {
		snapshots[i].Target = &k.target
	}
	reading := ctx
	if c.Local > 0 {
		c.engine.hints.ListenFor(0) // in time for the copy that it will make
		var cancel context.CancelFunc
		reading, cancel = c.timeForARead(ctx, readers)
		defer cancel()
	}
	c.engine.reader.Read(reading, &c.query, snapshots)

	for i, k := range readers {
		read := &snapshots[i]
		if read.Err != nil && k.Snapshot != nil && k.Err == nil {
			k.Err = read.Err
			continue
		}
		k.Snapshot = read
		k.copied = nil
		if c.Local > 0 {
			k.outOfTime = read.Err != nil && reading.Err() != nil
			c.consultCopy(k)
		}
	}
}

// timeForARead returns the context for a read. The first ends at the call's last moment,
// if local copies can stand in for all its keys.
func (c *call) timeForARead(ctx context.Context, readers []*caller) (context.Context, context.CancelFunc) {
	left := rules.LastMoment(c.began.Uptime, c.deadline(ctx)) - c.began.Uptime
	lacksACopy := func(k *caller) bool { return !c.standsInForASlowRead(c.copyFor(k)) }
	if c.rounds > 1 || left/2 > c.engine.setup.StoreTimeout || slices.ContainsFunc(readers, lacksACopy) {
		return ctx, func() {}
	}
	return context.WithTimeout(ctx, left)
}

// takeInFirstRead does what is done once for each call.
func (c *call) takeInFirstRead(ctx context.Context, open []*caller) {
	for _, k := range open {
		if k.Side {
			c.meter.Count(ctx, meter.SideKey)
		}
	}
	if c.scope.InLoad() {
		c.scope.SetOwnKeysApart(c.engine.driver, waitersOf(open))
	}
	if c.Audit > 0 {
		c.pickForAudit(open)
	}
}

func waitersOf(callers []*caller) []*flight.Waiter {
	waiters := make([]*flight.Waiter, len(callers))
	for i, k := range callers {
		waiters[i] = &k.Waiter
	}
	return waiters
}
