package invalidate

import (
	"container/heap"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/meter"
)

// This file decides when an invalidation is sent again:
//
//   - One that has failed is retried at once, since often only its caller's context had
//     ended, and then every retryEvery until the store takes it. These are the backlog.
//   - With OriginLag, each is repeated that long after its call, whether it worked or not.
//   - One that a failover may have lost is repeated at once: see recent.go.
//   - One for which there is no room is replaced by a Reset, which covers all there could be.

const (
	retryEvery = 250 * time.Millisecond

	maxBytes  = 64 << 20
	debtBytes = 128 // what one takes besides its name
	// maxAtOnce keeps a large round from holding up those that come due meanwhile.
	maxAtOnce = 10_000
	// resetSlack is how late the Reset for repeats that did not fit is, so that a burst of them shares one.
	resetSlack = time.Second
)

// order is what the store is to be told.
type order struct {
	method Method
	name   string
}

// debt is an order that the store has yet to take.
type debt struct {
	order
	meter *meter.Meter  // of the call that first owed it
	due   time.Duration // the uptime at which to send it; zero for a failure that has yet to be retried
	// failure numbers the latest call that failed to give this order, or is zero in a repeat.
	// Only a round that began after that call makes up for it.
	failure uint64
}

func (d *debt) isRepeat() bool { return d.failure == 0 }

func (d *debt) size() int { return debtBytes + len(d.name) }

// Queue is the invalidations that the process owes the store. It loses none until it is
// closed. It is safe for concurrent use.
type Queue struct {
	// These never change.
	clock   *host.Clock
	workers *host.Group
	meter   *meter.Meter // of the client as a whole
	lag     time.Duration
	send    func(context.Context, Method, []string) []error
	changed func(hints.Subject, string)
	wake    chan struct{} // of the worker

	backlogSize atomic.Int64 // len(backlog), for readers that do not take the lock

	mu sync.Mutex
	// Each debt is either waiting or being sent. Those that stand for a failure are in the backlog too.
	waiting schedule
	sending []*debt
	backlog map[order]*debt

	bytes    int           // of all debts
	failures uint64        // so far
	resetAt  time.Duration // when the latest Reset for repeats that did not fit is due
	roundEnd chan struct{} // is closed and replaced after each round
	running  bool          // there is a worker, as there is while there are debts
	closed   bool
}

func newQueue(clock *host.Clock, workers *host.Group, m *meter.Meter, lag time.Duration,
	send func(context.Context, Method, []string) []error, changed func(hints.Subject, string)) *Queue {
	return &Queue{
		clock: clock, workers: workers, meter: m, lag: lag, send: send, changed: changed,
		wake: make(chan struct{}, 1), backlog: map[order]*debt{}, roundEnd: make(chan struct{}),
	}
}

// news is what to tell the meters once the lock is free, since an observer may call the client.
type news []func(context.Context)

func (n *news) add(m *meter.Meter, topic meter.Topic, err error) {
	*n = append(*n, func(ctx context.Context) { m.Note(ctx, meter.Note{Topic: topic, Err: err}) })
}

func (n *news) tell(ctx context.Context) {
	for _, note := range *n {
		note(ctx)
	}
}

// add takes in a call that has tried method, with an error for each name.
func (q *Queue) add(ctx context.Context, m *meter.Meter, method Method, names []string, errs []error) {
	var owed []*debt
	var reasons []error
	for i, name := range names {
		if errs[i] != nil || q.lag > 0 {
			owed = append(owed, &debt{order: order{method, name}, meter: m})
			reasons = append(reasons, errs[i])
		}
	}
	if len(owed) == 0 {
		return
	}

	var told news
	q.mu.Lock()
	closed := q.closed
	if !closed {
		for i, d := range owed {
			if reasons[i] != nil {
				q.addFailure(d, reasons[i], &told)
			}
			if q.lag > 0 {
				q.addRepeat(d, &told)
			}
		}
		q.wakeWorker()
	}
	q.mu.Unlock()
	told.tell(ctx)
	if closed {
		q.reportLost(owed)
	}
}

// addFailure puts what makes up for d in the backlog, unless that has it. It does not keep d.
func (q *Queue) addFailure(d *debt, cause error, told *news) {
	o := order{d.method.retriedAs(), d.name}
	overflows := q.backlog[o] == nil && q.bytes+d.size() > maxBytes
	if overflows {
		o = order{method: Reset}
	}
	q.failures++
	if known := q.backlog[o]; known != nil {
		known.failure = q.failures
		return
	}
	retry := &debt{order: o, meter: d.meter, failure: q.failures}
	q.backlog[o] = retry
	q.backlogSize.Add(1)
	q.admit(retry)
	told.add(d.meter, meter.InvalidationDeferred, cause)
	if overflows {
		told.add(d.meter, meter.BacklogOverflowed, cause)
	}
}

// addRepeat has d sent when the lag is over. Repeats of one name are not merged: the earlier
// would then be late, and under steady writes would never come.
func (q *Queue) addRepeat(d *debt, told *news) {
	d.due = host.After(q.clock.Uptime(), q.lag)
	switch {
	case q.bytes+d.size() <= maxBytes:
		q.admit(d)
	case q.resetAt < d.due:
		q.resetAt = host.After(d.due, resetSlack)
		q.admit(&debt{order: order{method: Reset}, meter: d.meter, due: q.resetAt})
		told.add(d.meter, meter.BacklogOverflowed, nil)
	}
}

// repeatNow has orders sent again that the store has taken before.
func (q *Queue) repeatNow(orders []order) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed || len(orders) == 0 {
		return
	}
	for _, o := range orders {
		q.admit(&debt{order: o, meter: q.meter, due: q.clock.Uptime()})
	}
	q.wakeWorker()
}

func (q *Queue) admit(d *debt) {
	q.bytes += d.size()
	heap.Push(&q.waiting, d)
}

// forget is for a debt that is neither waiting nor to be sent again.
func (q *Queue) forget(d *debt, told *news) {
	q.bytes -= d.size()
	if !d.isRepeat() {
		delete(q.backlog, d.order)
		q.backlogSize.Add(-1)
		told.add(d.meter, meter.InvalidationReplayed, nil)
	}
}

func (q *Queue) wakeWorker() {
	if q.running {
		host.Signal(q.wake)
	} else {
		q.running = q.workers.Go(q.work)
	}
}

// work sends the debts as they come due, until there are none or the client closes.
func (q *Queue) work() {
	ctx := q.workers.Context()
	for ctx.Err() == nil {
		round, failures, next := q.takeDue()
		switch {
		case len(round) > 0:
			errs := q.sendRound(ctx, round)
			q.settle(ctx, round, errs, failures)
			if len(round) == maxAtOnce && !slices.Contains(errs, nil) {
				q.workers.Sleep(retryEvery) // or a large backlog would keep a core busy for as long as the store is out
			}
		case next == 0:
			return
		default:
			q.clock.WaitUntil(next, q.wake, ctx.Done())
		}
	}
}

// takeDue returns the next round, and how many failures have come before it. If that is
// empty, it returns when a debt comes due, or zero if there is none and the worker must end.
func (q *Queue) takeDue() (round []*debt, failures uint64, next time.Duration) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) == 0 {
		q.running = false
		q.waiting = nil
		q.backlog = map[order]*debt{} // a map never shrinks
		return nil, 0, 0
	}
	next = q.waiting[0].due
	uptime := q.clock.Uptime()
	for len(q.waiting) > 0 && q.waiting[0].due <= uptime && len(q.sending) < maxAtOnce {
		q.sending = append(q.sending, heap.Pop(&q.waiting).(*debt))
	}
	return q.sending, q.failures, next
}

// sendRound returns an error for each debt. Those with the same order share a write.
func (q *Queue) sendRound(ctx context.Context, round []*debt) []error {
	results := map[order]error{}
	var names [methods][]string
	for _, d := range round {
		if _, known := results[d.order]; !known {
			results[d.order] = nil
			names[d.method] = append(names[d.method], d.name)
		}
	}
	for method := range methods {
		if len(names[method]) == 0 {
			continue
		}
		for i, err := range q.send(ctx, method, names[method]) {
			results[order{method, names[method][i]}] = err
			if err == nil { // before it leaves the backlog, so that a reader finds it in one or the other
				q.changed(method.subject(), names[method][i])
			}
		}
	}
	errs := make([]error, len(round))
	for i, d := range round {
		errs[i] = results[d.order]
	}
	return errs
}

// settle ends a round that began after so many failures.
func (q *Queue) settle(ctx context.Context, round []*debt, errs []error, failures uint64) {
	var told news
	var failedRepeats []order
	reset := false
	q.mu.Lock()
	for i, d := range round {
		reset = reset || d.method == Reset && errs[i] == nil
		switch {
		case d.isRepeat() && errs[i] != nil:
			q.forget(d, &told)
			q.addFailure(d, errs[i], &told)
			failedRepeats = append(failedRepeats, d.order)
		case errs[i] != nil:
			d.due = q.clock.Uptime() + retryEvery
			heap.Push(&q.waiting, d)
		case d.failure > failures:
			d.due = 0
			heap.Push(&q.waiting, d)
		default:
			q.forget(d, &told)
		}
	}
	if reset {
		q.forgetBacklogUpTo(failures, &told)
	}
	q.sending = nil
	close(q.roundEnd)
	q.roundEnd = make(chan struct{})
	q.mu.Unlock()

	for _, o := range failedRepeats { // the process obeys those all the same
		q.changed(o.method.subject(), o.name)
	}
	told.tell(ctx)
}

// forgetBacklogUpTo drops the failures that a Reset has made up for. Otherwise one server
// that stays out would keep the queue full, and each further failure would cost a Reset.
func (q *Queue) forgetBacklogUpTo(failures uint64, told *news) {
	var rest schedule
	for _, d := range q.waiting {
		if !d.isRepeat() && d.failure <= failures {
			q.forget(d, told)
		} else {
			rest = append(rest, d)
		}
	}
	q.waiting = rest
	heap.Init(&q.waiting)
}

// schedule is a heap of debts, with the one that is due first on top.
type schedule []*debt

func (s schedule) Len() int           { return len(s) }
func (s schedule) Less(i, j int) bool { return s[i].due < s[j].due }
func (s schedule) Swap(i, j int)      { s[i], s[j] = s[j], s[i] }
func (s *schedule) Push(d any)        { *s = append(*s, d.(*debt)) }

func (s *schedule) Pop() any {
	last := len(*s) - 1
	d := (*s)[last]
	*s = slices.Delete(*s, last, last+1)
	return d
}
