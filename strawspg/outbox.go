package strawspg

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/drawstraws/straws/internal/engine"
	"github.com/drawstraws/straws/internal/invalidate"
)

// A round locks some rows, has the store take them, and only then deletes them, all in one
// transaction. Whenever it is cut short, the rows are free for the next, and to invalidate
// a key twice does no harm.
//
// There is no cursor, since rows are not committed in the order of any column. And nothing
// outlasts a transaction, which PgBouncer would not allow: no LISTEN, and no prepared statement.

const (
	maxRows = 1000 // in a round

	// A round waits storePatience for the store. PostgreSQL ends that of a relay which has
	// frozen or is cut off a little later, and the relay gives up on PostgreSQL after that.
	storePatience = 3 * time.Second
	roundPatience = 10 * time.Second

	// The statistics of a queue are always out of date, so the planner is kept to the index.
	// A commit that is lost only has its rows carried again.
	begin = `begin isolation level read committed;
		set local idle_in_transaction_session_timeout = '5s'; set local tcp_user_timeout = '5s';
		set local enable_sort = off; set local enable_seqscan = off; set local synchronous_commit = off`

	finish = `with taken as (
			delete from straws_outbox where ctid = any($1::text[]::tid[])
		), refused as (
			update straws_outbox set failed = true, due_at = statement_timestamp() where ctid = any($2::text[]::tid[])
		)
		update straws_outbox set failed = false, is_repeat = true, due_at = again, waits_since = again
		from (select statement_timestamp() + $4::bigint * interval '1 microsecond') as lag (again)
		where ctid = any($3::text[]::tid[])`

	unprepared = pgx.QueryExecModeExec
)

// line is some of a namespace's rows in order, as the end of a query. Each has a goroutine.
type line string

const (
	// The newest go first, so that a large migration does not hold up the writes that follow it.
	recent line = ` from straws_outbox where namespace = $1 and not failed and due_at <= now() and due_at > now() - interval '2s' order by due_at desc`
	// While any transaction stays open, as a backup's does, a look at these has to pass all
	// the rows that have been deleted since it began. That can take seconds.
	older line = ` from straws_outbox where namespace = $1 and not failed and due_at <= now() - interval '2s' order by due_at desc`
	// These may each wait for a server that is out, while the rest of a Cluster works.
	failed line = ` from straws_outbox where namespace = $1 and failed and due_at <= now() order by due_at`
)

// outbox is the rows of one client's namespace.
type outbox struct {
	client *engine.Engine
	pool   *pgxpool.Pool

	// These are the client's.
	namespace string
	originLag time.Duration
}

// row is one invalidation.
type row struct {
	kind
	place string // its ctid, which the lock keeps from changing
	name  string
	err   error // of the store
}

type kind struct{ isTag, isRepeat bool }

// drain makes rounds while the line has more. Refusal is an error of the store, and err one of PostgreSQL.
func (o *outbox) drain(ctx context.Context, l line) (refusal, err error) {
	for more := true; more && err == nil; {
		var rows []row
		rows, err = o.round(ctx, l)
		taken := 0
		for _, r := range rows {
			refusal = cmp.Or(refusal, r.err)
			if r.err == nil {
				taken++
			}
		}
		more = len(rows) == maxRows && (taken > 0 || l != failed) // rows that fail again stay in their line
	}
	return refusal, err
}

// waiting is all that an idle relay asks: one read, which locks nothing.
func (o *outbox) waiting(ctx context.Context, l line) (found bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, roundPatience)
	defer cancel()
	err = o.pool.QueryRow(ctx, `select (select true`+string(l)+` limit 1) is not null`, unprepared, o.namespace).Scan(&found)
	return found, err
}

func (o *outbox) round(ctx context.Context, l line) (rows []row, err error) {
	ctx, cancel := context.WithTimeout(ctx, roundPatience)
	defer cancel()
	err = pgx.BeginTxFunc(ctx, o.pool, pgx.TxOptions{BeginQuery: begin}, func(tx pgx.Tx) error {
		claim := `select ctid::text, is_tag, is_repeat, name` + string(l) + ` limit $2 for update skip locked`
		claimed, _ := tx.Query(ctx, claim, unprepared, o.namespace, maxRows) // the rows have its error too
		rows, err = pgx.CollectRows(claimed, func(columns pgx.CollectableRow) (r row, err error) {
			err = columns.Scan(&r.place, &r.isTag, &r.isRepeat, &r.name)
			return r, err
		})
		if err != nil || len(rows) == 0 {
			return err
		}
		o.invalidate(ctx, rows)

		var taken, refused, toRepeat []string
		for _, r := range rows {
			switch {
			case r.err != nil:
				refused = append(refused, r.place)
			case o.originLag > 0 && !r.isRepeat:
				toRepeat = append(toRepeat, r.place)
			default:
				taken = append(taken, r.place)
			}
		}
		_, err = tx.Exec(ctx, finish, unprepared, taken, refused, toRepeat, o.originLag.Microseconds())
		return err
	})
	return rows, err
}

// invalidate sends rows to the store, each kind beside the others, and leaves their errors in them.
func (o *outbox) invalidate(ctx context.Context, rows []row) {
	ctx, cancel := context.WithTimeout(ctx, storePatience)
	defer cancel()
	byKind := map[kind][]*row{}
	for i, r := range rows {
		byKind[r.kind] = append(byKind[r.kind], &rows[i])
	}
	var all sync.WaitGroup
	for k, rows := range byKind {
		all.Go(func() {
			op := invalidate.Delete
			names := make([]string, len(rows))
			if k.isTag {
				op = invalidate.DeleteTag
			}
			for i, r := range rows {
				names[i] = r.name
			}
			slices.Sort(names)
			names = slices.Compact(names)
			errs := o.client.Invalidator().TryOnce(ctx, op, names, k.isRepeat)
			for _, r := range rows {
				i, _ := slices.BinarySearch(names, r.name)
				r.err = errs[i]
			}
		})
	}
	all.Wait()
}
