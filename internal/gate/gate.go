// Package gate bounds the loads of a key that keeps being invalidated.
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
package gate

import (
	"encoding/binary"

	"github.com/drawstraws/straws/internal/entry"
)

// place is one load's right to run.
type place struct {
	ticket   uint64
	leaseEnd entry.Millis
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

// Parse returns the gate that data starts with.
func Parse(data []byte) Gate {
	if len(data) < entry.HeadSize {
		return Gate{}
	}
	word := func(i int) uint64 { return binary.BigEndian.Uint64(data[8*i:]) }
	return Gate{word(0), word(1), word(2), word(3), [2]place{
		{word(4), entry.Millis(word(5)), word(6)}, {word(7), entry.Millis(word(8)), word(9)},
	}}
}

func (g *Gate) head() []byte {
	a, b := &g.places[0], &g.places[1]
	head := make([]byte, 0, entry.HeadSize)
	for _, word := range [...]uint64{
		g.id, g.begun, g.answered, g.failures, a.ticket, uint64(a.leaseEnd), a.number, b.ticket, uint64(b.leaseEnd), b.number,
	} {
		head = binary.BigEndian.AppendUint64(head, word)
	}
	return head
}

// Result returns the result in data, the value of a gate's key.
func Result(storeKey string, data []byte) (entry.Entry, error) {
	return entry.Parse(storeKey, data[len(entry.HeadOf(data)):])
}

// Same reports whether g is a later reading of the gate that earlier is.
func (g *Gate) Same(earlier *Gate) bool { return g.id != 0 && g.id == earlier.id }

// Answers reports whether g's result is from a load that began after earlier was read.
func (g *Gate) Answers(earlier *Gate) bool { return g.Same(earlier) && g.answered > earlier.begun }

// FailuresSince returns how many loads have left no result since earlier was read.
func (g *Gate) FailuresSince(earlier *Gate) uint64 {
	if !g.Same(earlier) {
		return 0
	}
	return g.failures - earlier.failures
}

// HasNews reports whether those who read earlier have a reason to read again.
func (g *Gate) HasNews(earlier *Gate) bool {
	return g.id != earlier.id || g.answered != earlier.answered || g.failures != earlier.failures
}

func (p *place) free(now, horizon entry.Millis) bool {
	return p.leaseEnd <= now || p.leaseEnd > horizon
}

// FullUntil returns when the first lease ends if both places are taken, or else
// zero. A lease that ends after horizon is from a wrong clock.
func (g *Gate) FullUntil(now, horizon entry.Millis) entry.Millis {
	if g.places[0].free(now, horizon) || g.places[1].free(now, horizon) {
		return 0
	}
	return min(g.places[0].leaseEnd, g.places[1].leaseEnd)
}

func (g *Gate) placeOf(ticket uint64) *place {
	for i := range g.places {
		if g.places[i].ticket == ticket {
			return &g.places[i]
		}
	}
	return nil
}
