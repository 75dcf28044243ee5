package meter

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// maxSkipped bounds the hits in an interval that take the sampler's lock.
const maxSkipped = 4096

// sampler picks one hit of a class in each interval, for an audit. It is not always the first,
// or a request that reads three keys in turn would only ever have one of them checked.
type sampler struct {
	next atomic.Int64 // the uptime at which the next interval begins; changed under mu

	mu       sync.Mutex
	skipping bool          // the interval's first hit has come, and its pick has not
	since    time.Duration // the uptime of that first hit
	hits     uint64        // that the class had had by then
	skip     int           // how many more are to pass
}

// SampleIsDue reports whether a hit at this uptime has to ask Samples.
func (m *Meter) SampleIsDue(uptime, every time.Duration) bool {
	return uptime >= max(time.Duration(m.sampler.next.Load()), every)
}

// Samples reports whether a hit is the one that is picked in its interval.
func (m *Meter) Samples(uptime, every time.Duration) bool {
	if !m.SampleIsDue(uptime, every) {
		return false
	}
	s := &m.sampler
	s.mu.Lock()
	defer s.mu.Unlock()
	if !m.SampleIsDue(uptime, every) {
		return false
	}
	if !s.skipping {
		// This interval will probably have as many hits as the one before.
		hits := m.Total(Hit) + m.Total(LocalHit)
		s.skip = int(m.monitor.clock.Float() * float64(min(hits-s.hits, maxSkipped)))
		s.since = uptime
		s.hits = hits
	}
	s.skip--
	s.skipping = s.skip >= 0 && uptime-s.since < every
	if s.skipping {
		return false
	}
	s.next.Store(int64(host.After(s.since-s.since%every, every)))
	return true
}
