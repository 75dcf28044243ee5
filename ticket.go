package straws

import (
	"bytes"
	"context"
	"slices"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/link"
)

// shortestLease keeps a very short Grace from making a refresh fragile.
const shortestLease entry.Millis = 100

// holder is one run of a loader, and the tickets under which it runs. One key
// or many, cold or refresh, foreground or background: all go through it.
type holder struct {
	*request
	refresh bool         // the tickets come from a draw
	flights []*flight    // the keys that it loads
	ticket  uint64       // zero if it loads without
	stamp   uint64       // zero if the results are not to be stored
	asOf    clock.Moment // from before the stamp was read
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
	now := c.clock.Now()
	writes := make([]link.Write, len(flights))
	var tookOver []*flight
	for i, f := range flights {
		if f.view.Ticket != 0 {
			tookOver = append(tookOver, f)
		}
		writes[i] = h.ticketWrite(&f.view, now)
	}
	refused = h.sift(ctx, writes)

	// On an atomic store a claim is decided. A draw waits and looks again, which
	// is what decides it on a store where the last writer wins.
	if len(h.flights) > 0 && (h.refresh || c.racy) && c.workers.Sleep(c.cfg.Settle) {
		writes = make([]link.Write, len(h.flights))
		for i, f := range h.flights {
			writes[i] = link.Write{Op: link.Patch, Key: f.view.at, Force: true}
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
	h.asOf = h.c.clock.Moment()
	h.stamp, err = h.pin(ctx, storeKey, h.life(h.rules.MaxAge), false)
	return err
}

// ticketWrite puts the holder's ticket in v's header and returns the write that
// does the same in the store, if the entry is still the one that was read.
func (h *holder) ticketWrite(v *view, now entry.Millis) link.Write {
	w := link.Write{Op: link.Patch, Key: v.at, IfHead: v.head}
	if v.Kind == entry.KindNone {
		w.Op = link.Put
		v.Entry = entry.Entry{Header: entry.Header{ID: h.identity(v), Shape: h.shape, Stamp: h.stamp}, Tags: h.Tags}
	}
	v.Header = v.Claimed(h.ticket, 0)
	if h.refresh {
		v.Header = v.Drawn(now + h.rules.GraceOf(&v.Header))
	}
	h.extendLease(v, now, &w)
	if w.Op == link.Put {
		w.Value = v.Encode(v.at)
	} else {
		w.Value = v.Header.Head(v.at) // the value stays, to be served meanwhile
	}
	return w
}

// identity returns the id for the entry that replaces v's.
func (r *request) identity(v *view) uint64 {
	if v.ID != 0 {
		return v.ID
	}
	return r.c.host.ID()
}

// lease returns for how long to hold the ticket on v from now.
func (h *holder) lease(v *view, now entry.Millis) entry.Millis {
	// A tenth short, so that the replacement is under way within Lease.
	lease := entry.ToMillis(h.c.cfg.Lease) * 9 / 10
	if h.refresh {
		// If this winner dies, the next draw must not have to wait out Lease.
		short := max(h.rules.GraceOf(&v.Header), shortestLease) + entry.ToMillis(h.c.cfg.Settle)
		if _, expiresAt := h.rules.Deadlines(&v.Header); now+short < expiresAt {
			return min(lease, short)
		}
	}
	return lease
}

func (h *holder) extendLease(v *view, now entry.Millis, w *link.Write) {
	lease := h.lease(v, now)
	v.Header, w.TTL = v.Renewed(now+lease), (lease + lease/9).Duration()
}

// sift sends one write for each of h.flights, and keeps the flights whose entry
// then carries the holder's ticket. It returns those that carry another's.
func (h *holder) sift(ctx context.Context, writes []link.Write) (refused []*flight) {
	var won []*flight
	unsure := &holder{request: h.request, ticket: h.ticket}
	for i, reply := range h.write(ctx, writes) {
		f := h.flights[i]
		switch {
		case reply.Err != nil:
			f.view.head, f.lost = f.view.Header.Head(f.view.at), true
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
	current, err := entry.ParseHeader(v.at, head)
	return err == nil && current.Ticket == h.ticket && h.ticket != 0
}

// swap sends each flight's write on the condition that the ticket is still the
// holder's. A flight whose ticket is not is marked as lost.
func (h *holder) swap(ctx context.Context, flights []*flight, writes []link.Write) []link.Reply {
	for i, f := range flights {
		writes[i].Key, writes[i].IfHead = f.view.at, f.view.head
	}
	replies := h.write(ctx, writes)
	var again []int
	for i, f := range flights {
		head := replies[i].Data
		switch {
		case replies[i].Err != nil:
		case bytes.Equal(head, entry.HeadOf(writes[i].Value)):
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
		return f.lost || !h.c.link.Reachable(f.view.at)
	})
	now := h.c.clock.Now()
	writes := make([]link.Write, len(flights))
	for i, f := range flights {
		h.extendLease(&f.view, now, &writes[i])
		writes[i].Op, writes[i].Value = link.Patch, f.view.Header.Head(f.view.at)
	}
	h.swap(ctx, flights, writes)
}

// release gives tickets back and leaves the entries as they were.
func (h *holder) release(ctx context.Context, flights []*flight) {
	writes := make([]link.Write, len(flights))
	for i, f := range flights {
		writes[i] = h.releaseWrite(&f.view)
	}
	h.swap(ctx, flights, writes)
}

func (h *holder) releaseWrite(v *view) link.Write {
	if v.Kind == entry.KindNone {
		return h.c.hinted(link.Write{Op: link.Remove}, hints.Key, v.key)
	}
	v.Header = v.Released()
	return h.c.hinted(link.Write{Op: link.Patch, Value: v.Header.Head(v.at)}, hints.Key, v.key)
}
