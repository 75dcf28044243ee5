package flight

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/linktest"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/rules"
)

// caller makes calls whose loads take a second, and whose store is offline.
type caller struct {
	Spec
	driver *Driver
	port   link.Port

	mu    sync.Mutex
	loads []string // when each began, and its keys
}

func newCaller(t *testing.T) *caller {
	port := linktest.New().Port(t)
	changes := hints.NewChanges(port.Clock)
	subscription := hints.NewSubscription(port, changes, nil)
	c := &caller{port: port, driver: NewDriver(Services{
		Link: port.Link, Changes: changes, Settings: &rules.Settings{}, Hints: subscription, Limits: limit.New(port, subscription, 0, 0, false),
		KeepInOutage: time.Second, MaxKeptBytes: 3000, MaxRefreshes: 2,
	})}
	c.Spec = Spec{Loader: c, Ages: entry.Ages{MaxAge: 60_000}, Timeout: time.Minute}
	return c
}

func (c *caller) Load(_ context.Context, targets []*lookup.Target) (rows Rows) {
	var keys string
	for _, t := range targets {
		keys += t.Key
		rows.Rows = append(rows.Rows, Row{Value: new("v")})
	}
	defer time.Sleep(time.Second)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.loads = append(c.loads, fmt.Sprint(c.driver.Clock.Uptime().Round(time.Second), ":", keys))
	return rows
}

// join asks for the keys, which are single letters, and returns how many were skipped.
func (c *caller) join(keys string, refresh bool) int {
	var waiters []*Waiter
	for _, key := range strings.Split(keys, "") {
		waiters = append(waiters, &Waiter{
			Caller:   rules.Caller{Ages: &c.Ages, Began: c.driver.Clock.Moment(), Way: rules.Offline, Urgent: true},
			Snapshot: &lookup.Snapshot{Target: &lookup.Target{Key: key}, View: rules.View{Err: errors.New("offline")}},
		})
	}
	ctx := context.Background()
	coder, _ := codec.NewCoders(codec.Msgpack{}, 100).For(reflect.TypeFor[*string](), nil) // a string can be cached
	defer synctest.Wait()
	return c.driver.Join(ctx, c.driver.NewJob(ctx, c.Spec, lookup.Query{Port: c.port}, coder), waiters, refresh)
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
		"MaxBatch":           {func(c *caller) { c.MaxBatch = 2; c.join("abc", false) }, "0s:ab 0s:c"},
		"BatchWait": {func(c *caller) {
			c.MaxBatch, c.Gather = 3, &Gathering{Wait: 2 * time.Second}
			c.join("ab", false)
			c.join("cd", false)
			c.join("e", false)
		}, "0s:abc 2s:de"},
		"keys that keep failing": {func(c *caller) {
			for range 20 {
				c.driver.failures.failed(ofKey("a"))
				c.driver.failures.failed(ofKey("c"))
			}
			c.join("abc", false)
		}, "0s:ac 0s:b"},
		"a key that keeps changing": {func(c *caller) {
			for range 5 {
				c.join("a", false)
				c.driver.Record(hints.Key, "a")
			}
		}, "0s:a 0s:a 0s:a 1s:a"},
		"MaxRefreshes": {func(c *caller) {
			c.MaxBatch = 1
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
		if len(c.driver.flights) > 0 || c.driver.kept.bytes > 0 {
			t.Errorf("%d keys are left, with %d bytes", len(c.driver.flights), c.driver.kept.bytes)
		}
	})
}

func TestWhatALoaderWaitsForStaysDeeperThanItIs(t *testing.T) {
	outer, inner := &Flight{}, &Flight{wake: make(chan struct{}, 1)}
	r := &Run{flights: []*Flight{outer}}
	r.waitFor(inner)
	<-inner.wake
	outer.putBelow(4)
	r.passOnDepth()
	if depth, woken := inner.depth.Load(), host.Fired(inner.wake); depth != 6 || !woken {
		t.Errorf("the depth is %d, want 6; its batch was woken: %t", depth, woken)
	}
}
