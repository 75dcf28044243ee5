//go:build unix

package servers

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// This file starts PostgreSQL and PgBouncer on loopback for tests and benchmarks.
// It needs no driver: hand a server's URL to one.

// Postgres is a process that speaks PostgreSQL's protocol, and ends with the test. It
// trusts anyone, and its superuser is "admin".
type Postgres struct {
	tb        TB
	dir, port string
	args      []string    // the program, and its arguments
	process   *os.Process // nil until it has started
	exited    chan struct{}
}

func newPostgres(tb TB) *Postgres {
	tb.Helper()
	dir, err := os.MkdirTemp("", "straws-pg") // only its owner may enter the parent of TempDir
	s := &Postgres{tb: tb, dir: dir}
	s.must(err)
	tb.Cleanup(func() {
		s.Kill()
		_ = os.RemoveAll(dir)
	})
	if user := owner(); user != nil {
		s.must(os.Chown(dir, int(user.Uid), int(user.Gid)))
	}
	return s
}

// StartPostgres runs an empty cluster with settings such as "max_connections=40". If PostgreSQL is
// not installed the test is skipped, or fails if STRAWS_REQUIRE_REDIS is set.
func StartPostgres(tb TB, settings ...string) *Postgres {
	tb.Helper()
	s := newPostgres(tb)
	s.run("initdb", "-D", "data", "-U", "admin", "-A", "trust", "-E", "UTF8", "--no-sync", "--no-locale")
	return s.serve(settings)
}

// Replica runs a standby of s that shows each commit after delay.
func (s *Postgres) Replica(delay time.Duration) *Postgres {
	s.tb.Helper()
	r := newPostgres(s.tb)
	r.run("pg_basebackup", "-d", s.URL("admin"), "-D", "data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync")
	return r.serve([]string{fmt.Sprint("recovery_min_apply_delay=", delay.Milliseconds())})
}

// Bouncer runs a PgBouncer for s in transaction mode, with this many connections to it.
func (s *Postgres) Bouncer(connections int) *Postgres {
	s.tb.Helper()
	b := newPostgres(s.tb)
	b.port = FreePort()
	config := fmt.Sprintf(`[databases]
postgres = host=127.0.0.1 port=%s user=admin
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = %s
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = %d
server_round_robin = 1
server_login_retry = 1
`, s.port, b.port, connections)
	b.must(os.WriteFile(filepath.Join(b.dir, "pgbouncer.ini"), []byte(config), 0o644))
	b.args = []string{Program(s.tb, "pgbouncer", "/usr/sbin/pgbouncer"), "pgbouncer.ini"}
	b.Restart()
	return b
}

func (s *Postgres) serve(settings []string) *Postgres {
	s.tb.Helper()
	s.port = FreePort()
	s.args = []string{s.program("postgres"), "-D", "data", "-h", "127.0.0.1", "-p", s.port, "-k", "", "-F"}
	for _, setting := range settings {
		s.args = append(s.args, "-c", setting)
	}
	s.Restart()
	return s
}

// URL returns the address of the database "postgres" for a user. It ends in a query.
func (s *Postgres) URL(user string) string {
	return "postgres://" + user + "@127.0.0.1:" + s.port + "/postgres?sslmode=disable"
}

// SQL runs statements in psql, and returns the bare rows of the last.
func (s *Postgres) SQL(statements string) string {
	s.tb.Helper()
	return s.run("psql", "-XAtq", "-v", "ON_ERROR_STOP=1", "-d", s.URL("admin"), "-c", statements)
}

// Kill ends the server as a crash would.
func (s *Postgres) Kill() {
	if s.process != nil {
		_ = s.process.Signal(syscall.SIGQUIT) // unlike SIGKILL, this takes its children along
		<-s.exited
	}
}

// Restart starts a killed server again, with its data and at the same address.
func (s *Postgres) Restart() {
	s.tb.Helper()
	var log strings.Builder
	cmd := s.command(s.args[0], s.args[1:]...)
	exited := make(chan struct{})
	cmd.Stderr = &log
	s.must(cmd.Start())
	s.process = cmd.Process
	s.exited = exited
	go func() {
		_ = cmd.Wait() // it is always killed
		close(exited)
	}()
	Eventually(s.tb, s.args[0]+" is up", func() bool {
		if host.Fired(exited) {
			s.tb.Fatalf("%s exited:\n%s", s.args[0], log.String())
		}
		return s.command(s.program("pg_isready"), "-d", s.URL("admin")).Run() == nil
	})
}

// program finds one of PostgreSQL's, beside its initdb. Debian keeps that off PATH.
func (s *Postgres) program(name string) string {
	s.tb.Helper()
	debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb") // the pattern is valid
	initdb, err := filepath.EvalSymlinks(Program(s.tb, append([]string{"initdb"}, debian...)...))
	s.must(err)
	return filepath.Join(filepath.Dir(initdb), name)
}

func (s *Postgres) run(name string, args ...string) string {
	s.tb.Helper()
	output, err := s.command(s.program(name), args...).CombinedOutput()
	if err != nil {
		s.tb.Fatalf("%s: %v\n%s", name, err, output)
	}
	return strings.TrimSpace(string(output))
}

func (s *Postgres) command(program string, args ...string) *exec.Cmd {
	cmd := exec.Command(program, args...)
	cmd.Dir = s.dir
	cmd.Env = []string{"LC_ALL=C"} // without the caller's PG variables
	cmd.SysProcAttr = DieWithParent(syscall.SIGQUIT)
	cmd.SysProcAttr.Credential = owner()
	return cmd
}

// owner returns who runs the servers, which refuse to as root. Nil is this process's user.
func owner() *syscall.Credential {
	const nobody = 65534
	if os.Getuid() != 0 {
		return nil
	}
	return &syscall.Credential{Uid: nobody, Gid: nobody}
}

func (s *Postgres) must(err error) {
	s.tb.Helper()
	if err != nil {
		s.tb.Fatalf("%v", err)
	}
}
