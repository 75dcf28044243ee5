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
	inMemory(t, func(f *fleet) {
		j, o := &journal{}, &origin{takes: time.Second}
		c := f.client(func(cfg *straws.Config) { cfg.Observer = j })
		opts := straws.Options{Client: c, Name: "a", MinAge: time.Minute, MaxAge: 2 * time.Minute, StaleIfError: time.Hour}
		step := func(after time.Duration, value, events string) {
			f.Helper()
			time.Sleep(after)
			f.expect(value, "secret", o.load, opts)
			time.Sleep(2 * time.Second)
			equal(f, "events", j.take(), events)
		}
		step(0, "v1", "a:miss a:load_started a:load_ended(1s,<nil>,background=false)")
		step(0, "v1", "a:hit")
		step(time.Minute, "v1", "a:hit a:draw_won a:load_started a:load_ended(1s,<nil>,background=true)")
		o.failing.Store(true)
		step(time.Minute, "v2", "a:hit a:draw_won a:load_started a:load_ended(1s,the origin is down,background=true) a:refresh_failed")
		step(time.Minute, "v2", "a:miss a:load_started a:load_ended(1s,the origin is down,background=false) a:stale_served")

		f.copied("v", straws.Options{Client: c, Name: "b", Local: time.Minute})
		equal(f, "last event", strings.HasSuffix(j.take(), "b:local_hit"), true)
		byName := c.StatsByName()
		equal(f, "stats of a", byName["a"], straws.Stats{
			Hits: 3, Misses: 2, Loads: 4, LoadErrors: 2, LoadTime: 4 * time.Second, DrawsWon: 2, RefreshesFailed: 1, StaleServed: 1,
		})
		equal(f, "local hits of b", byName["b"].LocalHits, 1)
		equal(f, "all hits", c.Stats().Hits, byName["a"].Hits+byName["b"].Hits)
	})
}

func TestTheBreakerIsObserved(t *testing.T) {
	inMemory(t, func(f *fleet) {
		j := &journal{}
		c, link := f.faulty(func(cfg *straws.Config) { cfg.Observer = j })
		link.frozen.Store(true)
		f.expect("v", "k", returns("v"), straws.Options{Client: c, Name: "a"})
		link.thaw()
		time.Sleep(2 * time.Second)
		events := j.take()
		for _, want := range []string{"a:store_error", "a:bypass", ":breaker_opened", ":breaker_closed"} {
			equal(f, "count of "+want+" in "+events, strings.Count(events, want), 1)
		}
	})
}

// hostile is an observer that panics at every chance.
type hostile struct{}

func (hostile) Observe(context.Context, straws.Event)                   { panic("in Observe") }
func (hostile) TraceLoad(context.Context, straws.Event) context.Context { panic("in TraceLoad") }

func TestAnObserverThatPanicsHarmsNoCall(t *testing.T) {
	inMemory(t, func(f *fleet) {
		var log logBuffer
		c, o := f.client(log.attach, func(cfg *straws.Config) { cfg.Observer = hostile{} }), &origin{}
		opts := straws.Options{Client: c, Local: time.Minute}
		f.copied("old", opts)
		must(f, c.MarkStale(ctx, "k"))
		f.expect("old", "k", o.load, opts)
		time.Sleep(time.Second)
		f.expect("v1", "k", o.load, opts)
		synctest.Wait()
		equal(f, "log lines", log.count("level=WARN"), 1)
	})
}

func TestNamesThatAreNotConstantsCannotGrowWithoutBound(t *testing.T) {
	inMemory(t, func(f *fleet) {
		c := f.client()
		for _, name := range numbered(3000) {
			f.expect("v", "k", returns("v"), straws.Options{Client: c, Name: name})
		}
		byName := c.StatsByName()
		equal(f, "classes", len(byName), 1002) // with "" and "other"
		equal(f, "hits of the rest", byName["other"].Hits, 2000)
	})
}
