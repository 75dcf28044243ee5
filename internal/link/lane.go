package link

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// A lane sends requests to a server in shared round trips, and bounds
// the wait for them even if the server's client ignores its context.
//
// A request goes out at once if it can. Requests that arrive while the lane or
// the process is busy share the next round trip. None ever joins a trip that
// has left, so a reply is never older than its request.

const (
	maxWidth = 16        // round trips under way at once
	maxStuck = 64        // workers left behind in round trips that timed out
	maxItems = 1000      // requests in one round trip
	bulky    = 128 << 10 // bytes from which a round trip may take longer than the timeout
	maxBytes = 2 << 20   // bytes after which a round trip takes no more requests

	// A round trip costs far more than a request on it, so the next one waits
	// while two are out. It waits for headway at most, so that a slow reply holds nobody
	// up for long, and as much again for each further trip that is out, so that a burst
	// does not open a connection for each.
	headway = 500 * time.Microsecond
	// A server is distant once this many trips in a row have taken longer than headway.
	// None is then about to come back, so half of maxWidth go without waiting.
	distantAfter = 16
)

var (
	// ErrTimeout is the error of a request that the server left unanswered.
	errTimeout = errors.New("no answer in time")
	// ErrClosed is the error of a request on a closed lane.
	errClosed = errors.New("closed")
)

// sender makes one round trip and returns a reply for each request.
type sender[Q any] = func(context.Context, []Q) ([][]byte, error)

// carrier is how the requests of a lane get to their server. All but send may be nil.
type carrier[Q any] struct {
	send sender[Q]
	// key makes requests with equal keys share one reply.
	key func(Q) string
	// size gives a request's size in bytes.
	size func(Q) int
	// done is told how each round trip ended, before its callers are.
	// Silent means that no trip at all came back during this one's timeout.
	done func(err error, silent bool)
	// alive asks the server for something small by another way. While that
	// works, a round trip with many bytes to move does not time out.
	alive func(context.Context) bool
}

// lane carries requests of type Q to one server. Its goroutines start on demand and
// end when it is idle.
type lane[Q any] struct {
	// These never change.
	carrier[Q]
	host    *host.Host
	timeout time.Duration
	width   int // the most round trips under way at once

	mu       sync.Mutex // guards the rest, and the trips
	queue    []*trip[Q] // not sent yet; only the last takes more requests
	sent     []*trip[Q]
	idle     []*worker
	held     *worker       // the one that waits out the headway
	active   int           // workers that are neither idle nor stuck
	stuck    int           // workers whose trip timed out
	shared   bool          // the latest trip was shared
	slow     int           // trips in a row that took longer than headway
	answered time.Duration // uptime of the latest success
	aliveAt  time.Duration // and of the latest by another way
	watchdog *watchdog     // nil while the lane is at rest
	helper   *worker       // the one that is in alive
	closed   bool
}

func newLane[Q any](h *host.Host, timeout time.Duration, width int, c carrier[Q]) *lane[Q] {
	return &lane[Q]{carrier: c, host: h, timeout: timeout, width: width}
}

// trip is one round trip. The lane's mutex guards it.
type trip[Q any] struct {
	requests []Q
	index    map[string]int // into requests, once they are too many to search
	bytes    int
	callers  int
	since    time.Duration // uptime from which the timeout counts
	left     time.Duration // uptime at which it was sent
	worker   *worker
	lag      time.Duration // the longest that the process has meanwhile kept a goroutine waiting

	done    chan struct{} // closed when the trip has ended; its callers may then read the rest without the mutex
	replies [][]byte
	err     error
}

// worker is a goroutine that makes round trips. It is kept between them
// because a new one would have to grow its stack again each time.
type worker struct {
	wake   chan struct{}
	cancel context.CancelFunc // retires the worker
	gone   chan struct{}
}

// join puts the requests whose seats name this lane on its next round trip.
func (l *lane[Q]) join(requests []Q, seats []seat[Q]) {
	l.mu.Lock()
	defer l.mu.Unlock()
	t := l.boarding(len(requests))
	t.callers++
	for i := range seats {
		if s := &seats[i]; s.lane == l {
			s.trip = t
			s.index = l.add(t, requests[i])
		}
	}
}

// boarding returns a trip that has not left and has room for n requests.
func (l *lane[Q]) boarding(n int) *trip[Q] {
	if len(l.queue) > 0 {
		if t := l.queue[len(l.queue)-1]; len(t.requests)+n <= maxItems && t.bytes < maxBytes {
			return t
		}
	}
	t := &trip[Q]{done: make(chan struct{}), since: l.host.Uptime()}
	if l.closed {
		t.end(nil, errClosed)
		return t
	}
	l.queue = append(l.queue, t)
	l.watch()
	l.dispatch()
	return t
}

// add puts q on t, unless its equal is there, and returns its position.
func (l *lane[Q]) add(t *trip[Q], q Q) int {
	const searchable = 8
	n := len(t.requests)
	if l.key != nil {
		key := l.key(q)
		for i, other := range t.requests[:min(n, searchable)] {
			if l.key(other) == key {
				return i
			}
		}
		if i, ok := t.index[key]; ok {
			return i
		}
		if n == searchable {
			t.index = make(map[string]int, 4*searchable)
		}
		if n >= searchable {
			t.index[key] = n
		}
	}
	if l.size != nil {
		t.bytes += l.size(q)
	}
	t.requests = append(t.requests, q)
	return n
}

// dispatch sets one more worker going, if the lane has room for it.
func (l *lane[Q]) dispatch() {
	if l.active >= l.width || l.stuck >= maxStuck {
		return
	}
	if l.held != nil && l.holdUp() > 0 { // that worker will take the trip
		return
	}
	l.active++
	if n := len(l.idle) - 1; n >= 0 {
		host.Signal(l.idle[n].wake)
		l.idle = l.idle[:n]
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	w := &worker{wake: make(chan struct{}, 1), cancel: cancel, gone: make(chan struct{})}
	l.host.Go(func() { l.work(ctx, w) })
}

func (l *lane[Q]) work(ctx context.Context, w *worker) {
	defer close(w.gone)
	defer w.cancel()
	l.mu.Lock()
	defer l.mu.Unlock()
	for ctx.Err() == nil {
		l.letOthersBoard()
		holdUp := l.holdUp()
		if len(l.queue) > 0 && holdUp > 0 && l.held == nil {
			l.held = w
			l.mu.Unlock()
			l.host.Wait(holdUp, nil, ctx.Done())
			l.mu.Lock()
			l.held = nil
			continue
		}
		if len(l.queue) == 0 || holdUp > 0 {
			l.active--
			if l.watchdog == nil {
				return // nobody is left to retire an idle worker
			}
			l.idle = append(l.idle, w)
			l.mu.Unlock()
			l.host.Wait(host.Forever, w.wake, nil)
			l.mu.Lock()
			continue
		}
		l.travel(ctx, w)
	}
}

// letOthersBoard lets the goroutines that are ready to run get on the next trip, for as
// long as they keep coming. Unless others are about, it takes no time. It lets go of the lock.
func (l *lane[Q]) letOthersBoard() {
	const turns = 8
	aboard := 0
	for range turns {
		othersAreAbout := l.shared || len(l.sent) > 0
		if !othersAreAbout || len(l.queue) != 1 || l.queue[0].callers <= aboard {
			return
		}
		aboard = l.queue[0].callers
		l.mu.Unlock()
		l.host.Yield()
		l.mu.Lock()
	}
}

// holdUp returns how long the next trip has to wait, unless one comes back.
func (l *lane[Q]) holdUp() time.Duration {
	atOnce := 2
	if l.slow >= distantAfter {
		atOnce = maxWidth / 2
	}
	if len(l.sent) < atOnce {
		return 0
	}
	return l.sent[len(l.sent)-2].left + headway*time.Duration(len(l.sent)-atOnce+1) - l.host.Uptime()
}

// travel makes the first trip in the queue. It lets go of the lock meanwhile.
func (l *lane[Q]) travel(ctx context.Context, w *worker) {
	t := l.queue[0]
	l.queue = slices.Delete(l.queue, 0, 1)
	l.sent = append(l.sent, t)
	t.worker = w
	t.since = max(t.since, l.answered)
	t.left = l.host.Uptime()
	l.shared = t.callers > 1
	if len(l.queue) > 0 {
		l.dispatch()
	}

	l.mu.Unlock()
	replies, err := l.sendSafely(ctx, t.requests)
	l.mu.Lock()

	if ctx.Err() != nil { // t timed out, and its callers have left
		l.stuck--
		return
	}
	if err == nil {
		l.answered = l.host.Uptime()
		l.slow = min(l.slow+1, distantAfter)
		if l.answered-t.left <= headway {
			l.slow = 0
		}
	}
	l.sent = slices.DeleteFunc(l.sent, func(other *trip[Q]) bool { return other == t })
	if l.done != nil {
		l.done(err, false)
	}
	t.end(replies, err)
}

// sendSafely is send for a store that may panic, or break its contract.
func (l *lane[Q]) sendSafely(ctx context.Context, requests []Q) (replies [][]byte, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v", p)
		}
	}()
	replies, err = l.send(ctx, requests)
	if err == nil && len(replies) != len(requests) {
		err = fmt.Errorf("%d replies to %d requests", len(replies), len(requests))
	}
	return replies, host.UsableError("the store", err)
}

func (t *trip[Q]) end(replies [][]byte, err error) {
	t.replies = replies
	t.err = err
	close(t.done)
}
