package link

import (
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

func TestABreakerOpensAfterThreeErrorsOrOneSilenceAndAProbeClosesIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		machine := host.Real()
		var healthy atomic.Bool
		b := &breaker{Host: machine, Group: machine.NewGroup(), Probe: healthy.Load, Changed: func(bool) {}}
		defer b.Group.Stop()
		var states []bool
		for _, step := range []func(){
			func() { b.Failed(false); b.Failed(false); b.Succeeded(); b.Failed(false); b.Failed(false) },
			func() { b.Failed(false) }, func() { healthy.Store(true) }, func() { healthy.Store(false); b.Failed(true) },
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
