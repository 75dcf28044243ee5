package hints

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

func TestASubscriptionLastsWhileItIsNeededAndSortsWhatItHears(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		machine, heard := host.Real(), make(chan string, 10)
		var s *Subscription
		s = New(Config{
			Clock: host.NewClock(machine), Workers: machine.NewGroup(), ID: 7,
			Listen: func(ctx context.Context, ready func(), hint func(string)) error {
				ready()
				for _, text := range []string{s.Text(Tag, "own"), New(Config{ID: 8}).Text(Key, ""), Wake(8), Wake(7), "?"} {
					hint(text)
				}
				<-ctx.Done()
				return nil
			},
			OnHint: func(what Kind, name string, own bool) { heard <- fmt.Sprintf("%c %q %t", what, name, own) },
			OnWake: func() { heard <- "wake" },
			OnGap:  func() { heard <- "gap" },
		})
		s.ListenFor(time.Minute)
		time.Sleep(time.Minute)
		during := s.Live()
		time.Sleep(2 * linger)
		var all []string
		for len(heard) > 0 {
			all = append(all, <-heard)
		}
		if got := fmt.Sprint(during, s.Live(), all); got != `true false [gap t "own" true k "" false wake gap]` {
			t.Errorf("got %s", got)
		}
	})
}
