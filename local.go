package straws

import (
	"context"
	"math"
	"reflect"
	"strings"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

type localCopy = local.Copy[copyTerms]

// copyTerms is what a local copy remembers of the call that made it.
type copyTerms struct {
	meter *meter
	asked any // its *Options, or its *classKey if the copy is filed under that key's hash
}

// fromLocal returns this process's copy of key's value, if the call may be answered
// with it. A copy that is nil says that there is no value.
func fromLocal[T any](ctx context.Context, c *Client, key string, tags []string, p *policy) (value *T, ok bool) {
	if p.Local == 0 {
		return nil, false
	}
	l := c.local.Get(key)
	if l == nil {
		return nil, false
	}
	value, ok = l.Value.(*T)
	uptime := c.clock.Uptime()
	if !ok || uptime-l.AsOf.Uptime >= p.Local || !entry.Includes(l.Tags, tags) || !c.vouchesFor(l.Tags, l.AsOf, uptime) {
		return nil, false
	}
	scope := scopeOf(ctx)
	if !scope.allowsCopyOf(key, l.Tags) {
		return nil, false
	}
	switch p.ages.Judge(&l.Header, c.clock.At(uptime)) {
	case entry.Held, entry.Missing:
		return nil, false
	case entry.Due:
		// One caller goes to the store, to draw or to find a newer entry.
		if l.TakeRecheck(uptime) {
			return nil, false
		}
	case entry.Fresh:
	}
	m := l.Terms.meter
	if m.name != p.Name {
		m = c.meter(p.Name)
	}
	if p.Audit > 0 && m.auditor.sendsToStore(l, uptime, p.Audit) {
		return nil, false
	}
	m.noteHit(ctx, EventLocalHit)
	scope.served(c, key, &l.Header, l.Tags, FromLocal)
	return value, true
}

// vouchesFor reports whether a copy that was read at asOf still stands, as far as is
// promised: no invalidation has been heard of, and none can have gone unheard for long.
func (c *Client) vouchesFor(tags []string, asOf host.Moment, uptime time.Duration) bool {
	// Without hints, only a read of the key learns of its invalidation, and only one
	// of the generation learns of a Reset.
	return c.local.CopyValidSince(tags, asOf.Tick) &&
		(c.hints.Live() || uptime-asOf.Uptime < rules.WithoutHints && c.versions.Recent(uptime, versions.Age, 0))
}

// localAnswer is what a call for one key returns, given the copy from fromLocal.
func localAnswer[T any](ctx context.Context, copied *T, opts *Options) (value T, err error) {
	if copied == nil {
		return value, scopeOf(ctx).nested(notFoundError(nil, opts.NotFound))
	}
	return *copied, nil
}

// allowsCopyOf reports whether a call in this scope may have a local copy of key.
// A loader may not if that is its own key. Nor may one whose result will have some
// of the copy's tags: the copy may be from before a DeleteTag, and would be stored
// under the new version.
func (s *scope) allowsCopyOf(key string, tags []string) bool {
	for l := range s.load.running {
		if _, own := l.find(key); own || l.job.InheritTags || entry.Overlap(l.tags, tags) {
			return false
		}
	}
	return true
}

// consultCopy squares the local copy of s's key with what the read showed. If
// the store could not be read, the copy is the best that is known, even though
// hints may have been missed.
func (c *call) consultCopy(s *snapshot) {
	if s.Err == nil && s.Kind != entry.KindNone {
		return // serving it makes a new copy
	}
	tier := c.client.local
	l := tier.Get(s.Key)
	switch {
	case l == nil || reflect.TypeOf(l.Value) != c.coder.pointer || !entry.Includes(l.Tags, s.CallTags):
	case s.Err == nil:
		tier.Forget(l)
	case tier.TagsUnchangedSince(l.Tags, l.AsOf.Tick) && c.scope.allowsCopyOf(s.Key, l.Tags):
		s.Copy = l.Value
		s.AsOf = l.AsOf
		s.Entry = entry.Entry{Header: l.Header.Released(), Tags: l.Tags}
	}
}

// keepCopy makes value the local copy of s's key, unless an invalidation may have
// come since s was read.
func (c *call) keepCopy(s *snapshot, decoded any) {
	client := c.client
	left := s.ExpiresAt - client.clock.Now()
	if window := c.ages.StaleIfErrorOf(&s.Header); window > 0 { // it may stand in after Local
		client.hints.ListenFor((left + window).Duration())
	} else {
		client.hints.ListenFor(min(c.Local, left.Duration()))
	}
	l := &localCopy{Key: s.Key, Value: decoded, Tags: s.Tags, AsOf: s.AsOf, Header: s.Header, FreshUntil: c.ages.PlainlyFreshUntil(&s.Header)}
	size := max(codec.HeapSize(decoded), len(s.Value))
	if s.ArgHash == 0 {
		l.Key = strings.Clone(s.Key)
		l.Hash = local.Hash(s.Key)
		l.Terms = copyTerms{c.meter, c.terms()} // without the rest of s.Main
	} else {
		l.Hash = s.ArgHash
		l.Terms = copyTerms{c.meter, s.Arg}
		size = size + codec.HeapSize(s.Arg)
	}
	l.Size = uint32(min(uint64(size), math.MaxUint32))
	client.local.Keep(l)
}

// Most local hits repeat the call that made the copy, while it is plainly
// fresh. Checking their options and judging the entry again would double their
// cost, so they take a shortcut. It is only an optimisation: whatever it
// declines goes on to fromLocal.

// sameTerms compares all the options that can be invalid or bear on a hit, but
// for the client and the tags.
func sameTerms(a, b *Options) bool {
	return a.Name == b.Name && a.Strategy == b.Strategy && a.Beta == b.Beta && a.Foreground == b.Foreground && a.MaxLoads == b.MaxLoads &&
		(a.MinAge^b.MinAge)|(a.MaxAge^b.MaxAge)|(a.Grace^b.Grace)|(a.Jitter^b.Jitter)|(a.Timeout^b.Timeout)|
			(a.StaleIfError^b.StaleIfError)|(a.StaleWait^b.StaleWait)|(a.NotFoundAge^b.NotFoundAge)|(a.Local^b.Local)|(a.Audit^b.Audit) == 0
}

// terms returns the job's options in a copy that its class can share.
func (j *job) terms() *Options {
	terms := j.meter.terms.Load()
	if terms == nil || !sameTerms(terms, j.Options) {
		terms = new(j.options)
		terms.OnStale = nil // it may hold on to a request
		j.meter.terms.Store(terms)
	}
	return terms
}

// byShortcut returns what fromLocal would, or nil, for a call with the key and
// the terms of l.
func byShortcut[T any](ctx context.Context, c *Client, l *localCopy, opts *Options, tags []string) *T {
	if !entry.Includes(l.Tags, tags) {
		return nil
	}
	value, ok := l.Value.(*T)
	uptime := c.clock.Uptime()
	if !ok || value == nil || uptime-l.AsOf.Uptime >= opts.Local || c.clock.At(uptime) >= l.FreshUntil ||
		!c.hints.Live() || !c.local.CopyValidSince(l.Tags, l.AsOf.Tick) || c.interrupted(ctx) != nil ||
		opts.Audit > 0 && l.Terms.meter.auditor.Due(uptime, opts.Audit) ||
		(scopesMatter.Load() || len(l.Tags) > 0 && taggedLoads.Load() > 0) && ctx.Value(scopeKey{}) != nil {
		return nil
	}
	if l.Terms.meter.noteHit(ctx, EventLocalHit)%64 == 0 {
		c.local.Get(l.Key) // so that eviction knows what is in demand
	}
	return value
}
