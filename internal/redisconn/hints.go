package redisconn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// probe is a hint that says nothing. Every release ignores one that is this short.
const probe = "?"

// Hints keeps track of whether what is published arrives. That a subscription is
// confirmed does not show it: the user may lack the right to publish.
type Hints struct {
	proven  atomic.Bool           // a probe has arrived, and no hint has failed since
	failure atomic.Pointer[error] // of the latest hint that failed, until it is taken

	mu        sync.Mutex
	listeners map[*context.CancelCauseFunc]bool
}

// Failed records that a hint could not be sent. Others' are then unlikely to be
// sent either, so the subscriptions end.
func (h *Hints) Failed(err error) {
	err = fmt.Errorf("hints cannot be published, so waiters poll and local copies last until Local ends: %w", err)
	h.proven.Store(false)
	h.failure.Store(&err)
	h.mu.Lock()
	defer h.mu.Unlock()
	for stop := range h.listeners {
		(*stop)(err)
	}
}

// TakeFailure returns the error of the latest hint that failed, once.
func (h *Hints) TakeFailure() error {
	if h.failure.Load() == nil {
		return nil
	}
	if err := h.failure.Swap(nil); err != nil {
		return *err
	}
	return nil
}

// Listen is t.Listen, except that the first time it is ready only when a hint
// from send has arrived.
func (h *Hints) Listen(ctx context.Context, t *Topology, channel string, send func(context.Context, string) error, ready func(), hint func(string)) error {
	var probing sync.WaitGroup
	defer probing.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	h.enrol(&stop, true)
	defer h.enrol(&stop, false)

	arrived := make(chan struct{}, 1)
	prove := func() {
		if err := send(ctx, probe); err != nil {
			stop(err)
		}
		select {
		case <-arrived:
			h.proven.Store(true)
			ready()
		case <-time.After(4 * pingEvery):
			stop(errors.New("a hint was published and did not arrive, so waiters poll and local copies last until Local ends"))
		case <-ctx.Done():
		}
	}
	err := t.Listen(ctx, channel, func() {
		if h.proven.Load() {
			ready()
		} else {
			probing.Go(prove)
		}
	}, func(text string) {
		if text == probe {
			host.Signal(arrived)
		} else {
			hint(text)
		}
	})
	return cmp.Or(context.Cause(ctx), err)
}

func (h *Hints) enrol(stop *context.CancelCauseFunc, listening bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.listeners == nil {
		h.listeners = map[*context.CancelCauseFunc]bool{}
	}
	if h.listeners[stop] = true; !listening {
		delete(h.listeners, stop)
	}
}
