// Command bench measures straws beside other caches, on Redis servers that it
// starts on loopback, and prints the figures as Markdown tables.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"os"
	"runtime"
	"runtime/pprof"
	"slices"
	"strings"

	"github.com/drawstraws/straws/internal/servers"
)

var ctx = context.Background()

type section struct {
	name string
	run  func(*run)
}

var sections = []section{
	{"hits", (*run).hits},
	{"latency", (*run).slowLink},
	{"local", (*run).localHits},
	{"scale", (*run).scale},
	{"shapes", (*run).shapes},
	{"parts", (*run).parts},
	{"http", (*run).pages},
	{"herd", (*run).herd},
	{"wave", (*run).wave},
	{"loop", (*run).loop},
	{"frozen", (*run).frozen},
	{"recovery", (*run).recovery},
	{"failover", (*run).failover},
	{"storm", (*run).storm},
	{"avalanche", (*run).avalanche},
	{"sick", (*run).sick},
	{"outage", (*run).outage},
	{"postgres", (*run).postgres},
	{"adapt", (*run).adapt},
	{"outbox", (*run).outbox},
	{"lag", (*run).lag},
	{"audit", (*run).audit},
	{"batches", (*run).batches},
	{"replay", (*run).replay},
	{"misses", (*run).misses},
	{"fleet", (*run).fleetCost},
	{"limits", (*run).limits},
	{"draw", (*run).drawBytes},
	{"memory", (*run).memory},
}

var traceFile = flag.String("trace", "", "replay the keys in this `file`, of big-endian 32-bit numbers, in xz if its name says so (default Zipf keys)")

func main() {
	servers.Quiet()
	if job := os.Getenv(visitorVariable); job != "" {
		runVisitor(job)
		return
	}
	quick := flag.Bool("quick", false, "only show that everything runs; the figures mean little")
	profile := flag.String("cpuprofile", "", "write a CPU profile to this `file`")
	flag.Usage = func() {
		fmt.Fprint(os.Stderr, "usage: go run . [flags] [section...]\nsections:")
		for _, s := range sections {
			fmt.Fprint(os.Stderr, " ", s.name)
		}
		fmt.Fprintln(os.Stderr)
		flag.PrintDefaults()
	}
	flag.Parse()
	for _, name := range flag.Args() {
		if !slices.ContainsFunc(sections, func(s section) bool { return s.name == name }) {
			flag.Usage()
			os.Exit(2)
		}
	}
	if *profile != "" {
		file, err := os.Create(*profile)
		if err == nil {
			err = pprof.StartCPUProfile(file)
		}
		if err != nil {
			log.Fatal(err)
		}
		defer pprof.StopCPUProfile()
	}

	fmt.Printf("%s, %s/%s, %d cores\n", runtime.Version(), runtime.GOOS, runtime.GOARCH, runtime.GOMAXPROCS(0))
	for _, s := range sections {
		if flag.NArg() == 0 || slices.Contains(flag.Args(), s.name) {
			fmt.Printf("\n## %s\n\n", s.name)
			r := &run{quick: *quick}
			r.server = servers.Start(r)
			s.run(r)
			r.cleanUp()
		}
	}
}

// run is one section under way. It is a redistest.TB.
type run struct {
	quick    bool
	server   *servers.Server
	cleanups []func()
}

func (r *run) Helper()           {}
func (r *run) Cleanup(fn func()) { r.cleanups = append(r.cleanups, fn) }

func (r *run) cleanUp() {
	for _, fn := range slices.Backward(r.cleanups) {
		fn()
	}
}

func (r *run) TempDir() string {
	dir, err := os.MkdirTemp("", "straws-bench")
	r.must(err)
	r.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

func (r *run) Skipf(format string, args ...any) { r.Fatalf(format, args...) }

func (r *run) Fatalf(format string, args ...any) {
	r.cleanUp()
	log.Fatalf(format, args...)
}

func (r *run) must(err error) {
	if err != nil {
		r.Fatalf("%v", err)
	}
}

// pick returns the size for a full run, or for a quick one.
func pick[T any](r *run, full, quick T) T {
	if r.quick {
		return quick
	}
	return full
}

func header(cells ...string) {
	row(cells...)
	fmt.Println(strings.Repeat("|---", len(cells)) + "|")
}

func row(cells ...string) { fmt.Println("|", strings.Join(cells, " | "), "|") }
