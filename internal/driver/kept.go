package driver

import (
	"time"

	"github.com/drawstraws/straws/internal/rules"
)

// A result that the store could not take stays in the list for KeepFor, as a flight
// that has ended. So the rules for joining and for hints apply to it as to any other.

type keptResult struct {
	*Flight
	until time.Duration // uptime
}

func (f *Flight) size() int { return len(f.Key) + len(f.Outcome.Value) + 1200 }

func (d *Driver) keep(f *Flight) {
	kept := &Flight{Flight: rules.Flight{Key: f.Key, State: rules.Done, Outcome: f.Outcome}, variant: f.variant, Answered: f.Answered, Slow: f.Slow}
	d.list(kept)
	d.kept = append(d.kept, keptResult{kept, d.Clock.Uptime() + d.KeepFor})
	d.keptBytes = d.keptBytes + kept.size()
	d.dropKept()
	if !d.sweeping {
		d.sweeping = d.Workers.Go(d.sweep)
	}
}

// dropKept lets go of the results that are too old or too many.
func (d *Driver) dropKept() {
	for len(d.kept) > 0 && (d.Clock.Uptime() >= d.kept[0].until || d.keptBytes > d.MaxKeptBytes) {
		d.unlist(d.kept[0].Flight)
		d.keptBytes -= d.kept[0].size()
		d.kept[0], d.kept = keptResult{}, d.kept[1:]
	}
}

// sweep runs for as long as results are kept, so that their memory is freed even
// if no call comes.
func (d *Driver) sweep() {
	for more := true; more && d.Workers.Sleep(min(d.KeepFor, time.Second)); {
		d.mu.Lock()
		d.dropKept()
		if len(d.kept) == 0 {
			d.kept = nil
			d.sweeping = false
			more = false
		}
		d.mu.Unlock()
	}
}
