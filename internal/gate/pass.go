package gate

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/link"
)

// Pass is one load's way through one gate.
type Pass struct {
	StoreKey string
	Hint     string // wakes those who wait at the gate
	Head     []byte // of the gate, as last seen; nil will do

	// Held says whether Enter got a place, and Err why the store could not tell.
	Held bool
	Err  error

	// Before Leave, set Result to what the load has for others, or set Failed if
	// it ran and has nothing.
	Result *entry.Entry
	Failed bool
}

// Visitor is a load, which may be for many keys.
type Visitor struct {
	Port    link.Port
	Ticket  uint64
	Lease   entry.Millis
	Horizon entry.Millis // no lease is longer than this
}

// Enter tries for a place at each gate.
func (v *Visitor) Enter(ctx context.Context, passes []*Pass) {
	// A gate is made empty. Sent twice, a write that made it with a place taken
	// could give an old load a new number.
	v.edit(ctx, passes, func(_ *Pass, g *Gate) (entry.Op, []byte) {
		if g.id != 0 {
			return 0, nil
		}
		g.id = v.Port.Clock.ID()
		return entry.Put, g.head()
	})
	v.edit(ctx, passes, func(p *Pass, g *Gate) (entry.Op, []byte) {
		now := v.Port.Clock.Now()
		i := slices.IndexFunc(g.places[:], func(p place) bool { return p.free(now, now+v.Horizon) })
		if i < 0 || g.id == 0 || p.Err != nil || g.placeOf(v.Ticket) != nil {
			return 0, nil
		}
		g.begun++
		g.places[i] = place{v.Ticket, now + v.Lease, g.begun}
		return entry.Patch, g.head()
	})
	for _, p := range passes {
		g := Parse(p.Head)
		if p.Held = g.placeOf(v.Ticket) != nil; errors.Is(p.Err, link.ErrContended) {
			p.Err = nil
		}
	}
}

// Renew extends the leases on the places.
func (v *Visitor) Renew(ctx context.Context, passes []*Pass) {
	v.edit(ctx, passes, func(_ *Pass, g *Gate) (entry.Op, []byte) {
		own := g.placeOf(v.Ticket)
		if own == nil {
			return 0, nil
		}
		own.leaseEnd = v.Port.Clock.Now() + v.Lease
		return entry.Patch, g.head()
	})
}

// Leave gives the places back, with the results.
func (v *Visitor) Leave(ctx context.Context, passes []*Pass) {
	v.edit(ctx, passes, func(p *Pass, g *Gate) (entry.Op, []byte) {
		own := g.placeOf(v.Ticket)
		if own == nil {
			return 0, nil
		}
		number := own.number
		if *own = (place{}); p.Failed {
			g.failures++
		}
		if p.Result == nil || number < g.answered {
			return entry.Patch, g.head()
		}
		g.answered = number
		return entry.Put, append(g.head(), p.Result.Encode(p.StoreKey)...)
	})
}

// edit applies change to each gate. A nil value leaves the gate alone. A write
// that frees the visitor's place carries the hint.
func (v *Visitor) edit(ctx context.Context, passes []*Pass, change func(*Pass, *Gate) (entry.Op, []byte)) {
	edits := v.Port.Edit(ctx, len(passes), func(i int) []byte { return passes[i].Head }, func(i int, head []byte) (entry.Write, bool) {
		g := Parse(head)
		had := g.placeOf(v.Ticket) != nil
		w := entry.Write{Key: passes[i].StoreKey, TTL: (2 * max(v.Lease, 1000)).Duration()}
		if w.Op, w.Value = change(passes[i], &g); had && g.placeOf(v.Ticket) == nil {
			w.Hint = passes[i].Hint
		}
		return w, w.Value != nil
	})
	for i, e := range edits {
		passes[i].Head, passes[i].Err = e.Head, cmp.Or(passes[i].Err, e.Err)
	}
}
