// Package flight makes the callers in one process share their attempts to get a
// value. It decides who may share with whom, and keeps for a while the results
// that the store could not take.
package flight

import (
	"time"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
)

// Mode is how a flight goes about its work.
type Mode uint8

// The modes.
const (
	Ticketed Mode = iota // it takes the key's ticket, or waits for the holder
	Solo                 // it loads without a ticket
	Private              // as Solo, and nobody else may join it
)

// Ending is the way in which a flight ended.
type Ending uint8

// The endings.
const (
	LookAgain   Ending = iota // with nothing to show
	GateNews                  // the key is crowded, and its gate may have an answer
	Found                     // another flight stored the Entry
	Loaded                    // the Entry, or Err, comes from a load in this process
	StoreFailed               // with Err: do without the store
	GaveUp                    // others keep taking the ticket in vain: load without one
	Overloaded                // its load was shed, with Err
)

// Result is what a flight brings.
type Result struct {
	Ending Ending
	entry.Entry
	Err error
	// AsOf, if set, is a moment no later than which the Entry was in the store.
	AsOf clock.Moment

	// The rest is for Loaded.
	Began clock.Moment // the load
	// Checked, if set, is when the tags that the loader added were last known to
	// stand. A caller that began later cannot be sure of them.
	Checked clock.Tick
	// Unshared says that the result is for the caller that started the flight.
	// The others load for themselves.
	Unshared bool
	// Abandoned says that the load failed after that caller had left, perhaps
	// for that reason. The others try again.
	Abandoned bool
}

// Flight is this process's one attempt to get a value for a key, which any number
// of callers wait for. One goroutine, its runner, does the work and finishes it.
type Flight struct {
	// These never change.
	table   *Table
	key     string
	variant uint64
	mode    Mode
	done    chan struct{}

	result Result // the runner writes it before it closes done

	// The table's mutex guards the rest.
	wake      chan struct{} // the runner's
	slow      chan struct{} // made on demand; see Slow
	isSlow    bool
	status    Status
	load      clock.Moment  // when the loader was called; zero before that
	ticket    uint64        // under which it was
	tags      []string      // of the load
	changed   bool          // the key was invalidated after that
	keptUntil time.Duration // uptime; zero while the flight is under way
}

// Status is what a runner needs to know of its flight's callers.
type Status struct {
	Waiting int // callers
	Needy   int // those of them that have no old value to fall back on
	// Background says that the value is wanted even if nobody waits for it.
	Background bool
	// Hinted says that the entry may have changed since it was last read.
	Hinted bool
	// Loans are the permits of the loaders that wait for this flight.
	Loans []*limit.Permit
}

// Wanted reports whether there is any reason to load.
func (s *Status) Wanted() bool { return s.Waiting > 0 || s.Background }

// Done is closed when the flight has ended.
func (f *Flight) Done() <-chan struct{} { return f.done }

// Result may be called once Done is closed. Callers share what it returns.
func (f *Flight) Result() *Result { return &f.result }

// Slow is closed when the flight has ended, or expects to take so long that
// callers who have an old value had better take that.
func (f *Flight) Slow() <-chan struct{} {
	f.table.mu.Lock()
	defer f.table.mu.Unlock()
	if f.slow == nil {
		if f.slow = make(chan struct{}); f.isSlow {
			close(f.slow)
		}
	}
	return f.slow
}

// Leave is for a caller that stops waiting. GoOn says that it still wants the load to happen.
func (f *Flight) Leave(needy, goOn bool) {
	f.table.mu.Lock()
	defer f.table.mu.Unlock()
	if f.status.Waiting--; needy {
		f.status.Needy--
	}
	if f.status.Background = f.status.Background || goOn; f.status.Needy == 0 {
		host.Signal(f.wake)
	}
}

// The methods below are the runner's.

// Attach names the channel on which the runner hears that the status has changed.
func (f *Flight) Attach(wake chan struct{}) {
	f.table.mu.Lock()
	defer f.table.mu.Unlock()
	f.wake = wake
}

// Status returns the flight's status.
func (f *Flight) Status() Status {
	f.table.mu.Lock()
	defer f.table.mu.Unlock()
	return f.status
}

// TakeHint reports whether the flight was hinted at since the last call.
func (f *Flight) TakeHint() (hinted bool) {
	f.table.mu.Lock()
	defer f.table.mu.Unlock()
	hinted, f.status.Hinted = f.status.Hinted, false
	return hinted
}

// SetSlow closes Slow.
func (f *Flight) SetSlow() {
	f.table.mu.Lock()
	defer f.table.mu.Unlock()
	f.setSlow()
}

func (f *Flight) setSlow() {
	if !f.isSlow && f.slow != nil {
		close(f.slow)
	}
	f.isSlow = true
}

// Begin records that the loader is about to be called, under ticket if that is
// not zero. Until then any caller may join. From then on, only one for whom the
// load cannot be too old: see Seeker.
func (f *Flight) Begin(ticket uint64, tags []string) clock.Moment {
	f.table.mu.Lock()
	defer f.table.mu.Unlock()
	f.load, f.ticket, f.tags, f.changed = f.table.clock.Moment(), ticket, tags, false
	return f.load
}

// Changed reports whether this process has heard of a change to the key since Begin.
func (f *Flight) Changed() bool {
	f.table.mu.Lock()
	defer f.table.mu.Unlock()
	return f.changed
}

// Finish ends the flight and lets its callers go.
func (f *Flight) Finish(r Result) { f.table.finish(f, &r, false) }

// FinishAndKeep is Finish for a result that the store did not take. For a while,
// callers that cannot use the store either may have it.
func (f *Flight) FinishAndKeep(r Result) { f.table.finish(f, &r, true) }
