package straws_test

import (
	"context"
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
		opts := straws.Options{Client: c, Name: "a", MinAge: time.Minute, MaxAge: 2 * time.Minute, StaleIfError: time.Hour}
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
			Hits: 3, Misses: 2, Loads: 4, LoadErrors: 2, LoadTime: 4 * time.Second, DrawsWon: 2, RefreshesFailed: 1, StaleServed: 1,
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
		opts := straws.Options{Client: c, Local: time.Minute}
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
