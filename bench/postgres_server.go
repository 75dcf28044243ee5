package main

import (
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/drawstraws/straws/internal/servers"
)

const maxConnections = 40

// database is a PostgreSQL that the role "web" may open maxConnections to.
type database struct {
	url   string // for that role
	admin *pgx.Conn
}

func (r *run) startPostgres() database {
	server := servers.StartPostgres(r, fmt.Sprint("max_connections=", maxConnections+1), "superuser_reserved_connections=1")
	server.SQL("create role web login")
	admin, err := pgx.Connect(ctx, server.URL("admin"))
	r.must(err)
	r.Cleanup(func() { _ = admin.Close(ctx) })
	return database{server.URL("web"), admin}
}

func (r *run) connections(db database) (n int) {
	r.must(db.admin.QueryRow(ctx, "select count(*) from pg_stat_activity where usename = 'web'").Scan(&n))
	return n
}
