package limit

import (
	"cmp"
	"math"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// The controller finds how many loads an origin takes at once. It is pure: the loads of
// a whole fleet go in, and a limit comes out.
//
// While loads queue and are as quick as usual, the limit grows. When they are slower or
// fail more, it is cut, and the cut is a trial: if it helps, the origin was overloaded.
// If not, the origin has changed. The limit is then restored, and what was seen is the new
// usual. So neither a lasting overload nor one lucky load passes for normal.
//
// Samples are judged in windows, each just large enough to tell. The numbers here were
// fitted to the origins in origins_test.go.

const (
	// firstLimit is the limit of a fleet that knows nothing yet.
	firstLimit = 4
	least      = 2
	// stallTime is for Controller.Stalled.
	stallTime = time.Second

	// Slowdowns are logarithms. One of 1.5 times calls for a cut, if it is this many
	// standard errors: windows are judged again and again, and a wrong cut is costly.
	tooSlow, sure = 0.405, 4.5
	// A step up may bring it to 1.75 times, should the origin have no more room.
	worst = 0.55

	// Strides are the factors of steps up: the first, the one after a cut, and the longest.
	firstStride, shortStride, longStride = 1.5, 1.1, 2.0

	// memory is how many loads the usual ones count as, beside new ones.
	memory = 200

	// longestWait bounds all waits, so that a clock that was set back holds nothing up.
	longestWait entry.Millis = 30_000
	// wallLife is how long the limit stays clear of one at which loads were refused.
	wallLife entry.Millis = 10_000
)

// Controller is what a fleet knows about the origin of one class.
type Controller struct {
	Limit  float64 // a whole number
	Stride float64

	// Window is the loads that are yet to be judged, which ended after Opened. Those that
	// end before From ran mostly under the limit before, and are left out.
	Window       Samples
	Opened, From entry.Millis

	HeardAt entry.Millis // of any load

	Usual Samples // when the origin is not overloaded
	Trial Trial

	Wall   float64 // a limit at which loads were refused; zero if none is known
	WallAt entry.Millis
}

// Trial is how things stood before a cut whose effect is yet to be judged.
type Trial struct {
	Limit  float64 // zero if there is none
	AtOnce float64 // loads that ran
	Loads  Samples
	At     entry.Millis
	Failed bool // the cut was for failures, and not for times
	Second bool // a cut before it did not help, and Limit is from before that
}

// NewController returns the state of a fleet that knows nothing yet.
func NewController() Controller { return Controller{Limit: firstLimit, Stride: firstStride} }

// Counts reports whether a load that ends now says something about s.Limit.
func (s *Controller) Counts(now entry.Millis) bool { return now >= s.From || s.From-now > longestWait }

// UsualTime returns how long a load takes when all is well, or zero if that is not known.
func (s *Controller) UsualTime() time.Duration {
	return max(time.Duration(s.Usual.Times.typical()*float64(time.Second))-blur, 0)
}

// Rest returns how long a load keeps its permit after it has ended. An origin refuses
// quickly, so a few permits too many would otherwise fail the whole queue at once.
func (s *Controller) Rest(load Sample) time.Duration {
	if !load.Failed {
		return 0
	}
	return time.Duration(float64(min(max(s.UsualTime()-load.Took, 0), time.Second)) * (1 - s.Usual.Failures.rate()))
}

// RetryIn returns after how long to run a load again that may have been refused for the
// limit being too high, or zero. That is so if failures are rare, and all permits were in
// use or others have been refused.
func (s *Controller) RetryIn(load Sample) time.Duration {
	unusual := load.Failed && !load.TimedOut && s.failuresAreRare()
	atTheLimit := load.Pressed || s.Wall != 0 || s.Trial.Failed
	if !unusual || !atTheLimit {
		return 0
	}
	return min(2*s.UsualTime(), time.Second)
}

// Step returns s after some more loads.
func (s Controller) Step(more Samples, now entry.Millis, ceiling int) Controller {
	s.Limit = min(s.Limit, float64(ceiling))
	s.Window = s.Window.Plus(more)
	s.HeardAt = now
	if now-s.WallAt >= wallLife || now < s.WallAt-longestWait {
		s.Wall = 0
	}
	if !s.enough(now) {
		return s
	}
	next := s
	next.Window = Samples{}
	next.Opened = now
	next.Trial = Trial{}
	next.judge(&s, now)
	next.Limit = min(next.Limit, float64(ceiling))
	if next.Limit != s.Limit {
		lag := 0.7 * cmp.Or(s.Window.Times.average(), s.Usual.Times.average())
		if next.Limit < s.Limit {
			lag *= 2 // the loads that are too many have to end first
		}
		next.From = now + min(entry.Millis(1000*lag)+1, longestWait)
		next.Opened = next.From
	}
	return next
}

// Stalled returns s after loads have queued for stallTime, and whether that has changed it.
// If none has ended meanwhile, a few long ones may have all the permits of a small limit.
// One more lets the others by, and they will tell how the origin is.
func (s Controller) Stalled(now entry.Millis, ceiling int) (Controller, bool) {
	small := s.Limit < min(4*firstLimit, float64(ceiling))
	inTrouble := s.Trial.Limit != 0 || !s.failuresAreRare()
	if !small || inTrouble || !passed(stallTime.Seconds(), s.HeardAt, now) {
		return s, false
	}
	s.Limit++
	s.HeardAt = now
	return s, true
}

func (s *Controller) failuresAreRare() bool { return s.Usual.Failures.rate() < 0.05 }

// passed reports whether so many seconds lie between two times.
func passed(seconds float64, from, to entry.Millis) bool {
	return float64(to-from) >= min(1000*seconds, float64(longestWait)) || from-to > longestWait
}

// enough reports whether the window has loads enough to judge by.
func (s *Controller) enough(now entry.Millis) bool {
	w := &s.Window
	usual := &s.Usual
	n := s.Window.Count()
	slowdown, doubt := w.Times.over(usual.Times)
	scatter := w.Times.scatter(usual.Times)
	all := w.Times.plus(usual.Times)
	switch {
	case Share{w.Failures.N, max(n, s.Limit)}.above(usual.Failures): // even if all that still run go well
		return true
	case n < max(firstLimit, s.Limit*min(max(0.6*scatter, 0.33), 1)):
		return false
	case !passed(min(1.5*(all.running()-all.average()), 4*all.average()), s.Opened, now): // the cheap ones end first
		return false
	case n >= max(memory, s.Limit) || w.mostlyTimedOut():
		return true
	case w.Times.N < firstLimit || scatter/w.Times.N > 0.25*0.25:
		return false
	case w.Failures.over(usual.Failures) > 1:
		return n >= 60
	case s.Trial.Failed:
		return n >= 30
	case slowdown > tooSlow && slowdown < 2*tooSlow && n < max(16, s.Limit): // one stall of a process slows all its loads
		return false
	}
	plain := slowdown+doubt/2 < tooSlow || slowdown > sure*doubt
	moreWouldNotTell := doubt < tooSlow/sure || w.Times.N >= 2*usual.Times.N
	return plain || moreWouldNotTell
}

// judge decides what the window of was, the state before s, calls for.
func (s *Controller) judge(was *Controller, now entry.Millis) {
	w := was.Window
	trial := was.Trial
	// A window in which failures look more common stays open for longer. If they still do, a trial will tell.
	failing := w.Failures.over(s.Usual.Failures) > 1 || w.mostlyTimedOut()
	// Where most loads are refused, a cut may well show no effect.
	inVain := trial.Failed && trial.Loads.Failures.rate() < min(1.25*w.Failures.rate(), 0.4)
	switch {
	case failing && inVain && !trial.Second:
		s.cutDeeper(w, &trial, now)
	case failing && inVain:
		s.Usual.Failures = w.Failures.plus(trial.Loads.Failures)
		s.Limit = trial.Limit
		s.Stride = firstStride
	case failing && s.Limit > least:
		s.cut(w, s.Limit, 0.5, now)
		s.Trial.Failed = true
	case failing: // it is not for the number of loads
		s.Usual.Failures = w.Failures
		s.Wall = 0
		s.Stride = longStride
	case !trial.Failed:
		s.judgeTimes(was, now)
	case w.Failures.rate() < trial.Loads.Failures.rate()/3:
		s.Wall = trial.AtOnce
		s.WallAt = now
	default:
		s.restore(&trial, w)
	}
}

func (s *Controller) judgeTimes(was *Controller, now entry.Millis) {
	w := was.Window
	trial := was.Trial
	slowdown, doubt := w.Times.over(s.Usual.Times)
	slow := slowdown > max(tooSlow, sure*doubt)
	atOnce := s.Limit
	if !w.pressed() {
		atOnce = min(atOnce, 1000*w.Times.Sum/float64(max(now-was.Opened, 1)))
	}
	longest := max(w.Times.running(), trial.Loads.Times.running(), s.Usual.Times.running())
	inVain := trial.Limit != 0 && w.pressed() && !trial.helped(w.Times, s.Limit)
	mayCutDeeper := !trial.Second && s.Limit > least
	crowded := w.pressed() && atOnce > least || atOnce > 2*firstLimit
	switch {
	case trial.Limit != 0 && slow && !passed(longest, trial.At, was.Opened): // loads from before the cut are still in it
		s.Trial = trial
	case inVain && slow && mayCutDeeper:
		s.cutDeeper(w, &trial, now)
	case inVain && slow:
		s.Usual.Times = w.Times
		s.Limit = trial.Limit
		s.Stride = longStride
	case inVain:
		s.restore(&trial, w)
	case slow && crowded:
		s.cut(w, atOnce, min(max(math.Exp(doubt/2-slowdown), 0.25), 0.55), now)
	case slow: // it is not for the number of loads
		s.Usual.Times = s.Usual.Times.atMost(2 * w.Times.N).plus(w.Times)
	default:
		s.learn(w)
		if w.pressed() && w.Failures.N < w.Count() {
			s.grow(slowdown + 1.3*doubt)
		}
	}
}

func (s *Controller) cut(w Samples, atOnce, factor float64, now entry.Millis) {
	s.Trial = Trial{Limit: s.Limit, AtOnce: atOnce, Loads: w, At: now}
	s.Limit = max(math.Round(atOnce*factor), least)
	s.Stride = shortStride
}

// cutDeeper follows a cut that did not help. To take an overload for the usual would be
// bad, and the window before that cut may have seen only the start of one.
func (s *Controller) cutDeeper(w Samples, first *Trial, now entry.Millis) {
	s.cut(w, s.Limit, 0.25, now)
	s.Trial.Limit = first.Limit
	s.Trial.Failed = first.Failed
	s.Trial.Second = true
}

// helped reports whether times have fallen, in some proportion to the cut to limit.
func (t *Trial) helped(times Times, limit float64) bool {
	gain, doubt := t.Loads.Times.over(times)
	return gain > max(math.Log(t.AtOnce/limit)/5, doubt)
}

// restore undoes a cut that did not help. W is the loads since.
func (s *Controller) restore(t *Trial, w Samples) {
	s.Limit = t.Limit
	s.Stride = firstStride
	s.Usual.Times = s.Usual.Times.atMost(memory).plus(w.Times)
	s.Usual.Failures = s.Usual.Failures.atMost(memory).plus(w.Failures)
}

// grow takes a step up. Slowdown is the most that loads may already have slowed by.
func (s *Controller) grow(slowdown float64) {
	next := max(math.Round(s.Limit*min(s.Stride, math.Exp(worst-slowdown))), math.Ceil(s.Limit*shortStride))
	switch {
	case s.Wall == 0:
		s.Limit = next
		s.Stride = min(math.Pow(s.Stride, 1.5), longStride)
	case s.Limit < 0.7*s.Wall:
		s.Limit = math.Floor((s.Limit + s.Wall) / 2)
	}
}

// learn lets loads that were not too slow count toward the usual ones. Those that a higher
// limit may have slowed a little are left out, or the usual would follow the limit up.
func (s *Controller) learn(w Samples) {
	usual := &s.Usual
	if usual.Failures.above(w.Failures) {
		usual.Failures = usual.Failures.atMost(w.Count() / 4)
	}
	usual.Failures = usual.Failures.atMost(memory).plus(w.Failures)
	slowdown, doubt := w.Times.over(usual.Times)
	notForTheLimit := !w.pressed() && slowdown < max(tooSlow, 2*doubt)
	stillLearning := slowdown < 2*doubt && usual.Times.N < memory*3/4
	switch {
	case slowdown < -3*doubt:
		usual.Times = usual.Times.atMost(w.Times.N).plus(w.Times)
	case slowdown <= 0.6*doubt || notForTheLimit || stillLearning:
		usual.Times = usual.Times.atMost(memory).plus(w.Times)
	}
}
