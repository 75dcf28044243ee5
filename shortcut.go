package straws

import (
	"context"

	"github.com/drawstraws/straws/internal/entry"
)

// Most local hits repeat the call that made the copy, while it is plainly
// fresh. Checking their options and judging the entry again would double their
// cost, so they take a shortcut. It is only an optimisation: whatever it
// declines goes on to fromLocal.

// sameTerms compares all the options that can be invalid or bear on a hit, but
// for the client and the tags.
func sameTerms(a, b *Options) bool {
	return a.Name == b.Name && a.Strategy == b.Strategy && a.Beta == b.Beta && a.Foreground == b.Foreground &&
		(a.MinAge^b.MinAge)|(a.MaxAge^b.MaxAge)|(a.Grace^b.Grace)|(a.Jitter^b.Jitter)|(a.Timeout^b.Timeout)|
			(a.StaleIfError^b.StaleIfError)|(a.StaleWait^b.StaleWait)|(a.NotFoundAge^b.NotFoundAge)|(a.Local^b.Local) == 0
}

// terms returns the request's options in a copy that its class can share.
func (r *request) terms() *Options {
	terms := r.class.terms.Load()
	if terms == nil || !sameTerms(terms, r.Options) {
		terms = new(r.options)
		terms.OnStale = nil // it may hold on to a request
		r.class.terms.Store(terms)
	}
	return terms
}

// byShortcut returns what fromLocal would, or nil.
func byShortcut[T any](ctx context.Context, key string, opts *Options) *T {
	c := opts.client()
	l := c.local.Shortcut(key)
	if l == nil || !sameTerms(l.Terms.options, opts) || !entry.Includes(l.Tags, opts.Tags) {
		return nil
	}
	value, ok := l.Value.(*T)
	uptime := c.host.Uptime()
	if !ok || uptime-l.AsOf.Uptime >= opts.Local || c.clock.At(uptime) >= l.FreshUntil ||
		!c.hints.Live() || !c.local.CopyValidSince(l.Tags, l.AsOf.Tick) || c.interrupted(ctx) != nil {
		return nil
	}
	if c.noteHit(ctx, l.Terms.class, EventLocalHit)%64 == 0 {
		c.local.Get(key) // so that eviction knows what is in demand
	}
	return value
}
