package flight

import (
	"time"

	"github.com/drawstraws/straws/internal/rules"
)

// keptResults is the results that the store could not take. Each stays among the driver's flights
// for KeepInOutage, as one that has ended. So the rules for joining apply to it as to any other.
type keptResults struct {
	results  []keptResult // oldest first
	bytes    int
	sweeping bool // a worker will drop them, even if no call comes
}

type keptResult struct {
	*Flight
	until time.Duration // uptime
}

func (f *Flight) size() int { return len(f.Key) + len(f.Outcome.Value) + 1200 }

// keep lists the outcome of f, without all else that f holds on to. It needs the lock.
func (d *Driver) keep(f *Flight) {
	ended := &Flight{Flight: rules.Flight{Key: f.Key, State: rules.Done, Outcome: f.Outcome}, Answered: f.Answered, Slow: f.Slow}
	ended.target.Variant = f.target.Variant
	d.list(ended)
	d.kept.results = append(d.kept.results, keptResult{ended, d.Clock.Uptime() + d.KeepInOutage})
	d.kept.bytes += ended.size()
	d.dropKept()
	if !d.kept.sweeping {
		d.kept.sweeping = d.Workers.Go(d.sweep)
	}
}

// dropKept lets go of the results that are too old or too many. It needs the lock.
func (d *Driver) dropKept() {
	k := &d.kept
	for len(k.results) > 0 {
		oldest := k.results[0]
		if d.Clock.Uptime() < oldest.until && k.bytes <= d.MaxKeptBytes {
			return
		}
		d.unlist(oldest.Flight)
		k.bytes -= oldest.size()
		k.results[0] = keptResult{}
		k.results = k.results[1:]
	}
}

// sweep runs for as long as results are kept.
func (d *Driver) sweep() {
	for more := true; more && d.Workers.Sleep(min(d.KeepInOutage, time.Second)); {
		d.mu.Lock()
		d.dropKept()
		more = len(d.kept.results) > 0
		if !more {
			d.kept = keptResults{}
		}
		d.mu.Unlock()
	}
}
