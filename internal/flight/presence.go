package flight

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// windDown is how long a call whose context has ended waits for a loader to let go of its transaction.
const windDown = 250 * time.Millisecond

// presence is whether a job's call is still there. Its closure and its transaction end with it.
type presence struct {
	cancelled <-chan struct{}
	wakes     []chan struct{} // of the batches that it has started; only its own goroutine has this

	mu        sync.Mutex // orders the return and the borrowers
	returned  atomic.Bool
	borrowers []*load // of its transaction, until it has waited for them
}

func (p *presence) gone() bool { return p.returned.Load() || host.Fired(p.cancelled) }

// lendTo reports whether l may have the call's transaction. The call then waits for it.
func (p *presence) lendTo(l *load) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.gone() || host.Fired(l.stopped) {
		return false
	}
	if !l.borrows.Swap(true) {
		p.borrowers = append(p.borrowers, l)
	}
	return true
}

// nextBorrower returns a load that the call has yet to wait for. If there is none, the call has returned.
func (p *presence) nextBorrower() *load {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.borrowers) == 0 {
		p.returned.Store(true)
		return nil
	}
	l := p.borrowers[0]
	p.borrowers = p.borrowers[1:]
	return l
}

// leaderLeft reports whether it is too late for the loader to start.
func (j *Job) leaderLeft() bool { return j.WithinCall && j.caller.gone() }

// HasLent reports whether a loader has taken the call's transaction, so that the call cannot leave early.
func (j *Job) HasLent() bool {
	j.caller.mu.Lock()
	defer j.caller.mu.Unlock()
	return len(j.caller.borrowers) > 0
}

// CallerReturns is for the end of the call, whose context is ctx. It waits for the loaders that
// have its transaction. Those are its alone, so they end when ctx does.
func (j *Job) CallerReturns(ctx context.Context) {
	clock := j.driver.Clock
	until := host.Forever
	for l := j.caller.nextBorrower(); l != nil; l = j.caller.nextBorrower() {
		if host.Fired(l.done) {
			continue
		}
		clock.Wait(host.Forever, l.stopped, ctx.Done())
		l.cancel()
		if !host.Fired(l.done) {
			until = min(until, clock.Uptime()+windDown)
			clock.WaitUntil(until, l.done, nil)
		}
	}
	if j.WithinCall {
		for _, wake := range j.caller.wakes {
			host.Signal(wake)
		}
	}
}
