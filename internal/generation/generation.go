// Package generation tracks the version of the namespace, which Reset removes.
// Each check of it sets the clock too.
package generation

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

// Age is how long a check is relied on, and so how soon a Reset is noticed.
// Traffic starts the next one at half that age, off the way of any call.
const Age = time.Second

// Tracker is what one process knows of the generation.
type Tracker struct {
	link    *link.Link
	onReset func(clock.Tick)
	onError func(...link.Reply)

	floor   clock.Latest // readings from before it are known to be out of date
	latest  atomic.Pointer[reading]
	checked atomic.Pointer[clock.Moment] // when the latest good check began

	mu    sync.Mutex // also orders the writers of latest
	check *check     // the one under way
}

type reading struct {
	data []byte
	asOf clock.Moment // from before it was read
}

// check is one reading of the generation and of the store's clock.
type check struct {
	done chan struct{}
	err  error // read it once done is closed
}

// New returns a tracker that calls onReset when a reading shows a new
// generation, and passes the replies of its checks to onError.
func New(l *link.Link, onReset func(clock.Tick), onError func(...link.Reply)) *Tracker {
	return &Tracker{link: l, onReset: onReset, onError: onError}
}

// Forget is for a Reset that this process made or heard of: what was read
// before it is no longer gone by.
func (t *Tracker) Forget() { t.floor.Raise(t.link.Clock.Tick()) }

// Floor returns the tick of the latest known Reset.
func (t *Tracker) Floor() clock.Tick { return t.floor.Tick() }

// Recent returns the generation if, at uptime, the latest check is younger
// than age and the latest reading is from floor or later.
func (t *Tracker) Recent(uptime, age time.Duration, floor clock.Tick) (data []byte, ok bool) {
	if checked := t.checked.Load(); checked == nil || uptime-checked.Uptime >= age {
		return nil, false
	}
	latest := t.latest.Load()
	return latest.data, latest.asOf.Tick >= floor
}

// Learn records a reading that was asked for at asOf, unless there is a later one.
func (t *Tracker) Learn(data []byte, asOf clock.Moment) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if last := t.latest.Load(); last != nil {
		if last.asOf.Tick > asOf.Tick {
			return
		}
		if id := entry.ParseVersion(last.data).ID; id != 0 && id != entry.ParseVersion(data).ID {
			t.floor.Raise(asOf.Tick)
			t.onReset(asOf.Tick)
		}
	}
	t.latest.Store(&reading{data, asOf})
}

// Await returns the generation as a call that began at uptime must know it,
// and waits for a check if need be. After it the clock is set.
func (t *Tracker) Await(ctx context.Context, uptime time.Duration, floor clock.Tick) ([]byte, error) {
	for {
		if data, ok := t.Recent(uptime, Age, floor); ok {
			return data, nil
		}
		run := t.startCheck()
		if run == nil {
			return nil, link.ErrSkipped
		}
		if t.link.Clock.Wait(host.Forever, run.done, ctx.Done()) == host.Stopped {
			return nil, ctx.Err()
		}
		if run.err != nil {
			return nil, run.err
		}
	}
}

// Prefetch starts the check that Await would soon have to wait for.
func (t *Tracker) Prefetch(uptime time.Duration, floor clock.Tick) {
	if _, ok := t.Recent(uptime, Age/2, floor); !ok {
		t.startCheck()
	}
}

// LastKnown stands in when the generation's own server is out and the one that
// holds storeKey is not. Otherwise one node would take all keys with it.
func (t *Tracker) LastKnown(storeKey string) (data []byte, ok bool) {
	if t.checked.Load() == nil || t.link.SameServer(storeKey, t.link.Keys.Generation) {
		return nil, false
	}
	latest := t.latest.Load()
	return latest.data, latest.asOf.Tick >= t.Floor()
}

// startCheck returns the check under way, or a new one, or nil if there can be none.
func (t *Tracker) startCheck() *check {
	if !t.link.Reachable(t.link.Keys.Generation) {
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.check == nil {
		run := &check{done: make(chan struct{})}
		if t.link.Workers.Go(func() { t.runCheck(run) }) {
			t.check = run
		}
	}
	return t.check
}

func (t *Tracker) runCheck(run *check) {
	l := t.link
	ctx, key := l.Workers.Context(), l.Keys.Generation
	var clockErr error
	clockDone := make(chan struct{})
	l.Clock.Go(func() { // side by side, so that the two take one round trip's time
		clockErr = l.SetClock(ctx, key)
		close(clockDone)
	})
	began := l.Clock.Moment()
	reply := l.Get(ctx, []string{key})[0]
	l.Clock.Wait(host.Forever, clockDone, nil)

	if run.err = reply.Err; run.err == nil && t.checked.Load() == nil {
		run.err = clockErr // later on, the offset from before will do
	}
	if run.err == nil {
		t.Learn(reply.Data, began)
		t.checked.Store(&began)
	}
	t.onError(reply, link.Reply{Err: clockErr})
	t.mu.Lock()
	t.check = nil
	t.mu.Unlock()
	close(run.done)
}
