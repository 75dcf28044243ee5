// Package audit picks the hits that are checked against the origin, and listens for the
// invalidations that would excuse a difference.
package audit

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// maxSkipped bounds the hits in an interval that take the sampler's lock.
const maxSkipped = 4096

// Sampler picks one hit of a class in each interval. It is not always the first, or a
// request that reads three keys in turn would only ever have one of them checked.
// It is safe for concurrent use. Set the exported fields first.
type Sampler struct {
	Host *host.Host
	// Hits returns how many the class has had.
	Hits func() uint64

	next atomic.Int64 // the uptime at which the next interval begins; changed under mu

	mu       sync.Mutex
	skipping bool          // the interval's first hit has come, and its pick has not
	since    time.Duration // the uptime of that first hit
	hits     uint64        // by then
	skip     int           // how many more are to pass
}

// Due reports whether a hit at this uptime has to ask Picks.
func (s *Sampler) Due(uptime, every time.Duration) bool {
	return uptime >= max(time.Duration(s.next.Load()), every)
}

// Picks reports whether a hit is the one.
func (s *Sampler) Picks(uptime, every time.Duration) bool {
	if !s.Due(uptime, every) {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.Due(uptime, every) {
		return false
	}
	if !s.skipping {
		// This interval will probably have as many hits as the one before.
		hits := s.Hits()
		s.skip = int(s.Host.Float() * float64(min(hits-s.hits, maxSkipped)))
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
