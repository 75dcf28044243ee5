// Package servers starts Redis, its proxies and PostgreSQL on loopback, for tests, benchmarks
// and the demo. Its own tests are those of real set-ups: they freeze, fill and kill the
// servers, and run only if STRAWS_SLOW is set.
package servers

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/redis/go-redis/v9"
)

// TB is the part of testing.TB that this package uses.
type TB interface {
	Helper()
	Cleanup(func())
	TempDir() string
	Fatalf(format string, args ...any)
	Skipf(format string, args ...any)
}

// Server is a redis-server process, which ends with the test.
type Server struct {
	Addr string

	tb      TB
	args    []string
	process *os.Process
	exited  chan struct{}
}

// Start runs redis-server with these lines in its configuration. If there is
// none on PATH the test is skipped, or fails if STRAWS_REQUIRE_REDIS is set.
func Start(tb TB, config ...string) *Server {
	tb.Helper()
	return start(tb, nil, func() []string { return config })
}

func start(tb TB, flags []string, config func() []string) *Server {
	tb.Helper()
	Program(tb, "redis-server")
	var err error
	for range 5 { // another test may take the port first
		dir := tb.TempDir()
		port := FreePort()
		file := filepath.Join(dir, "redis.conf")
		lines := append([]string{"bind 127.0.0.1", "port " + port, `save ""`, "dir " + strconv.Quote(dir)}, config()...)
		if err = os.WriteFile(file, []byte(strings.Join(lines, "\n")+"\n"), 0o600); err != nil {
			break
		}
		s := &Server{Addr: "127.0.0.1:" + port, tb: tb, args: append([]string{file}, flags...)}
		if err = s.launch(); err == nil {
			tb.Cleanup(s.Kill)
			return s
		}
	}
	tb.Fatalf("starting redis-server: %v", err)
	return nil
}

// RunsSlowTests reports whether STRAWS_SLOW is set, as it is in CI.
func RunsSlowTests() bool { return os.Getenv("STRAWS_SLOW") != "" }

// Size returns how large a test is to be: quick, unless STRAWS_SLOW is set.
func Size(quick, slow int) int {
	if RunsSlowTests() {
		return slow
	}
	return quick
}

// Slow skips a test that takes seconds of real time, unless STRAWS_SLOW is set.
func Slow(tb TB) {
	tb.Helper()
	if !RunsSlowTests() {
		tb.Skipf("set STRAWS_SLOW=1 to run this test")
	}
}

// Program returns the first of the names or paths that can be run. If there is none
// the test is skipped, or fails if STRAWS_REQUIRE_REDIS is set.
func Program(tb TB, names ...string) string {
	tb.Helper()
	for _, name := range names {
		if found, err := exec.LookPath(name); err == nil {
			return found
		}
	}
	if os.Getenv("STRAWS_REQUIRE_REDIS") != "" {
		tb.Fatalf("STRAWS_REQUIRE_REDIS is set, and there is no %s", names[0])
	}
	tb.Skipf("no %s on PATH", names[0])
	return ""
}

// NeedsRedis7 skips a test on Redis 6.
func NeedsRedis7(tb TB) {
	tb.Helper()
	if version, _ := exec.Command(Program(tb, "redis-server"), "--version").Output(); strings.Contains(string(version), " v=6.") {
		tb.Skipf("this needs Redis 7")
	}
}

// FreePort picks from below the range that outgoing connections use, so that
// the port is still free when a server is restarted.
func FreePort() string {
	for {
		port := strconv.Itoa(12000 + rand.IntN(18000))
		if l, err := net.Listen("tcp", "127.0.0.1:"+port); err == nil && l.Close() == nil {
			return port
		}
	}
}

// launch returns once the process itself says that it is listening.
func (s *Server) launch() error {
	cmd := exec.Command("redis-server", s.args...)
	cmd.SysProcAttr = DieWithParent(syscall.SIGKILL)
	out, err := cmd.StdoutPipe()
	if err != nil {
		return err
	}
	cmd.Stderr = cmd.Stdout
	if err := cmd.Start(); err != nil {
		return err
	}
	var log strings.Builder
	ready := false
	for lines := bufio.NewScanner(out); !ready && lines.Scan(); {
		log.WriteString(lines.Text() + "\n")
		ready = strings.Contains(lines.Text(), "Ready to accept") || strings.Contains(lines.Text(), "+monitor master")
	}
	exited := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, out)
		_ = cmd.Wait() // it is always killed
		close(exited)
	}()
	if !ready {
		return fmt.Errorf("it exited:\n%s", log.String())
	}
	s.process = cmd.Process
	s.exited = exited
	return nil
}

// Kill ends the server at once, as kill -9 does.
func (s *Server) Kill() {
	_ = s.process.Kill() // it may be dead already
	<-s.exited
}

// Restart starts a killed server again, from its snapshot if it has one, at the same address.
func (s *Server) Restart() {
	s.tb.Helper()
	if err := s.launch(); err != nil {
		s.tb.Fatalf("restarting redis-server: %v", err)
	}
}

// Demote makes the server a read-only replica, of a primary that never answers.
func (s *Server) Demote() {
	s.tb.Helper()
	silent := listen(s.tb)
	s.Do("replicaof", "127.0.0.1", silent.Addr().(*net.TCPAddr).Port)
}

func listen(tb TB) net.Listener {
	tb.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		tb.Fatalf("listening on loopback: %v", err)
	}
	return closing(tb, listener)
}

// Client returns a new client on go-redis's default settings.
func (s *Server) Client() *redis.Client { return Dial(s.tb, s.Addr) }

// Do runs one command, which must succeed.
func (s *Server) Do(args ...any) any {
	s.tb.Helper()
	rdb := redis.NewClient(&redis.Options{Addr: s.Addr})
	defer func() { _ = rdb.Close() }()
	reply, err := rdb.Do(context.Background(), args...).Result()
	if err != nil {
		s.tb.Fatalf("%v: %v", args, err)
	}
	return reply
}

// Dial returns a client for addr that is closed when the test ends.
func Dial(tb TB, addr string) *redis.Client {
	return closing(tb, redis.NewClient(&redis.Options{Addr: addr}))
}

func closing[C io.Closer](tb TB, c C) C {
	tb.Cleanup(func() { _ = c.Close() })
	return c
}

// Eventually waits until ok returns true. The limit only stops a test that has
// failed from hanging.
func Eventually(tb TB, what string, ok func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(time.Minute); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Commands returns how often the server has run each command, those inside
// scripts included, since it started or was last asked.
func Commands(tb TB, admin *redis.Client) (byName map[string]int, total int) {
	tb.Helper()
	ctx := context.Background()
	info, err := admin.Info(ctx, "commandstats").Result()
	if err == nil {
		err = admin.ConfigResetStat(ctx).Err()
	}
	if err != nil {
		tb.Fatalf("reading the command counts: %v", err)
	}
	byName = map[string]int{}
	for line := range strings.Lines(info) {
		name, rest, _ := strings.Cut(strings.TrimPrefix(line, "cmdstat_"), ":calls=")
		count, _, _ := strings.Cut(rest, ",")
		if n, _ := strconv.Atoi(count); n > 0 && !strings.HasPrefix(name, "config") {
			byName[name] = n
			total += n
		}
	}
	return byName, total
}

// CommandsButChecks is Commands without those that check which server this is, which come by the clock.
func CommandsButChecks(tb TB, admin *redis.Client) map[string]int {
	tb.Helper()
	byName, _ := Commands(tb, admin)
	for _, name := range []string{"evalsha", "get", "pttl"} {
		byName[name] -= byName["info"] / 2 // each asks for two sections
	}
	return byName
}

type silence struct{}

func (silence) Printf(context.Context, string, ...any) {}

// Quiet turns off go-redis's own log, which outages fill.
func Quiet() { redis.SetLogger(silence{}) }
