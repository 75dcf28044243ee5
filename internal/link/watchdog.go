package link

import (
	"context"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// watchdog is the goroutine that times trips out. One for the whole lane
// spares each request a timer of its own.
type watchdog struct {
	stop, gone chan struct{}
}

const (
	// In a busy process a trip is slow though the server is quick: each time that
	// its worker is woken, it queues for a core as long as the watchdog does. With a
	// new connection that happens about ten times.
	turnsInATrip, usualLag = 10, 5 * time.Millisecond

	longestTrip = time.Minute // however alive the server is
)

// watch starts the watchdog unless it is running.
func (l *lane[Q]) watch() {
	if l.watchdog == nil {
		dog := &watchdog{stop: make(chan struct{}), gone: make(chan struct{})}
		l.watchdog = dog
		l.host.Go(func() { l.patrol(dog) })
	}
}

func (l *lane[Q]) patrol(dog *watchdog) {
	defer close(dog.gone)
	step := l.timeout / 4
	for nap := step; ; {
		alarm := l.host.Uptime() + nap
		if l.host.Wait(nap, nil, dog.stop) == host.Stopped {
			return
		}
		// If this process was paused or starved, the replies may be in and
		// merely unread. That time is not the server's to answer for.
		l.host.Yield()
		now := l.host.Uptime()
		lag := now - alarm
		excused := now - alarm
		if excused < step {
			excused = 0
		}

		l.mu.Lock()
		nap = min(step, l.expire(now, excused, lag))
		l.checkAlive(now)
		resting := len(l.queue)+len(l.sent) == 0 && now-l.answered >= l.timeout
		if resting {
			l.rest()
		}
		l.mu.Unlock()
		if resting {
			return
		}
	}
}

// expire fails the overdue trips and returns the time until the next is due.
func (l *lane[Q]) expire(now, excused, lag time.Duration) time.Duration {
	next := host.Forever
	expireAmong := func(trips []*trip[Q]) []*trip[Q] {
		inTime := trips[:0]
		for _, t := range trips {
			if left := l.timeLeft(t, now, excused, lag); left > 0 {
				next = min(next, left)
				inTime = append(inTime, t)
				continue
			}
			if l.done != nil {
				l.done(errTimeout, max(l.answered, l.aliveAt) <= t.since)
			}
			l.abandon(t, errTimeout)
		}
		clear(trips[len(inTime):])
		return inTime
	}
	l.sent = expireAmong(l.sent)
	l.queue = expireAmong(l.queue)
	for range l.queue {
		l.dispatch()
	}
	return next
}

// timeLeft moves the start of t's timeout past what is no fault of the server's, and returns what is left of it.
func (l *lane[Q]) timeLeft(t *trip[Q], now, excused, lag time.Duration) time.Duration {
	t.since = min(t.since+excused, now)
	if t.worker == nil {
		t.since = max(t.since, l.answered, l.aliveAt) // a queue that moves is no fault
	}
	t.lag = max(t.lag, lag)
	if l.alive != nil && t.bulky() && now-t.left < longestTrip {
		t.since = max(t.since, l.aliveAt)
	}
	return t.since + l.timeout + min(turnsInATrip*max(t.lag-usualLag, 0), 10*l.timeout) - now
}

func (t *trip[Q]) bulky() bool { return t.worker != nil && t.bytes >= bulky }

// checkAlive starts the one goroutine that asks whether the server is alive, if a
// bulky trip has gone without news of that for a while.
func (l *lane[Q]) checkAlive(now time.Duration) {
	quiet := func(t *trip[Q]) bool { return t.bulky() && now-max(l.aliveAt, t.left) >= l.timeout/4 }
	if l.alive == nil || l.helper != nil || !slices.ContainsFunc(l.sent, quiet) {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	l.helper = &worker{cancel: cancel}
	l.host.Go(func() {
		defer cancel()
		alive := l.alive(ctx)
		l.mu.Lock()
		defer l.mu.Unlock()
		l.helper = nil
		if alive {
			l.aliveAt = l.host.Uptime()
		}
	})
}

// abandon fails t and writes off the worker that is stuck in it.
func (l *lane[Q]) abandon(t *trip[Q], err error) {
	if t.worker != nil {
		t.worker.cancel()
		l.active--
		l.stuck++
	}
	t.end(nil, err)
}

// rest retires the idle workers and lets the watchdog go.
func (l *lane[Q]) rest() {
	for _, w := range l.idle {
		w.cancel()
		host.Signal(w.wake)
	}
	l.idle = nil
	l.watchdog = nil
}

// closeGrace is how long Close waits for the trips that are out. Those to a healthy server
// are back by then, so the store is out of use when its owner closes it.
const closeGrace = 50 * time.Millisecond

// Close fails all requests and ends the lane's goroutines. A worker inside a send that
// ignores its context for longer than closeGrace ends when that returns.
func (l *lane[Q]) Close() {
	l.mu.Lock()
	l.closed = true
	var out []*worker
	for _, t := range l.sent {
		out = append(out, t.worker)
	}
	for _, t := range slices.Concat(l.sent, l.queue) {
		l.abandon(t, errClosed)
	}
	l.sent = nil
	l.queue = nil
	dog := l.watchdog
	idle := l.idle
	if l.helper != nil {
		l.helper.cancel()
	}
	if l.held != nil {
		l.held.cancel()
		idle = append(idle, l.held)
	}
	l.rest()
	l.mu.Unlock()

	for _, w := range idle {
		l.host.Wait(host.Forever, w.gone, nil)
	}
	until := l.host.Uptime() + closeGrace
	for _, w := range out {
		l.host.WaitUntil(until, w.gone, nil)
	}
	if dog != nil {
		close(dog.stop)
		l.host.Wait(host.Forever, dog.gone, nil)
	}
}
