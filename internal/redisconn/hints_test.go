package redisconn

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// fakeRoute is two servers, and a subscription that is always confirmed.
type fakeRoute struct {
	hints      chan string
	deafToB    atomic.Bool
	down, hung atomic.Bool
	sends      atomic.Int64
	ready      atomic.Bool
	ended      chan error
}

func (*fakeRoute) Probes(string) []Probe { return []Probe{{"a", "?"}, {"b", "?1"}} }

func (r *fakeRoute) Listen(ctx context.Context, _ string, ready func(), hint func(string)) error {
	for ready(); ; {
		select {
		case text := <-r.hints:
			hint(text)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (r *fakeRoute) send(_ context.Context, probes []Probe) error {
	if r.sends.Add(1); r.hung.Load() {
		time.Sleep(time.Hour)
	}
	if r.down.Load() || r.hung.Load() {
		return errors.New("no answer")
	}
	for _, p := range probes {
		if p.Key == "a" || !r.deafToB.Load() {
			r.hints <- p.Hint
		}
	}
	return nil
}

// listening runs a test on a subscription that has had a few seconds to start.
func listening(t *testing.T, prepare func(*fakeRoute), test func(r *fakeRoute, stop func())) {
	synctest.Test(t, func(t *testing.T) {
		r := &fakeRoute{hints: make(chan string, 2), ended: make(chan error, 1)}
		prepare(r)
		ctx, stop := context.WithCancel(t.Context())
		go func() {
			r.ended <- new(Hints).Listen(ctx, r, "", r.send, func() { r.ready.Store(true) }, func(string) {})
		}()
		time.Sleep(2 * time.Second)
		test(r, stop)
		stop()
		time.Sleep(time.Hour) // for a send that hangs
	})
}

func TestASubscriptionIsNotReadyUntilItHasHeardFromEveryServer(t *testing.T) {
	listening(t, func(r *fakeRoute) { r.deafToB.Store(true) }, func(r *fakeRoute, _ func()) {
		if r.ready.Load() || !errors.Is(<-r.ended, errLost) {
			t.Error("it trusts hints that come from one server of two")
		}
	})
	if n := len(new(Topology).Probes("c")); n != probeKeys {
		t.Errorf("a client of an unknown kind is tried with %d keys", n)
	}
}

func TestASubscriptionEndsWithinASecondOfItsLastProbe(t *testing.T) {
	for name, fault := range map[string]func(*fakeRoute){
		"one server's hints cease": func(r *fakeRoute) { r.deafToB.Store(true) },
		"probes are refused":       func(r *fakeRoute) { r.down.Store(true) },
		"probes hang":              func(r *fakeRoute) { r.hung.Store(true) },
	} {
		listening(t, func(*fakeRoute) {}, func(r *fakeRoute, _ func()) {
			if time.Sleep(time.Minute); len(r.ended) > 0 || !r.ready.Load() {
				t.Error("it does not last while probes arrive")
			}
			fault(r)
			for range 11 {
				r.hints <- "a hint of another process"
				if time.Sleep(100 * time.Millisecond); len(r.ended) > 0 {
					return
				}
			}
			t.Errorf("%s, and it goes on", name)
		})
	}
}

func TestOneProcessProbesForAll(t *testing.T) {
	listening(t, func(*fakeRoute) {}, func(r *fakeRoute, _ func()) {
		r.sends.Store(0)
		for range 100 {
			r.hints <- "?"
			r.hints <- "?1"
			time.Sleep(250 * time.Millisecond)
		}
		if n := r.sends.Load(); n > 1 || len(r.ended) > 0 {
			t.Errorf("it has sent %d probes of its own, or has ended", n)
		}
	})
}

func TestAProbeThatHangsDoesNotHoldUpTheEndOfASubscription(t *testing.T) {
	listening(t, func(r *fakeRoute) { r.hung.Store(true) }, func(r *fakeRoute, stop func()) {
		stop()
		if synctest.Wait(); len(r.ended) == 0 {
			t.Error("it has not ended")
		}
	})
}
