package strawstest

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/drawstraws/straws"
)

// record is the trace of a run, and the checks made on the store's side.
type record struct {
	start time.Time

	mu         sync.Mutex
	trace      []string
	violations []string
	holders    map[string]*node // by store key, who last took its ticket
	vagueness  time.Duration    // the slowest reading of the store's clock
}

func (r *record) log(n *node, format string, args ...any) {
	line := fmt.Sprintf("%12.6fs node %d: %s", time.Since(r.start).Seconds(), n.index, fmt.Sprintf(format, args...))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.trace = append(r.trace, line)
}

func (r *record) violate(format string, args ...any) {
	line := fmt.Sprintf("%12.6fs VIOLATION: %s", time.Since(r.start).Seconds(), fmt.Sprintf(format, args...))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.trace, r.violations = append(r.trace, line), append(r.violations, line)
}

func (r *record) clockRead(took time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.vagueness = max(r.vagueness, took)
}

// slack returns how far two nodes' ideas of the store's time can be apart.
func (r *record) slack() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return 2*r.vagueness + 2*time.Millisecond
}

// stampOf returns the bytes of an entry's head that change when a tag or the
// namespace is invalidated; see docs/format.md.
func stampOf(head []byte) string { return string(head[30:38]) }

// checkWrite checks a write that found the head before and left the head after.
func (r *record) checkWrite(n *node, w straws.Write, before, after []byte) {
	was, wasEntry := straws.ParseHead(w.Key, before)
	is, isEntry := straws.ParseHead(w.Key, after)
	changed := !bytes.Equal(before, after)
	r.log(n, "%s %q: changed %t, ticket %x to %x", [...]string{"put", "patch", "remove"}[w.Op], w.Key, changed, was.Ticket, is.Ticket)
	if !changed {
		return
	}
	if expected, _ := straws.ParseHead(w.Key, w.IfHead); !w.Force && expected.Ticket != was.Ticket {
		r.violate("node %d changed %q under ticket %x, which was no longer there", n.index, w.Key, expected.Ticket)
	}
	if !isEntry || is.Ticket == 0 || is.Ticket|1 == was.Ticket|1 { // a holder confirms its ticket by setting the last bit
		return
	}
	if wasEntry && was.Ticket != 0 && time.Until(was.LeaseEnd) > r.slack() && stampOf(before) == stampOf(after) {
		r.violate("node %d took the ticket of %q from a live holder", n.index, w.Key)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.holders == nil {
		r.holders = map[string]*node{}
	}
	r.holders[w.Key] = n
}

// checkNoTicketLeft is for when every client has been closed.
func (r *record) checkNoTicketLeft(store *straws.MemoryStore) {
	for _, key := range slices.Sorted(maps.Keys(r.holders)) {
		if info, _ := straws.ParseHead(key, headIn(store, key)); info.Ticket != 0 && !r.holders[key].troubled.Load() {
			r.violate("node %d left its ticket on %q", r.holders[key].index, key)
		}
	}
}
