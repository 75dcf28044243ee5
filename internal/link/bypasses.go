package link

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/clock"
)

// Calls can keep doing without the store while every server answers, as when a
// proxy refuses one command. That counts as an open breaker too, for the sake of
// whoever watches those. It keeps no request back.
const (
	toleratedBypasses = 4
	bypassesLapse     = 5 * time.Second
)

type bypasses struct {
	open atomic.Bool

	mu     sync.Mutex
	count  int          // in a row: each call began after the one before had given up
	latest clock.Moment // of those
}

func (b *bypasses) forget() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.count = 0
}

// Bypassed records that a call which began at this tick is doing without the store.
func (l *Link) Bypassed(began clock.Tick) {
	if l.anyBroken() {
		return
	}
	b := &l.bypasses
	b.mu.Lock()
	defer b.mu.Unlock()
	if began < b.latest.Tick {
		return
	}
	now := l.Clock.Moment()
	if now.Uptime-b.latest.Uptime >= bypassesLapse {
		b.count = 0
	}
	if b.count, b.latest = b.count+1, now; b.count > toleratedBypasses && !b.open.Load() {
		b.open.Store(l.Workers.Go(l.watchBypasses))
	}
}

func (l *Link) watchBypasses() {
	b := &l.bypasses
	l.OnBreaker(true)
	defer l.OnBreaker(false)
	for open := true; open; {
		running := l.Workers.Sleep(250 * time.Millisecond)
		b.mu.Lock()
		open = running && b.count > 0 && l.Clock.Uptime()-b.latest.Uptime < bypassesLapse
		b.open.Store(open)
		b.mu.Unlock()
	}
}
