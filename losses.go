package straws

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/drawstraws/straws/internal/backlog"
)

var (
	errBacklogFull = errors.New("the backlog is full")
	// errTooLate is not ErrClosed, which tells an observer that the backlog has shrunk.
	errTooLate = errors.New("the client has closed")
)

// maxLossesLogged bounds the invalidations that one line of the log names.
const maxLossesLogged = 10_000

// losses is the invalidations that will never reach the store, until the log has
// named them. That is what it takes to make up for them by hand.
type losses struct {
	mu      sync.Mutex
	names   []string
	omitted int64
	cause   error // of the latest
	quiet   bool  // a line was written lately, and a worker will write the next
}

// lose reports an invalidation that is not carried out because of cause, and returns that.
func (c *Client) lose(m *meter, cause error, op backlog.Op, names []string) error {
	reason := cause
	if c.closed.Load() {
		reason = errTooLate
	}
	for _, name := range names {
		c.noteLost(m, reason, op, name)
	}
	l := &c.losses
	l.mu.Lock()
	first := !l.quiet && len(l.names) > 0
	if first {
		l.quiet = c.workers.Go(c.logLostLater)
	}
	l.mu.Unlock()
	if first {
		c.logLost()
	}
	return cause
}

func (c *Client) noteLost(m *meter, cause error, op backlog.Op, name string) {
	if len(name) > maxKeyBytes {
		return // nothing is stored under it
	}
	m.note(context.Background(), Event{Kind: EventInvalidationLost, Err: cause})
	l := &c.losses
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cause = cause
	if len(l.names) < maxLossesLogged {
		l.names = append(l.names, invalidations[op.Amends()].method+" "+name)
	} else {
		l.omitted++
	}
}

// logLostLater writes a line every logEvery, for as long as there are losses.
func (c *Client) logLostLater() {
	l := &c.losses
	for more := true; more; c.logLost() {
		running := c.workers.Sleep(logEvery)
		l.mu.Lock()
		more = running && len(l.names) > 0
		l.quiet = more
		l.mu.Unlock()
	}
}

func (c *Client) logLost() {
	l := &c.losses
	l.mu.Lock()
	names := l.names
	omitted := l.omitted
	cause := l.cause
	l.names = nil
	l.omitted = 0
	l.mu.Unlock()
	if len(names) > 0 {
		c.meter("").logNow(context.Background(), Event{Kind: EventInvalidationLost, Err: cause}, omitted, slog.Any("lost", names))
	}
}
