package straws

import (
	"context"
	"hash/maphash"
	"sync/atomic"
)

// Most local hits repeat the call that made the copy, while it is plainly
// fresh. Checking their options and judging the entry again would double their
// cost, so they take a shortcut. It is only an optimisation: whatever it
// declines goes on to fromLocal.

// shortcuts indexes the copies of the local tier by the hash of their key. Of
// two that collide, it has the newer.
type shortcuts struct {
	seed  maphash.Seed
	slots [1 << 13]atomic.Pointer[localCopy]
}

func (s *shortcuts) slot(key string) *atomic.Pointer[localCopy] {
	return &s.slots[maphash.String(s.seed, key)%uint64(len(s.slots))]
}

// plainlyFreshUntil returns the time before which judge is sure to say fresh.
func (p *policy) plainlyFreshUntil(h *header) millis {
	if p.Strategy == XFetch && p.MinAge == 0 || h.flags&flagMarked != 0 {
		return 0
	}
	dueAt, _ := p.deadlines(h)
	return dueAt
}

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
	l := c.local.shortcuts.slot(key).Load()
	if l == nil || l.key != key || !sameTerms(l.terms, opts) || !includes(l.tags, opts.Tags) {
		return nil
	}
	value, ok := l.value.(*T)
	uptime := c.host.Uptime()
	if !ok || uptime-l.asOf.uptime >= opts.Local || c.clock.at(uptime) >= l.freshUntil ||
		!c.hints.live.Load() || !c.changes.spare(l.tags, l.asOf.tick) || c.interrupted(ctx) != nil {
		return nil
	}
	if c.noteHit(ctx, l.class, EventLocalHit)%64 == 0 {
		c.local.copies.GetIfPresent(key) // so that eviction knows what is in demand
	}
	return value
}
