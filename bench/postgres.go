package main

import (
	"context"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/drawstraws/straws/internal/redistest"
	"github.com/drawstraws/straws/internal/sample"
)

const (
	maxConnections = 40
	// Each pool keeps as many connections as its process once used, so the limit leaves some spare.
	postgresMaxLoads = 24

	visitorVariable = "STRAWS_BENCH_VISITOR"
)

// visitorJob is what one process of the postgres section does.
type visitorJob struct {
	Library, Redis, Postgres string
	Keys, Calls              int
	Start                    time.Time
	Over                     time.Duration
}

// runVisitor is such a process. It prints how many of its requests failed.
func runVisitor(text string) {
	r := &run{}
	defer r.cleanUp()
	var job visitorJob
	r.must(json.Unmarshal([]byte(text), &job))
	lib := fleetLibraries[slices.IndexFunc(fleetLibraries, func(lib library) bool { return lib.name == job.Library })]
	product := sample.New(1)
	s := setup{run: r, addr: job.Redis, minAge: time.Hour, maxAge: 2 * time.Hour, tune: withMaxLoads(postgresMaxLoads)}
	pool, err := pgxpool.New(ctx, job.Postgres+"&pool_max_conns=10")
	r.must(err)
	s.load = func(ctx context.Context) (sample.Product, error) {
		ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
		defer cancel()
		_, err := pool.Exec(ctx, "select pg_sleep(0.05)")
		return product, err
	}
	read, keys := s.start(lib), lib.keys(job.Keys)
	time.Sleep(time.Until(job.Start))
	t := send(job.Calls, job.Over, func(int) error { _, err := read(keys[rand.IntN(len(keys))]); return err })
	fmt.Print(t.failed, " ", int64(quantile(t.waits, 0.99)))
}

// postgres flushes Redis under the traffic of separate processes, each with a pool
// of ten connections to a real PostgreSQL.
func (r *run) postgres() {
	port := r.startPostgres()
	admin, err := pgx.Connect(ctx, "postgres://admin@127.0.0.1:"+port+"/postgres")
	r.must(err)
	defer func() { _ = admin.Close(ctx) }()
	_, err = admin.Exec(ctx, "create role web login")
	r.must(err)
	self, err := os.Executable()
	r.must(err)

	seconds := pick(r, 6, 1)
	header("Library", "Requests", "Failed", "Most connections, of 40", "Worst p99 of a process")
	r.eachLibrary(func(r *run, lib library) {
		job := visitorJob{
			Library: lib.name, Redis: r.server.Addr, Postgres: "postgres://web@127.0.0.1:" + port + "/postgres?sslmode=disable",
			Keys: pick(r, 1000, 50), Calls: 125 * seconds, Over: time.Duration(seconds) * time.Second,
		}
		send(job.Keys, 200*time.Millisecond, visit([]reader{r.setup(1).start(lib)}, lib.keys(job.Keys)))
		job.Start = time.Now().Add(500 * time.Millisecond)
		text, err := json.Marshal(job)
		r.must(err)
		var failed, ended atomic.Int64
		p99s := make([]time.Duration, processes)
		go together(processes, func(i int) {
			defer ended.Add(1)
			cmd := exec.Command(self)
			cmd.Env, cmd.Stderr = append(os.Environ(), visitorVariable+"="+string(text)), os.Stderr
			output, err := cmd.Output()
			r.must(err)
			var n int64
			_, err = fmt.Sscan(string(output), &n, &p99s[i])
			r.must(err)
			failed.Add(n)
		})
		time.AfterFunc(time.Until(job.Start)+job.Over/3, func() { r.server.Do("flushall") })
		var most int
		for ; ended.Load() < processes; time.Sleep(10 * time.Millisecond) {
			var now int
			r.must(admin.QueryRow(ctx, "select count(*) from pg_stat_activity where usename = 'web'").Scan(&now))
			most = max(most, now)
		}
		row(lib.name, fmt.Sprint(processes*job.Calls), fmt.Sprint(failed.Load()), fmt.Sprint(most), millis(slices.Max(p99s)))
	})
}

// startPostgres starts a new cluster on loopback, and returns its port.
func (r *run) startPostgres() string {
	debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // the pattern is valid
	bin, dir, port := filepath.Dir(redistest.Program(r, append([]string{"initdb"}, debian...)...)), r.TempDir(), redistest.FreePort()
	command := func(name string, args ...string) *exec.Cmd {
		cmd := exec.Command(filepath.Join(bin, name), append(args, "-D", filepath.Join(dir, "data"))...)
		if cmd.Dir = dir; os.Getuid() == 0 { // it refuses to run as root
			const nobody = 65534
			r.must(os.Chown(dir, nobody, nobody))
			cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		}
		return cmd
	}
	if output, err := command("initdb", "-U", "admin", "-A", "trust", "--no-sync", "--no-locale").CombinedOutput(); err != nil {
		r.Fatalf("initdb: %v\n%s", err, output)
	}
	server := command("postgres", "-h", "127.0.0.1", "-p", port, "-k", dir, "-F", "-N", strconv.Itoa(maxConnections+1), "-c", "superuser_reserved_connections=1")
	r.must(server.Start())
	r.Cleanup(func() {
		_ = server.Process.Signal(syscall.SIGQUIT) // unlike a kill, this takes its children along
		_ = server.Wait()
	})
	redistest.Eventually(r, "PostgreSQL is up", func() bool {
		conn, err := pgx.Connect(ctx, "postgres://admin@127.0.0.1:"+port+"/postgres")
		return err == nil && conn.Close(ctx) == nil
	})
	return port
}
