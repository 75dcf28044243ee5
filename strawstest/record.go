package strawstest

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/entry"
)

// record is the trace of a run, and the checks made on the store's side.
type record struct {
	quiet        bool // only violations are traced
	start        time.Time
	clockStepped bool // so nodes may disagree on whether a lease has ended; guarded by turns

	mu         sync.Mutex
	trace      []string
	violations []string
	holders    map[string]holder // by store key, who last took its ticket
	vagueness  time.Duration     // the slowest reading of the store's clock
}

type holder struct {
	*node
	generation uint64 // the store's, at that moment
}

func (r *record) log(n *node, format string, args ...any) {
	if r.quiet {
		return
	}
	line := fmt.Sprintf("%12.6fs node %d: %s", time.Since(r.start).Seconds(), n.index, fmt.Sprintf(format, args...))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.trace = append(r.trace, line)
}

func (r *record) violate(format string, args ...any) {
	line := fmt.Sprintf("%12.6fs VIOLATION: %s", time.Since(r.start).Seconds(), fmt.Sprintf(format, args...))
	r.mu.Lock()
	defer r.mu.Unlock()
	r.trace = append(r.trace, line)
	r.violations = append(r.violations, line)
}

func (r *record) clockRead(took time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.vagueness = max(r.vagueness, took)
}

// wentBack says that the store has failed over, so that its tickets may be anybody's.
func (r *record) wentBack() {
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.holders)
}

// slack returns how far two nodes' ideas of the store's time can be apart.
func (r *record) slack() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return 2*r.vagueness + 2*time.Millisecond
}

// checkWrite checks a write that found the value before and left the value after.
func (r *record) checkWrite(n *node, w straws.Write, before, after []byte) {
	was, _ := entry.Parse(w.Key, before)
	is, _ := entry.Parse(w.Key, after)
	changed := !bytes.Equal(before, after)
	r.log(n, "%s %q: changed %t, ticket %x to %x", [...]string{"put", "patch", "remove"}[w.Op], w.Key, changed, was.Ticket, is.Ticket)
	if !changed {
		return
	}
	if _, notHeader := entry.ParseHeader(w.Key, after); notHeader == nil && is.ID == 0 {
		r.violate("node %d left a header on %q that does not go with its body", n.index, w.Key)
	}
	if expected, _ := entry.ParseHeader(w.Key, w.IfHead); !w.Force && expected.Ticket != was.Ticket {
		r.violate("node %d changed %q under ticket %x, which was no longer there", n.index, w.Key, expected.Ticket)
	}
	// A side value may take the place of an entry that has expired, whatever the tags of that.
	abandoned := time.Until(max(was.ExpiresAt, was.LeaseEnd).Time()) <= r.slack() || r.clockStepped
	succeeds := is.ID == was.ID && is.Kind != entry.KindNone
	if succeeds && !abandoned && !entry.Includes(is.Tags, was.Declared()) {
		r.violate("node %d replaced the tags %q of %q with %q", n.index, was.Declared(), w.Key, is.Tags)
	}
	if is.Ticket == 0 || is.Ticket|1 == was.Ticket|1 { // a holder confirms its ticket by setting the last bit
		return
	}
	// A holder is void once its generation is gone, even to a node that goes by the same one.
	generation := entry.ParseVersion(valueIn(n.fleet.store, entry.NewKeyspace(n.fleet.sim.Config.Namespace).Generation)).ID
	valid := was.Stamp == is.Stamp && r.holders[w.Key].generation == generation
	if was.Ticket != 0 && time.Until(was.LeaseEnd.Time()) > r.slack() && valid && !r.clockStepped {
		r.violate("node %d took the ticket of %q from a live holder", n.index, w.Key)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.holders == nil {
		r.holders = map[string]holder{}
	}
	r.holders[w.Key] = holder{n, generation}
}

// checkNoTicketLeft is for when every client has been closed.
func (r *record) checkNoTicketLeft(store *straws.MemoryStore) {
	for _, key := range slices.Sorted(maps.Keys(r.holders)) {
		if info, _ := straws.ParseHead(key, valueIn(store, key)); info.Ticket != 0 && !r.holders[key].troubled.Load() {
			r.violate("node %d left its ticket on %q", r.holders[key].index, key)
		}
	}
}
