package straws

import (
	"bytes"
	"context"
	"slices"

	"github.com/drawstraws/straws/internal/lane"
)

// shortestLease keeps a very short Grace from making a refresh fragile.
const shortestLease millis = 100

// holder is one run of a loader, and the tickets under which it runs. One key
// or many, cold or refresh, foreground or background: all go through it.
type holder struct {
	*request
	refresh bool      // the tickets come from a draw
	flights []*flight // the keys that it loads
	ticket  uint64    // zero if it loads without
	stamp   uint64    // zero if the results are not to be stored
	asOf    moment    // from before the stamp was read
}

// claim tries for the ticket of each flight. Those that it wins become
// h.flights, those that the store fails are finished, and those that others
// won are returned, with the head that stood in the way.
func (h *holder) claim(ctx context.Context, flights []*flight) (refused []*flight) {
	c := h.c
	if len(flights) == 0 {
		return nil
	}
	if err := h.prepare(ctx, flights[0].view.at); err != nil {
		c.flights.finishAll(flights, outcome{storeErr: err})
		return nil
	}
	h.ticket, h.flights = c.host.ID(), flights
	now := c.clock.now()
	writes := make([]Write, len(flights))
	var tookOver []*flight
	for i, f := range flights {
		if f.view.ticket != 0 {
			tookOver = append(tookOver, f)
		}
		writes[i] = h.ticketWrite(&f.view, now)
	}
	refused = h.sift(ctx, writes)

	// On an atomic store a claim is decided. A draw waits and looks again, which
	// is what decides it on a store where the last writer wins.
	if len(h.flights) > 0 && (h.refresh || c.link.racy) && c.workers.Sleep(c.cfg.Settle) {
		writes = make([]Write, len(h.flights))
		for i, f := range h.flights {
			writes[i] = Write{Op: Patch, Key: f.view.at, Force: true}
		}
		refused = append(refused, h.sift(ctx, writes)...)
	}
	for _, f := range tookOver {
		if !f.lost {
			h.note(ctx, Event{Kind: EventLeaseTakenOver})
		}
	}
	for _, f := range refused {
		f.lost = false
	}
	return refused
}

// prepare reads the stamp, which must be from before the load.
func (h *holder) prepare(ctx context.Context, storeKey string) (err error) {
	h.asOf = h.c.clock.moment()
	h.stamp, err = h.pin(ctx, storeKey, h.life(h.maxAge), false)
	return err
}

// ticketWrite puts the holder's ticket in v's header and returns the write that
// does the same in the store, if the entry is still the one that was read.
func (h *holder) ticketWrite(v *view, now millis) Write {
	w := Write{Op: Patch, Key: v.at, IfHead: v.head}
	if v.kind == kindNone {
		w.Op = Put
		v.entry = entry{header: header{id: h.identity(v), shape: h.shape, stamp: h.stamp}, tags: h.Tags}
	}
	v.ticket = h.ticket
	if h.refresh {
		v.nextCheck = now + h.grace(&v.header)
	}
	h.extendLease(v, now, &w)
	if w.Op == Put {
		w.Value = v.encode(v.at)
	} else {
		w.Value = v.header.head(v.at) // the value stays, to be served meanwhile
	}
	return w
}

// identity returns the id for the entry that replaces v's.
func (r *request) identity(v *view) uint64 {
	if v.id != 0 {
		return v.id
	}
	return r.c.host.ID()
}

// lease returns for how long to hold the ticket on v from now.
func (h *holder) lease(v *view, now millis) millis {
	// A tenth short, so that the replacement is under way within Lease.
	lease := toMillis(h.c.cfg.Lease) * 9 / 10
	if h.refresh {
		// If this winner dies, the next draw must not have to wait out Lease.
		short := max(h.grace(&v.header), shortestLease) + toMillis(h.c.cfg.Settle)
		if _, expiresAt := h.deadlines(&v.header); now+short < expiresAt {
			return min(lease, short)
		}
	}
	return lease
}

func (h *holder) extendLease(v *view, now millis, w *Write) {
	lease := h.lease(v, now)
	v.leaseEnd, w.TTL = now+lease, (lease + lease/9).duration()
}

// sift sends one write for each of h.flights, and keeps the flights whose entry
// then carries the holder's ticket. It returns those that carry another's.
func (h *holder) sift(ctx context.Context, writes []Write) (refused []*flight) {
	var won []*flight
	unsure := &holder{request: h.request, ticket: h.ticket}
	for i, reply := range h.write(ctx, writes) {
		f := h.flights[i]
		switch {
		case reply.Err != nil:
			f.view.head, f.lost = f.view.header.head(f.view.at), true
			unsure.flights = append(unsure.flights, &flight{key: f.key, view: f.view})
			h.c.flights.finish(f, outcome{storeErr: reply.Err})
		case h.holds(&f.view, reply.Data):
			won = append(won, f)
		default:
			f.lost = true
			refused = append(refused, f)
		}
	}
	h.flights = won
	if len(unsure.flights) > 0 { // the write may have landed all the same
		h.c.workers.Go(func() { unsure.release(ctx, unsure.flights) })
	}
	return refused
}

// holds notes head as v's, and reports whether it carries the holder's ticket.
func (h *holder) holds(v *view, head []byte) bool {
	v.head = head
	current, err := parseHeader(v.at, head)
	return err == nil && current.ticket == h.ticket && h.ticket != 0
}

// swap sends each flight's write on the condition that the ticket is still the
// holder's. A flight whose ticket is not is marked as lost.
func (h *holder) swap(ctx context.Context, flights []*flight, writes []Write) []lane.Reply {
	for i, f := range flights {
		writes[i].Key, writes[i].IfHead = f.view.at, f.view.head
	}
	replies := h.write(ctx, writes)
	var again []int
	for i, f := range flights {
		head := replies[i].Data
		switch {
		case replies[i].Err != nil:
		case bytes.Equal(head, headOf(writes[i].Value)):
			f.view.head = head
		case !bytes.Equal(head, f.view.head) && (h.holds(&f.view, head) || h.ticket == 0 && len(head) == 0):
			// A renewal whose reply was lost did land. Or, for CacheAside, the
			// expired entry has left the store.
			again = append(again, i)
		default:
			f.lost = true
		}
	}
	if len(again) > 0 {
		for i, reply := range h.swap(ctx, pick(flights, again), pick(writes, again)) {
			replies[again[i]] = reply
		}
	}
	return replies
}

func pick[E any](all []E, indexes []int) []E {
	picked := make([]E, len(indexes))
	for i, index := range indexes {
		picked[i] = all[index]
	}
	return picked
}

// renew extends the leases that are still the holder's.
func (h *holder) renew(ctx context.Context) {
	flights := slices.DeleteFunc(slices.Clone(h.flights), func(f *flight) bool {
		return f.lost || !h.c.link.reachable(f.view.at)
	})
	now := h.c.clock.now()
	writes := make([]Write, len(flights))
	for i, f := range flights {
		h.extendLease(&f.view, now, &writes[i])
		writes[i].Op, writes[i].Value = Patch, f.view.header.head(f.view.at)
	}
	h.swap(ctx, flights, writes)
}

// release gives tickets back and leaves the entries as they were.
func (h *holder) release(ctx context.Context, flights []*flight) {
	writes := make([]Write, len(flights))
	for i, f := range flights {
		writes[i] = h.releaseWrite(&f.view)
	}
	h.swap(ctx, flights, writes)
}

func (h *holder) releaseWrite(v *view) Write {
	if v.kind == kindNone {
		return h.c.hinted(Write{Op: Remove}, hintKey, v.key)
	}
	v.ticket, v.leaseEnd = 0, 0
	return h.c.hinted(Write{Op: Patch, Value: v.header.head(v.at)}, hintKey, v.key)
}
