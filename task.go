package straws

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/flight"
	"github.com/drawstraws/straws/internal/gate"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
)

// task is the goroutine that runs some flights: those of one call, or of the
// calls that a Class has gathered into a batch. All its fields are that goroutine's.
type task struct {
	*job
	mode    flight.Mode
	refresh bool    // its keys have values, and a draw decides who loads
	leader  *leader // nil unless Foreground
	wake    chan struct{}
	counted bool // among the client's background refreshes
}

// attempt is a task's work on one flight.
type attempt struct {
	snapshot // the latest
	flight   *flight.Flight
	bypass   error

	holders     int       // tickets of others that it has waited for
	awaited     uint64    // the latest of them
	refusals    int       // of its claims
	changes     int       // times that the entry changed before it could ask for a hint
	suspect     bool      // the snapshot is out of date
	firstGate   gate.Gate // as the caller that started the flight saw it
	sawCrowding bool      // that caller did
}

// leader is the caller whose loader a Foreground task runs. That loader may use
// things that end with its request.
type leader struct {
	cancelled <-chan struct{}
	left      atomic.Bool
}

func (l *leader) gone() bool { return l != nil && (l.left.Load() || host.Fired(l.cancelled)) }

// refused reports whether the client is shutting down, and starts no more loads.
// A loader that it waits for may still need some.
func (c *call) refused() bool { return c.client.draining.Load() && c.scope.load == nil }

// launch starts the flights that these waiters lead.
func (c *call) launch(ctx context.Context, waiters []*waiter, refresh bool) {
	var byMode [flight.Private + 1][]*attempt
	for _, w := range waiters {
		if w.leads {
			a := &attempt{snapshot: *w.snapshot, flight: w.flight, bypass: w.bypass, firstGate: gate.Parse(w.gateData), sawCrowding: w.crowded}
			byMode[w.mode] = append(byMode[w.mode], a)
		}
	}
	for mode, attempts := range byMode {
		if len(attempts) == 0 {
			continue
		}
		if c.launched = true; c.Foreground && c.leader == nil {
			c.leader = &leader{cancelled: ctx.Done()}
		}
		t := task{job: &c.job, mode: flight.Mode(mode), refresh: refresh, leader: c.leader}
		switch {
		case c.refused():
			finishAll(attempts, flight.Result{})
		case c.batcher == nil:
			t.start(c.detach(ctx, t.background()), attempts)
		case c.batcher.wait > 0 && t.mode != flight.Private && !c.ages.Unmarked:
			c.batcher.gather(t, attempts)
		default:
			detached := c.detach(ctx, t.background())
			for batch := range slices.Chunk(attempts, c.batcher.size) {
				t.start(detached, batch)
			}
		}
	}
}

func (t *task) background() bool { return t.refresh && !t.Foreground }

// start runs attempts in a goroutine, with a copy of t.
func (t task) start(ctx context.Context, attempts []*attempt) {
	t.wake = make(chan struct{}, 1)
	if t.counted = t.background(); t.counted {
		t.client.refreshes.Add(1)
	}
	started := t.client.workers.Go(func() {
		defer t.uncount()
		for _, a := range attempts {
			a.flight.Attach(t.wake)
		}
		switch {
		case t.mode != flight.Ticketed:
			t.loadSolo(ctx, attempts)
		case t.refresh:
			t.drawAndRefresh(ctx, attempts)
		default:
			t.claimOrWait(ctx, attempts)
		}
	})
	if !started {
		finishAll(attempts, flight.Result{})
	}
}

func (t *task) uncount() {
	if t.counted {
		t.counted = false
		t.client.refreshes.Add(-1)
	}
}

func finishAll(attempts []*attempt, r flight.Result) {
	for _, a := range attempts {
		a.flight.Finish(r)
	}
}

// backOff holds attempts back if their keys have been failing. If the client
// closes meanwhile, it ends them and returns false.
func (t *task) backOff(attempts []*attempt) bool {
	var pause time.Duration
	for _, a := range attempts {
		pause = max(pause, t.client.backoff.Pause(a.key))
	}
	if pause > 0 && !t.client.workers.Sleep(pause) {
		finishAll(attempts, flight.Result{})
		return false
	}
	return true
}

// awaitPermit waits until MaxLoads has room for a load of attempts, and returns
// those that are to be loaded. It ends the others: those that nobody wants any
// more, or all if the queue is full or too slow. The permit comes before any
// ticket, so that no process waits for a holder that is itself waiting.
func (t *task) awaitPermit(ctx context.Context, attempts []*attempt) (*limit.Permit, []*attempt) {
	if t.MaxLoads == 0 || len(attempts) == 0 {
		return nil, attempts
	}
	c := t.client
	defer host.Signal(t.wake) // this may have used up a hint's signal
	if attempts[0].bypass != nil {
		c.limits.Doubt(t.Name)
	}
	began := c.clock.Uptime()
	var permit *limit.Permit
	for queued := false; ; {
		var urgent bool
		var loans []*limit.Permit
		attempts = slices.DeleteFunc(attempts, func(a *attempt) bool {
			status := a.flight.Status()
			if !status.Wanted() || t.leader.gone() || c.closed.Load() {
				a.flight.Finish(flight.Result{})
				return true
			}
			urgent, loans = urgent || status.Needy > 0, append(loans, status.Loans...)
			return false
		})
		if len(attempts) == 0 {
			permit.Release(false)
			return nil, nil
		}
		if permit == nil {
			if permit = c.limits.Request(t.Name, t.MaxLoads, urgent, loans, t.wake); permit == nil {
				break
			}
		}
		state, waited := permit.Update(urgent, loans), c.clock.Uptime()-began
		if state == limit.Granted {
			if queued {
				t.meter.note(ctx, Event{Kind: EventLoadDequeued, Duration: waited, Keys: len(attempts), Refresh: t.refresh})
			}
			return permit, attempts
		}
		if state == limit.Queued && !queued {
			queued = true
			t.uncount() // or one class's queue would keep all others from refreshing
			t.meter.note(ctx, Event{Kind: EventLoadQueued, Keys: len(attempts), Refresh: t.refresh})
			for _, a := range attempts {
				a.flight.SetSlow()
			}
		}
		if waited >= c.cfg.QueueTimeout {
			break
		}
		c.clock.Wait(c.cfg.QueueTimeout-waited, t.wake, c.workers.Context().Done())
	}
	permit.Release(false)
	err := fmt.Errorf("%w: %q is at its MaxLoads of %d", ErrOverloaded, t.Name, t.MaxLoads)
	t.meter.note(ctx, Event{Kind: EventLoadShed, Duration: c.clock.Uptime() - began, Keys: len(attempts), Refresh: t.refresh, Err: err})
	finishAll(attempts, flight.Result{Ending: flight.Overloaded, Err: err})
	return nil, nil
}

// batcher makes the loads of a Class at most size keys long. If wait is set, it
// gathers those of separate calls for that long.
type batcher struct {
	size int
	wait time.Duration

	mu   sync.Mutex
	open map[batchKind]*[]*attempt
}

// batchKind is what the attempts of one task must have in common.
type batchKind struct {
	client  *Client
	mode    flight.Mode
	refresh bool
}

// gather adds attempts to the open batch of t's kind, and starts those that fill up.
func (b *batcher) gather(t task, attempts []*attempt) {
	kind := batchKind{t.client, t.mode, t.refresh}
	b.mu.Lock()
	defer b.mu.Unlock()
	for i, a := range attempts {
		batch := b.open[kind]
		if batch == nil {
			batch = new([]*attempt)
			if !t.client.workers.Go(func() { b.startAfterWait(t, kind, batch) }) {
				finishAll(attempts[i:], flight.Result{})
				return
			}
			b.open[kind] = batch
		}
		if *batch = append(*batch, a); len(*batch) == b.size {
			delete(b.open, kind)
			t.start(context.Background(), *batch)
		}
	}
}

func (b *batcher) startAfterWait(t task, kind batchKind, batch *[]*attempt) {
	t.client.workers.Sleep(b.wait)
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.open[kind] == batch {
		delete(b.open, kind)
		t.start(context.Background(), *batch)
	}
}
