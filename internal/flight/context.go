package flight

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/rules"
)

// This file decides what a loader's context holds. It has the values of the call that started
// its flight, in a form that is safe to keep, and none of its cancellation (contextFrom). On
// top of that come what a tracer adds, an eye on transactions, the load's own Scope, and its Timeout (context).

// contextFrom returns the context of b, for the call that has started it.
func (b *batch) contextFrom(call context.Context) context.Context {
	if b.gathers() { // it is no one call's
		return context.Background()
	}
	ctx := call
	if userDetach := b.driver.Detach; userDetach != nil {
		// Flights are in the table by now, and must be run whatever the Detacher does.
		ctx = context.Background()
		b.meter.Guard(ctx, "the Detacher", func() { ctx = context.WithoutCancel(userDetach(call)) })
	}
	ctx = context.WithoutCancel(detach.Context(ctx))
	switch {
	case !b.scope.InLoad():
		return ctx
	case b.background(): // the loader that made the call does not wait for it
		return Scope{}.In(ctx)
	}
	return b.scope.In(ctx) // the Detacher may have left it out
}

// context returns the context for l's loader. Its scope has neither the caller's Report nor its Said.
func (l *load) context() context.Context {
	ctx, cancel := context.WithTimeout(Scope{load: l, Bypassed: l.job.scope.Bypassed}.Lend(l.traced), l.job.Timeout)
	l.cancel = cancel
	l.stopped = ctx.Done()
	return ctx
}

// Scope is all that the library keeps in a context. The zero Scope is that of a plain request.
type Scope struct {
	load *load // whose loader has the context
	key  int   // 1 + the index of the load's key that ForKey chose; zero for all, -1 for none

	// Bypassed says that calls in the scope run their loaders, and do without the cache.
	Bypassed bool
	// Report, if set, is told of each answer that a call in the scope is given.
	Report func(key string, source rules.Source, age time.Duration)
	// Said, if set, collects what is said in the scope, even where that has no load.
	Said *Remarks
}

type scopeKey struct{}

// ScopeOf returns the scope of ctx.
func ScopeOf(ctx context.Context) Scope {
	if s, ok := ctx.Value(scopeKey{}).(*Scope); ok {
		return *s
	}
	return Scope{}
}

// HasScope reports whether ctx has a scope that may not be the zero one.
func HasScope(ctx context.Context) bool { return ctx.Value(scopeKey{}) != nil }

// In returns ctx with s as its scope.
func (s Scope) In(ctx context.Context) context.Context { return context.WithValue(ctx, scopeKey{}, &s) }

// InLoad reports whether s is a loader's.
func (s Scope) InLoad() bool { return s.load != nil }

// ForKey narrows a loader's scope to one of its keys.
func (s Scope) ForKey(key string) Scope {
	s.key = -1
	if i, ok := s.load.find(key); ok {
		s.key = 1 + i
	}
	return s
}

// Remark is a set of things that have been said of a result.
type Remark uint32

// The remarks that this package makes. Its users may add others, from NextRemark on.
const (
	Aged     Remark = 1 << iota // SetAges
	Withheld                    // DontStore, DontShare, or a transaction
	NextRemark
)

// Has reports whether one of these is in the set.
func (r Remark) Has(these Remark) bool { return r&these != 0 }

// Remarks collects remarks. It is safe for concurrent use.
type Remarks struct{ heard atomic.Uint32 }

// Heard returns the remarks so far.
func (r *Remarks) Heard() Remark { return Remark(r.heard.Load()) }

// In returns a context whose remarks go to r alone.
func (r *Remarks) In(ctx context.Context) context.Context {
	s := ScopeOf(ctx)
	s.Said = r
	return s.In(ctx)
}

// Say adds a remark to those of s, if it collects them.
func (s Scope) Say(remark Remark) {
	if s.Said != nil {
		s.Said.heard.Or(uint32(remark))
	}
}
