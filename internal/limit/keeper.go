package limit

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
)

const (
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
