package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5"

	"github.com/drawstraws/straws/internal/redistest"
)

const maxConnections = 40

// database is a PostgreSQL that the role "web" may open maxConnections to.
type database struct {
	url   string // for that role
	admin *pgx.Conn
}

// startPostgres starts a new cluster on loopback.
func (r *run) startPostgres() database {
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
	db := database{url: "postgres://web@127.0.0.1:" + port + "/postgres?sslmode=disable"}
	redistest.Eventually(r, "PostgreSQL is up", func() bool {
		var err error
		db.admin, err = pgx.Connect(ctx, "postgres://admin@127.0.0.1:"+port+"/postgres")
		return err == nil
	})
	r.Cleanup(func() { _ = db.admin.Close(ctx) })
	_, err := db.admin.Exec(ctx, "create role web login")
	r.must(err)
	return db
}

func (r *run) connections(db database) (n int) {
	r.must(db.admin.QueryRow(ctx, "select count(*) from pg_stat_activity where usename = 'web'").Scan(&n))
	return n
}
