package host

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// ErrClosed is why nothing more can be done once a client's group has stopped.
var ErrClosed = errors.New("straws: the client is closed")

// Group is a set of goroutines that are told to stop together. A client has one, and is
// closed from the moment that it stops.
type Group struct {
	host    *Host
	ctx     context.Context
	cancel  context.CancelFunc
	stopped atomic.Bool // set before ctx ends, and quicker to ask
	running sync.WaitGroup
	mu      sync.Mutex // orders Go and Stop
}

// NewGroup returns an empty group.
func (h *Host) NewGroup() *Group {
	ctx, cancel := context.WithCancel(context.Background())
	return &Group{host: h, ctx: ctx, cancel: cancel}
}

// Go runs fn in a new goroutine. After Stop it does nothing and returns false.
func (g *Group) Go(fn func()) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.Stopped() {
		return false
	}
	g.running.Add(1)
	g.host.Go(func() {
		defer g.running.Done()
		fn()
	})
	return true
}

// Context returns a context that Stop ends.
func (g *Group) Context() context.Context { return g.ctx }

// Stopped reports whether Stop has been called.
func (g *Group) Stopped() bool { return g.stopped.Load() }

// Interrupted returns why work on behalf of ctx cannot go on, or nil.
func (g *Group) Interrupted(ctx context.Context) error {
	if g.Stopped() {
		return ErrClosed
	}
	return ctx.Err()
}

// Sleep waits for d. It returns false if Stop cut it short.
func (g *Group) Sleep(d time.Duration) bool {
	return g.host.Wait(d, nil, g.ctx.Done()) == TimedOut
}

// Stop tells the goroutines to end and waits until they have.
func (g *Group) Stop() {
	g.mu.Lock()
	g.stopped.Store(true)
	g.cancel()
	g.mu.Unlock()
	g.host.Block(g.running.Wait)
}
