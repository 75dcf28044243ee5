package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/drawstraws/straws/internal/rig"
)

// These sections have separate processes in front of a real PostgreSQL, each with a pool of ten connections.

const (
	// Each pool keeps as many connections as its process once used, so the limit leaves some spare.
	postgresMaxLoads = 24

	waitingQuery = "select pg_sleep(0.05)"
	workingQuery = "select pg_sleep(0.02), (select sum(i) from generate_series(1, 20000) i)"

	visitorVariable = "STRAWS_BENCH_VISITOR"
)

// visitorJob is what one of the processes does.
type visitorJob struct {
	Library, Redis, Postgres, Query string
	MaxLoads                        int
	Adapt                           bool
	Keys                            int
	Spells                          []spell
}

// spell is some calls for random keys.
type spell struct {
	Start time.Time
	Calls int
	Over  time.Duration
}

// visitorReport is how a process's last spell went, or the worst of all of them.
type visitorReport struct {
	Failed    int64
	P99, Took time.Duration
}

// runVisitor is such a process. It prints its report.
func runVisitor(text string) {
	r := &run{}
	defer r.cleanUp()
	var job visitorJob
	r.must(json.Unmarshal([]byte(text), &job))
	lib := fleetLibraries[slices.IndexFunc(fleetLibraries, func(lib library) bool { return lib.name == job.Library })]
	product := rig.SampleProduct(1)
	s := setup{run: r, addr: job.Redis, minAge: time.Hour, maxAge: 2 * time.Hour, tune: withMaxLoads(job.MaxLoads), adapt: job.Adapt}
	pool, err := pgxpool.New(ctx, job.Postgres+"&pool_max_conns=10")
	r.must(err)
	s.load = func(ctx context.Context) (rig.Product, error) {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		_, err := pool.Exec(ctx, job.Query)
		return product, err
	}
	read := s.start(lib)
	keys := lib.keys(job.Keys)
	var t traffic
	for _, spell := range job.Spells {
		time.Sleep(time.Until(spell.Start))
		t = send(spell.Calls, spell.Over, func(int) error { _, err := read(keys[rand.IntN(len(keys))]); return err })
	}
	r.must(json.NewEncoder(os.Stdout).Encode(visitorReport{t.failed, quantile(t.waits, 0.99), t.took}))
}

// visit has the processes do job, and flushes Redis meanwhile. It also returns the most connections that they had.
func (r *run) visit(db database, job visitorJob, flushAt time.Time) (all visitorReport, connections int) {
	self, err := os.Executable()
	r.must(err)
	job.Redis = r.server.Addr
	job.Postgres = db.url
	text, err := json.Marshal(job)
	r.must(err)
	var ended atomic.Int64
	reports := make([]visitorReport, processes)
	go together(processes, func(i int) {
		defer ended.Add(1)
		cmd := exec.Command(self)
		cmd.Env = append(os.Environ(), visitorVariable+"="+string(text))
		cmd.Stderr = os.Stderr
		output, err := cmd.Output()
		r.must(err)
		r.must(json.Unmarshal(output, &reports[i]))
	})
	time.AfterFunc(time.Until(flushAt), func() { r.server.Do("flushall") })
	for ; ended.Load() < processes; time.Sleep(10 * time.Millisecond) {
		connections = max(connections, r.connections(db))
	}
	for _, one := range reports {
		all = visitorReport{all.Failed + one.Failed, max(all.P99, one.P99), max(all.Took, one.Took)}
	}
	return all, connections
}

// postgres flushes Redis under steady traffic.
func (r *run) postgres() {
	db := r.startPostgres()
	seconds := pick(r, 6, 1)
	header("Library", "Requests", "Failed", "Most connections, of 40", "Worst p99 of a process")
	r.eachLibrary(func(r *run, lib library) {
		job := visitorJob{Library: lib.name, Query: waitingQuery, MaxLoads: postgresMaxLoads, Keys: pick(r, 1000, 50)}
		send(job.Keys, 200*time.Millisecond, visit([]reader{r.setup(1).start(lib)}, lib.keys(job.Keys)))
		steady := spell{time.Now().Add(500 * time.Millisecond), 125 * seconds, time.Duration(seconds) * time.Second}
		job.Spells = []spell{steady}
		report, connections := r.visit(db, job, steady.Start.Add(steady.Over/3))
		row(lib.name, fmt.Sprint(processes*steady.Calls), fmt.Sprint(report.Failed), fmt.Sprint(connections), millis(report.P99))
	})
}

// adapt has a trickle of misses, a flush, and then a rush of calls, under each kind of limit.
func (r *run) adapt() {
	db := r.startPostgres()
	header("Query", "Limit", "Failed", "Healed after", "Most connections, of 40")
	for _, query := range pick(r, []string{workingQuery, waitingQuery}, []string{workingQuery}) {
		scenario := func(limit string, maxLoads int, adapt bool) {
			r.alone(func(r *run) {
				quiet := spell{time.Now().Add(500 * time.Millisecond), pick(r, 20, 2), pick(r, 2*time.Second, 200*time.Millisecond)}
				rush := spell{quiet.Start.Add(quiet.Over + 300*time.Millisecond), pick(r, 600, 20), pick(r, time.Second, 100*time.Millisecond)}
				report, connections := r.visit(db, visitorJob{
					Library: strawsLib.name, Query: query, MaxLoads: maxLoads, Adapt: adapt, Keys: 2000, Spells: []spell{quiet, rush},
				}, rush.Start)
				row(map[string]string{workingQuery: "works", waitingQuery: "waits"}[query], limit, fmt.Sprint(report.Failed), millis(report.Took), fmt.Sprint(connections))
			})
		}
		scenario("none", 0, false)
		for _, n := range pick(r, []int{4, 8, 16, 24, 32, 64}, []int{16}) {
			scenario("MaxLoads "+strconv.Itoa(n), n, false)
		}
		scenario("AdaptLoads", 0, true)
		scenario("AdaptLoads, MaxLoads "+strconv.Itoa(postgresMaxLoads), postgresMaxLoads, true)
	}
}
