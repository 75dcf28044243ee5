package strawspg_test

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
	"github.com/drawstraws/straws/strawspg"
)

var ctx = context.Background()

// The products with an even id are invalidated by key, and the others by tag.
const tables = `
create table product (id int primary key, price int);
insert into product select i, 1 from generate_series(0, 99) i;
create function changed() returns trigger language plpgsql as $$
begin
	if new.id % 2 = 0 then
		perform straws_delete('test', 'product:' || new.id);
	else
		perform straws_delete_tag('test', 'tag:' || new.id);
	end if;
	return null;
end $$;
create trigger changed after update on product for each row execute function changed();`

// shop is a table of prices with a trigger, and a process that caches them for an hour.
type shop struct {
	*rig.Fleet
	db     *servers.Postgres
	redis  *servers.Group
	pool   *pgxpool.Pool
	loads  *pgxpool.Pool // where the loader reads
	reader *straws.Client
}

func newShop(t *testing.T) *shop { return newShopOn(t, servers.Single) }

func newShopOn(t *testing.T, start func(servers.TB) *servers.Group, settings ...string) *shop {
	t.Parallel()
	s := &shop{db: servers.StartPostgres(t, settings...), redis: start(t)}
	s.Fleet = rig.OnRedis(t, s.redis.Client)
	s.pool, s.reader = s.connect(s.db), s.Client()
	s.loads = s.pool
	s.exec(strawspg.Schema + tables)
	return s
}

// connect returns a pool on pgx's default settings.
func (s *shop) connect(to *servers.Postgres) *pgxpool.Pool {
	pool, err := pgxpool.New(ctx, to.URL("admin")+"&pool_max_conns=8")
	rig.Must(s, err)
	s.Cleanup(pool.Close)
	return pool
}

func (s *shop) exec(sql string, args ...any) {
	s.Helper()
	_, err := s.pool.Exec(ctx, sql, args...)
	rig.Must(s, err)
}

// begin runs sql in a transaction that stays open.
func (s *shop) begin(sql string) pgx.Tx {
	s.Helper()
	tx, err := s.pool.Begin(ctx)
	rig.Must(s, err)
	s.Cleanup(func() { _ = tx.Rollback(ctx) })
	_, err = tx.Exec(ctx, sql)
	rig.Must(s, err)
	return tx
}

// relay runs one with a client and a pool of its own, until stop is called.
func (s *shop) relay(via *servers.Postgres, adjust ...func(*straws.Config)) (client *straws.Client, stop func()) {
	cfg, ended := strawspg.Config{Pool: s.connect(via), Client: s.Client(adjust...)}, make(chan error)
	running, cancel := context.WithCancel(ctx)
	go func() { ended <- strawspg.Relay(running, cfg) }()
	stop = sync.OnceFunc(func() {
		if cancel(); !errors.Is(<-ended, context.Canceled) {
			s.Error("the relay did not end by its context")
		}
		rig.Must(s, cfg.Client.Close())
	})
	s.Cleanup(stop)
	return cfg.Client, stop
}

func (s *shop) price(id int) (int, error) {
	return straws.Cache(ctx, "product:"+strconv.Itoa(id), func(ctx context.Context) (price int, err error) {
		err = s.loads.QueryRow(ctx, "select price from product where id = $1", id).Scan(&price)
		return price, err
	}, straws.Options{Client: s.reader, MaxAge: time.Hour, Tags: []string{"tag:" + strconv.Itoa(id)}})
}

// costs checks what the cache says now, and becomes what it says in the end.
func (s *shop) costs(want int, ids ...int) {
	s.Helper()
	for _, id := range ids {
		price, err := s.price(id)
		rig.Must(s, err)
		rig.Equal(s, fmt.Sprint("the price of ", id), price, want)
	}
}

func (s *shop) becomes(want int, ids ...int) {
	s.Helper()
	for _, id := range ids {
		s.Until(fmt.Sprint(id, " costs ", want), func() bool { price, _ := s.price(id); return price == want })
	}
}

// shows waits until the view says so.
func (s *shop) shows(want string) {
	s.Helper()
	s.Until("the outbox has "+want, func() bool {
		var got string
		return s.pool.QueryRow(ctx, `select coalesce(string_agg(format('%s: %s waiting, %s failed, %s repeats', namespace, waiting, failed, repeats), '; '), 'nothing')
			from straws_outbox_status`).Scan(&got) == nil && got == want
	})
}

func all() []int {
	ids := make([]int, 100)
	for i := range ids {
		ids[i] = i
	}
	return ids
}
