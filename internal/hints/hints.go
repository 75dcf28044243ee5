// Package hints is a client's subscription to the changes that the fleet makes.
// It exists only while it is needed, so that other processes are spared the traffic.
package hints

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// Kind says what a hint is about. On the wire a hint is its kind, the sender's
// id in eight bytes, and a key or tag.
type Kind byte

// The kinds. Every release takes one that it does not know for a Reset.
const (
	Key   Kind = 'k'
	Tag   Kind = 't'
	Reset Kind = 'r'
)

const (
	headerSize = 9
	// wakeSize is the length of a hint from Wake. Every release ignores a hint
	// shorter than headerSize that it does not know.
	wakeSize = 8
	// linger is how long a subscription outlasts the need for it.
	linger = time.Second
)

// Config is what a subscription is made of.
type Config struct {
	Clock   *host.Clock
	Workers *host.Group
	// ID tells this client's hints from those of others.
	ID uint64
	// Listen is the store's, on the namespace's channel. It is nil if the store has no hints.
	Listen func(ctx context.Context, ready func(), hint func(string)) error
	// Timeout is how long closing waits for Listen to return.
	Timeout time.Duration

	OnHint func(what Kind, name string, own bool)
	// OnWake is called for a hint from Wake that names this client.
	OnWake func()
	// OnGap is called when hints begin or cease, so that any may have been missed.
	OnGap   func()
	OnError func(error)
}

// Subscription is safe for concurrent use.
type Subscription struct {
	cfg     Config
	running atomic.Bool  // the goroutine that listens
	failing atomic.Bool  // its latest attempt ended in an error
	until   atomic.Int64 // uptime at which it is no longer needed

	mu   sync.Mutex  // orders the changes of live with OnGap
	live atomic.Bool // every hint is sure to arrive
}

// New returns a subscription that is not listening yet.
func New(cfg Config) *Subscription { return &Subscription{cfg: cfg} }

// Live reports whether every hint is sure to arrive.
func (s *Subscription) Live() bool { return s.live.Load() }

// Text returns the hint that tells the fleet that name has changed.
func (s *Subscription) Text(what Kind, name string) string {
	return string(binary.BigEndian.AppendUint64([]byte{byte(what)}, s.cfg.ID)) + name
}

// Wake returns the hint that tells one client to look at the slots of its limits.
func Wake(client uint64) string { return string(binary.BigEndian.AppendUint64(nil, client)) }

// AwaitLive waits a little for a subscription that is starting.
func (s *Subscription) AwaitLive(limit time.Duration) {
	for pause := time.Millisecond; s.cfg.Listen != nil && !s.Live() && !s.failing.Load() && pause <= limit/2; pause *= 2 {
		s.cfg.Workers.Sleep(pause)
	}
}

func (s *Subscription) hear(hint string) {
	if len(hint) == wakeSize && binary.BigEndian.Uint64([]byte(hint)) == s.cfg.ID {
		s.cfg.OnWake()
	}
	if len(hint) >= headerSize {
		s.cfg.OnHint(Kind(hint[0]), hint[headerSize:], binary.BigEndian.Uint64([]byte(hint[1:headerSize])) == s.cfg.ID)
	}
}

// ListenFor keeps the subscription up for d and a little longer. It never blocks.
func (s *Subscription) ListenFor(d time.Duration) {
	if s.cfg.Listen == nil {
		return
	}
	host.Raise(&s.until, int64(s.cfg.Clock.Uptime()+min(d, math.MaxInt64/2)+linger))
	if !s.running.Load() && s.running.CompareAndSwap(false, true) {
		s.cfg.Workers.Go(s.run)
	}
}

// neededFor returns for how much longer the subscription is needed.
func (s *Subscription) neededFor() time.Duration {
	return time.Duration(s.until.Load()) - s.cfg.Clock.Uptime()
}

func (s *Subscription) run() {
	const firstRetry, lastRetry = 20 * time.Millisecond, 2 * time.Second
	h := s.cfg.Clock.Host
	workers := s.cfg.Workers
	for retry := firstRetry; ; retry = min(2*retry, lastRetry) {
		started := h.Uptime()
		err := s.subscribe()
		s.failing.Store(err != nil)
		if err != nil {
			s.cfg.OnError(fmt.Errorf("listening for hints: %w", err))
			if h.Uptime()-started > lastRetry {
				retry = firstRetry
			}
			workers.Sleep(h.Jitter(retry))
		}
		// In this order, a ListenFor that finds it running is sure to be seen.
		s.running.Store(false)
		if workers.Context().Err() != nil || s.neededFor() <= 0 || !s.running.CompareAndSwap(false, true) {
			return
		}
	}
}

// setLive is for the subscription that ctx ends.
func (s *Subscription) setLive(ctx context.Context, live bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if live && ctx.Err() != nil || live == s.live.Load() {
		return
	}
	s.cfg.OnGap()
	s.live.Store(live)
}

// subscribe listens until there is no more need, or returns why it had to stop.
func (s *Subscription) subscribe() error {
	h := s.cfg.Clock.Host
	closing := s.cfg.Workers.Context()
	ctx, cancel := context.WithCancel(closing)
	defer cancel()

	var err error
	ended := make(chan struct{})
	h.Go(func() {
		defer close(ended)
		defer host.Catch("the store", &err)
		err = host.UsableError("the store", s.cfg.Listen(ctx, func() { s.setLive(ctx, true) }, s.hear))
	})
	outcome := host.TimedOut
	for outcome == host.TimedOut && s.neededFor() > 0 {
		outcome = h.Wait(s.neededFor(), ended, closing.Done())
	}
	cancel()
	s.setLive(ctx, false)
	if outcome == host.Ready && closing.Err() == nil {
		return cmp.Or(err, errors.New("the subscription ended"))
	}
	// One subscription at a time, even if a frozen server holds this one up.
	if h.Wait(host.Forever, ended, closing.Done()) == host.Stopped {
		h.Wait(s.cfg.Timeout, ended, nil)
	}
	return nil
}
