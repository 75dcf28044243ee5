package limit

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

const (
	// linger is how long a process keeps a slot that it has no use for, if nobody asks.
	linger = 2 * time.Second
	// turn is the least time for which it keeps one that it has a use for.
	turn = 50 * time.Millisecond
	// caution is how long it keeps to its share after the store has failed it. The
	// others go by their shares, with no slots, until each has noticed the recovery.
	caution = 2 * time.Second
	// Polls are a safety net while hints arrive, and the only signal otherwise.
	poll, hintedPoll = 20 * time.Millisecond, 100 * time.Millisecond
)

// keeper is the goroutine that gets, renews and passes on the slots of one class.
type keeper struct {
	*Limits
	class *class

	keys  []string
	data  [][]byte        // of each slot, as last seen
	since []time.Duration // uptime at which each became this process's; zero if it is not

	promised     int           // slots that go to others as soon as their loads end
	waitingSince entry.Millis  // for a slot from another process
	shortSince   time.Duration // uptime since which loads have been waiting
	cautiousTill time.Duration // uptime
	readAt       time.Duration // uptime
	neededAt     time.Duration // uptime at which all its slots were last in use
}

// outlook is what a round goes by.
type outlook struct {
	demand
	peak, share int
	hinted      bool
}

func (s *keeper) run() {
	closing := s.port.Workers.Context()
	ctx := context.WithoutCancel(closing)
	for {
		pause, needed := s.round(ctx)
		if !needed {
			return
		}
		if s.port.Clock.Wait(pause, s.class.wake, closing.Done()) == host.Stopped || closing.Err() != nil {
			s.giveAllBack(ctx)
			return
		}
	}
}

func (s *keeper) lease() entry.Millis { return entry.ToMillis(s.slotLease) * 9 / 10 }

func (s *keeper) slot(i int, now entry.Millis) slot {
	return parseSlot(s.data[i], now, now+10*s.lease()+entry.ClockSlack)
}

// round brings the slots into line with the demand. It returns the pause until
// the next round, or false if the keeper is no longer needed.
func (s *keeper) round(ctx context.Context) (pause time.Duration, needed bool) {
	d := s.look()
	pause = poll
	s.hints.ListenFor(0)
	if s.hints.Live() {
		pause = hintedPoll
	}
	pause = min(pause, s.slotLease/8)

	ok := s.port.Writable(s.keys[0])
	// Polling while loads run also shows soon if the store has lost the slots.
	uptime := s.port.Clock.Uptime()
	pollIsDue := uptime-s.readAt >= hintedPoll && (d.peak > 0 || !s.hints.Live())
	wantsNews := d.hinted || d.queued > 0 || pollIsDue
	if ok && wantsNews {
		s.readAt = uptime
		ok = s.read(ctx)
	}
	var more bool
	if ok {
		var p slotWrites
		p, more = s.plan(d)
		ok = s.record(p.slots, s.port.Write(ctx, p.writes))
		more = more || len(p.writes) > 0 && p.refused(s.data)
	}
	if more && ok {
		pause = 2 * time.Millisecond
	}
	needed, undecided := s.publish(ok, more)
	if undecided {
		pause = min(pause, 5*time.Millisecond+s.port.RoundTrip())
	}
	return s.port.Clock.Jitter(pause), needed
}

func (s *keeper) look() outlook {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.class
	s.keepSlots(c.max)
	d := outlook{demand: c.demand(), peak: c.peak, share: c.share(), hinted: c.hinted}
	c.peak = c.running
	c.hinted = false
	return d
}

// read reads the slots, and what the fleet has learnt. It reports whether that worked.
func (s *keeper) read(ctx context.Context) bool {
	if !s.adapts {
		return s.record(nil, s.port.Get(ctx, s.keys))
	}
	replies := s.port.Get(ctx, slices.Concat([]string{s.class.learning.key}, s.keys))
	ok := s.record(nil, replies[1:])
	if r, intact := parseRecord(replies[0].Data); intact {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.class.adopt(r)
		s.keepSlots(min(s.class.max, len(s.keys))) // any new ones are yet to be read
	}
	return ok
}

// keepSlots makes the keeper look after the first n slots. Any others that it has lapse.
func (s *keeper) keepSlots(n int) {
	for i := len(s.keys); i < n; i++ {
		s.keys = append(s.keys, s.port.Keys.Slot(s.class.name, i))
		s.data = append(s.data, nil)
		s.since = append(s.since, 0)
	}
	s.keys = s.keys[:n]
	s.data = s.data[:n]
	s.since = s.since[:n]
}

// record takes in the replies for slots, or for all if that is nil. It reports
// whether the store gave them all.
func (s *keeper) record(slots []int, replies []link.Reply) bool {
	for i, reply := range replies {
		if reply.Err != nil {
			return false
		}
		if slots != nil {
			i = slots[i]
		}
		s.data[i] = reply.Data
	}
	return true
}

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
		spare := held > d.slots()
		idle := uptime-s.neededAt >= linger && held > d.peak
		unneeded := spare && (next.client != 0 || idle)
		leaving := unneeded || next.yields(held-promised, d.urgent, uptime-s.since[i] >= turn)
		if leaving && held > c.running {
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

// publish tells the class how many permits may be out. It ends the keeper of a class that
// has no slots, requests or loads. Undecided says that loads are still Pending.
func (s *keeper) publish(storeWorks, more bool) (needed, undecided bool) {
	now := s.port.Clock.Now()
	uptime := s.port.Clock.Uptime()
	held := 0
	inLine := false
	goodTill := host.Forever
	for i := range s.keys {
		current := s.slot(i, now)
		inLine = inLine || current.next.client == s.port.ClientID // the slot may yet come, and would lie idle without a keeper
		// A slot that was passed on at the end of its lease has to be renewed first.
		if current.owner == s.port.ClientID && current.leaseEnd-now > s.lease()/3 {
			held++
			goodTill = min(goodTill, uptime+(current.leaseEnd-now).Duration())
		}
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	c := s.class
	c.capacity = held - s.promised
	c.goodTill = goodTill
	if !storeWorks {
		c.capacity = c.share()
		c.goodTill = host.Forever
		c.asked = false
		c.owes = false
		s.cautiousTill = uptime + caution
	} else if uptime < s.cautiousTill {
		c.capacity = min(c.capacity, c.share())
	}
	c.grant()
	d := c.demand()
	c.full = d.queued > 0 && s.starved(more, uptime)
	for _, p := range c.pending {
		if p.state == Pending && c.full {
			p.state = Queued
			p.queued = true
			host.Signal(p.Wake)
		}
	}
	c.pending = slices.DeleteFunc(c.pending, func(p *Permit) bool { return p.state != Pending })
	if d.queued == 0 {
		s.shortSince = 0
	} else if s.adapts && uptime-s.shortSince >= stallTime {
		c.checkForAStall()
	}
	c.hasKeeper = held > 0 || inLine || d.running+d.settling+d.paused+d.queued > 0
	if !c.hasKeeper && len(s.classes) > maxIdleClasses {
		delete(s.classes, c.name)
	}
	return c.hasKeeper, d.queued > 0 && !c.full
}

// starved reports whether the loads that wait have no slot coming at once. A
// process that has just asked for an idle slot has one in a round trip or two.
func (s *keeper) starved(more bool, uptime time.Duration) bool {
	s.shortSince = cmp.Or(s.shortSince, uptime+1)
	c := s.class
	return !more && (c.running >= c.max || uptime-s.shortSince >= 5*time.Millisecond+4*s.port.RoundTrip())
}

func (s *keeper) giveAllBack(ctx context.Context) {
	var p slotWrites
	now := s.port.Clock.Now()
	for i := range s.keys {
		if s.slot(i, now).owner == s.port.ClientID && s.port.Writable(s.keys[i]) {
			s.passOn(&p, i, s.othersRequest(i, now))
		}
	}
	s.port.Write(ctx, p.writes) // a slot that this misses lapses with its lease
}
