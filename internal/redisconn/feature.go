package redisconn

import (
	"sync"
	"time"
)

// The pause before a feature is tried again doubles with each trial in a row that fails.
// So a passing error costs a second without it, and a server that lacks it is seldom asked.
const firstTrialPause, lastTrialPause = time.Second, 10 * time.Minute

// Feature is what is known of something that only some servers can do. Versions do not
// tell, behind a proxy or at a host, and a failover may change the answer. So it is used
// from a trial that works until it fails.
type Feature struct {
	mu      sync.Mutex
	works   bool
	pause   time.Duration
	trialAt time.Time
}

// Plan reports whether the feature may be used, or else whether this caller is to make a trial.
func (f *Feature) Plan() (use, try bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.works || time.Now().Before(f.trialAt) {
		return f.works, false
	}
	f.pause = min(max(2*f.pause, firstTrialPause), lastTrialPause)
	f.trialAt = time.Now().Add(f.pause)
	return false, true
}

// Worked records a trial that has worked.
func (f *Feature) Worked() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.works = true
	f.pause = 0
}

// Failed records that a use of the feature has ended in an error.
func (f *Feature) Failed() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.works = false
}

// SetIfEqual is the feature SET IFEQ, of the server that holds key.
func (t *Topology) SetIfEqual(key string) *Feature { return &t.server(t.Addr(key)).setIfEqual }
