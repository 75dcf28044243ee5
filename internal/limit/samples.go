package limit

import (
	"math"
	"time"
)

// blur is added to every time. Differences below it are the scheduler's, and not the origin's.
const blur = time.Millisecond

// Sample is how one load went.
type Sample struct {
	Took             time.Duration
	Failed, TimedOut bool
	Pressed          bool // others were waiting for a permit when it ended
}

// Samples is how some loads went, in a form that the processes of a fleet can add up.
type Samples struct {
	Times             Times // of those that the origin worked on
	Failures          Share
	TimedOut, Pressed float64
}

// Record adds a load.
func (l *Samples) Record(load Sample) {
	l.Failures.Of++
	if load.Pressed {
		l.Pressed++
	}
	if load.Failed {
		l.Failures.N++
	}
	if load.TimedOut {
		l.TimedOut++
	}
	// A refusal is quick, and would look like a good sign. So would a load that has not been to the origin.
	if load.TimedOut || !load.Failed && load.Took >= blur {
		t := (load.Took + blur).Seconds()
		l.Times = l.Times.plus(Times{N: 1, Roots: 1 / math.Sqrt(t), Inverses: 1 / t, Sum: t, Squares: t * t})
	}
}

// Plus returns the loads of both.
func (l Samples) Plus(more Samples) Samples {
	return Samples{l.Times.plus(more.Times), l.Failures.plus(more.Failures), l.TimedOut + more.TimedOut, l.Pressed + more.Pressed}
}

// Count returns how many there are.
func (l Samples) Count() float64 { return l.Failures.Of }

// pressed reports whether the limit held them back.
func (l Samples) pressed() bool { return l.Pressed >= l.Count()/4 }

func (l Samples) mostlyTimedOut() bool { return l.TimedOut > l.Count()/2 }

// Times has the sums of 1/√t, 1/t, t and t² for N times t, in seconds.
type Times struct{ N, Roots, Inverses, Sum, Squares float64 }

func (t Times) plus(u Times) Times {
	return Times{t.N + u.N, t.Roots + u.Roots, t.Inverses + u.Inverses, t.Sum + u.Sum, t.Squares + u.Squares}
}

// atMost returns t with the weight of n times at most.
func (t Times) atMost(n float64) Times {
	k := min(n/max(t.N, 1), 1)
	return Times{k * t.N, k * t.Roots, k * t.Inverses, k * t.Sum, k * t.Squares}
}

// typical returns the time whose 1/√t is the average. An overloaded origin slows cheap
// and costly queries by one factor. This shows that factor, and hardly moves with the
// number of costly ones that happen to be among them.
func (t Times) typical() float64 {
	if t.N == 0 {
		return 0
	}
	return math.Pow(t.Roots/t.N, -2)
}

func (t Times) average() float64 { return t.Sum / max(t.N, 1) }

// running returns the average time of the loads that run at any one moment, which are
// mostly the long ones.
func (t Times) running() float64 { return t.Squares / max(t.Sum, blur.Seconds()) }

// scatter returns the variance that one load brings to the logarithm of typical, judged
// by both sets of times. A few that agree may do so by chance, so it starts out high,
// though less so for slow loads: callers could not wait for many of those.
func (t Times) scatter(u Times) float64 {
	sum := 2 / max(t.plus(u).typical()/0.1, 1)
	for _, s := range [...]Times{t, u} {
		if s.N > 0 {
			sum += 4 * s.N * max(s.Inverses*s.typical()/s.N-1, 0)
		}
	}
	return sum / max(t.N+u.N, 1)
}

// over returns the logarithm of how many times slower t is than u, and its standard error.
func (t Times) over(u Times) (slowdown, doubt float64) {
	if t.N == 0 || u.N == 0 {
		return 0, 0
	}
	return math.Log(t.typical() / u.typical()), math.Sqrt(t.scatter(u) * (1/t.N + 1/u.N))
}

// Share is N of some loads.
type Share struct{ N, Of float64 }

func (s Share) plus(u Share) Share { return Share{s.N + u.N, s.Of + u.Of} }

func (s Share) atMost(n float64) Share {
	k := min(n/max(s.Of, 1), 1)
	return Share{k * s.N, k * s.Of}
}

func (s Share) rate() float64 { return s.N / max(s.Of, 1) }

// over returns by how many standard errors s is higher than u, or zero if the gap is too
// small to matter, or u too few to go by.
func (s Share) over(u Share) float64 {
	gap := s.rate() - u.rate()
	p := s.plus(u).rate()
	if u.Of < 16 || gap < max(0.03, 1.5*u.rate()*(1-u.rate())) {
		return 0
	}
	return gap / math.Sqrt(p*(1-p)*(1/s.Of+1/u.Of))
}

// above reports whether s is higher than u by more than chance.
func (s Share) above(u Share) bool {
	if u.N < 1 { // failures are news
		return s.N >= 3 && s.over(u) > 2.5
	}
	return s.N >= 3 && s.over(u) > 3.5
}
