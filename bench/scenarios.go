package main

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/redistest"
	"github.com/drawstraws/straws/internal/sample"
)

const (
	processes = 8
	loadTime  = 150 * time.Millisecond
)

// slowed returns s with a loader that takes d and counts its calls.
func (s setup) slowed(d time.Duration) (setup, *atomic.Int64) {
	loads, load := new(atomic.Int64), s.load
	s.load = func(ctx context.Context) (sample.Product, error) {
		loads.Add(1)
		time.Sleep(d)
		return load(ctx)
	}
	return s, loads
}

func (s setup) fleet(lib library) []reader {
	readers := make([]reader, processes)
	for i := range readers {
		readers[i] = s.start(lib)
	}
	return readers
}

// herd sends 200 callers from each process at a cold key, again and again. The
// first herd opens the connections and is left out.
func (r *run) herd() {
	admin := r.server.Client()
	header("Library", "Loads", "p99 wait over the load", "Redis commands", "Most commands")
	for _, lib := range fleetLibraries {
		s, loads := r.setup(1).slowed(loadTime)
		readers := s.fleet(lib)
		var loaded, waited, commands []float64
		for _, key := range lib.keys(pick(r, 12, 2)) {
			time.Sleep(pick(r, 1500*time.Millisecond, 0)) // subscriptions end, and the generation is forgotten
			redistest.Commands(r, admin)
			var w waits
			together(200*processes, func(i int) { w.time(r, readers[i%processes], key) })
			time.Sleep(20 * time.Millisecond) // for writes in the background
			_, total := redistest.Commands(r, admin)
			loaded, commands = append(loaded, float64(loads.Swap(0))), append(commands, float64(total))
			waited = append(waited, quantile(w.all, 0.99).Seconds()/loadTime.Seconds())
		}
		row(lib.name, fmt.Sprint(median(loaded[1:])), fmt.Sprintf("%.2fx", median(waited[1:])),
			fmt.Sprint(median(commands[1:])), fmt.Sprint(slices.Max(commands[1:])))
	}
}

// wave has eight callers in each process read one warm key through some cycles.
func (r *run) wave() {
	header("Library", "Calls", "Loads", "Calls that waited for a load", "Longest call")
	for _, lib := range fleetLibraries {
		s, loads := r.setup(1).slowed(loadTime)
		s.minAge, s.maxAge = 1100*time.Millisecond, 2*time.Second
		readers, key := s.fleet(lib), lib.keys(1)[0]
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
	readers, took := make([]reader, len(fleetLibraries)), make([]waits, len(fleetLibraries))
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
