package straws

import (
	"context"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/generation"
	"github.com/drawstraws/straws/internal/local"
)

// fromLocal returns this process's copy of key's value if the call may be
// answered with it, or else nil.
func fromLocal[T any](ctx context.Context, c *Client, key string, p *policy) *T {
	if p.Local == 0 {
		return nil
	}
	l := c.local.Get(key)
	if l == nil {
		return nil
	}
	value, ok := l.Value.(*T)
	uptime := c.host.Uptime()
	if !ok || uptime-l.AsOf.Uptime >= p.Local || !entry.Includes(l.Tags, p.Tags) || !c.local.CopyValidSince(l.Tags, l.AsOf.Tick) {
		return nil
	}
	if _, checked := c.generation.Recent(uptime, generation.Age, 0); !c.hints.Live() && !checked {
		return nil // without hints, only a read can learn of a Reset
	}
	switch p.rules.Judge(&l.Header, c.clock.At(uptime)) {
	case entry.Held, entry.Missing:
		return nil
	case entry.Due:
		// One caller goes to the store, to draw or to find a newer entry.
		if l.TakeRecheck(uptime) {
			return nil
		}
	case entry.Fresh:
	}
	class := l.Terms.class
	if class.name != p.Name {
		class = c.class(p.Name)
	}
	c.noteHit(ctx, class, EventLocalHit)
	return value
}

// keepCopy makes value the local copy of key, unless an invalidation may have
// come between asOf and now.
func (r *request) keepCopy(key string, e *entry.Entry, value any, asOf clock.Moment) {
	c := r.c
	c.hints.ListenFor(min(r.Local, (e.ExpiresAt - c.clock.Now()).Duration()))
	c.local.Keep(&local.Copy[copyTerms]{
		Key: key, Value: value, Tags: e.Tags, AsOf: asOf, Header: e.Header, Size: len(e.Value),
		FreshUntil: r.rules.PlainlyFreshUntil(&e.Header), Terms: copyTerms{r.class, r.terms()},
	})
}

// copyTerms is what a local copy remembers of the call that made it.
type copyTerms struct {
	class   *class
	options *Options
}
