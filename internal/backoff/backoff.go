// Package backoff spaces out the loads of keys that keep failing in this process.
package backoff

import (
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/local"
)

const (
	// From the second failure in a row, the next load of a key has to wait.
	firstPause, lastPause = 10 * time.Millisecond, 500 * time.Millisecond
	// forgetAfter is the pause after which failures no longer count as in a row.
	forgetAfter = 10 * time.Second
)

// Backoff remembers the keys whose loads have lately failed in this process.
type Backoff struct {
	host     *host.Host
	failures *otter.Cache[uint64, failures] // by the key's hash
}

type failures struct {
	count int
	// Uptimes before which not to load: for callers that have nothing else, and
	// for those that have an old value.
	loadAt, retryAt time.Duration
}

// New returns a Backoff that knows of no failures.
func New(h *host.Host) *Backoff {
	return &Backoff{h, local.NewBounded(10_000, func(uint64, failures) int { return 1 })}
}

// Record notes how a load of key ended.
func (b *Backoff) Record(key string, failed bool) {
	id := entry.Hash(key)
	f, known := b.failures.GetIfPresent(id)
	if !failed {
		if known {
			b.failures.Invalidate(id)
		}
		return
	}
	now := b.host.Uptime()
	if now-f.retryAt > forgetAfter {
		f.count = 0
	}
	f.count = f.count + 1
	f.loadAt = now
	f.retryAt = now
	if f.count >= entry.FailingAfter {
		f.loadAt += b.host.Jitter(min(firstPause<<min(f.count-entry.FailingAfter, 8), lastPause))
		f.retryAt += entry.RetryPause(f.count, b.host.Float()).Duration()
	}
	b.failures.Set(id, f)
}

// inARow returns key's failures if there have lately been enough in a row to hold it back.
func (b *Backoff) inARow(key string) (failures, bool) {
	f, _ := b.failures.GetIfPresent(entry.Hash(key))
	return f, f.count >= entry.FailingAfter && b.host.Uptime()-f.retryAt <= forgetAfter
}

// Pause reports whether key's loads keep failing, and how long the next has to wait.
func (b *Backoff) Pause(key string) (_ time.Duration, failing bool) {
	if f, failing := b.inARow(key); failing {
		return f.loadAt - b.host.Uptime(), true
	}
	return 0, false
}

// KeepsFailing reports whether key's loads keep failing, and if so whether it is time for
// another try in the background. It is for loads that leave no trace in the store.
func (b *Backoff) KeepsFailing(key string) (failing, retry bool) {
	f, failing := b.inARow(key)
	return failing, failing && b.host.Uptime() >= f.retryAt
}
