package flight

import (
	"slices"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
)

// Table holds the flights under way and those whose results are kept.
type Table struct {
	clock        *clock.Clock
	workers      *host.Group
	keepFor      time.Duration
	maxKeptBytes int

	mu        sync.Mutex
	byKey     map[string][]*Flight
	peak      int       // of len(byKey)
	underWay  int       // flights
	kept      []*Flight // oldest first
	keptBytes int
	sweeping  bool
}

// NewTable returns a table that keeps results for keepFor, up to maxKeptBytes.
func NewTable(c *clock.Clock, workers *host.Group, keepFor time.Duration, maxKeptBytes int) *Table {
	return &Table{clock: c, workers: workers, keepFor: keepFor, maxKeptBytes: maxKeptBytes}
}

// Seeker is a caller in search of a flight. It may not have the result of a load
// if the key could have been invalidated between the start of that load and the
// start of the call:
//
//  1. A's flight begins to load.
//  2. The data changes, and someone's Delete returns.
//  3. B's call begins. Joining A's flight would give it the old data.
//
// So B joins a load that is under way only if B's own read showed that load's
// ticket, which the Delete would have removed. A caller that has no ticket to go
// by has to make do with what the process has heard: see Vouch.
type Seeker struct {
	Key     string
	Variant uint64 // calls that differ in it share no flight
	Mode    Mode
	Began   clock.Tick // the call
	Saw     uint64     // the ticket that its read showed

	// Vouch, if set, reports whether a load with these tags that began at load
	// will do, given that no change to the key has been heard of since. If the
	// load has ended, kept is its result.
	Vouch func(load clock.Moment, tags []string, kept *entry.Header) bool
	// Bypass says that the caller is doing without the store.
	Bypass bool

	Needy bool          // it has no old value to fall back on
	Loan  *limit.Permit // it is a loader, which holds this

	// Flight and Leads are the answer. A caller that leads has to start a runner.
	Flight *Flight
	Leads  bool
}

func (s *Seeker) accepts(f *Flight, uptime time.Duration) bool {
	switch {
	case f.variant != s.Variant || f.mode == Private || s.Mode == Private:
		return false
	case f.keptUntil != 0:
		return uptime < f.keptUntil && !f.changed && s.Vouch != nil && s.Vouch(f.load, f.result.Tags, &f.result.Header)
	case f.load.Tick == 0:
		return f.mode == s.Mode
	case f.mode != s.Mode && !s.Bypass: // without the store, any load that has begun will do
		return false
	case f.load.Tick > s.Began || f.ticket != 0 && f.ticket == s.Saw:
		return true
	}
	return !f.changed && s.Vouch != nil && (s.Bypass || f.ticket == 0) && s.Vouch(f.load, f.tags, nil)
}

// Join gives each seeker a flight to wait for. They join as one, so that a batch
// is not split up with another that overlaps it.
func (t *Table) Join(seekers []Seeker) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range seekers {
		s := &seekers[i]
		if s.Flight = t.find(s); s.Flight == nil {
			t.add(s)
		}
		status := &s.Flight.status
		if status.Waiting++; s.Needy {
			status.Needy++
		}
		if s.Loan != nil {
			status.Loans = append(status.Loans, s.Loan)
		}
		if !s.Leads && (s.Needy && status.Needy == 1 || s.Loan != nil) {
			host.Signal(s.Flight.wake) // it may have grown more urgent
		}
	}
}

// Lead starts a flight for each seeker that has none to join, unless room says
// no. Unless the seekers are to wait for them, the flights run in the background.
func (t *Table) Lead(seekers []Seeker, wait bool, room func(i int) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range seekers {
		if s := &seekers[i]; t.find(s) == nil && room(i) {
			t.add(s)
			if s.Flight.status.Background = !wait; wait {
				s.Flight.status.Waiting = 1
			}
			if wait && s.Loan != nil {
				s.Flight.status.Loans = []*limit.Permit{s.Loan}
			}
		}
	}
}

func (t *Table) find(s *Seeker) *Flight {
	flights := t.byKey[s.Key]
	if len(flights) == 0 {
		return nil
	}
	uptime := t.clock.Uptime()
	for _, f := range flights {
		if s.accepts(f, uptime) {
			return f
		}
	}
	return nil
}

func (t *Table) add(s *Seeker) {
	s.Flight, s.Leads = &Flight{table: t, key: s.Key, variant: s.Variant, mode: s.Mode, done: make(chan struct{})}, true
	if t.underWay++; s.Mode == Private {
		return
	}
	if t.byKey == nil {
		t.byKey = map[string][]*Flight{}
	}
	t.byKey[s.Key] = append(t.byKey[s.Key], s.Flight)
	t.peak = max(t.peak, len(t.byKey))
}

func (t *Table) remove(f *Flight) {
	if rest := slices.DeleteFunc(t.byKey[f.key], func(other *Flight) bool { return other == f }); len(rest) > 0 {
		t.byKey[f.key] = rest
	} else {
		delete(t.byKey, f.key)
	}
	if len(t.byKey) == 0 && t.peak > 1024 {
		t.byKey, t.peak = nil, 0 // a map never shrinks
	}
}

func (t *Table) finish(f *Flight, r *Result, keep bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	f.result, f.status.Loans = *r, nil
	t.underWay--
	close(f.done)
	f.setSlow()
	if keep && !f.changed && f.mode != Private {
		t.keep(f)
	} else {
		t.remove(f)
	}
}

// Crowding returns the oldest load of f's key, if there are so many under way
// that f should wait for it. Otherwise it returns nil.
func (t *Table) Crowding(f *Flight) *Flight {
	const maxLoads = 3
	t.mu.Lock()
	defer t.mu.Unlock()
	var ahead []*Flight
	for _, other := range t.byKey[f.key] {
		if other == f {
			break
		}
		if other.variant == f.variant && other.keptUntil == 0 && (other.load.Tick != 0 || other.mode == Solo) {
			ahead = append(ahead, other)
		}
	}
	if len(ahead) < maxLoads || f.mode == Private {
		return nil
	}
	return ahead[0]
}

// UnderWay returns the number of flights that have not ended.
func (t *Table) UnderWay() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.underWay
}

// Hint tells the flights for key to look at the store again. Changed says that
// the loads that have begun may be out of date.
func (t *Table) Hint(key string, changed bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, f := range t.byKey[key] {
		f.changed = f.changed || changed
		f.hint()
	}
}

// HintAll tells all flights to look at the store again.
func (t *Table) HintAll() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, flights := range t.byKey {
		for _, f := range flights {
			f.hint()
		}
	}
}

func (f *Flight) hint() {
	f.status.Hinted = true
	host.Signal(f.wake)
}
