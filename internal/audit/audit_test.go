package audit

import (
	"testing"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// picks sends requests of three hits each, this far apart, and returns how often each of the three was picked.
func picks(requests int, apart time.Duration) (counts [3]int) {
	var hits uint64
	s := Sampler{Host: host.Real(), Hits: func() uint64 { return hits }}
	for request := range requests {
		for i := range counts {
			if s.Picks(time.Duration(request)*apart, time.Second) {
				counts[i]++
			}
			hits++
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
	s := Sampler{Host: host.Real(), Hits: func() uint64 { return 1e6 }}
	if !s.Picks(time.Second, time.Second) && !s.Picks(2*time.Second, time.Second) {
		t.Error("nothing was picked in two intervals")
	}
}

func TestAWatchHearsOfItsOwnKeyUntilItEnds(t *testing.T) {
	var ws Watches
	a, endA := ws.Begin("a")
	b, endB := ws.Begin("b")
	ws.Changed("a")
	endB()
	ws.Changed("b")
	if endA(); !a() || b() || len(ws.all) > 0 {
		t.Errorf("a changed: %t; b changed: %t; %d watches are left", a(), b(), len(ws.all))
	}
}
