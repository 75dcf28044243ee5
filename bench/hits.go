package main

import (
	"context"
	"fmt"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

// work is callers that read warm keys through one process of a library.
type work struct {
	setup
	lib           library
	callers, keys int
}

// timing is what a call cost in each round.
type timing struct {
	nanos  []float64
	allocs float64
}

func median[N float64 | time.Duration](values []N) N { return quantile(values, 0.5) }

func quantile[N float64 | time.Duration](values []N, q float64) N {
	return slices.Sorted(slices.Values(values))[int(q*float64(len(values)-1))]
}

func (t timing) String() string {
	if nanos := median(t.nanos); nanos < 1000 {
		return fmt.Sprintf("%.0f ns", nanos)
	}
	return fmt.Sprintf("%.1f µs", median(t.nanos)/1000)
}

// over compares t with other round by round, which cancels the machine's drift.
func (t timing) over(other timing) string {
	ratios := make([]float64, len(t.nanos))
	for i := range ratios {
		ratios[i] = t.nanos[i] / other.nanos[i]
	}
	return spread("%.2f", "x", ratios)
}

// spread gives the median, and in brackets the middle half.
func spread(verb, unit string, values []float64) string {
	return fmt.Sprintf(verb+unit+" ("+verb+" to "+verb+")", median(values), quantile(values, 0.25), quantile(values, 0.75))
}

// warm returns a reader that has all the keys. From then on a load is an error.
func (w work) warm() (reader, []string) {
	var warmed atomic.Bool
	s := w.setup
	keys := w.lib.keys(w.keys)
	s.load = func(ctx context.Context) (rig.Product, error) {
		if warmed.Load() {
			return rig.Product{}, fmt.Errorf("%s missed a warm key", w.lib.name)
		}
		return w.load(ctx)
	}
	for i := range keys {
		keys[i] = fmt.Sprintf("%s:%p", keys[i], &warmed)
	}
	read := s.start(w.lib)
	for range 2 {
		together(8, func(caller int) {
			for i := caller; i < len(keys); i += 8 {
				w.check(read(keys[i]))
			}
		})
	}
	warmed.Store(true)
	return read, keys
}

func (r *run) check(p rig.Product, err error) {
	if err != nil || p.ID == 0 {
		r.Fatalf("a call returned product %d and %v", p.ID, err)
	}
}

// together runs fn in n goroutines, which start at the same moment.
func together(n int, fn func(i int)) {
	var ready, running sync.WaitGroup
	ready.Add(n)
	for i := range n {
		running.Go(func() {
			ready.Done()
			ready.Wait()
			fn(i)
		})
	}
	running.Wait()
}

// race gives the works short turns, round after round. A call's cost is the
// time of a turn over the number of calls that all its callers made.
func (r *run) race(works ...work) []timing {
	timings := make([]timing, len(works))
	readers := make([]reader, len(works))
	keys := make([][]string, len(works))
	for i, w := range works {
		readers[i], keys[i] = w.warm()
	}
	for round := range pick(r, 31, 1) {
		for i, w := range works {
			var before, after runtime.MemStats
			var calls atomic.Int64
			var over atomic.Bool
			runtime.ReadMemStats(&before)
			start := time.Now()
			read := readers[i]
			keys := keys[i]
			time.AfterFunc(150*time.Millisecond, func() { over.Store(true) })
			together(w.callers, func(caller int) {
				n := int64(0)
				for at := (round*w.callers + caller) * 997 % len(keys); !over.Load(); n++ {
					if p, err := read(keys[at]); err != nil || p.ID == 0 {
						r.check(p, err)
					}
					at++
					if at == len(keys) {
						at = 0
					}
				}
				calls.Add(n)
			})
			timings[i].nanos = append(timings[i].nanos, float64(time.Since(start))/float64(calls.Load()))
			runtime.ReadMemStats(&after)
			timings[i].allocs = float64(after.Mallocs-before.Mallocs) / float64(calls.Load())
		}
	}
	return timings
}

// compare prints straws, which comes first, beside the other libraries.
func (r *run) compare(title string, s setup, callers, keys int, libs ...library) {
	works := make([]work, len(libs))
	for i, lib := range libs {
		works[i] = work{s, lib, callers, keys}
	}
	timings := r.race(works...)
	for i, t := range timings {
		ratio := ""
		if i > 0 {
			title = ""
			ratio = timings[0].over(t)
		}
		row(title, libs[i].name, t.String(), fmt.Sprintf("%.0f", t.allocs), ratio)
	}
}

func compareHeader() { header("Work", "Library", "Time a call", "Allocations", "straws takes") }

func (r *run) hits() {
	s := r.setup(1)
	libs := []library{strawsLib, cacheAsideLib, compactLib, redisCacheLib}
	compareHeader()
	r.compare("1 caller", s, 1, 1, append(libs, handedOverLib)...)
	r.compare("64 callers, 5,000 keys", s, 64, pick(r, 5000, 100), libs...)
	r.compare("64 callers, one key", s, 64, 1, libs...)
}

func (r *run) localHits() {
	s := r.setup(1)
	s.local = true
	compareHeader()
	r.localShapes(s)
	r.compare("a product; 1 caller", s, 1, 1000, strawsLib, otterLib, sturdycLib, redisCacheLib, sharingLib, observedLib, classLib)
	r.compare("the same; 64 callers", s, 64, 1000, strawsLib, otterLib, sturdycLib, redisCacheLib, sharingLib)
}

func (r *run) scale() {
	small := r.setup(1)
	keys := pick(r, 5000, 100)
	timings := r.race(
		work{small, strawsLib, 64, keys}, work{small, strawsLib, 640, keys},
		work{small, strawsLib, 64, 10 * keys}, work{r.setup(10), strawsLib, 64, keys},
	)
	header("Work", "Time a call", "Against the first")
	for i, title := range []string{"64 callers, 5,000 keys, 1 KB", "640 callers", "50,000 keys", "10 KB"} {
		row(title, timings[i].String(), timings[i].over(timings[0]))
	}
}

func (r *run) slowLink() {
	s := r.setup(1)
	libs := []library{strawsLib, cacheAsideLib, redisCacheLib}
	s.addr = servers.NewProxy(r, s.addr, time.Millisecond).Addr
	readers := make([]reader, len(libs))
	keys := make([][]string, len(libs))
	waits := make([]waits, len(libs))
	for i, lib := range libs {
		readers[i], keys[i] = work{s, lib, 8, 200}.warm()
	}
	for range pick(r, 15, 1) {
		for i, read := range readers {
			together(8, func(caller int) {
				for n := range 100 {
					waits[i].time(r, read, keys[i][(25*caller+n)%200])
				}
			})
		}
	}
	header("Library", "Median", "p99", "straws' median is")
	for i, lib := range libs {
		mid := median(waits[i].all)
		row(lib.name, millis(mid), millis(quantile(waits[i].all, 0.99)), fmt.Sprintf("%.2fx", median(waits[0].all).Seconds()/mid.Seconds()))
	}
}

// waits collects how long calls took.
type waits struct {
	mu  sync.Mutex
	all []time.Duration
}

func (w *waits) time(r *run, read reader, key string) {
	start := time.Now()
	p, err := read(key)
	took := time.Since(start)
	r.check(p, err)
	w.add(took)
}

func (w *waits) add(took time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.all = append(w.all, took)
}

func millis(d time.Duration) string { return fmt.Sprintf("%.2f ms", d.Seconds()*1000) }
