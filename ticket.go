package straws

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/gate"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/versions"
)

// holder is one run of a loader, and the tickets under which it runs. One key
// or many, cold or refresh, foreground or background: all go through it. It
// belongs to one goroutine at a time.
type holder struct {
	*job
	refresh bool
	leader  *leader
	permit  *limit.Permit // nil without MaxLoads

	claims   []*claim
	ticket   uint64       // zero if it loads without
	wasVoid  bool         // it has been counted as a void load
	visitor  gate.Visitor // at the gates of its crowded keys
	pinned   versions.Set
	asOf     clock.Moment  // from before those were read
	pinnedAt time.Duration // uptime at which they were last made to last
}

// claim is a holder's hold on one key. The attempt's header is the entry's, as
// the holder last wrote it.
type claim struct {
	*attempt
	state     claimState
	entryTags []string     // the target's, and those that the entry was declared with
	stamp     uint64       // of those; zero if a version was removed as soon as it was made
	previous  entry.Entry  // the value that the load replaces, if that is valid
	mark      entry.Millis // until when the key was known to be crowded
	pass      *gate.Pass   // nil unless it has a place at the gate
	digest    uint64       // in place of a ticket, on a full store; see placeholders.go
	began     clock.Moment // the load
}

type claimState uint8

const (
	unclaimed claimState = iota // the load writes nothing to the entry
	holding                     // the entry is as the holder left it, as far as it knows
	void                        // the entry was invalidated, or taken by another
)

// newHolder returns the holder for those of attempts that MaxLoads lets through.
func (t *task) newHolder(ctx context.Context, attempts []*attempt) *holder {
	h := &holder{job: t.job, refresh: t.refresh, leader: t.leader}
	h.permit, attempts = t.awaitPermit(ctx, attempts)
	claims := make([]claim, len(attempts))
	for i, a := range attempts {
		claims[i] = claim{attempt: a, entryTags: a.tags}
		h.claims = append(h.claims, &claims[i])
	}
	return h
}

// pin reads the stamps for claims, which must be from before the load. It ends
// the flights for which the store fails, and returns the other claims.
func (h *holder) pin(ctx context.Context, claims []*claim) []*claim {
	c := h.client
	if len(claims) == 0 {
		return nil
	}
	need := versions.Need{StoreKey: claims[0].at, Tags: tagsOf(claims), Life: h.life(h.ages.MaxAge)}
	for _, cl := range claims {
		need.After = max(need.After, cl.asOf.Tick)
	}
	h.asOf = c.clock.Moment()
	h.pinned, h.pinnedAt = c.versions.Pin(ctx, h.meter.port, need), h.asOf.Uptime
	return slices.DeleteFunc(claims, func(cl *claim) bool {
		if stamp, _ := h.pinned.Stamp(cl.Tags); stamp != cl.Stamp {
			cl.Entry = entry.Entry{} // it was invalidated after the read
		}
		if declared := cl.Declared(); !slices.Equal(declared, cl.tags) {
			cl.entryTags = entry.Distinct(cl.tags, declared)
		}
		var err error
		if cl.stamp, err = h.pinned.Stamp(cl.entryTags); err != nil {
			cl.flight.Finish(flight.Result{Ending: flight.StoreFailed, Err: err})
		}
		return err != nil
	})
}

// tagsOf returns the tags of the claims' targets and entries.
func tagsOf(claims []*claim) []string {
	var tags []string
	for i, cl := range claims {
		if i == 0 || !slices.Equal(cl.tags, claims[0].tags) || !slices.Equal(cl.Tags, claims[0].Tags) {
			tags = append(append(tags, cl.tags...), cl.Tags...)
		}
	}
	return entry.Distinct(tags)
}

// takeTickets tries for the ticket of each claim. Those that it wins stay in
// h.claims, those that the store fails are finished, and those that others won
// are returned, with the head that stood in the way.
func (h *holder) takeTickets(ctx context.Context) (refused []*attempt) {
	c := h.client
	h.claims = h.pin(ctx, h.claims)
	h.ticket = max(c.clock.ID()&^entry.Confirmed, 2)
	refused = h.enterGates(ctx)

	resends, now := c.link.Resends(), c.clock.Now()
	writes := make([]entry.Write, len(h.claims))
	var lapsed []*claim
	var created bool
	for i, cl := range h.claims {
		if cl.Ticket != 0 {
			lapsed = append(lapsed, cl)
		}
		created = created || len(cl.head) == 0
		writes[i] = h.ticketWrite(cl, now)
	}
	refused = append(refused, h.keepWon(ctx, writes)...)

	switch {
	case len(h.claims) == 0:
	case h.refresh || c.link.Store.Racy:
		// On an atomic store a claim is decided. A draw waits and looks again, which
		// is what decides it on a store where the last writer wins.
		if c.workers.Sleep(c.cfg.Settle) {
			writes = writes[:len(h.claims)]
			for i, cl := range h.claims {
				writes[i] = entry.Write{Op: entry.Patch, Key: cl.at, Force: true}
			}
			refused = append(refused, h.keepWon(ctx, writes)...)
		}
	case created && c.link.MayHaveResent(resends):
		h.confirm(ctx)
	}
	for _, cl := range lapsed {
		if cl.state == holding {
			h.meter.note(ctx, Event{Kind: EventLeaseTakenOver})
		}
	}
	return refused
}

// enterGates gets a place at the gate for each crowded key, and returns the
// attempts for which there was none.
func (h *holder) enterGates(ctx context.Context) (refused []*attempt) {
	c := h.client
	h.visitor = gate.Visitor{Port: h.meter.port, Ticket: h.ticket, Lease: h.fullLease(), Horizon: c.horizon()}
	for _, cl := range h.claims {
		if cl.crowded {
			cl.pass = &gate.Pass{StoreKey: c.keys.Gate(cl.key), Hint: c.hints.Text(hints.Key, cl.key), Head: entry.HeadOf(cl.gateData)}
		}
	}
	h.visitor.Enter(ctx, passesOf(h.claims))
	h.claims = slices.DeleteFunc(h.claims, func(cl *claim) bool {
		// A gate that the store fails is passed by. The ticket still holds.
		full := cl.pass != nil && !cl.pass.Held && cl.pass.Err == nil
		if full {
			refused = append(refused, cl.attempt)
		}
		return full
	})
	return refused
}

func passesOf(claims []*claim) (passes []*gate.Pass) {
	for _, cl := range claims {
		if cl.pass != nil {
			passes = append(passes, cl.pass)
		}
	}
	return passes
}

// ticketWrite puts the holder's ticket in cl's header and returns the write that
// does the same in the store, if the entry is still the one that was read.
func (h *holder) ticketWrite(cl *claim, now entry.Millis) entry.Write {
	w := entry.Write{Op: entry.Patch, Key: cl.at, IfHead: cl.head}
	cl.mark, cl.previous = cl.LeaseEnd, cl.Entry
	if cl.Kind == entry.KindNone {
		// Without a stamp the ticket is void from the start, but it still shows that a load runs.
		header := entry.Header{ID: cl.ID, Shape: h.coder.shape, Stamp: cmp.Or(cl.stamp, h.ticket)}
		if cl.Provisional() {
			header.ID = h.ticket
		}
		w.Op, cl.Entry = entry.Put, entry.Entry{Header: header, Tags: cl.entryTags}
	}
	if cl.Header = cl.Claimed(h.ticket, cl.pass != nil); h.refresh && h.ages.Judge(&cl.Header, now).Servable() {
		cl.Header = cl.Drawn(now + h.ages.GraceOf(&cl.Header))
	}
	if w.TTL = h.extendLease(cl, now); w.Op == entry.Put {
		w.Value = cl.Encode(cl.at)
	} else {
		w.Value = cl.Head(cl.at) // the value stays, to be served meanwhile
	}
	return w
}

// keepWon sends one write for each claim, and keeps the claims whose entry then
// carries the holder's ticket. It returns the attempts whose entry does not.
func (h *holder) keepWon(ctx context.Context, writes []entry.Write) (refused []*attempt) {
	var won, lost, unsure []*claim
	for i, reply := range h.meter.port.Write(ctx, writes) {
		cl := h.claims[i]
		switch {
		case reply.Err != nil:
			cl.head, cl.state = cl.Head(cl.at), void
			unsure = append(unsure, &claim{attempt: cl.attempt, state: holding, pass: cl.pass})
			cl.flight.Finish(flight.Result{Ending: flight.StoreFailed, Err: reply.Err})
		case h.owns(cl, reply.Data):
			cl.state, won = holding, append(won, cl)
		case cl.pass != nil && cl.pass.Held && !h.refresh && !h.busy(cl):
			// An invalidation got in first, and may do so every time. The gate
			// bounds this load, and its result reaches the callers through that.
			cl.state, cl.previous, won = void, entry.Entry{}, append(won, cl)
		default:
			cl.state, lost, refused = void, append(lost, cl), append(refused, cl.attempt)
		}
	}
	h.claims = won
	h.visitor.Leave(ctx, passesOf(lost))
	if len(unsure) > 0 { // the write may have landed all the same
		cleaner := &holder{job: h.job, ticket: h.ticket, visitor: h.visitor}
		h.client.workers.Go(func() {
			cleaner.release(ctx, unsure)
			cleaner.visitor.Leave(ctx, passesOf(unsure))
		})
	}
	return refused
}

// busy reports whether the head that refused cl has another holder or a new value.
func (h *holder) busy(cl *claim) bool {
	other, _ := entry.ParseHeader(cl.at, cl.head)
	return h.ages.Judge(&other, h.client.clock.Now()) != entry.Missing
}

// owns notes head as cl's, and reports whether it carries the holder's ticket.
// Others may add flags to such a head or change its id, which the holder then keeps.
func (h *holder) owns(cl *claim, head []byte) bool {
	cl.head = head
	current, err := entry.ParseHeader(cl.at, head)
	if err != nil || current.Ticket != h.ticket || h.ticket == 0 {
		return false
	}
	cl.ID = current.ID
	cl.Flags |= current.Flags & (entry.FlagWaited | entry.FlagCrowded)
	return true
}

// confirm changes the holder's ticket before it loads, because a claim that
// created its key may have been sent twice:
//
//  1. The claim is held up on its way, and a second copy wins the ticket.
//  2. The load begins. A Delete removes the entry.
//  3. The first copy arrives, finds no entry, and puts the ticket back.
//
// The ticket that comes back is then one that nobody has.
func (h *holder) confirm(ctx context.Context) {
	edits := h.swap(ctx, h.claims, func(_ int, cl *claim) entry.Write {
		cl.Ticket = h.ticket | entry.Confirmed
		return entry.Write{Op: entry.Patch, Value: cl.Head(cl.at)}
	})
	h.ticket |= entry.Confirmed
	for i, cl := range h.claims {
		if edits[i].Err != nil { // it may have landed, or may yet
			cl.head = cl.Head(cl.at)
			cl.stamp = 0
		}
	}
}

// holdPlaces is takeTickets for CacheAside. It excludes nobody, but sees to it that
// each key has an entry of some kind, which the commit is then conditional on.
// Otherwise that could not tell an absent key from one that was just deleted.
func (h *holder) holdPlaces(ctx context.Context) {
	var storing, bypassing []*claim
	for _, cl := range h.claims {
		if cl.bypass == nil {
			storing = append(storing, cl)
		} else {
			bypassing = append(bypassing, cl)
		}
	}
	storing = h.pin(ctx, storing)
	edits := h.meter.port.Edit(ctx, len(storing), func(i int) []byte { return storing[i].head }, func(i int, head []byte) (entry.Write, bool) {
		cl := storing[i]
		current, _ := entry.ParseHeader(cl.at, head)
		unchanged := bytes.Equal(head, cl.head)
		w := entry.Write{Op: entry.Patch, Key: cl.at, TTL: min(h.timeout(), math.MaxInt64/2) + h.client.cfg.Lease}
		switch {
		case unchanged && cl.ID != 0:
			cl.previous = cl.Entry
			return w, true
		case current.Kind == entry.KindNone && current.Shape == h.coder.shape && current.Stamp == cl.stamp:
			cl.Entry, cl.previous = entry.Entry{Header: current}, entry.Entry{} // another process's will do
			return w, true
		}
		cl.previous = entry.Entry{}
		cl.Entry = entry.Entry{Header: entry.Header{ID: h.client.clock.ID(), Shape: h.coder.shape, Stamp: cl.stamp}, Tags: cl.entryTags}
		if current.Crowded(false, h.client.clock.Now()) {
			cl.Header = cl.CrowdedUntil(current.LeaseEnd)
		}
		w.Op, w.Value = entry.Put, cl.Encode(cl.at)
		return w, unchanged || len(head) == 0 || current.Tombstone()
	})
	h.claims = bypassing
	for i, cl := range storing {
		if err := edits[i].Err; err != nil && !errors.Is(err, link.ErrContended) {
			cl.flight.Finish(flight.Result{Ending: flight.StoreFailed, Err: err})
			continue
		}
		if cl.head, cl.state = edits[i].Head, void; edits[i].Applied {
			cl.state = holding
		}
		h.claims = append(h.claims, cl)
	}
}
