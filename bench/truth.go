package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/servers"
	"github.com/drawstraws/straws/strawspg"
)

// These sections measure what keeps the cache true to its origin.

// The three tables differ only in their triggers.
const priceTables = `
create table plain (id int primary key, price int);
insert into plain select i, 1 from generate_series(1, %d) i;
create table by_row (like plain including all);
create table by_statement (like plain including all);
insert into by_row table plain;
insert into by_statement table plain;

create function row_changed() returns trigger language plpgsql as $$
begin perform straws_delete('bench', 'product:' || old.id); return null; end $$;
create trigger changed after update on by_row for each row execute function row_changed();

create function rows_changed() returns trigger language plpgsql as $$
begin perform straws_delete('bench', variadic array(select 'product:' || id from changed)); return null; end $$;
create trigger changed after update on by_statement referencing old table as changed execute function rows_changed();`

// prices is a PostgreSQL with those tables.
type prices struct {
	*run
	url  string
	pool *pgxpool.Pool
	rows int
}

func (r *run) prices() prices {
	p := prices{run: r, url: servers.StartPostgres(r).URL("admin"), rows: pick(r, 50_000, 500)}
	p.pool = p.connect()
	p.exec(strawspg.Schema + fmt.Sprintf(priceTables, p.rows))
	return p
}

func (p prices) connect() *pgxpool.Pool {
	pool, err := pgxpool.New(ctx, p.url)
	p.must(err)
	p.Cleanup(pool.Close)
	return pool
}

// exec returns how long sql took.
func (p prices) exec(sql string, args ...any) time.Duration {
	start := time.Now()
	_, err := p.pool.Exec(ctx, sql, args...)
	p.must(err)
	return time.Since(start)
}

func (r *run) onRedis(cfg straws.Config) *straws.Client {
	cfg.Store = straws.NewRedisStore(r.server.Client())
	return r.client(cfg)
}

func (p prices) startRelay() {
	cfg := strawspg.Config{Pool: p.connect(), Client: p.onRedis(straws.Config{})}
	running, stop := context.WithCancel(ctx)
	var relay sync.WaitGroup
	relay.Go(func() { _ = strawspg.Relay(running, cfg) }) // the figures would show an early end
	p.Cleanup(func() { stop(); relay.Wait() })
}

// delay changes a price, and returns the time from its commit until a reader has it.
func (p prices) delay(reader *straws.Client) time.Duration {
	read := func() int {
		price, err := straws.Cache(ctx, "product:1", func(ctx context.Context) (price int, err error) {
			err = p.pool.QueryRow(ctx, "select price from by_row where id = 1").Scan(&price)
			return price, err
		}, straws.Options{Client: reader, MaxAge: time.Hour, Local: time.Hour})
		p.must(err)
		return price
	}
	old := read()
	time.Sleep(rand.N(50 * time.Millisecond)) // or it would keep in step with the relay
	p.exec("update by_row set price = price + 1 where id = 1")
	committed := time.Now()
	for read() == old && time.Since(committed) < time.Minute {
		time.Sleep(500 * time.Microsecond)
	}
	return time.Since(committed)
}

// keepVacuumFromWorking leaves a transaction open, as a backup does.
func (p prices) keepVacuumFromWorking() {
	old, err := p.pool.BeginTx(ctx, pgx.TxOptions{BeginQuery: "begin isolation level repeatable read; select"})
	p.must(err)
	p.Cleanup(func() { _ = old.Rollback(ctx) })
}

func (p prices) drained() (empty bool) {
	p.must(p.pool.QueryRow(ctx, "select not exists (select from straws_outbox)").Scan(&empty))
	return empty
}

func (r *run) outbox() {
	header("Relays", "Dead rows that an old transaction keeps", "From COMMIT to the new value: median", "Longest")
	for _, c := range []struct{ relays, dead int }{{1, 0}, {3, 0}, {1, pick(r, 3_000_000, 100)}} {
		r.alone(func(r *run) {
			p := r.prices()
			reader := r.onRedis(straws.Config{})
			if c.dead > 0 {
				p.keepVacuumFromWorking()
				p.exec("select straws_delete('bench', variadic array(select i::text from generate_series(1, $1) i))", c.dead)
				p.exec("delete from straws_outbox")
				time.Sleep(pick(r, 2*time.Second, 0))
			}
			for range c.relays {
				p.startRelay()
			}
			delays := make([]time.Duration, pick(r, 300, 3))
			for i := range delays {
				delays[i] = p.delay(reader)
			}
			row(strconv.Itoa(c.relays), strconv.Itoa(c.dead), millis(median(delays)), millis(quantile(delays, 1)))
		})
	}
	fmt.Println()
	r.alone((*run).migrations)
	fmt.Println()
	r.alone((*run).triggerCost)
}

func (r *run) migrations() {
	p := r.prices()
	reader := r.onRedis(straws.Config{})
	p.startRelay()
	header("Migration", "Rows", "Through after", "Longest delay of a write meanwhile", "Most live heap added")
	migrate := func(title string, rows int, function string) {
		p.delay(reader)
		p.exec("vacuum analyze straws_outbox") // the planner now takes it to be empty
		before := liveHeap()
		p.exec("select "+function+"('bench', variadic array(select 'product:' || i from generate_series(2, $1 + 1) i))", rows)
		start := time.Now()
		longest := time.Duration(0)
		peak := before
		for more := true; more; more = !p.drained() {
			longest = max(longest, p.delay(reader))
			peak = max(peak, liveHeap())
		}
		row(title, strconv.Itoa(rows), millis(time.Since(start)), millis(longest), fmt.Sprintf("%.1f MiB", peak-before))
	}
	warm := func(_ context.Context, keys []string) (map[string]int, error) {
		values := map[string]int{}
		for _, key := range keys {
			values[key] = 1
		}
		return values, nil
	}
	keys := library{name: "product"}.keys(p.rows + 2)[2:]
	_, err := straws.CacheMany(ctx, keys, warm, straws.Options{Client: reader, MaxAge: time.Hour})
	r.must(err)
	migrate("keys that are all cached", p.rows, "straws_delete")
	migrate("tags", p.rows, "straws_delete_tag")
	migrate("keys that are not cached", 20*p.rows, "straws_delete")
	p.exec("vacuum straws_outbox")
	p.keepVacuumFromWorking()
	migrate("the same, while an old transaction is open", p.rows, "straws_delete")
}

func (r *run) triggerCost() {
	p := r.prices()
	tables := []string{"plain", "by_row", "by_statement"}
	header("Update", "Table", "Time", "Over no trigger")
	for _, update := range []struct {
		title, where string
		times        int
	}{{"one row", "id = $1", pick(r, 500, 5)}, {"all rows", "id >= $1", 1}} {
		timings := make([]timing, len(tables))
		for range pick(r, 15, 1) {
			for i, table := range tables {
				var took time.Duration
				for id := range update.times {
					took += p.exec("update "+table+" set price = price + 1 where "+update.where, id+1)
				}
				timings[i].nanos = append(timings[i].nanos, float64(took)/float64(update.times))
				p.exec("truncate straws_outbox")
				p.exec("vacuum " + table)
			}
		}
		for i, table := range tables {
			row(update.title, table, timings[i].String(), timings[i].over(timings[0]))
		}
	}
}

// lag deletes 10,000 keys a second, one to a call. Now and then it loads one at once, as
// from a replica, and sees how long that value lasts.
func (r *run) lag() {
	header("OriginLag", "Deletes a second", "Repeats are late by: median", "Longest", "Most live heap added", "Lost")
	for _, lag := range pick(r, []time.Duration{time.Second, 10 * time.Second}, []time.Duration{100 * time.Millisecond}) {
		writer := r.onRedis(straws.Config{OriginLag: lag})
		reader := straws.Options{Client: r.onRedis(straws.Config{}), MaxAge: time.Hour}
		over := pick(r, 20*time.Second, 100*time.Millisecond)
		before := liveHeap()
		var late waits
		var peak float64
		var probes sync.WaitGroup
		probes.Go(func() { time.Sleep(over * 9 / 10); peak = liveHeap() })
		deletes := int(10_000 * over.Seconds())
		t := send(deletes, over, func(i int) error {
			key := fmt.Sprint("product:", i)
			err := writer.Delete(ctx, key)
			if due := time.Now().Add(lag); i%500 == 0 {
				probes.Go(func() {
					_, err := straws.Cache(ctx, key, func(context.Context) (int, error) { return 1, nil }, reader)
					r.must(err)
					time.Sleep(time.Until(due))
					for found := true; found && time.Since(due) < time.Minute; time.Sleep(500 * time.Microsecond) {
						_, found, _ = straws.Peek[int](ctx, key, reader)
					}
					late.add(time.Since(due))
				})
			}
			return err
		})
		probes.Wait()
		r.must(writer.Shutdown(ctx))
		own := float64(8*deletes) / (1 << 20) // send's list of waits
		row(lag.String(), fmt.Sprintf("%.0f", float64(deletes)/t.took.Seconds()), millis(median(late.all)), millis(quantile(late.all, 1)),
			fmt.Sprintf("%.1f MiB", peak-before-own), fmt.Sprint(writer.Stats().InvalidationsLost))
	}
}

// audit sets hits with an audit each second beside those without.
func (r *run) audit() {
	header("Hits", "Time a call", "Over those without Audit")
	for _, local := range []bool{true, false} {
		plain := r.setup(1)
		plain.local = local
		audited := plain
		audited.tune = func(o *straws.Options) { o.Audit = time.Second }
		timings := r.race(work{audited, strawsLib, 64, 1000}, work{plain, strawsLib, 64, 1000})
		row(map[bool]string{true: "local", false: "in Redis"}[local], timings[0].String(), timings[0].over(timings[1]))
	}
}
