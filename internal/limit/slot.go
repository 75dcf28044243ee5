package limit

import (
	"encoding/binary"

	"github.com/drawstraws/straws/internal/entry"
)

// slot is the value of a slot's key. The zero slot is a free one.
type slot struct {
	owner    uint64
	leaseEnd entry.Millis
	next     request
}

// request is a process's claim to be a slot's next owner.
type request struct {
	client uint64
	until  entry.Millis // it lapses unless it is renewed
	rank   uint64       // held, plus notUrgent
	since  entry.Millis // when the process began to wait
}

// notUrgent is added to the rank of a process that has no urgent load.
const notUrgent = 1 << 32

// held returns how many slots the process would have without this one.
func (r *request) held() int { return int(r.rank % notUrgent) }

func (r *request) before(other *request) bool {
	return r.rank < other.rank || r.rank == other.rank && r.since < other.since
}

const slotSize = 48

// parseSlot returns the slot in data, without what has lapsed. So has a lease
// that ends after horizon, which is from a wrong clock.
func parseSlot(data []byte, now, horizon entry.Millis) slot {
	if len(data) != slotSize {
		return slot{}
	}
	word := func(i int) uint64 { return binary.BigEndian.Uint64(data[8*i:]) }
	s := slot{word(0), entry.Millis(word(1)), request{word(2), entry.Millis(word(3)), word(4), entry.Millis(word(5))}}
	if s.next.until <= now || s.next.until > horizon {
		s.next = request{}
	}
	if s.leaseEnd <= now || s.leaseEnd > horizon {
		s.owner = 0
		s.leaseEnd = 0
	}
	return s
}

func (s *slot) encode() []byte {
	data := make([]byte, 0, slotSize)
	for _, word := range [...]uint64{s.owner, uint64(s.leaseEnd), s.next.client, uint64(s.next.until), s.next.rank, uint64(s.next.since)} {
		data = binary.BigEndian.AppendUint64(data, word)
	}
	return data
}

// yields reports whether an owner of held slots, all of which it has a use for,
// gives one to r. It does to even out the shares. If there are too few slots for
// each process to have one, they take turns.
func (r *request) yields(held int, urgent, turnIsOver bool) bool {
	switch {
	case r.client == 0:
		return false
	case r.rank >= notUrgent && urgent:
		return false
	case r.rank < notUrgent && !urgent:
		return turnIsOver
	default:
		return r.held()+1 < held || r.held() == 0 && turnIsOver
	}
}
