package entry

import (
	"encoding/binary"
)

// A gate bounds the loads of a key that keeps being invalidated.
//
// An invalidation takes the ticket from a load but cannot stop it, so tickets
// alone would allow a new load for each invalidation. A key that shows signs of
// this is crowded, and its loads also need one of the two places at its gate.
// With the load that was running when the trouble began, that makes three.
//
// The gate numbers its loads, and keeps the latest result whether or not that
// could be stored. A caller may take it if the load began after the caller did:
//
//  1. A call begins, reads the gate, and finds that 6 loads have begun.
//  2. Load 7 begins. It sees every change from before the call.
//  3. A Delete voids load 7, which leaves its result at the gate all the same.
//  4. The call takes it. A call that began after the Delete has seen 7, and waits for 8.

// place is one load's right to run.
type place struct {
	ticket   uint64
	leaseEnd Millis
	number   uint64
}

// Gate is the head of a gate's key. The zero Gate stands for none.
type Gate struct {
	id       uint64
	begun    uint64 // loads so far
	answered uint64 // the number of the load whose result follows the head
	failures uint64 // loads that left no result
	places   [2]place
}

// ParseGate returns the gate that data starts with.
func ParseGate(data []byte) Gate {
	if len(data) < HeadSize {
		return Gate{}
	}
	word := func(i int) uint64 { return binary.BigEndian.Uint64(data[8*i:]) }
	return Gate{word(0), word(1), word(2), word(3), [2]place{
		{word(4), Millis(word(5)), word(6)}, {word(7), Millis(word(8)), word(9)},
	}}
}

// Head encodes g.
func (g *Gate) Head() []byte {
	a := &g.places[0]
	b := &g.places[1]
	head := make([]byte, 0, HeadSize)
	for _, word := range [...]uint64{
		g.id, g.begun, g.answered, g.failures, a.ticket, uint64(a.leaseEnd), a.number, b.ticket, uint64(b.leaseEnd), b.number,
	} {
		head = binary.BigEndian.AppendUint64(head, word)
	}
	return head
}

// GateResult returns the result in data, the value of a gate's key.
func GateResult(storeKey string, data []byte) (Entry, error) {
	return Parse(storeKey, data[len(HeadOf(data)):])
}

// GateSeen is what a call remembers of a gate. The zero FirstSeen is of none.
type GateSeen struct{ id, begun, failures uint64 }

// Since reports whether g's result is from a load that began after first, and
// how many loads have left no result since then. If first is not of this gate,
// it becomes so.
func (g *Gate) Since(first *GateSeen) (answered bool, failures uint64) {
	if g.id == 0 || g.id != first.id {
		*first = GateSeen{g.id, g.begun, g.failures}
	}
	return g.answered > first.begun, g.failures - first.failures
}

// HasNews reports whether those who read earlier have a reason to read again.
func (g *Gate) HasNews(earlier *Gate) bool {
	return g.id != earlier.id || g.answered != earlier.answered || g.failures != earlier.failures
}

func (p *place) free(now, horizon Millis) bool {
	return p.leaseEnd <= now || p.leaseEnd > horizon
}

// FullUntil returns when the first lease ends if both places are taken, or else
// zero. A lease that ends after horizon is from a wrong clock.
func (g *Gate) FullUntil(now, horizon Millis) Millis {
	if g.places[0].free(now, horizon) || g.places[1].free(now, horizon) {
		return 0
	}
	return min(g.places[0].leaseEnd, g.places[1].leaseEnd)
}

func (g *Gate) placeOf(ticket uint64) *place {
	for i := range g.places {
		if SameTicket(ticket, g.places[i].ticket) {
			return &g.places[i]
		}
	}
	return nil
}

// Has reports whether the load with this ticket has a place.
func (g *Gate) Has(ticket uint64) bool { return g.placeOf(ticket) != nil }

// Enter gives a load a place and a number, and reports whether there was room.
//
// A gate that does not exist is first made empty, under id, and made says so. Sent
// twice, a write that made it with a place taken could give an old load a new number.
func (g *Gate) Enter(ticket, id uint64, now, lease, horizon Millis) (made, ok bool) {
	if g.id == 0 {
		g.id = id
		return true, true
	}
	for i := range g.places {
		if g.places[i].free(now, horizon) {
			g.begun++
			g.places[i] = place{ticket, now + lease, g.begun}
			return false, true
		}
	}
	return false, false
}

// Renew extends the lease of a load that has a place.
func (g *Gate) Renew(ticket uint64, leaseEnd Millis) { g.placeOf(ticket).leaseEnd = leaseEnd }

// Leave frees the place of a load that has one. It reports whether the load's
// result is to follow the head, which it does unless a later load's is there.
func (g *Gate) Leave(ticket uint64, hasResult, failed bool) bool {
	own := g.placeOf(ticket)
	number := own.number
	*own = place{}
	if failed {
		g.failures++
	}
	if hasResult {
		g.answered = max(g.answered, number)
	}
	return hasResult && g.answered == number
}
