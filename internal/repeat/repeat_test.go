package repeat

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/backlog"
	"github.com/drawstraws/straws/internal/host"
)

func newQueue(t *testing.T, repeat func([]Item)) *Queue {
	machine := host.Real()
	q := &Queue{Host: machine, Workers: machine.NewGroup(), Lag: time.Second, Repeat: repeat}
	t.Cleanup(q.Workers.Stop)
	return q
}

func TestNothingIsRepeatedEarlyAndWhatComesDueMeanwhileGoesTogether(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		rounds, start := make(chan string, 10), time.Now()
		q := newQueue(t, func(items []Item) {
			round := time.Since(start).String() + " "
			for _, it := range items {
				round += it.Name
			}
			rounds <- round
			time.Sleep(250 * time.Millisecond)
		})
		for _, name := range []string{"a", "b", "c", "d"} {
			q.Add(backlog.Delete, "", []string{name})
			time.Sleep(100 * time.Millisecond)
		}
		pending := q.Pending()
		time.Sleep(time.Second)
		q.Add(backlog.Delete, "", []string{"e"})
		if !pending() {
			t.Error("nothing is pending, while d waits")
		}
		if time.Sleep(500 * time.Millisecond); pending() {
			t.Error("e counts, which was added later")
		}
		time.Sleep(time.Minute)
		for _, want := range []string{"1s a", "1.25s bc", "1.5s d", "2.4s e"} {
			if got := <-rounds; got != want {
				t.Errorf("a round was %q, want %q", got, want)
			}
		}
	})
}

func TestTheQueueRefusesWhatDoesNotFitUntilItHasRoomAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := newQueue(t, func([]Item) {})
		names := slices.Repeat([]string{strings.Repeat("k", 16<<10-itemBytes)}, 4100)
		var refused []int
		for range 2 {
			refused = append(refused, len(q.Add(backlog.Delete, "", names)), len(q.Add(backlog.Delete, "", names[:1])))
			time.Sleep(time.Minute)
		}
		q.Add(backlog.Delete, "", names[:3])
		q.Workers.Stop()
		if got := fmt.Sprint(refused, len(q.Close()), len(q.Add(backlog.Delete, "", names[:2]))); got != "[4 1 4 1] 3 2" {
			t.Errorf("refused, left at the close, and refused after it: %s", got)
		}
	})
}
