package limit

import (
	"cmp"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/drawstraws/straws/internal/entry"
)

// window returns 100 loads that took so many milliseconds. Some of them may have failed.
func window(ms, failed int, pressed, timedOut bool) (w Samples) {
	for i := range 100 {
		w.Record(Sample{Took: time.Duration(ms) * time.Millisecond, Pressed: pressed, Failed: i < failed, TimedOut: timedOut})
	}
	return w
}

func busy(ms int) Samples          { return window(ms, 0, true, false) }
func idle(ms int) Samples          { return window(ms, 0, false, false) }
func refusing(percent int) Samples { return window(50, percent, true, false) }
func timingOut() Samples           { return window(1000, 100, true, true) }

func one(ms int) (w Samples) {
	w.Record(Sample{Took: time.Duration(ms) * time.Millisecond, Pressed: true})
	return w
}

// Each case starts from a limit of 32 and loads that usually take 50 ms. Its windows come two seconds apart.
func TestStep(t *testing.T) {
	for name, test := range map[string]struct {
		windows []Samples
		ceiling int
		want    string // the limit after each
	}{
		"loads that queue, and are as quick as ever": {windows: []Samples{busy(50), busy(50)}, want: "48 82"},
		"up to the ceiling":                          {windows: []Samples{busy(50), busy(50), busy(50)}, ceiling: 60, want: "48 60 60"},
		"a ceiling that has been lowered":            {windows: []Samples{one(50)}, ceiling: 10, want: "10"},
		"a limit that is not in use stays":           {windows: []Samples{idle(50), idle(20), idle(25)}, want: "32 32 32"},
		"a shorter step, if they are a bit slower":   {windows: []Samples{busy(68)}, want: "40"},
		"one load decides nothing":                   {windows: []Samples{one(5000), one(1)}, want: "32 32"},
		"one lucky load is not the usual":            {windows: []Samples{one(1).Plus(busy(50)), busy(50)}, want: "48 76"},

		"an overload, and small steps after it": {windows: []Samples{busy(100), busy(50), busy(50)}, want: "16 18 21"},
		"a severe one is cut by more":           {windows: []Samples{busy(800), busy(200), busy(55)}, want: "8 2 3"},
		"an origin that is further away":        {windows: []Samples{busy(100), busy(100), busy(100), busy(100)}, want: "16 4 32 54"},
		"slower, with hardly any load on it":    {windows: []Samples{idle(80), idle(80), idle(80), busy(80)}, want: "32 32 32 46"},

		"refusals, and then a wall":  {windows: []Samples{refusing(30), busy(50), busy(50), busy(50), busy(50), busy(50), busy(50)}, want: "16 16 24 24 24 24 27"},
		"some failures at any limit": {windows: []Samples{refusing(30), refusing(30), refusing(30), refusing(30)}, want: "16 4 32 48"},
		"many":                       {windows: []Samples{refusing(60), refusing(60), refusing(60), refusing(60), refusing(60), refusing(60)}, want: "16 8 4 2 2 3"},
		"a few failures":             {windows: []Samples{refusing(2)}, want: "48"},
		"it never climbs while loads time out": {
			windows: []Samples{timingOut(), timingOut(), timingOut(), timingOut(), timingOut(), timingOut(), timingOut()}, want: "16 8 4 2 2 2 2",
		},
	} {
		now := entry.Millis(1_000_000)
		s := Controller{Limit: 32, Stride: firstStride, Usual: busy(50).Plus(busy(50)), Opened: now}
		var limits []string
		for _, w := range test.windows {
			now += 2000
			s = s.Step(w, now, cmp.Or(test.ceiling, 10_000))
			limits = append(limits, fmt.Sprint(s.Limit))
		}
		if got := strings.Join(limits, " "); got != test.want {
			t.Errorf("%s: the limits are %s, want %s", name, got, test.want)
		}
	}
}

func TestAClockThatIsSetBackHoldsNothingUp(t *testing.T) {
	const ahead, now = 2_000_000, 1_000_000
	s := Controller{Limit: 32, Stride: firstStride, Usual: busy(50), Opened: ahead, From: ahead, Wall: 33, WallAt: ahead}
	if next := s.Step(busy(50), now, 100); !s.Counts(now) || next.Limit <= 32 {
		t.Errorf("loads count: %t; the limit is %v", s.Counts(now), next.Limit)
	}
}

func TestAFailedLoadRestsOnlyIfFailuresAreUnusual(t *testing.T) {
	for failed, want := range map[int]time.Duration{0: 40 * time.Millisecond, 75: 10 * time.Millisecond} {
		s := Controller{Usual: refusing(failed)}
		if got := s.Rest(Sample{Took: 10 * time.Millisecond, Failed: true}).Round(time.Millisecond); got != want {
			t.Errorf("with %d%% of failures, it rests for %v, want %v", failed, got, want)
		}
	}
}

func TestAStallRaisesOnlyASmallLimitOfAHealthyOrigin(t *testing.T) {
	for name, test := range map[string]struct {
		state Controller
		want  float64
	}{
		"no load has ended":    {Controller{Limit: 4}, 5},
		"one has":              {Controller{Limit: 4, HeardAt: 99_500}, 4},
		"the limit is large":   {Controller{Limit: 16}, 16},
		"it has just been cut": {Controller{Limit: 4, Trial: Trial{Limit: 8}}, 4},
		"loads time out":       {Controller{Limit: 2, Usual: timingOut()}, 2},
	} {
		if next, changed := test.state.Stalled(100_000, 100); next.Limit != test.want || changed != (test.want != test.state.Limit) {
			t.Errorf("%s: the limit is %v, and changed is %t", name, next.Limit, changed)
		}
	}
}
