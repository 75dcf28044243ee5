package limit

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/linktest"
)

func TestWhenABusyOwnerYieldsASlot(t *testing.T) {
	for name, test := range map[string]struct {
		rank               uint64
		held               int
		urgent, over, want bool
	}{
		"to even out the shares":         {1, 3, true, false, true},
		"not to swap them":               {1, 2, true, true, false},
		"its only one, after its turn":   {0, 1, true, true, true},
		"but not before":                 {0, 1, true, false, false},
		"never for a refresh, if urgent": {unhurried, 9, true, true, false},
		"always for a miss, if not":      {5, 1, false, true, true},
	} {
		if got := (&request{client: 1, rank: test.rank}).yields(test.held, test.urgent, test.over); got != test.want {
			t.Errorf("%s: yields = %t", name, got)
		}
	}
}

func join(t *testing.T, store *linktest.Store) *Limits {
	port := store.Port(t)
	l := New(Config{Port: port, Hints: hints.New(hints.Config{}), ID: port.Clock.ID(), Lease: time.Second, Settle: 25 * time.Millisecond})
	l.Enrol()
	return l
}

func TestTheCensusFollowsTheFleetAndOutlivesAFlush(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := linktest.New()
		fleet := []*Limits{join(t, store), join(t, store), join(t, store), join(t, store)}
		expect := func(want int, during time.Duration) {
			t.Helper()
			for end := time.Now().Add(during); time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
				if got := fleet[0].share(12); got != want {
					t.Fatalf("the share is %d, want %d", got, want)
				}
			}
		}
		time.Sleep(time.Second)
		expect(3, time.Minute)
		store.Set(fleet[0].Port.Keys.Census, nil)
		expect(3, time.Minute)
		fleet[3].Port.Workers.Stop()
		time.Sleep(30 * time.Second)
		expect(4, time.Minute)
	})
}
