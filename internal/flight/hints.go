package flight

import (
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/rules"
)

// Hint tells the flights that it concerns that their entries may have changed. Only a Reset
// takes time that grows with the others.
func (d *Driver) Hint(what hints.Subject, name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	hinted := rules.FlightEvent{Kind: rules.Hinted}
	switch what {
	case hints.Key:
		for _, f := range d.flights[name] {
			d.notify(f, hinted)
		}
	case hints.Tag:
		for f := range d.watching[name] {
			d.notify(f, hinted)
		}
	default:
		for _, flights := range d.flights {
			for _, f := range flights {
				d.notify(f, hinted)
			}
		}
	}
}

// indexByTag brings d.watching up to date with f's state. It needs the lock.
//
// Only a flight that waits for another's load has to be told of a tag, whose deletion voids
// that load. One that comes to wait after the hint finds the deletion in the record.
func (d *Driver) indexByTag(f *Flight) {
	for _, tag := range f.watched {
		delete(d.watching[tag], f)
		if len(d.watching[tag]) == 0 {
			delete(d.watching, tag)
		}
	}
	f.watched = nil
	if f.State != rules.Watching {
		return
	}

	f.watched = entry.Distinct(f.EntryTags, f.Seen.Tags)
	for _, tag := range f.watched {
		if d.watching[tag] == nil {
			d.watching[tag] = map[*Flight]bool{}
		}
		d.watching[tag][f] = true
	}
	if !d.TagsUnchangedSince(f.watched, f.Seen.AsOf.Tick) {
		d.notify(f, rules.FlightEvent{Kind: rules.Hinted})
	}
}
