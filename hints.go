package straws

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
)

// A hint is one byte for its kind, the sender's id in eight, and a key or tag.
type hintKind byte

const (
	hintKey   hintKind = 'k'
	hintTag   hintKind = 't'
	hintReset hintKind = 'r'

	hintHeader = 9
)

// linger is how long a subscription outlasts the need for it.
const linger = time.Second

// hints is the client's subscription. It exists only while the process has
// waiters or local copies, so that the others are spared the fleet's traffic.
type hints struct {
	live  atomic.Bool   // every hint is sure to arrive
	until atomic.Uint64 // uptime at which it is no longer needed

	mu      sync.Mutex
	running atomic.Bool
}

// hinted returns w with a hint that name has changed.
func (c *Client) hinted(w Write, what hintKind, name string) Write {
	w.Channel = c.keys.channel
	w.Hint = string(binary.BigEndian.AppendUint64([]byte{byte(what)}, c.id)) + name
	return w
}

func (c *Client) hear(hint string) {
	if len(hint) < hintHeader {
		return
	}
	what, name := hintKind(hint[0]), hint[hintHeader:]
	if binary.BigEndian.Uint64([]byte(hint[1:hintHeader])) != c.id {
		c.changed(what, name)
	} else if what == hintKey {
		c.flights.hint(name) // one flight here may be waiting for another's ticket
	}
}

// listenFor keeps the subscription up for d and a little longer. It never blocks.
func (c *Client) listenFor(d time.Duration) {
	store, ok := c.cfg.Store.(Notifier)
	if !ok {
		return
	}
	h := &c.hints
	raise(&h.until, uint64(c.host.Uptime()+min(d, math.MaxInt64/2)+linger))
	if !h.running.Load() && h.running.CompareAndSwap(false, true) {
		c.workers.Go(func() { c.listen(store) })
	}
}

// neededFor returns for how much longer the subscription is needed.
func (c *Client) neededFor() time.Duration {
	return time.Duration(c.hints.until.Load()) - c.host.Uptime()
}

func (c *Client) listen(store Notifier) {
	const firstRetry, lastRetry = 20 * time.Millisecond, 2 * time.Second
	for retry := firstRetry; ; retry = min(2*retry, lastRetry) {
		started := c.host.Uptime()
		if err := c.subscribe(store); err != nil {
			c.note(context.Background(), c.class(""), Event{Kind: EventStoreError, Err: fmt.Errorf("listening for hints: %w", err)})
			if c.host.Uptime()-started > lastRetry {
				retry = firstRetry
			}
			c.workers.Sleep(c.host.Jitter(retry))
		}
		// In this order, a listenFor that finds it running is sure to be seen.
		c.hints.running.Store(false)
		if c.closed.Load() || c.neededFor() <= 0 || !c.hints.running.CompareAndSwap(false, true) {
			return
		}
	}
}

// subscribe listens until there is no more need, or returns why it had to stop.
func (c *Client) subscribe(store Notifier) error {
	closing := c.workers.Context()
	ctx, cancel := context.WithCancel(closing)
	defer cancel()
	setLive := func(live bool) {
		c.hints.mu.Lock()
		defer c.hints.mu.Unlock()
		if live && ctx.Err() != nil || live == c.hints.live.Load() {
			return
		}
		raise(&c.changes.deaf, c.clock.tick())
		c.hints.live.Store(live)
		c.flights.hintAll()
	}

	var err error
	ended := make(chan struct{})
	c.host.Go(func() {
		defer close(ended)
		defer catch("the store", &err)
		err = store.Listen(ctx, c.keys.channel, func() { setLive(true) }, c.hear)
	})
	outcome := host.TimedOut
	for outcome == host.TimedOut && c.neededFor() > 0 {
		outcome = c.host.Wait(c.neededFor(), ended, closing.Done())
	}
	cancel()
	setLive(false)
	if outcome == host.Ready && closing.Err() == nil {
		return cmp.Or(err, errors.New("the subscription ended"))
	}
	// One subscription at a time, even if a frozen server holds this one up.
	if c.host.Wait(host.Forever, ended, closing.Done()) == host.Stopped {
		c.host.Wait(c.cfg.StoreTimeout, ended, nil)
	}
	return nil
}
