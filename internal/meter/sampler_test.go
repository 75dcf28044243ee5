package meter

import (
	"context"
	"testing"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

func newMeter() *Meter {
	machine := host.Real()
	return NewMonitor("", Hooks{}, nil, host.NewClock(machine), machine.NewGroup()).Of("")
}

// picks sends requests of three hits each, this far apart, and returns how often each of the three was picked.
func picks(requests int, apart time.Duration) (counts [3]int) {
	m := newMeter()
	for request := range requests {
		for i := range counts {
			if m.Samples(time.Duration(request)*apart, time.Second) {
				counts[i]++
			}
			m.CountHit(context.Background(), Hit)
		}
	}
	return counts
}

func TestOneHitIsPickedInEachIntervalWhateverItsPlaceInARequest(t *testing.T) {
	const intervals = 3000
	for apart, requests := range map[time.Duration]int{time.Minute: intervals, time.Second: intervals, 10 * time.Millisecond: 100 * intervals} {
		counts := picks(requests, apart)
		// A share below a quarter is nine standard deviations off.
		if all := counts[0] + counts[1] + counts[2]; all != intervals-1 || min(counts[0], counts[1], counts[2]) < intervals/4 {
			t.Errorf("with requests %v apart, the picks were %v", apart, counts)
		}
	}
}

func TestAPickIsNotPutOffForLongWhenTrafficDrops(t *testing.T) {
	m := newMeter()
	m.hits[0].byTopic[Hit].Store(1e6)
	if !m.Samples(time.Second, time.Second) && !m.Samples(2*time.Second, time.Second) {
		t.Error("nothing was picked in two intervals")
	}
}
