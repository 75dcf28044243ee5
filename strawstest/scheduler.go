package strawstest

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// scheduler runs the goroutines of a bubble one at a time. Package synctest
// makes time repeatable, but not the order of goroutines that wake together.
// Here each waits for its turn, and the seed picks who is next.
type scheduler struct {
	wake chan struct{}

	mu      sync.Mutex
	random  *rand.PCG
	turns   uint64
	arrived []*waiter // since the last pick, in no repeatable order

	ready, paused []*waiter // only run touches these
}

type waiter struct {
	turn    uint64
	process *process
	proceed chan struct{}
}

// process is a set of goroutines that can be paused together.
type process struct {
	*scheduler
	resumeAt time.Time // guarded by mu
}

func newScheduler(seed uint64) *scheduler {
	return &scheduler{wake: make(chan struct{}, 1), random: rand.NewPCG(seed, 0x57a35)}
}

func (s *scheduler) Uint64() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.random.Uint64()
}

func (s *scheduler) Turn() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.turns++
	return s.turns
}

func (p *process) Await(turn uint64) {
	w := &waiter{turn: turn, process: p, proceed: make(chan struct{})}
	p.mu.Lock()
	p.arrived = append(p.arrived, w)
	p.mu.Unlock()
	host.Signal(p.wake)
	<-w.proceed
}

func (p *process) pause(d time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.resumeAt = time.Now().Add(d)
}

// run hands out turns until done is closed.
func (s *scheduler) run(done <-chan struct{}, limit time.Duration) error {
	const maxTurnsAtOnce = 20_000_000
	deadline := time.Now().Add(limit)
	for instant, turns := time.Now(), 0; ; turns++ {
		synctest.Wait()
		if now := time.Now(); now.After(instant) {
			instant = now
			turns = 0
		}
		switch next, idleUntil := s.pick(instant, deadline); {
		case host.Fired(done):
			return nil
		case !instant.Before(deadline):
			return errors.New("a call or the script never ended")
		case turns > maxTurnsAtOnce:
			return errors.New("goroutines keep running while no time passes")
		case next != nil:
			close(next.proceed)
		default:
			select {
			case <-s.wake:
			case <-time.After(time.Until(idleUntil)):
			}
		}
	}
}

// pick returns the goroutine to run next, or else when to look again.
func (s *scheduler) pick(now, idleUntil time.Time) (*waiter, time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	host.Fired(s.wake)
	slices.SortFunc(s.arrived, func(a, b *waiter) int { return cmp.Compare(a.turn, b.turn) })
	s.ready = append(s.ready, s.arrived...)
	s.arrived = s.arrived[:0]
	if len(s.ready) == 0 {
		s.ready, s.paused = s.paused, s.ready
	}
	for n := len(s.ready); n > 0; n-- {
		i := s.random.Uint64() % uint64(n)
		w := s.ready[i]
		s.ready[i], s.ready = s.ready[n-1], s.ready[:n-1]
		if !now.Before(w.process.resumeAt) {
			return w, now
		}
		s.paused = append(s.paused, w)
	}
	for _, w := range s.paused {
		if w.process.resumeAt.Before(idleUntil) {
			idleUntil = w.process.resumeAt
		}
	}
	return nil, idleUntil
}
