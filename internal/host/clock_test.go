package host

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestAReadingMovesTheClockOnlyIfItDisagrees(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, start := NewClock(Real()), time.Now()
		time.Sleep(time.Second)
		if step := c.Adjust(start.Add(100*time.Millisecond), 0, time.Second); step != 0 {
			t.Errorf("a vague reading that fits moved the clock by %v", step)
		}
		if step := c.Adjust(start.Add(time.Hour), 0, time.Second); step != time.Hour-500*time.Millisecond || !c.Now().Time().Equal(time.Now().Add(step)) {
			t.Errorf("it moved by %v, to %v", step, c.Now().Time())
		}
	})
}

func TestLatestOnlyMovesForward(t *testing.T) {
	var l Latest
	l.Raise(5)
	if l.Raise(3); l.Tick() != 5 {
		t.Errorf("it is at %d", l.Tick())
	}
}
