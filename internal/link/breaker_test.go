package link

import (
	"log/slog"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/meter"
)

func TestABreakerOpensAfterThreeErrorsOrOneSilenceAndAProbeClosesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		machine := host.Real()
		var healthy atomic.Bool
		workers := machine.NewGroup()
		b := newBreaker(machine, workers, meter.NewMonitor("", meter.Hooks{Logger: slog.New(slog.DiscardHandler)}, nil, host.NewClock(machine), workers).Of(""), healthy.Load)
		defer workers.Stop()
		var states []bool
		for _, step := range []func(){
			func() {
				b.record(errTimeout, false)
				b.record(errTimeout, false)
				b.record(nil, false)
				b.record(errTimeout, false)
				b.record(errTimeout, false)
			},
			func() { b.record(errTimeout, false) }, func() { healthy.Store(true) }, func() { healthy.Store(false); b.record(errTimeout, true) },
		} {
			step()
			time.Sleep(time.Second)
			states = append(states, b.Open())
		}
		if !slices.Equal(states, []bool{false, true, false, true}) {
			t.Errorf("it was open: %v", states)
		}
	})
}
