package limit

import (
	"bytes"
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
)

// This file decides the writes of a keeper's round: which slots it takes, renews, gives up and asks for.

const (
	// linger is how long a process keeps a slot that it has no use for, if nobody asks.
	linger = 2 * time.Second
	// turn is the least time for which it keeps one that it has a use for.
	turn = 50 * time.Millisecond
)

// slotWrites is the writes of one round.
type slotWrites struct {
	slots  []int
	writes []entry.Write
}

func (p *slotWrites) refused(data [][]byte) bool {
	for i, w := range p.writes {
		if !bytes.Equal(data[p.slots[i]], w.Value) {
			return true
		}
	}
	return false
}

// set adds the write that makes slot i into to, and wakes a client if that is not zero.
func (s *keeper) set(p *slotWrites, i int, to slot, wake uint64) {
	w := entry.Write{Op: entry.Put, Key: s.keys[i], IfHead: entry.HeadOf(s.data[i]), Value: to.encode(), TTL: 2 * s.slotLease}
	if to == (slot{}) {
		w.Op = entry.Remove
		w.Value = nil
	}
	if wake != 0 {
		w.Hint = hints.Wake(wake)
	}
	p.slots = append(p.slots, i)
	p.writes = append(p.writes, w)
}

// passOn adds the write that gives up slot i, to the process that asked if there is one.
func (s *keeper) passOn(p *slotWrites, i int, next request) {
	s.set(p, i, slot{owner: next.client, leaseEnd: next.until}, next.client)
}

// plan decides a round's writes. More says that another round should follow soon.
func (s *keeper) plan(d outlook) (p slotWrites, more bool) {
	now := s.port.Clock.Now()
	uptime := s.port.Clock.Uptime()
	var own, free, taken []int
	first := int(s.port.ClientID % uint64(len(s.keys)))
	for n := range s.keys {
		switch i := (first + n) % len(s.keys); s.slot(i, now).owner {
		case s.port.ClientID:
			own = append(own, i)
			s.since[i] = cmp.Or(s.since[i], uptime+1)
		case 0:
			free = append(free, i)
			s.since[i] = 0
		default:
			taken = append(taken, i)
			s.since[i] = 0
		}
	}
	if d.peak+d.paused+d.queued >= len(own) {
		s.neededAt = uptime
	}
	held := s.tend(&p, own, d)

	// It takes free slots a share at a time. If the store has just lost them all,
	// the other processes then get the chance to take back those that they are using.
	wanted := d.slots() - held
	useful := d.slots() - held
	if d.queued > d.ready { // more slots make more room for loaders that wait, but are not worth asking for
		useful += d.paused + d.queued - d.ready
	}
	if uptime < s.cautiousTill {
		most := d.share - held
		wanted = min(wanted, most)
		useful = min(useful, most)
	}
	take := min(useful, len(free), max(d.share, d.running-held))
	for _, i := range free[:max(take, 0)] {
		s.set(&p, i, slot{owner: s.port.ClientID, leaseEnd: now + s.lease(), next: s.othersRequest(i, now)}, 0)
	}
	more = take < min(useful, len(free))
	gaveSomeUp := held > 0 && len(own) > held
	if wanted <= 0 || take > 0 || gaveSomeUp {
		s.waitingSince = 0
	}
	if !more && wanted > max(take, 0) {
		s.ask(&p, taken, wanted-take, held+take, d.urgent)
	}
	return p, more
}

func (s *keeper) othersRequest(i int, now entry.Millis) request {
	if next := s.slot(i, now).next; next.client != s.port.ClientID {
		return next
	}
	return request{}
}

// tend renews the process's slots or gives them up, and returns how many it keeps.
func (s *keeper) tend(p *slotWrites, own []int, d outlook) (held int) {
	now := s.port.Clock.Now()
	uptime := s.port.Clock.Uptime()
	slices.SortStableFunc(own, func(a, b int) int { // those that others have asked for come first
		rank := func(i int) uint64 {
			if next := s.othersRequest(i, now); next.client != 0 {
				return next.rank
			}
			return math.MaxUint64
		}
		return cmp.Compare(rank(a), rank(b))
	})

	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.class
	held = len(own)
	c.asked = false
	c.owes = false
	promised := 0 // slots that it gives up as soon as their loads end
	d.demand = c.demand()
	for _, i := range own {
		next := s.othersRequest(i, now)
		spare := held-promised > d.slots()
		idle := uptime-s.neededAt >= linger && held > d.peak
		unneeded := spare && (next.client != 0 || idle)
		leaving := unneeded || next.yields(held-promised, d.urgent, uptime-s.since[i] >= turn)
		inUse := c.running
		// A slot that went round the fleet would let in more waiting loaders at each stop.
		if next.held() >= d.share {
			inUse = max(inUse, d.backing)
		}
		if leaving && held > inUse {
			held--
			s.since[i] = 0
			s.passOn(p, i, next)
			continue
		}
		c.asked = c.asked || next.client != 0
		if leaving {
			promised++
			c.owes = true
		}
		if s.slot(i, now).leaseEnd-now < s.lease()*2/3 {
			s.set(p, i, slot{owner: s.port.ClientID, leaseEnd: now + s.lease(), next: next}, 0)
		}
	}
	// No permit may be granted on a slot that is about to be another's.
	s.promised = promised
	c.capacity = min(c.capacity, held-promised)
	return held
}

// ask puts the process in line for up to n of the slots that others have.
func (s *keeper) ask(p *slotWrites, taken []int, n, held int, urgent bool) {
	now := s.port.Clock.Now()
	s.waitingSince = cmp.Or(s.waitingSince, now)
	mine := request{client: s.port.ClientID, until: now + s.lease(), rank: uint64(held), since: s.waitingSince}
	if !urgent {
		mine.rank += notUrgent
	}
	// First the slots that it is in line for, then those that nobody is. Among
	// them, those of the owner that has the most.
	owned := map[uint64]int{}
	for _, i := range taken {
		owned[s.slot(i, now).owner]++
	}
	order := func(i int) int {
		switch current := s.slot(i, now); {
		case owned[current.owner] > held+1:
			return -len(taken) - owned[current.owner]
		case current.next.client == s.port.ClientID:
			return -1
		case current.next.client == 0:
			return 0
		}
		return 1
	}
	slices.SortStableFunc(taken, func(a, b int) int { return order(a) - order(b) })
	for _, i := range taken {
		if n == 0 {
			return
		}
		current := s.slot(i, now)
		inLine := current.next.client == s.port.ClientID
		if !inLine && current.next.client != 0 && !mine.before(&current.next) {
			continue
		}
		if !inLine || current.next.rank != mine.rank || current.next.until-now < s.lease()*2/3 {
			current.next = mine
			s.set(p, i, current, current.owner)
		}
		n--
		mine.rank++
	}
}
