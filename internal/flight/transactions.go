package flight

import (
	"context"
	"sync"

	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/host"
)

// A transaction sees rows that are not committed, or that have since changed, and it has one
// connection. So a loader that asks its context for one only borrows it:
//
//   - Its result is for its own caller alone.
//   - The call does not return before the loader has: see CallerReturns.
//   - The loaders of one call take turns.
//   - If the call has gone on, the loader finds no transaction.

// lender is a context that sees which of its values a loader takes.
type lender struct {
	context.Context
	scope Scope // the loader's
}

// Value implements context.Context.
func (c lender) Value(key any) any {
	value := c.Context.Value(key)
	bond := detach.BondOf(value)
	if bond == detach.None {
		return value
	}
	if c.scope.load.borrow(key) {
		c.scope.Say(Withheld)
		return value
	}
	if bond == detach.Holder { // the loader has to do without all else that is in it
		c.scope.load.refused.Store(new(key))
	}
	return nil
}

// Lend returns ctx as a context for the loader that has s.
func (s Scope) Lend(ctx context.Context) context.Context { return s.In(lender{ctx, s}) }

// borrow reports whether l's loader may have the transaction under key, and binds its result to that.
func (l *load) borrow(key any) bool {
	j := l.job
	onItsCaller := j.Attended || j.scope.Bypassed
	if !onItsCaller && (l.background || !j.caller.lendTo(l)) {
		return false
	}
	_ = Scope{load: l}.override(func(o *overrides) { o.transactionKey = key }) // a load that is over has no result to bind
	// While it waits for the cache, it is the loader of a part that asks, and takes the turn.
	return onItsCaller || l.run.waitsForTheCache() || l.takeTurn() && !j.caller.gone()
}

// refusedKey returns the key of a value that l may lack, or nil. Its context leads through those of the
// loads that it is a part of, even if they do not wait for it, so one of those may have refused that.
func (l *load) refusedKey() any {
	for ; l != nil; l = l.job.scope.load {
		if key := l.refused.Load(); key != nil {
			return *key
		}
	}
	return nil
}

// turn is the right to use a request's transaction, among the loaders of a call and of all its parts.
// One that waits for the cache gives it up meanwhile, as it does its permit.
type turn struct {
	mu     sync.Mutex
	holder *load
	freed  chan struct{} // closed when that gives it up
}

// takeTurn waits until no other loader has the turn. It reports whether l got it while it lasts.
func (l *load) takeTurn() bool {
	t := l.job.turn
	for !host.Fired(l.stopped) {
		t.mu.Lock()
		if t.holder == nil && !host.Fired(l.done) {
			t.holder = l
			t.freed = make(chan struct{})
		}
		holder, freed := t.holder, t.freed
		t.mu.Unlock()
		if holder == l || holder == nil {
			return holder == l
		}
		l.job.driver.Clock.Wait(host.Forever, freed, l.stopped)
	}
	return false
}

func (l *load) giveUpTurn() {
	t := l.job.turn
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.holder == l {
		t.holder = nil
		close(t.freed)
	}
}
