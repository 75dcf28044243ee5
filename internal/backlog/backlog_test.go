package backlog

import (
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

func TestANameThatIsAddedAgainDuringItsReplayIsReplayedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		machine := host.Real()
		var replays atomic.Int64
		b := &Backlog{Host: machine, Workers: machine.NewGroup(), OnReplayed: func(string) {}}
		defer b.Workers.Stop()
		b.Replay = func(_ Op, names []string) []bool {
			time.Sleep(time.Second)
			return slices.Repeat([]bool{replays.Add(1) > 1}, len(names))
		}
		b.Add(DeleteTag, "red", "")
		b.AwaitAttempt(t.Context()) // it fails
		if !b.Covers("k", []string{"blue", "red"}) || b.Covers("red", nil) {
			t.Error("it covers the wrong entries")
		}
		time.Sleep(time.Second)
		b.Add(DeleteTag, "red", "")
		if time.Sleep(time.Minute); replays.Load() != 3 || b.Len() != 0 || b.Replayed() != 1 {
			t.Errorf("%d replays, and %d left", replays.Load(), b.Len())
		}
	})
}
