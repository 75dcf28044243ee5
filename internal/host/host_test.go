package host

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestWhatEndsAWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		closed, h := make(chan struct{}), Real()
		close(closed)
		for _, test := range []struct {
			limit       time.Duration
			ready, stop chan struct{}
			want        Ending
			took        time.Duration
		}{
			{Forever, closed, nil, Ready, 0},
			{Forever, nil, closed, Stopped, 0},
			{time.Second, nil, nil, TimedOut, time.Second},
			{0, closed, closed, Ready, 0},
			{-time.Second, nil, nil, TimedOut, 0},
		} {
			began := h.Uptime()
			if got := h.Wait(test.limit, test.ready, test.stop); got != test.want || h.Uptime()-began != test.took {
				t.Errorf("%+v: got %v after %v", test, got, h.Uptime()-began)
			}
		}
	})
}

func TestStopEndsAGroupsSleepsAndWaitsForItsGoroutines(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		g := Real().NewGroup()
		var interrupted bool
		g.Go(func() {
			slept := g.Sleep(time.Hour)
			time.Sleep(time.Second)
			interrupted = !slept
		})
		if g.Stop(); !interrupted {
			t.Error("Stop let the sleep run on, or returned before the goroutine")
		}
		if g.Go(func() {}) {
			t.Error("a goroutine started after Stop")
		}
	})
}
