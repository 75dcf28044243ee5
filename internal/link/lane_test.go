package link

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// echo is a server that answers each request with itself, after a delay.
type echo struct {
	*lane[string]
	mu    sync.Mutex
	trips [][]string
}

func newEcho(t *testing.T, delay time.Duration) *echo {
	e := &echo{}
	e.lane = newLane(host.Real(), time.Second, maxWidth, carrier[string]{key: func(q string) string { return q }})
	e.send = func(ctx context.Context, requests []string) (replies [][]byte, _ error) {
		e.mu.Lock()
		e.trips = append(e.trips, slices.Clone(requests))
		e.mu.Unlock()
		e.host.Wait(delay, nil, ctx.Done())
		for _, q := range requests {
			replies = append(replies, []byte(q))
		}
		return replies, nil
	}
	t.Cleanup(e.Close)
	return e
}

func (e *echo) ask(t *testing.T, requests ...string) {
	for i, reply := range exchange(context.Background(), requests, nil, func(string) *lane[string] { return e.lane }) {
		if string(reply.Data) != requests[i] || reply.Err != nil {
			t.Errorf("the reply to %q is %q, %v", requests[i], reply.Data, reply.Err)
		}
	}
}

func TestRequestsGoAtOnceUntilTheyWouldQueueAndThenShare(t *testing.T) {
	for delay, want := range map[time.Duration]time.Duration{
		headway / 5: 2 * headway / 5,     // they take the place of a trip that is back
		headway * 9: headway*9 + headway, // they do not wait for a slow one
	} {
		synctest.Test(t, func(t *testing.T) {
			e, start := newEcho(t, delay), time.Now()
			var callers sync.WaitGroup
			for sent := 1; sent <= 2; sent++ {
				callers.Go(func() { e.ask(t, "0") })
				synctest.Wait()
				if len(e.trips) != sent {
					t.Errorf("%d trips have left, want %d: nobody joins one that was sent", len(e.trips), sent)
				}
			}
			for i := range 500 {
				callers.Go(func() { e.ask(t, strconv.Itoa(i%50), "0") })
			}
			callers.Wait()
			if shared := e.trips[2:]; len(shared) != 1 || len(shared[0]) != 50 || time.Since(start) != want {
				t.Errorf("after %v, the rest had gone as %q; want one trip, back after %v", time.Since(start), shared, want)
			}
		})
	}
}

func TestMoreTripsGoAtOnceToADistantServer(t *testing.T) {
	for delay, want := range map[time.Duration]int{headway / 2: 2, 2 * headway: maxWidth / 2} {
		synctest.Test(t, func(t *testing.T) {
			e := newEcho(t, delay)
			for range distantAfter {
				e.ask(t, "0")
			}
			var callers sync.WaitGroup
			for range 2 * maxWidth {
				callers.Go(func() { e.ask(t, "0") })
				synctest.Wait()
			}
			e.mu.Lock()
			atOnce := len(e.trips) - distantAfter
			e.mu.Unlock()
			if atOnce != want {
				t.Errorf("%d trips left at once for a server %v away, want %d", atOnce, delay, want)
			}
			callers.Wait()
		})
	}
}

func TestTripsUnderWayAreBounded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newEcho(t, 400*time.Millisecond)
		var callers sync.WaitGroup
		for range 100 {
			callers.Go(func() { e.ask(t, "0") })
			time.Sleep(3 * time.Millisecond)
		}
		callers.Wait()
		if len(e.trips) != maxWidth+1 {
			t.Errorf("%d trips, want %d and one for the rest", len(e.trips), maxWidth)
		}
	})
}

func TestALongListGoesInParts(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newEcho(t, 900*time.Millisecond) // each part has a timeout of its own
		requests := make([]string, 2*maxItems+1)
		for i := range requests {
			requests[i] = strconv.Itoa(i)
		}
		e.ask(t, requests...)
		e.size = func(string) int { return maxBytes / 2 }
		e.ask(t, "a", "b", "c")
		var sizes []int
		for _, trip := range e.trips {
			sizes = append(sizes, len(trip))
		}
		if want := []int{maxItems, maxItems, 1, 2, 1}; !slices.Equal(sizes, want) {
			t.Errorf("trips of %v, want %v", sizes, want)
		}
	})
}

func TestASlowLaneHoldsUpOnlyItsOwnRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		slow, quick, start := newEcho(t, time.Hour), newEcho(t, time.Millisecond), time.Now()
		requests := append(slices.Repeat([]string{"slow"}, 3*maxItems), "quick", "nowhere")
		replies := exchange(context.Background(), requests, nil, func(q string) *lane[string] {
			return map[string]*lane[string]{"slow": slow.lane, "quick": quick.lane}[q]
		})
		for i, q := range requests {
			if want := map[string]error{"slow": errTimeout, "nowhere": ErrSkipped}[q]; !errors.Is(replies[i].Err, want) {
				t.Fatalf("request %d (%s) ended with %v", i, q, replies[i].Err)
			}
		}
		if took := time.Since(start); took != slow.timeout+time.Millisecond {
			t.Errorf("it took %v, want one timeout", took)
		}
	})
}

func TestAWrongNumberOfRepliesIsAnError(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		e := newEcho(t, 0)
		e.send = func(context.Context, []string) ([][]byte, error) { return nil, nil }
		err := exchange(context.Background(), []string{"a"}, nil, func(string) *lane[string] { return e.lane })[0].Err
		if err == nil || !strings.Contains(err.Error(), "0 replies to 1") {
			t.Errorf("error = %v", err)
		}
	})
}

func TestABulkyTripLastsWhileTheServerIsAlive(t *testing.T) {
	for alive, want := range map[bool]error{true: nil, false: errTimeout} {
		synctest.Test(t, func(t *testing.T) {
			e := newEcho(t, 10*time.Second)
			e.alive = func(context.Context) bool { return alive }
			e.size = func(string) int { return bulky }
			reply := exchange(t.Context(), []string{"large"}, nil, func(string) *lane[string] { return e.lane })[0]
			if !errors.Is(reply.Err, want) {
				t.Errorf("with alive = %t it ended with %v", alive, reply.Err)
			}
		})
	}
}

func TestATripGetsMoreTimeInABusyProcess(t *testing.T) {
	l := newLane(nil, time.Second, maxWidth, carrier[string]{})
	sent := &trip[string]{done: make(chan struct{})}
	l.sent = []*trip[string]{sent}
	if l.expire(1500*time.Millisecond, 0, 100*time.Millisecond); len(l.sent) != 1 {
		t.Error("it timed out while goroutines waited 100 ms for a core")
	}
	if l.expire(2*time.Second, 0, 0); len(l.sent) != 0 {
		t.Error("it never timed out")
	}
}

func TestCloseWaitsBrieflyForATripThatIsOut(t *testing.T) {
	for takes, want := range map[time.Duration]time.Duration{10 * time.Millisecond: 10 * time.Millisecond, time.Minute: closeGrace} {
		synctest.Test(t, func(*testing.T) {
			l := newLane(host.Real(), time.Hour, maxWidth, carrier[string]{})
			l.send = func(context.Context, []string) ([][]byte, error) {
				time.Sleep(takes)
				return nil, errors.New("too late")
			}
			go exchange(context.Background(), []string{"a"}, nil, func(string) *lane[string] { return l })
			synctest.Wait()
			began := time.Now()
			l.Close()
			if took := time.Since(began); took != want {
				t.Errorf("Close took %v with a trip of %v, want %v", took, takes, want)
			}
			time.Sleep(takes)
		})
	}
}
