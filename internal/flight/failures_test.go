package flight

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

func TestPausesBeginWithTheSecondFailureAndEndWithASuccessOrAQuietSpell(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newFailures(host.NewClock(host.Real()))
		want := func(after string, least, most time.Duration) {
			t.Helper()
			pause, failing := b.pause("k")
			if sick := b.streak(ofKey("k")).Failing(); pause < least || pause > most || failing != (most > 0) || sick != failing {
				t.Errorf("after %s: a pause of %v, failing %t, sick %t", after, pause, failing, sick)
			}
		}
		fail := func(times int) {
			for range times {
				b.failed(ofKey("k"))
			}
		}
		fail(1)
		want("one failure", 0, 0)
		fail(1)
		want("two", firstPause/2, firstPause)
		fail(30)
		want("many", lastPause/2, lastPause)
		b.worked(ofKey("k"))
		want("a success", 0, 0)
		fail(2)
		time.Sleep(2 * forgetAfter)
		want("a quiet spell", 0, 0)
	})
}
