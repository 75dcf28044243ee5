package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

const (
	processes = 8
	loadTime  = 150 * time.Millisecond
)

// slowed returns s with a loader that takes d and counts its calls.
func (s setup) slowed(d time.Duration) (setup, *atomic.Int64) {
	loads := new(atomic.Int64)
	load := s.load
	s.load = func(ctx context.Context) (rig.Product, error) {
		loads.Add(1)
		time.Sleep(d)
		return load(ctx)
	}
	return s, loads
}

func (s setup) fleet(lib library) []reader {
	readers := make([]reader, cmp.Or(s.processes, processes))
	for i := range readers {
		readers[i] = s.start(lib)
	}
	return readers
}

// herd sends 200 callers from each process at a cold key, again and again. The
// first herd opens the connections and is left out. After a long pause straws
// has to subscribe, and read the clock and the generation, all over again.
func (r *run) herd() {
	header("Pause between herds", "Library", "Loads", "p99 wait over the load", "Redis commands")
	for _, lib := range fleetLibraries {
		r.herds(lib, 100*time.Millisecond)
	}
	r.herds(strawsLib, 1500*time.Millisecond)
}

func (r *run) herds(lib library, pause time.Duration) {
	s, loads := r.setup(1).slowed(loadTime)
	readers := s.fleet(lib)
	admin := r.server.Client()
	keys := lib.keys(pick(r, 22, 2))
	r.server.Do("flushall")
	// The callers stay from one herd to the next, as a server's connections do.
	starts := make([]sync.WaitGroup, len(keys))
	ends := make([]sync.WaitGroup, len(keys))
	w := make([]waits, len(keys))
	for n := range keys {
		starts[n].Add(1)
		ends[n].Add(200 * processes)
	}
	go together(200*processes, func(i int) {
		for n, key := range keys {
			starts[n].Wait()
			w[n].time(r, readers[i%processes], key)
			ends[n].Done()
		}
	})
	var loaded, waited, commands []float64
	for n := range keys {
		time.Sleep(pause)
		servers.Commands(r, admin)
		starts[n].Done()
		ends[n].Wait()
		time.Sleep(20 * time.Millisecond) // for writes in the background
		_, total := servers.Commands(r, admin)
		loaded = append(loaded, float64(loads.Swap(0)))
		commands = append(commands, float64(total))
		waited = append(waited, quantile(w[n].all, 0.99).Seconds()/loadTime.Seconds())
	}
	row(pause.String(), lib.name, fmt.Sprint(median(loaded[1:])), spread("%.2f", "x", waited[1:]), spread("%.0f", "", commands[1:]))
}

// wave has eight callers in each process read one warm key through some cycles.
func (r *run) wave() {
	header("Library", "Calls", "Loads", "Calls that waited for a load", "Longest call")
	for _, lib := range append([]library{classLib}, fleetLibraries...) {
		s, loads := r.setup(1).slowed(loadTime)
		s.minAge = 1100 * time.Millisecond
		s.maxAge = 2 * time.Second
		readers := s.fleet(lib)
		key := lib.keys(1)[0]
		for _, read := range readers {
			r.check(read(key))
			time.Sleep(5 * time.Millisecond) // for a write in the background
		}
		loads.Store(0)
		var w waits
		end := time.Now().Add(pick(r, 9*time.Second, 2200*time.Millisecond))
		together(8*processes, func(i int) {
			for ; time.Now().Before(end); time.Sleep(10 * time.Millisecond) {
				w.time(r, readers[i%processes], key)
			}
		})
		slow := slices.DeleteFunc(slices.Clone(w.all), func(d time.Duration) bool { return d < loadTime/2 })
		row(lib.name, fmt.Sprint(len(w.all)), fmt.Sprint(loads.Load()), fmt.Sprint(len(slow)), millis(slices.Max(w.all)))
	}
}

// frozen stops Redis, and has each library ask for two keys that it has not seen.
func (r *run) frozen() {
	s, _ := r.setup(1).slowed(10 * time.Millisecond)
	readers := make([]reader, len(fleetLibraries))
	took := make([]waits, len(fleetLibraries))
	for i, lib := range fleetLibraries {
		readers[i] = s.start(lib)
		r.check(readers[i](lib.keys(1)[0]))
	}
	r.server.Freeze()
	if r.quick {
		time.AfterFunc(time.Second, r.server.Thaw)
	}
	together(len(readers), func(i int) {
		for _, key := range fleetLibraries[i].keys(3)[1:] {
			took[i].time(r, readers[i], key)
		}
	})
	r.server.Thaw()
	header("Library", "First call", "Second call")
	for i, lib := range fleetLibraries {
		row(lib.name, fmt.Sprintf("%.2f s", took[i].all[0].Seconds()), fmt.Sprintf("%.2f s", took[i].all[1].Seconds()))
	}
}

// recovery times how long after an outage a load is stored again.
func (r *run) recovery() {
	client := r.client(straws.Config{Store: straws.NewRedisStore(r.server.Client())})
	opts := straws.Options{Client: client}
	load := r.setup(1).load
	n := 0
	stored := func() bool {
		n++
		time.Sleep(5 * time.Millisecond)
		r.check(straws.Cache(ctx, fmt.Sprint(n), load, opts))
		_, found, _ := straws.Peek[rig.Product](ctx, fmt.Sprint(n), opts) // an error is a no
		return found
	}
	header("Redis was", "straws shares again after")
	for _, outage := range []struct {
		name       string
		begin, end func()
	}{{"frozen", r.server.Freeze, r.server.Thaw}, {"killed", r.server.Kill, r.server.Restart}} {
		servers.Eventually(r, "a load is stored", stored)
		outage.begin()
		for end := time.Now().Add(pick(r, 30*time.Second, time.Second)); time.Now().Before(end); {
			stored()
		}
		outage.end()
		start := time.Now()
		servers.Eventually(r, "a load is stored again", stored)
		row(outage.name, fmt.Sprintf("%.2f s", time.Since(start).Seconds()))
	}
}
