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

	mu   sync.Mutex  // orders the changes of live with their gaps
	live atomic.Bool // every hint is sure to arrive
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
func (s *Subscription) Live() bool { return s.live.Load() }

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
	if live && ctx.Err() != nil || live == s.live.Load() {
		return
	}
	s.changes.RecordGap()
	s.listener.MayHaveMissed()
	s.live.Store(live)
}

// subscribe listens until there is no more need, or returns why it had to stop.
func (s *Subscription) subscribe() error {
	h := s.port.Clock.Host
	closing := s.port.Workers.Context()
	ctx, cancel := context.WithCancel(closing)
	defer cancel()

	var err error
	ended := make(chan struct{})
	h.Go(func() {
		defer close(ended)
		defer host.Catch("the store", &err)
		err = host.UsableError("the store", s.port.Store.Listen(ctx, func() { s.setLive(ctx, true) }, s.hear))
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
		h.Wait(s.port.Timeout, ended, nil)
	}
	return nil
}
