package straws_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// journal is an observer that writes events down.
type journal struct {
	mu     sync.Mutex
	events []string
}

func (j *journal) Observe(_ context.Context, e straws.Event) {
	j.mu.Lock()
	defer j.mu.Unlock()
	line := e.Name + ":" + e.Kind.String()
	if e.Kind == straws.EventLoadEnded {
		line += fmt.Sprintf("(%v,%v,background=%t)", e.Duration, e.Err, e.Background)
	}
	j.events = append(j.events, line)
}

func (j *journal) take() string {
	j.mu.Lock()
	defer j.mu.Unlock()
	defer func() { j.events = nil }()
	return strings.Join(j.events, " ")
}

func TestEventsAndStatsFollowTheLifeOfAKey(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		j, o := &journal{}, &rig.Origin{Takes: time.Second}
		c := f.Client(func(cfg *straws.Config) { cfg.Observer = j })
		opts := straws.Options{Client: c, Name: "a", MinAge: time.Minute, MaxAge: 2 * time.Minute, StaleIfError: time.Hour, Background: true}
		step := func(after time.Duration, value, events string) {
			f.Helper()
			time.Sleep(after)
			f.Expect(value, "secret", o.Load, opts)
			time.Sleep(2 * time.Second)
			rig.Equal(f, "events", j.take(), events)
		}
		step(0, "v1", "a:miss a:load_started a:load_ended(1s,<nil>,background=false)")
		step(0, "v1", "a:hit")
		step(time.Minute, "v1", "a:hit a:draw_won a:load_started a:load_ended(1s,<nil>,background=true)")
		o.Failing.Store(true)
		step(time.Minute, "v2", "a:hit a:draw_won a:load_started a:load_ended(1s,the origin is down,background=true) a:refresh_failed")
		step(time.Minute, "v2", "a:miss a:load_started a:load_ended(1s,the origin is down,background=false) a:stale_served")

		rig.Copied(f, "v", straws.Options{Client: c, Name: "b", Local: time.Minute})
		rig.Equal(f, "last event", strings.HasSuffix(j.take(), "b:local_hit"), true)
		byName := c.StatsByName()
		rig.Equal(f, "stats of a", byName["a"], straws.Stats{
			Hits: 3, Misses: 2, Loads: 4, LoadErrors: 2, LoadTime: 4 * time.Second, DrawsWon: 2, RefreshesFailed: 1, StaleServed: 1, LoadsPeak: 1,
		})
		rig.Equal(f, "local hits of b", byName["b"].LocalHits, 1)
		rig.Equal(f, "all hits", c.Stats().Hits, byName["a"].Hits+byName["b"].Hits)
	})
}

func TestTheBreakerIsObserved(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		j := &journal{}
		c, link := f.Faulty(func(cfg *straws.Config) { cfg.Observer = j })
		link.Frozen.Store(true)
		f.Expect("v", "k", rig.Returns("v"), straws.Options{Client: c, Name: "a"})
		link.Thaw()
		time.Sleep(2 * time.Second)
		events := j.take()
		for _, want := range []string{"a:store_error", "a:bypass", ":breaker_opened", ":breaker_closed"} {
			rig.Equal(f, "count of "+want+" in "+events, strings.Count(events, want), 1)
		}
	})
}

// hostile is an observer that panics at every chance.
type hostile struct{}

func (hostile) Observe(context.Context, straws.Event)                   { panic("in Observe") }
func (hostile) TraceLoad(context.Context, straws.Event) context.Context { panic("in TraceLoad") }

func TestAnObserverThatPanicsHarmsNoCall(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		var log rig.LogBuffer
		c, o := f.Client(log.Attach, func(cfg *straws.Config) { cfg.Observer = hostile{} }), &rig.Origin{}
		opts := straws.Options{Client: c, Local: time.Minute, Background: true}
		rig.Copied(f, "old", opts)
		rig.Must(f, c.MarkStale(ctx, "k"))
		f.Expect("old", "k", o.Load, opts)
		time.Sleep(time.Second)
		f.Expect("v1", "k", o.Load, opts)
		synctest.Wait()
		rig.Equal(f, "log lines", log.Count("level=WARN"), 1)
	})
}

func TestNamesThatAreNotConstantsCannotGrowWithoutBound(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c := f.Client()
		for _, name := range rig.Numbered(3000) {
			f.Expect("v", "k", rig.Returns("v"), straws.Options{Client: c, Name: name})
		}
		byName := c.StatsByName()
		rig.Equal(f, "classes", len(byName), 1002) // with "" and "other"
		rig.Equal(f, "hits of the rest", byName["other"].Hits, 2000)
	})
}

func TestStatsShowTheLoadsOfAClassAndTheCallersThatLeft(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, g := f.Client(), &gauge{takes: time.Second}
		show := func(s straws.Stats) string {
			return fmt.Sprintf("%d of %d, peak %d, %d left", s.LoadsRunning, s.LoadLimit, s.LoadsPeak, s.CallersGaveUp)
		}
		rig.Answers(f, "free", g.load, named(c, "free", 0))
		impatient, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
		defer cancel()
		allSucceed(f, 3, func(i int) (string, error) {
			_, err := straws.Cache(impatient, fmt.Sprint(i), g.load, named(c, "db", 2))
			rig.FailsWith(f, err, context.DeadlineExceeded)
			return "", nil
		})
		rig.Equal(f, "db", show(c.StatsByName()["db"]), "2 of 2, peak 2, 3 left")
		rig.Equal(f, "free", show(c.StatsByName()["free"]), "0 of 0, peak 1, 0 left")
		time.Sleep(time.Second)
		rig.Equal(f, "all", show(c.Stats()), "0 of 2, peak 2, 3 left")
	})
}

func TestOverloadIsLoggedWithWhatToChange(t *testing.T) {
	for name, test := range map[string]struct {
		maxLoads, calls, connections int
		adapts                       bool
		want                         string
	}{
		"a limit that is too low":    {maxLoads: 1, calls: 100, connections: 100, want: "raise MaxLoads"},
		"one that is too high":       {maxLoads: 30, calls: 100, connections: 10, want: "lower MaxLoads"},
		"none":                       {calls: 100, connections: 10, want: "set Config.AdaptLoads or MaxLoads"},
		"a ceiling that is too low":  {maxLoads: 1, calls: 100, connections: 100, adapts: true, want: "MaxLoads is holding AdaptLoads back"},
		"an origin that has no more": {calls: 1000, connections: 100, adapts: true, want: "AdaptLoads keeps to what the origin takes"},
		"a few callers that leave":   {maxLoads: 1, calls: 5, connections: 100},
	} {
		t.Run(name, func(t *testing.T) {
			rig.InMemory(t, func(f *rig.Fleet) {
				var log rig.LogBuffer
				c, db := f.Client(log.Attach, func(cfg *straws.Config) { cfg.AdaptLoads = test.adapts }), rig.NewDatabase(16, test.connections)
				rig.Steadily(test.calls, 100*time.Microsecond, func(i int) {
					request, hangUp := context.WithCancel(ctx)
					time.AfterFunc(250*time.Millisecond, hangUp)
					_, _ = straws.Cache(request, fmt.Sprint(i), func(context.Context) (string, error) {
						return "v", db.Query(200 * time.Millisecond)
					}, named(c, "db", test.maxLoads))
				})
				time.Sleep(5 * time.Second)
				if lines := log.Count("advice="); (lines == 0) != (test.want == "") || log.Count(`advice="`+test.want) != lines || lines > 2 {
					f.Errorf("%d lines have advice, and %d have %q", lines, log.Count(test.want), test.want)
				}
			})
		})
	}
}

func TestAClasssInvalidationsCountUnderItsName(t *testing.T) {
	rig.InMemory(t, func(f *rig.Fleet) {
		c, wire := wired(f, 0)
		class := newClass(f, straws.ClassConfig[string, string]{
			Options: named(c, "user", 0), Load: func(context.Context, string) (string, error) { return "v", nil },
		})
		_, err := class.Refresh(ctx, "a")
		rig.Must(f, errors.Join(err, class.Set(ctx, "a", "v"), class.MarkStale(ctx, "a"), class.Delete(ctx, "a")))
		wire.down.Store(true)
		rig.FailsWith(f, class.Delete(ctx, "b"), nil)
		rig.Must(f, c.Close())
		rig.FailsWith(f, class.Set(ctx, "c", "v"), straws.ErrClosed)
		for name, want := range map[string]string{"user": "5 1 2", "": "0 0 0"} {
			s := c.StatsByName()[name]
			rig.Equal(f, "all, deferred and lost of "+name, fmt.Sprint(s.Invalidations, s.InvalidationsDeferred, s.InvalidationsLost), want)
		}
	})
}
