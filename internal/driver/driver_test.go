package driver

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/backoff"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/linktest"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// caller is a Call whose loads take a second, and whose store is offline.
type caller struct {
	Work   // flights that are offline need no more of it than the methods below
	driver *Driver
	job    Job

	mu    sync.Mutex
	loads []string // when each began, and its keys
}

func newCaller(t *testing.T) *caller {
	port := linktest.New().Port(t)
	c := &caller{driver: &Driver{
		Link: port.Link, Changes: new(local.Changes), Versions: versions.New(port, func() {}), Hints: hints.New(hints.Config{}),
		Backoff: backoff.New(port.Clock.Host), KeepFor: time.Second, MaxKeptBytes: 3000, MaxRefreshes: 2,
	}}
	c.job = Job{Work: c, Port: port, Terms: rules.Terms{Settings: &rules.Settings{}, Ages: entry.Ages{MaxAge: 60_000}}}
	return c
}

func (c *caller) Job(context.Context) *Job                         { return &c.job }
func (*caller) Detach(ctx context.Context, _ bool) context.Context { return ctx }
func (*caller) LeaderLeft() bool                                   { return false }
func (*caller) Note(context.Context, Note)                         {}

func (c *caller) Load(flights []*Flight, _ *Run, _ bool, _ chan struct{}) Loader {
	var keys []string
	for _, f := range flights {
		keys = append(keys, f.Key)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.loads = append(c.loads, fmt.Sprint(c.driver.Clock.Uptime().Round(time.Second), ":", strings.Join(keys, "")))
	return &loader{flights, c.driver.Clock, c.driver.Clock.Uptime() + time.Second}
}

type loader struct {
	flights []*Flight
	clock   *host.Clock
	ends    time.Duration
}

func (l *loader) Advance(_ context.Context, loaded func(*Flight, *rules.Result)) (time.Duration, bool) {
	if l.clock.Uptime() < l.ends {
		return l.ends, true
	}
	now := l.clock.Now()
	for _, f := range l.flights {
		loaded(f, &rules.Result{Reach: rules.Store, Entry: entry.Entry{Header: entry.Header{Kind: entry.KindValue, CreatedAt: now, ExpiresAt: now + 60_000}}})
	}
	return host.Forever, false
}

// join asks for the keys, which are single letters, and returns how many were skipped.
func (c *caller) join(keys string, refresh bool) int {
	var waiters []*Waiter
	for _, key := range strings.Split(keys, "") {
		waiters = append(waiters, &Waiter{
			Caller:   rules.Caller{Ages: &c.job.Ages, Began: c.driver.Clock.Moment(), Way: rules.Offline, Urgent: true},
			Snapshot: &Snapshot{Target: &Target{Key: key}, View: rules.View{Err: errors.New("offline")}},
		})
	}
	defer synctest.Wait()
	return c.driver.Join(context.Background(), c, waiters, refresh)
}

func (c *caller) loaded(t *testing.T, want string) {
	t.Helper()
	time.Sleep(10 * time.Second)
	c.mu.Lock()
	defer c.mu.Unlock()
	slices.Sort(c.loads)
	if got := strings.Join(c.loads, " "); got != want || c.driver.Busy() {
		t.Errorf("the loads were %q, want %q; busy is %t", got, want, c.driver.Busy())
	}
}

func TestHowFlightsAreGroupedIntoLoads(t *testing.T) {
	for name, test := range map[string]struct {
		script func(*caller)
		want   string
	}{
		"calls that overlap": {func(c *caller) { c.join("ab", false); c.join("bc", false) }, "0s:ab 0s:c"},
		"MaxBatch":           {func(c *caller) { c.job.MaxBatch = 2; c.join("abc", false) }, "0s:ab 0s:c"},
		"BatchWait": {func(c *caller) {
			c.job.MaxBatch, c.job.Class = 3, &Group{Wait: 2 * time.Second}
			c.join("ab", false)
			c.join("cd", false)
			c.join("e", false)
		}, "0s:abc 2s:de"},
		"keys that keep failing": {func(c *caller) {
			for range 20 {
				c.driver.Backoff.Record("a", true)
				c.driver.Backoff.Record("c", true)
			}
			c.join("abc", false)
		}, "0s:ac 0s:b"},
		"a key that keeps changing": {func(c *caller) {
			for range 5 {
				c.join("a", false)
				c.driver.Hint("a", true)
			}
		}, "0s:a 0s:a 0s:a 1s:a"},
		"MaxRefreshes": {func(c *caller) {
			c.job.MaxBatch = 1
			c.join(strconv.Itoa(c.join("abcde", true)), false)
		}, "0s:3 0s:a 0s:b"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c := newCaller(t)
				test.script(c)
				c.loaded(t, test.want)
			})
		})
	}
}

func TestKeptResultsAreBoundedAndSwept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCaller(t)
		c.join("abcd", false)
		time.Sleep(1100 * time.Millisecond)
		c.join("d", false)
		c.join("a", false) // there is room for two
		c.loaded(t, "0s:abcd 1s:a")
		c.driver.mu.Lock()
		defer c.driver.mu.Unlock()
		if len(c.driver.flights) > 0 || c.driver.keptBytes > 0 {
			t.Errorf("%d keys are left, with %d bytes", len(c.driver.flights), c.driver.keptBytes)
		}
	})
}

func TestWhatALoaderWaitsForStaysDeeperThanItIs(t *testing.T) {
	outer, inner := &Flight{}, &Flight{wake: make(chan struct{}, 1)}
	r := &Run{flights: []*Flight{outer}}
	r.Pause()
	r.waitFor(inner)
	<-inner.wake
	outer.putBelow(4)
	r.passOnDepth()
	if depth, woken := inner.depth.Load(), host.Fired(inner.wake); depth != 6 || !woken {
		t.Errorf("the depth is %d, want 6; its batch was woken: %t", depth, woken)
	}
}
