package engine

import (
	"context"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// bypass takes the place of a call's rounds under straws.Bypass.
func (c *call) bypass(ctx context.Context, callers []*caller) {
	targets := make([]*lookup.Target, len(callers))
	for i, k := range callers {
		k.Snapshot = &lookup.Snapshot{Target: new(k.target)}
		targets[i] = k.Target
		c.meter.Count(ctx, meter.Miss)
	}
	for i, result := range c.jobFor(ctx).LoadAtOnce(ctx, targets) {
		c.scope.Inherit(result)
		result.CreatedAt = c.engine.clock.Now()
		if result.Kind != entry.KindNone {
			c.serve(ctx, callers[i], &rules.Decision{Entry: &result.Entry, In: rules.InOutcome, Source: rules.FromLoad, Err: result.Err, Took: result})
		} else if c.failure == nil {
			c.failure = result.Err
		}
	}
}
