package lane

import (
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// watchdog is the goroutine that times trips out. One for the whole lane
// spares each request a timer of its own.
type watchdog struct {
	stop, gone chan struct{}
}

// watch starts the watchdog unless it is running.
func (l *Lane[Q]) watch() {
	if l.watchdog == nil {
		dog := &watchdog{stop: make(chan struct{}), gone: make(chan struct{})}
		l.watchdog = dog
		l.Host.Go(func() { l.patrol(dog) })
	}
}

func (l *Lane[Q]) patrol(dog *watchdog) {
	defer close(dog.gone)
	step := l.Timeout / 4
	for nap, resting := step, false; !resting; {
		alarm := l.Host.Uptime() + nap
		if l.Host.Wait(nap, nil, dog.stop) == host.Stopped {
			return
		}
		// If this process was paused or starved, the replies may be in and
		// merely unread. That time is not the server's to answer for.
		l.Host.Yield()
		now := l.Host.Uptime()
		excused := now - alarm
		if excused < step {
			excused = 0
		}

		l.mu.Lock()
		nap = min(step, l.expire(now, excused))
		resting = len(l.queue)+len(l.sent) == 0 && now-l.answered >= l.Timeout
		if resting {
			l.rest()
		}
		l.mu.Unlock()
	}
}

// expire fails the overdue trips and returns the time until the next is due.
func (l *Lane[Q]) expire(now, excused time.Duration) time.Duration {
	next := host.Forever
	overdue := func(t *trip[Q]) bool {
		t.since = min(t.since+excused, now)
		if t.worker == nil {
			t.since = max(t.since, l.answered) // a queue that moves is no fault
		}
		if left := t.since + l.Timeout - now; left > 0 {
			next = min(next, left)
			return false
		}
		if l.Done != nil {
			l.Done(ErrTimeout, l.answered <= t.since)
		}
		l.abandon(t, ErrTimeout)
		return true
	}
	l.sent = slices.DeleteFunc(l.sent, overdue)
	l.queue = slices.DeleteFunc(l.queue, overdue)
	for range l.queue {
		l.dispatch()
	}
	return next
}

// abandon fails t and writes off the worker that is stuck in it.
func (l *Lane[Q]) abandon(t *trip[Q], err error) {
	if t.worker != nil {
		t.worker.cancel()
		l.active--
		l.stuck++
	}
	t.end(nil, err)
}

// rest retires the idle workers and lets the watchdog go.
func (l *Lane[Q]) rest() {
	for _, w := range l.idle {
		w.cancel()
		host.Signal(w.wake)
	}
	l.idle, l.watchdog = nil, nil
}

// Close fails all requests and ends the lane's goroutines. A worker inside a
// Send that ignores its context ends when that returns.
func (l *Lane[Q]) Close() {
	l.mu.Lock()
	l.closed = true
	for _, t := range slices.Concat(l.sent, l.queue) {
		l.abandon(t, ErrClosed)
	}
	l.sent, l.queue = nil, nil
	dog, idle := l.watchdog, l.idle
	if l.held != nil {
		l.held.cancel()
		idle = append(idle, l.held)
	}
	l.rest()
	l.mu.Unlock()

	for _, w := range idle {
		l.Host.Wait(host.Forever, w.gone, nil)
	}
	if dog != nil {
		close(dog.stop)
		l.Host.Wait(host.Forever, dog.gone, nil)
	}
}
