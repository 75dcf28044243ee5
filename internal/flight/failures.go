package flight

import (
	"time"

	"github.com/maypok86/otter/v2"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/local"
)

const (
	// Once a key keeps failing, its next load waits a little even for a caller that has nothing else.
	firstPause, lastPause = 10 * time.Millisecond, 500 * time.Millisecond
	// forgetAfter is how long past its time for a retry a streak is forgotten.
	forgetAfter = 10 * time.Second
)

// failures is the one record of what keeps failing in this process: the loads of a key, or
// those of a whole class. It is safe for concurrent use.
type failures struct {
	clock  *host.Clock
	recent *otter.Cache[culprit, failure]
}

// culprit is a hash of what has failed.
type culprit uint64

func ofKey(key string) culprit { return culprit(entry.Hash(key)) }

// ofClass goes by the type too, since calls without a Name need not have one origin.
func ofClass(name string, shape uint64) culprit { return culprit(entry.Mix(shape, entry.Hash(name))) }

type failure struct {
	entry.Streak
	loadAt, forgetAt time.Duration // uptimes
}

func newFailures(clock *host.Clock) failures {
	return failures{clock, local.NewBounded(10_000, func(culprit, failure) int { return 1 })}
}

func (fs failures) of(who culprit) failure {
	if f, known := fs.recent.GetIfPresent(who); known && fs.clock.Uptime() <= f.forgetAt {
		return f
	}
	return failure{}
}

func (fs failures) streak(who culprit) entry.Streak { return fs.of(who).Streak }

// pause reports whether a key's loads keep failing, and how long the next has to wait.
func (fs failures) pause(key string) (_ time.Duration, failing bool) {
	f := fs.of(ofKey(key))
	if !f.Failing() {
		return 0, false
	}
	return f.loadAt - fs.clock.Uptime(), true
}

func (fs failures) failed(who culprit) {
	uptime := fs.clock.Uptime()
	now := fs.clock.At(uptime)
	f := failure{Streak: fs.streak(who).Failed(now, fs.clock.Float()), loadAt: uptime}
	f.forgetAt = uptime + (f.RetryAt - now).Duration() + forgetAfter
	if f.Failing() {
		f.loadAt += fs.clock.Jitter(min(firstPause<<min(f.Failures-entry.FailingAfter, 8), lastPause))
	}
	fs.recent.Set(who, f)
}

func (fs failures) worked(who culprit) {
	if _, known := fs.recent.GetIfPresent(who); known { // which is quicker to ask than to remove
		fs.recent.Invalidate(who)
	}
}
