// Package versions keeps the numbers that entries are stamped with.
//
// A namespace has a version, its generation, and so has each tag. Reset and
// DeleteTag remove one. It is replaced by a random one and never comes back, so
// eviction is just one more invalidation.
package versions

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

// Age is how long a check is relied on, and so how soon a Reset is noticed.
// Traffic starts the next one at half that age, off the way of any call.
const Age = time.Second

// Tracker is what one process knows of the generation. Each check of it sets
// the clock too.
type Tracker struct {
	link    link.Port
	changes *hints.Changes // a reading from before its latest Reset is out of date

	latest  atomic.Pointer[reading]
	checked atomic.Pointer[host.Moment] // when the latest good check began
	pinned  atomic.Int64                // uptime of the latest Pin

	mu      sync.Mutex // also orders the writers of latest
	check   *check     // the one under way
	record  *logRecord // the next for the log of deletions
	logging bool       // a worker is writing those
}

// reading is the keys that a namespace has one of.
type reading struct {
	generation, deletions []byte
	asOf                  host.Moment // from before they were read
}

func (r *reading) set() Set {
	return Set{generation: link.Reply{Data: r.generation}, deletions: link.Reply{Data: r.deletions}}
}

// check is one reading of the generation and of the store's clock.
type check struct {
	done chan struct{}
	err  error // read it once done is closed
}

// New returns a tracker that records a Reset whenever a reading shows a new generation.
func New(port link.Port, changes *hints.Changes) *Tracker {
	return &Tracker{link: port, changes: changes}
}

// Recent reports whether, at uptime, the latest check is younger than age and
// the latest reading is from floor or later.
func (t *Tracker) Recent(uptime, age time.Duration, floor host.Tick) bool {
	checked := t.checked.Load()
	return checked != nil && uptime-checked.Uptime < age && t.latest.Load().asOf.Tick >= floor
}

// learn records what s has of the namespace, which was asked for at asOf, unless
// there is a later reading.
func (t *Tracker) learn(s *Set, asOf host.Moment) {
	if s.generation.Err != nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if last := t.latest.Load(); last != nil {
		if last.asOf.Tick > asOf.Tick {
			return
		}
		if id := entry.ParseVersion(last.generation).ID; id != 0 && id != entry.ParseVersion(s.generation.Data).ID {
			t.changes.Record(hints.Reset, "")
		}
	}
	t.latest.Store(&reading{s.generation.Data, s.deletions.Data, asOf})
}

// Await returns the generation as a call that began at uptime must know it,
// and waits for a check if need be. After it the clock is set.
func (t *Tracker) Await(ctx context.Context, uptime time.Duration, floor host.Tick) ([]byte, error) {
	for {
		if t.Recent(uptime, Age, floor) {
			return t.latest.Load().generation, nil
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

// AwaitClock is Await for a caller that needs only the store's time.
func (t *Tracker) AwaitClock(ctx context.Context) error {
	_, err := t.Await(ctx, t.link.Clock.Uptime(), 0)
	return err
}

// Prefetch starts the check that Await would soon have to wait for.
func (t *Tracker) Prefetch(uptime time.Duration, floor host.Tick) {
	if !t.Recent(uptime, Age/2, floor) {
		t.startCheck()
	}
}

// lastKnown stands in when the generation's own server is out and the one that
// holds storeKey is not. Otherwise one node would take all keys with it.
func (t *Tracker) lastKnown(storeKey string) *reading {
	if t.checked.Load() == nil || t.link.SameServer(storeKey, t.link.Keys.Generation) {
		return nil
	}
	if latest := t.latest.Load(); latest.asOf.Tick >= t.changes.LatestReset() {
		return latest
	}
	return nil
}

// Stamp is s.Stamp for an entry at storeKey, with the last known generation if
// that of s could not be read.
func (t *Tracker) Stamp(s *Set, storeKey string, tags []string) (uint64, error) {
	if s.generation.Err != nil {
		if known := t.lastKnown(storeKey); known != nil {
			s = &Set{generation: link.Reply{Data: known.generation}, tags: s.tags}
		}
	}
	return s.Stamp(tags)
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
	ctx := l.Workers.Context()
	key := l.Keys.Generation
	var clockErr error
	clockDone := make(chan struct{})
	l.Clock.Go(func() { // side by side, so that the two take one round trip's time
		clockErr = l.SetClock(ctx, key)
		close(clockDone)
	})
	began := l.Clock.Moment()
	replies := l.Get(ctx, []string{key, l.Keys.Deletions})
	l.Clock.Wait(host.Forever, clockDone, nil)

	run.err = replies[0].Err
	if run.err == nil && t.checked.Load() == nil {
		run.err = clockErr // later on, the offset from before will do
	}
	if run.err == nil {
		t.learn(&Set{generation: replies[0], deletions: replies[1]}, began)
		t.checked.Store(&began)
	}
	if clockErr != nil && !errors.Is(clockErr, link.ErrSkipped) && replies[0].Err == nil {
		l.Meter.StoreFailed(ctx, clockErr)
	}
	t.mu.Lock()
	t.check = nil
	t.mu.Unlock()
	close(run.done)
}

// SameFleet reports whether t and other go by one generation, as the clients of one
// namespace in one store do.
func (t *Tracker) SameFleet(other *Tracker) bool {
	ours := t.latest.Load()
	theirs := other.latest.Load()
	if t == other || ours == nil || theirs == nil {
		return t == other
	}
	return entry.ParseVersion(ours.generation).ID == entry.ParseVersion(theirs.generation).ID
}
