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

func TestASubscriptionEndsWhenHintsCeaseToArrive(t *testing.T) {
	listening(t, func(*fakeRoute) {}, func(r *fakeRoute, _ func()) {
		for range 60 {
			r.hints <- "a hint of another process"
			time.Sleep(time.Second)
		}
		if !r.ready.Load() || r.sends.Load() != 1 {
			t.Errorf("while hints arrive it is ready: %t, and has probed %d times", r.ready.Load(), r.sends.Load())
		}
		r.down.Store(true)
		time.Sleep(time.Minute)
		r.down.Store(false)
		if time.Sleep(time.Minute); len(r.ended) > 0 {
			t.Error("a probe that could not be sent has ended it")
		}
		r.deafToB.Store(true)
		if time.Sleep(12 * time.Second); len(r.ended) == 0 {
			t.Error("it goes on after twelve seconds")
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
