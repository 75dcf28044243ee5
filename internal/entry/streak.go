package entry

const (
	// FailingAfter is how many failed loads in a row make a Streak count.
	FailingAfter = 2

	firstRetry, lastRetry Millis = 1000, 5000
)

// Streak is the loads of something that have failed in a row. The fleet keeps that of a key
// in its header. A process keeps those that cannot be stored, and goes by the same rules.
type Streak struct {
	Failures int
	RetryAt  Millis // before this, only a caller that has nothing else is to try again
}

// Streak returns the failed loads that have left h's value in place.
func (h *Header) Streak() Streak {
	if h.Kind != KindValue {
		return Streak{}
	}
	return Streak{Failures: int(h.Failures), RetryAt: h.NextCheck}
}

// Failing reports whether the next load is likely to fail too.
func (s Streak) Failing() bool { return s.Failures >= FailingAfter }

// RetryIsDue reports whether it is time for another try. A time that is too far off is
// from a clock that has been set back.
func (s Streak) RetryIsDue(now Millis) bool { return now >= s.RetryAt || s.RetryAt > now+lastRetry }

// Failed returns s after one more failure. Random is in [0, 1).
func (s Streak) Failed(now Millis, random float64) Streak {
	s.Failures++
	s.RetryAt = now
	if s.Failing() {
		pause := min(firstRetry<<min(s.Failures-FailingAfter, 3), lastRetry*4/5)
		s.RetryAt += pause + Millis(float64(pause)*random/4)
	}
	return s
}
