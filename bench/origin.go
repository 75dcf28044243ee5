package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/viccon/sturdyc"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// These sections measure what the origin goes through.

var errOrigin = errors.New("the origin is down")

// gauge counts the loads of a setup.
type gauge struct {
	failing atomic.Bool

	mu                   sync.Mutex
	loads, running, peak int
}

// gauged returns s with a loader that takes d.
func (s setup) gauged(d time.Duration) (setup, *gauge) {
	g := &gauge{}
	load := s.load
	add := func(n int) {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.loads += max(n, 0)
		g.running += n
		g.peak = max(g.peak, g.running)
	}
	s.load = func(ctx context.Context) (rig.Product, error) {
		add(1)
		defer add(-1)
		time.Sleep(d)
		if g.failing.Load() {
			return rig.Product{}, errOrigin
		}
		return load(ctx)
	}
	return s, g
}

// take returns the loads and the most at once since the last call.
func (g *gauge) take() (loads, peak int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	loads = g.loads
	peak = g.peak
	g.loads = 0
	g.peak = g.running
	return loads, peak
}

// traffic is how some calls went.
type traffic struct {
	waits  []time.Duration
	failed int64
	took   time.Duration
}

// send starts n calls over a span of time, on schedule however slow they are.
func send(n int, over time.Duration, call func(i int) error) traffic {
	t := traffic{waits: make([]time.Duration, n)}
	start := time.Now()
	var failed atomic.Int64
	var calls sync.WaitGroup
	for i := range n {
		time.Sleep(time.Until(start.Add(over * time.Duration(i) / time.Duration(n))))
		calls.Go(func() {
			began := time.Now()
			if call(i) != nil {
				failed.Add(1)
			}
			t.waits[i] = time.Since(began)
		})
	}
	calls.Wait()
	t.failed = failed.Load()
	t.took = time.Since(start)
	return t
}

// visit returns a call that reads the keys in turn, each time from another process.
func visit(readers []reader, keys []string) func(int) error {
	return func(i int) error {
		_, err := readers[(i+i/len(keys))%len(readers)](keys[i%len(keys)])
		return err
	}
}

// alone runs a scenario with a server of its own, and stops all that it started.
func (r *run) alone(scenario func(*run)) {
	own := &run{quick: r.quick}
	defer own.cleanUp()
	own.server = servers.Start(own)
	scenario(own)
}

func (r *run) eachLibrary(scenario func(*run, library)) {
	for _, lib := range fleetLibraries {
		r.alone(func(r *run) { scenario(r, lib) })
	}
}

func withMaxLoads(n int) func(*straws.Options) { return func(o *straws.Options) { o.MaxLoads = n } }

func (r *run) storm() {
	header("Scenario", "Library", "Loads", "At once", "p99 wait")
	scenario := func(title string, size int, load time.Duration, calls int, over, every time.Duration, deletes int) {
		r.eachLibrary(func(r *run, lib library) {
			s, g := r.setup(1).gauged(load)
			s.deleters = new([]func(string))
			s.processes = size
			readers := s.fleet(lib)
			deleters := *s.deleters
			if lib.name != sturdycLib.name { // it alone has to be told in every process
				deleters = deleters[:1]
			}
			var storm sync.WaitGroup
			storm.Go(func() {
				time.Sleep(every)
				send(deletes, every*time.Duration(deletes), func(int) error {
					for _, remove := range deleters {
						remove("k")
					}
					return nil
				})
			})
			t := send(calls, over, func(i int) error { _, err := readers[i%size]("k"); return err })
			storm.Wait()
			loads, peak := g.take()
			row(title, lib.name, fmt.Sprint(loads), fmt.Sprint(peak), millis(quantile(t.waits, 0.99)))
		})
	}
	seconds := pick(r, 3, 1)
	scenario("a Delete every 10 ms", processes, 300*time.Millisecond, 1000*seconds, time.Duration(seconds)*time.Second, 10*time.Millisecond, 100*seconds)
	scenario("20 wait, two Deletes", 20, pick(r, time.Second, 100*time.Millisecond), 20, 0, pick(r, 300*time.Millisecond, 30*time.Millisecond), 2)
}

func (r *run) avalanche() {
	const load, limit = 50 * time.Millisecond, 32
	n := pick(r, 2000, 200)
	header("Library", "At once", "Failed", "Done after", "Over the ideal at 32")
	r.eachLibrary(func(r *run, lib library) {
		s, g := r.setup(1).gauged(load)
		s.tune = withMaxLoads(limit)
		t := send(n, 100*time.Millisecond, visit(s.fleet(lib), lib.keys(n)))
		_, peak := g.take()
		row(lib.name, fmt.Sprint(peak), fmt.Sprint(t.failed), millis(t.took), fmt.Sprintf("%.2fx", t.took.Seconds()/(load.Seconds()*float64(n)/limit)))
	})
}

func (r *run) sick() {
	seconds := pick(r, 10, 1)
	header("Library", "Loads a second", "Median wait", "Failed calls")
	r.eachLibrary(func(r *run, lib library) {
		s, g := r.setup(1).gauged(200 * time.Millisecond)
		s.minAge = 500 * time.Millisecond
		s.maxAge = time.Second
		s.tune = func(o *straws.Options) { o.StaleIfError = time.Hour }
		if lib.name == sturdycLib.name { // its way to serve stale values is a long life
			s.staleFor = time.Hour
		}
		call := visit(s.fleet(lib), lib.keys(100))
		send(100*processes, 400*time.Millisecond, call)
		time.Sleep(1500 * time.Millisecond)
		g.failing.Store(true)
		g.take()
		t := send(2000*seconds, time.Duration(seconds)*time.Second, call)
		loads, _ := g.take()
		row(lib.name, fmt.Sprint(loads/seconds), millis(median(t.waits)), fmt.Sprint(t.failed))
	})
}

// outage freezes Redis under traffic for warm keys, without local copies and with.
func (r *run) outage() {
	seconds := pick(r, 5, 1)
	header("Scenario", "Library", "Loads", "At once", "Failed calls", "p99 wait")
	scenario := func(title string, size, keys int, local bool) {
		r.eachLibrary(func(r *run, lib library) {
			s, g := r.setup(1).gauged(20 * time.Millisecond)
			s.processes = size
			s.local = local
			s.minAge = 50 * time.Second
			s.maxAge = time.Minute
			if !local {
				s.tune = withMaxLoads(32)
			}
			call := visit(s.fleet(lib), lib.keys(keys))
			for range 2 {
				send(keys*(size+1), pick(r, time.Second, 100*time.Millisecond), call)
			}
			g.take()
			r.server.Freeze()
			time.AfterFunc(time.Duration(seconds)*time.Second, r.server.Thaw)
			t := send(2000*seconds, time.Duration(seconds)*time.Second, call)
			time.Sleep(100 * time.Millisecond)
			loads, peak := g.take()
			row(title, lib.name, fmt.Sprint(loads), fmt.Sprint(peak), fmt.Sprint(t.failed), millis(quantile(t.waits, 0.99)))
		})
	}
	scenario("1,000 warm keys", processes, pick(r, 1000, 50), false)
	scenario("200 local copies in 4 processes", 4, pick(r, 200, 20), true)
}

// batches has 10,000 keys come due under steady reads, in one process.
func (r *run) batches() {
	const wait, size = 100 * time.Millisecond, 100
	n := pick(r, 10_000, 500)
	minAge := pick(r, 4*time.Second, 300*time.Millisecond)
	maxAge := time.Minute
	var calls, loaded atomic.Int64
	load := func(ctx context.Context, ids []string) (map[string]int, error) {
		calls.Add(1)
		loaded.Add(int64(len(ids)))
		time.Sleep(10 * time.Millisecond)
		values := map[string]int{}
		for _, id := range ids {
			values[id] = 1
		}
		return values, ctx.Err()
	}
	class, err := straws.NewClass(straws.ClassConfig[string, int]{
		Options:  straws.Options{Client: r.client(straws.Config{Store: straws.NewRedisStore(r.server.Client())}), Name: "item", MinAge: minAge, MaxAge: maxAge},
		LoadMany: load, BatchWait: wait, MaxBatch: size,
	})
	r.must(err)
	c := sturdyc.New[int](10*n, 10, maxAge, 10, sturdyc.WithEarlyRefreshes(minAge, minAge+time.Millisecond, maxAge, time.Second), sturdyc.WithRefreshCoalescing(size, wait))
	header("Library", "Origin calls for the cold keys", "Origin calls as they come due", "Keys refreshed")
	for name, get := range map[string]func(i int) error{
		"straws": func(i int) error { _, err := class.Get(ctx, strconv.Itoa(i)); return err },
		"sturdyc": func(i int) error {
			_, err := c.GetOrFetchBatch(ctx, []string{strconv.Itoa(i)}, c.BatchKeyFn("item"), load)
			return err
		},
	} {
		send(n, minAge/2, get)
		time.Sleep(minAge)
		cold := calls.Swap(0)
		loaded.Store(0)
		send(n, minAge/2, get)
		time.Sleep(3 * wait)
		row(name, fmt.Sprint(cold), fmt.Sprint(calls.Swap(0)), fmt.Sprint(loaded.Load()))
	}
}
