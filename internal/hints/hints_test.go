package hints

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/linktest"
)

// diary writes down what it is told.
type diary chan string

func (d diary) Hinted(what Subject, name string, own bool) {
	d <- fmt.Sprintf("%c %q %t", what, name, own)
}
func (d diary) Woken()         { d <- "wake" }
func (d diary) MayHaveMissed() { d <- "gap" }

func TestASubscriptionLastsWhileItIsNeededAndSortsWhatItHears(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, heard := linktest.New(), make(diary, 10)
		other := NewSubscription(store.Port(t), nil, nil)
		var s *Subscription
		store.Listen = func(ctx context.Context, ready func(), hint func(string)) error {
			ready()
			for _, text := range []string{s.Text(Tag, "own"), other.Text(Key, ""), Wake(other.port.ClientID), Wake(s.port.ClientID), "?"} {
				hint(text)
			}
			<-ctx.Done()
			return nil
		}
		port := store.Port(t)
		s = NewSubscription(port, NewChanges(port.Clock), heard)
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
