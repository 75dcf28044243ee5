package invalidate

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/meter"
)

// This file is what others ask of the queue: readers, who must not serve what it has yet to
// remove, and a client that closes.

// Backlog returns how many failed invalidations wait for the store.
func (q *Queue) Backlog() int { return int(q.backlogSize.Load()) }

// Lag returns after how long each invalidation is repeated, or zero.
func (q *Queue) Lag() time.Duration { return q.lag }

// Covers reports whether the backlog has an invalidation that would remove key with these tags.
func (q *Queue) Covers(key string, tags []string) bool {
	if q.Backlog() == 0 {
		return false
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.backlog[order{method: Reset}] != nil || q.backlog[order{Delete, key}] != nil ||
		slices.ContainsFunc(tags, func(tag string) bool { return q.backlog[order{DeleteTag, tag}] != nil })
}

// AwaitRetry waits for the end of a round, if some failure has yet to be retried for the first
// time. It reports whether it has seen one end by the uptime until.
func (q *Queue) AwaitRetry(ctx context.Context, until time.Duration) bool {
	q.mu.Lock()
	untried := q.nextDue() == 0
	roundEnd := q.roundEnd
	q.mu.Unlock()
	return untried && q.clock.WaitUntil(until, roundEnd, ctx.Done()) == host.Ready
}

// LastRepeat returns the uptime by which the repeats of all calls so far are due.
func (q *Queue) LastRepeat() time.Duration {
	q.mu.Lock()
	defer q.mu.Unlock()
	return max(host.After(q.clock.Uptime(), q.lag), q.resetAt)
}

// OwesBy reports whether a debt that is due by this uptime has yet to be paid.
func (q *Queue) OwesBy(uptime time.Duration) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	due := q.nextDue()
	return due != host.Forever && due <= uptime
}

// nextDue returns when the earliest debt is or was due, or Forever if there is none.
func (q *Queue) nextDue() time.Duration {
	due := host.Forever
	for _, debts := range [][]*debt{q.sending, q.waiting} {
		if len(debts) > 0 {
			due = min(due, debts[0].due)
		}
	}
	return due
}

// Close reports what is still owed as lost, as is all that is added later. Stop the workers first.
func (q *Queue) Close() {
	q.mu.Lock()
	lost := q.waiting
	q.waiting = nil
	q.backlog = nil
	q.backlogSize.Store(0)
	q.closed = true
	close(q.roundEnd) // no round will end any more
	q.roundEnd = make(chan struct{})
	q.mu.Unlock()
	q.reportLost(lost)
}

// errTooLate is not ErrClosed, which tells an observer that the backlog has shrunk.
var errTooLate = errors.New("the client has closed")

// maxLossesLogged bounds the invalidations that one line of the log names.
const maxLossesLogged = 10_000

// reportLost counts debts, and names them in the log. That is what it takes to make up for
// them by hand. A failure and its repeat are one loss.
func (q *Queue) reportLost(debts []*debt) {
	slices.SortFunc(debts, func(a, b *debt) int {
		return cmp.Or(cmp.Compare(a.method.retriedAs(), b.method.retriedAs()), cmp.Compare(a.name, b.name), cmp.Compare(b.failure, a.failure))
	})
	debts = slices.CompactFunc(debts, func(a, b *debt) bool { return a.method.retriedAs() == b.method.retriedAs() && a.name == b.name })

	ctx := context.Background()
	var names []string
	for _, d := range debts {
		cause := errTooLate
		if !d.isRepeat() {
			cause = host.ErrClosed
		}
		d.meter.Note(ctx, meter.Note{Topic: meter.InvalidationLost, Err: cause})
		if len(names) < maxLossesLogged {
			names = append(names, d.method.retriedAs().String()+" "+d.name)
		}
	}
	if len(names) > 0 {
		q.meter.LogNow(ctx, meter.Note{Topic: meter.InvalidationLost, Err: errTooLate}, int64(len(debts)-len(names)), slog.Any("lost", names))
	}
}
