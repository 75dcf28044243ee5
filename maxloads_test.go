package straws_test

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

func limited(n int) straws.Options { return straws.Options{Name: "limited", MaxLoads: n} }

func TestAnAvalancheStaysWithinMaxLoads(t *testing.T) {
	for _, size := range []struct{ clients, maxLoads, keys int }{{8, 32, 2000}, {1, 4, 100}, {20, 3, 200}} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			rig.InMemory(t, func(f *rig.Fleet) {
				clients, _ := wiredFleet(f, size.clients)
				g, start := &gauge{takes: 50 * time.Millisecond}, time.Now()
				rig.Steadily(size.keys, 100*time.Millisecond/time.Duration(size.keys), func(i int) {
					rig.Answers(f, strconv.Itoa(i), g.load, rig.With(clients[i%size.clients], limited(size.maxLoads)))
				})
				loads, peak := g.take()
				ideal := g.takes * time.Duration(size.keys) / time.Duration(size.maxLoads)
				f.Logf("%.2f times the ideal", time.Since(start).Seconds()/ideal.Seconds())
				rig.Equal(f, "loads", loads, size.keys)
				rig.Equal(f, "loads at once", peak, size.maxLoads)
				rig.AtMost(f, "virtual time", time.Since(start), ideal*13/10)
				rig.AtMost(f, "half of the loads", uint64(size.keys/2), rig.Total(clients, func(s straws.Stats) uint64 { return s.LoadsQueued }))
			})
		})
	}
}

func TestMaxLoadsHoldsOnEveryStore(t *testing.T) {
	rig.OnEveryStore(t, func(f *rig.Fleet) {
		clients, g := f.Clients(4), &gauge{takes: 10 * time.Millisecond}
		rig.Steadily(120, 0, func(i int) {
			opts := rig.With(clients[i%4], limited(3))
			opts.Strategy = straws.Strategy(i % 3)
			_, err := straws.CacheMany(ctx, []string{strconv.Itoa(i), strconv.Itoa(-i)}, func(context.Context, []string) (map[string]string, error) {
				return nil, g.enter()
			}, opts)
			if err != nil {
				f.Error(err)
			}
		})
		_, peak := g.take()
		rig.AtMost(f, "loads at once", peak, 3)
	})
}

func TestAProcessWithOneMissIsNotStarvedByOneWithMany(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, _ := wiredFleet(f, 4)
		g := &gauge{takes: 50 * time.Millisecond}
		var busy sync.WaitGroup
		busy.Go(func() {
			rig.Steadily(300, 0, func(i int) { rig.Answers(f, strconv.Itoa(i), g.load, rig.With(clients[i%2], limited(2))) })
		})
		time.Sleep(time.Second)
		took := rig.Steadily(2, 0, func(i int) { rig.Answers(f, fmt.Sprint("late", i), g.load, rig.With(clients[2+i], limited(2))) })
		busy.Wait()
		rig.AtMost(f, "the wait", took[1], 6*g.takes)
	})
}

func TestADeadProcesssShareComesBackWithinTheLease(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		dead, wire := wired(f, time.Millisecond)
		stuck := rig.NewGate("stuck")
		defer stuck.Open()
		go rig.Async(ctx, "stuck", stuck.Load, rig.With(dead, limited(1)))() //nolint:errcheck // it ends with the test
		f.Until("it loads", stuck.Entered)
		waiting := rig.Async(ctx, "k", rig.Returns("v"), rig.With(f.Client(), limited(1)))
		time.Sleep(5 * time.Second)
		f.Holds("", "k", f.Client())
		wire.down.Store(true)
		start := time.Now()
		f.Yields("v", waiting)
		rig.AtMost(f, "the wait", time.Since(start), 2*time.Second)
	})
}

func TestATrickleOfMissesPaysNoRoundTripForItsPermit(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var took [2]time.Duration
		for i, opts := range []straws.Options{{}, limited(4)} {
			c, _ := wired(f, 10*time.Millisecond)
			took[i] = rig.Steadily(40, 300*time.Millisecond, func(n int) { rig.Answers(f, fmt.Sprint(i, ":", n), rig.Returns("v"), rig.With(c, opts)) })[36]
		}
		rig.AtMost(f, "the time of a miss", took[1], took[0]+time.Millisecond)
	})
}

func TestWithoutTheStoreEachProcessKeepsToItsShare(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		clients, cut := wiredFleet(f, 8)
		rig.Must(f, straws.Set(ctx, "warm", "v", straws.Options{Client: f.Client()}))
		for _, c := range clients { // they see nothing but one hit
			f.Expect("v", "warm", rig.Fails(rig.ErrOrigin), rig.With(c, limited(32)))
			time.Sleep(time.Millisecond)
		}
		time.Sleep(time.Minute)
		cut(true)
		g := &gauge{takes: 20 * time.Millisecond}
		time.AfterFunc(300*time.Millisecond, func() { cut(false) }) // they notice that one by one
		rig.Steadily(2000, 100*time.Microsecond, func(i int) { rig.Answers(f, strconv.Itoa(i), g.load, rig.With(clients[i%8], limited(32))) })
		_, peak := g.take()
		rig.Equal(f, "loads at once", peak, 32)
	})
}

func TestALoaderThatIgnoresItsTimeoutKeepsItsPermit(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		opts, g := rig.With(f.Client(), limited(1)), &gauge{takes: 1500 * time.Millisecond}
		opts.Timeout = time.Second
		rig.Steadily(3, 0, func(i int) { _, _ = straws.Cache(ctx, strconv.Itoa(i), g.load, opts) })
		time.Sleep(time.Second)
		_, peak := g.take()
		rig.Equal(f, "loads at once", peak, 1)
	})
}

func TestASlotThatComesToAProcessWithNoUseForItIsPassedOn(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		busy, gone := rig.With(f.Client(), limited(1)), rig.With(f.Client(), limited(1))
		first := rig.Async(ctx, "a", (&rig.Origin{Takes: 300 * time.Millisecond}).Load, busy)
		time.Sleep(10 * time.Millisecond)
		impatient, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
		defer cancel()
		rig.Async(impatient, "b", rig.Returns("v"), gone)
		rig.AtMost(f, "the wait", rig.Takes(func() { f.Expect("v", "c", rig.Returns("v"), busy) }), 500*time.Millisecond)
		f.Yields("v1", first)
	})
}
