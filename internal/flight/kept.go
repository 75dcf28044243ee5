package flight

import "time"

// A kept result is a flight that has ended and stays in the table, so that the
// rules for joining and for invalidations apply to it as to any other.

func (f *Flight) size() int { return len(f.key) + len(f.result.Value) + 700 }

func (t *Table) keep(f *Flight) {
	f.keptUntil = t.clock.Uptime() + t.keepFor
	t.kept, t.keptBytes = append(t.kept, f), t.keptBytes+f.size()
	t.dropKept()
	if !t.sweeping {
		t.sweeping = t.workers.Go(t.sweep)
	}
}

// dropKept lets go of the results that are too old or too many.
func (t *Table) dropKept() {
	for uptime := t.clock.Uptime(); len(t.kept) > 0; {
		oldest := t.kept[0]
		if uptime < oldest.keptUntil && t.keptBytes <= t.maxKeptBytes {
			return
		}
		t.remove(oldest)
		t.kept[0], t.kept, t.keptBytes = nil, t.kept[1:], t.keptBytes-oldest.size()
	}
	t.kept = nil
}

// sweep runs for as long as results are kept, so that their memory is freed even
// if no call comes.
func (t *Table) sweep() {
	for more := true; more && t.workers.Sleep(min(t.keepFor, time.Second)); {
		t.mu.Lock()
		t.dropKept()
		more = len(t.kept) > 0
		t.sweeping = more
		t.mu.Unlock()
	}
}
