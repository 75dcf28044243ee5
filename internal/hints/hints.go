// Package hints is what a client knows of the changes that its fleet makes: the subscription
// that hears of them (this file), and the record of them (changes.go).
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
	"github.com/drawstraws/straws/internal/link"
)

// Subject says what a hint is about. On the wire a hint is its subject, the sender's
// id in eight bytes, and a key or tag.
type Subject byte

// The subjects. One that is not known counts as a Reset.
const (
	Key   Subject = 'k'
	Tag   Subject = 't'
	Reset Subject = 'r'
)

const (
	headerSize = 9
	// wakeSize is the length of a hint from Wake. It cannot have a subject of its
	// own, which the release would take for a Reset. Other short hints are ignored.
	wakeSize = 8
	// linger is how long a subscription outlasts the need for it.
	linger = time.Second
	// A process that has not run for frozenAfter has hints to catch up with, or has lost them.
	// It looks at its clock every beat to know.
	frozenAfter, beat = 500 * time.Millisecond, 125 * time.Millisecond
)

// Listener is told what a subscription hears. Its methods must be quick.
type Listener interface {
	// Hinted says that name has changed. Own says that this client sent the hint.
	Hinted(what Subject, name string, own bool)
	// Woken is for a hint from Wake that names this client.
	Woken()
	// MayHaveMissed says that hints have begun or ceased. The gap is in the record by then.
	MayHaveMissed()
}

// Subscription exists in the store only while it is needed, so that other processes are
// spared the traffic. It is safe for concurrent use.
type Subscription struct {
	// These never change.
	port     link.Port
	changes  *Changes
	listener Listener

	running atomic.Bool  // the goroutine that listens
	failing atomic.Bool  // its latest attempt ended in an error
	until   atomic.Int64 // uptime at which it is no longer needed

	mu        sync.Mutex   // orders the changes of liveUntil with their gaps, and guards end
	liveUntil atomic.Int64 // the uptime up to which every hint is sure to arrive; zero if they are not
	end       func()       // of the latest attempt
}

// NewSubscription returns one that is not listening yet.
func NewSubscription(port link.Port, changes *Changes, listener Listener) *Subscription {
	return &Subscription{port: port, changes: changes, listener: listener}
}

// EveryHintSince reports that none of the hints since tick can have been missed.
func (s *Subscription) EveryHintSince(tick host.Tick) bool {
	return s.Live() && s.changes.LatestGap() < tick
}

// Live reports whether every hint is sure to arrive.
func (s *Subscription) Live() bool { return s.LiveAt(s.port.Clock.Uptime()) }

// LiveAt is Live for a caller that has just read the uptime. Ask it before asking for the latest gap.
func (s *Subscription) LiveAt(uptime time.Duration) bool { return int64(uptime) < s.liveUntil.Load() }

// Restart has a subscription that is running start again, since it may be to the wrong server.
func (s *Subscription) Restart() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.end != nil {
		s.end()
	}
}

// Text returns the hint by which this client tells the fleet that name has changed.
func (s *Subscription) Text(what Subject, name string) string {
	return TextFrom(s.port.ClientID, what, name)
}

// TextFrom is Subscription.Text for any client.
func TextFrom(client uint64, what Subject, name string) string {
	return string(binary.BigEndian.AppendUint64([]byte{byte(what)}, client)) + name
}

// Wake returns the hint that tells one client to look at the slots of its limits.
func Wake(client uint64) string { return string(binary.BigEndian.AppendUint64(nil, client)) }

// AwaitLive waits a little for a subscription that is starting.
func (s *Subscription) AwaitLive(limit time.Duration) {
	if s.port.Store.Listen == nil {
		return
	}
	for pause := time.Millisecond; pause <= limit/2 && !s.Live() && !s.failing.Load(); pause *= 2 {
		s.port.Workers.Sleep(pause)
	}
}

func (s *Subscription) hear(hint string) {
	if len(hint) == wakeSize && binary.BigEndian.Uint64([]byte(hint)) == s.port.ClientID {
		s.listener.Woken()
	}
	if len(hint) >= headerSize {
		s.listener.Hinted(Subject(hint[0]), hint[headerSize:], binary.BigEndian.Uint64([]byte(hint[1:headerSize])) == s.port.ClientID)
	}
}

// ListenFor keeps the subscription up for d and a little longer. It never blocks.
func (s *Subscription) ListenFor(d time.Duration) {
	if s.port.Store.Listen == nil {
		return
	}
	host.Raise(&s.until, int64(s.port.Clock.Uptime()+min(d, math.MaxInt64/2)+linger))
	if !s.running.Load() && s.running.CompareAndSwap(false, true) {
		s.port.Workers.Go(s.run)
	}
}

// neededFor returns for how much longer the subscription is needed.
func (s *Subscription) neededFor() time.Duration {
	return time.Duration(s.until.Load()) - s.port.Clock.Uptime()
}

func (s *Subscription) run() {
	const firstRetry, lastRetry = 20 * time.Millisecond, 2 * time.Second
	h := s.port.Clock.Host
	workers := s.port.Workers
	for retry := firstRetry; ; retry = min(2*retry, lastRetry) {
		started := h.Uptime()
		err := s.subscribe()
		s.failing.Store(err != nil)
		if err != nil {
			s.port.Meter.StoreFailed(context.Background(), fmt.Errorf("listening for hints: %w", err))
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
	if live && ctx.Err() != nil || live == (s.liveUntil.Load() != 0) {
		return
	}
	s.recordGap()
	if live {
		s.extend(s.port.Clock.Uptime())
	} else {
		s.liveUntil.Store(0)
	}
}

func (s *Subscription) recordGap() {
	s.changes.RecordGap()
	s.listener.MayHaveMissed()
}

func (s *Subscription) extend(uptime time.Duration) {
	if s.port.Store.Direct { // it is frozen with the process
		s.liveUntil.Store(int64(host.Forever))
	} else {
		s.liveUntil.Store(int64(uptime + frozenAfter))
	}
}

// keepLive is a beat of a process that is running. It returns the time until the next.
func (s *Subscription) keepLive() time.Duration {
	if s.port.Store.Direct {
		return host.Forever
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if uptime := s.port.Clock.Uptime(); s.liveUntil.Load() != 0 {
		if !s.LiveAt(uptime) {
			s.recordGap()
		}
		s.extend(uptime)
	}
	return beat
}

// subscribe listens until there is no more need, or returns why it had to stop.
func (s *Subscription) subscribe() error {
	h := s.port.Clock.Host
	closing := s.port.Workers.Context()
	ctx, cancel := context.WithCancel(closing)
	defer cancel()
	s.mu.Lock()
	s.end = cancel
	s.mu.Unlock()

	var err error
	ended := make(chan struct{})
	h.Go(func() {
		defer close(ended)
		defer host.Catch("the store", &err)
		err = host.UsableError("the store", s.port.Store.Listen(ctx, func() { s.setLive(ctx, true) }, s.hear))
	})
	outcome := host.TimedOut
	for outcome == host.TimedOut && s.neededFor() > 0 {
		outcome = h.Wait(min(s.keepLive(), s.neededFor()), ended, ctx.Done())
	}
	failed := outcome == host.Ready && ctx.Err() == nil
	cancel()
	s.setLive(ctx, false)
	if failed {
		return cmp.Or(err, errors.New("the subscription ended"))
	}
	// One subscription at a time, even if a frozen server holds this one up.
	if h.Wait(host.Forever, ended, closing.Done()) == host.Stopped {
		h.Wait(s.port.Timeout, ended, nil)
	}
	return nil
}
