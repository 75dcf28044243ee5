package strawspg_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/puddle/v2"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
	"github.com/drawstraws/straws/strawspg"
)

func TestOnlyACommitInvalidatesAndNoOtherRowHoldsItUp(t *testing.T) {
	s := newShop(t)
	s.costs(1, 0, 1, 2, 3, 4, 5, 6)
	s.exec("select straws_delete('other', variadic array_agg('product:' || i)) from generate_series(0, 2999) i")
	s.exec("update product set price = 2 where id = 6")
	locked := s.begin("select from straws_outbox where namespace = 'test' for update")
	early := s.begin("update product set price = 2 where id in (0, 1)")
	rig.Must(t, s.begin("update product set price = 2 where id in (2, 3)").Rollback(ctx))
	relay, _ := s.relay(s.db)

	s.db.SQL("update product set price = 2 where id in (4, 5)")
	s.becomes(2, 4, 5)
	s.costs(1, 0, 1, 2, 3, 6)
	rig.Must(t, early.Commit(ctx))
	rig.Must(t, locked.Commit(ctx))
	s.becomes(2, 0, 1, 6)
	s.shows("other: 3000 waiting, 0 failed, 0 repeats")
	rig.Equal(t, "invalidations, and loads", fmt.Sprint(relay.Stats().Invalidations, s.reader.Stats().Loads), "5 12")
}

func TestAnInvalidationFollowsItsCommitHoweverThatComesAbout(t *testing.T) {
	s := newShopOn(t, servers.Single, "max_prepared_transactions=1")
	s.relay(s.db)
	s.costs(1, 0, 1, 2, 3, 4)
	tooEarly := s.begin("select straws_delete('test', 'product:0')")
	s.db.SQL("begin; update product set price = 2 where id = 1; prepare transaction 'p'")
	killed := s.begin("update product set price = 2 where id = 2; savepoint s; update product set price = 2 where id = 3; rollback to s")
	_, err := killed.Exec(ctx, "commit; select pg_terminate_backend(pg_backend_pid())")
	rig.FailsWith(t, err, nil)
	s.exec("insert into product values (4, 2) on conflict (id) do update set price = 2")
	s.becomes(2, 2, 4)
	s.costs(1, 0, 1, 3)

	_, err = tooEarly.Exec(ctx, "set local session_replication_role = replica; update product set price = 2 where id = 0") // without the trigger
	rig.Must(t, err)
	rig.Must(t, tooEarly.Commit(ctx))
	s.db.SQL("commit prepared 'p'")
	s.becomes(2, 0, 1)
	s.shows("nothing")
	s.costs(1, 3)
	rig.Equal(t, "loads", s.reader.Stats().Loads, 9)
}

func TestARowLeavesOnlyWhenRedisHasTakenIt(t *testing.T) {
	for name, outage := range map[string]struct{ begin, end func(*servers.Server) }{
		"frozen":    {(*servers.Server).Freeze, (*servers.Server).Thaw},
		"read-only": {(*servers.Server).Demote, func(s *servers.Server) { s.Do("replicaof", "no", "one") }},
		"restarted": {func(s *servers.Server) { s.Do("save"); s.Kill() }, (*servers.Server).Restart},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShop(t)
			var log rig.LogBuffer
			first, stop := s.relay(s.db, rig.Impatient, log.Attach)
			s.relay(s.db, rig.Impatient, log.Attach)
			s.costs(1, 0, 1)
			outage.begin(s.redis.Servers[0])
			s.exec("update product set price = 2 where id < 2")
			s.shows("test: 2 waiting, 2 failed, 0 repeats")
			s.Until("that is logged", func() bool { return log.Count("stay in the outbox") > 0 })
			stop()
			rig.Equal(t, "what the client has taken upon itself", first.Stats().InvalidationsDeferred+first.Stats().InvalidationsLost, 0)
			outage.end(s.redis.Servers[0])
			s.becomes(2, 0, 1)
			s.shows("nothing")
		})
	}
}

func TestTheRowsThatAnOldTransactionKeepsSlowNoLookForNewOnes(t *testing.T) {
	s := newShop(t)
	s.begin("set transaction isolation level repeatable read; select")
	s.exec(`insert into straws_outbox (namespace, is_tag, name, due_at) select 'test', false, i, now() - interval '1 min' from generate_series(1, 50000) i;
		delete from straws_outbox`)
	pages := func(line string) int {
		var explained []struct {
			Plan struct {
				Hit  int `json:"Shared Hit Blocks"`
				Read int `json:"Shared Read Blocks"`
			}
		}
		rig.Must(t, s.pool.QueryRow(ctx, "explain (analyze, buffers, format json) select"+line+" limit 1", "test").Scan(&explained))
		return explained[0].Plan.Hit + explained[0].Plan.Read
	}
	rig.AtMost(t, "the pages of a look for recent rows", pages(strawspg.RecentLine), 10)
	rig.AtMost(t, "those that the dead rows take at least", 500, pages(strawspg.OlderLine))

	// The row of a transaction that was open for long is as old as those.
	s.costs(1, 0)
	s.exec("update product set price = 2 where id = 0; update straws_outbox set due_at = now() - interval '1 hour'")
	s.relay(s.db)
	s.becomes(2, 0)
}

// picky refuses the writes to keys that have "bad" in them. Each has a server of its own.
type picky struct {
	straws.Store
	mended atomic.Bool
}

func (p *picky) Shard(key string) string { return fmt.Sprint(strings.Contains(key, "bad")) }

func (p *picky) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	if strings.Contains(writes[0].Key, "bad") && !p.mended.Load() {
		return nil, rig.ErrOrigin
	}
	return p.Store.Write(ctx, writes)
}

func TestRowsThatKeepFailingHoldUpNeitherOlderNorNewerOnes(t *testing.T) {
	s := newShop(t)
	store := &picky{Store: s.Connect()}
	s.costs(1, 0, 2)
	s.exec("update product set price = 2 where id = 0")
	s.exec("select straws_delete('test', 'bad:' || i) from generate_series(1, 2500) i")
	s.relay(s.db, func(cfg *straws.Config) { cfg.Store = store })
	s.becomes(2, 0)
	s.exec("update product set price = 2 where id = 2")
	s.becomes(2, 2)
	s.shows("test: 2500 waiting, 2500 failed, 0 repeats")

	// Nor do they hold up one that has failed only once.
	s.exec("insert into straws_outbox (namespace, is_tag, name, failed) values ('test', false, 'good', true)")
	s.shows("test: 2500 waiting, 2500 failed, 0 repeats")
	store.mended.Store(true)
	s.shows("nothing")
}

func TestOneNodeOfAClusterHoldsUpOnlyItsOwnKeys(t *testing.T) {
	s := newShopOn(t, servers.Cluster)
	relay, _ := s.relay(s.db, rig.Impatient)
	keys := rig.Numbered(300)
	for _, key := range keys {
		rig.Must(t, straws.Set(ctx, key, "v", straws.Options{Client: s.reader}))
	}
	s.State(relay, "0") // by which it learns the slots
	out := s.redis.Servers[1]
	n := len(out.Do("keys", "straws:test:e:*").([]any))
	out.Freeze()
	s.exec("select straws_delete('test', variadic $1)", keys)
	s.shows(fmt.Sprintf("test: %d waiting, %[1]d failed, 0 repeats", n))
	out.Thaw()
	s.shows("nothing")
	for _, key := range keys {
		s.Holds("", key, s.reader)
	}
}

// stalling holds its first write up.
type stalling struct {
	straws.Store
	first          sync.Once
	entered, ended chan struct{}
	keys           atomic.Pointer[[]string] // of that write
}

func (s *shop) stalling() *stalling {
	store := &stalling{Store: s.Connect(), entered: make(chan struct{}), ended: make(chan struct{})}
	s.Cleanup(func() { close(store.ended) })
	return store
}

func (s *stalling) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	s.first.Do(func() {
		var keys []string
		for _, w := range writes {
			keys = append(keys, w.Key)
		}
		s.keys.Store(&keys)
		close(s.entered)
		<-s.ended
	})
	return s.Store.Write(ctx, writes)
}

func TestAMigrationGoesInRoundsAndBehindLaterWrites(t *testing.T) {
	s := newShop(t)
	s.costs(1, 0)
	s.exec("select straws_delete('test', 'migrated:' || i) from generate_series(1, 50000) i")
	s.exec("update product set price = 2 where id = 0")
	s.exec("update straws_outbox set due_at = due_at - interval '1 min'") // so that all are in one line
	store := s.stalling()
	_, stop := s.relay(s.db, func(cfg *straws.Config) { cfg.Store = store })
	<-store.entered
	rig.Equal(t, "rows that are locked", s.db.SQL("select 50001 - count(*) from (select from straws_outbox for update skip locked) free"), "1000")
	rig.Equal(t, "the later write is among them", strings.Contains(fmt.Sprint(*store.keys.Load()), ":product:0"), true)
	stop()

	relay, _ := s.relay(s.db)
	s.shows("nothing")
	s.costs(2, 0)
	rig.Equal(t, "invalidations", relay.Stats().Invalidations, 50001)
}

func TestARelayWorksThroughPgBouncerAndOutlivesARestartOfEither(t *testing.T) {
	s := newShop(t)
	bouncer := s.db.Bouncer(2)
	for range 3 {
		s.relay(bouncer)
	}
	price := 1
	change := func() {
		price++
		s.db.SQL(fmt.Sprint("update product set price = ", price))
	}
	s.costs(1, all()...)
	for _, server := range []interface {
		Kill()
		Restart()
	}{bouncer, s.db} {
		change()
		s.becomes(price, all()...)
		change()
		server.Kill()
		server.Restart()
		s.becomes(price, all()...)
	}
	s.shows("nothing")
	rig.Equal(t, "what is left in the bouncer's sessions", bouncer.SQL("select count(*), current_setting('enable_sort') from pg_prepared_statements"), "0|on")
}

func TestARelayWaitsForItsTable(t *testing.T) {
	s := newShop(t)
	s.exec("drop table straws_outbox cascade")
	var log rig.LogBuffer
	s.relay(s.db, log.Attach)
	s.Until("it says what is missing", func() bool { return log.Count(`straws_outbox\" does not exist`) > 0 })
	s.costs(1, 0)
	s.exec(strawspg.Schema + "update product set price = 2")
	s.becomes(2, 0)
}

func TestOriginLagOutlivesTheRelayThatBeganIt(t *testing.T) {
	s := newShop(t)
	replica := s.db.Replica(0)
	s.loads = s.connect(replica)
	s.costs(1, 0, 1)
	replica.SQL("select pg_wal_replay_pause()")
	first, stop := s.relay(s.db, func(cfg *straws.Config) { cfg.OriginLag = time.Hour })
	s.exec("update product set price = 2 where id < 2")
	s.shows("test: 0 waiting, 0 failed, 2 repeats")
	s.costs(1, 0, 1)
	rig.Equal(t, "loads", s.reader.Stats().Loads, 4)
	stop()
	rig.Equal(t, "lost", first.Stats().InvalidationsLost, 0)
	rig.Equal(t, "rows that are due in an hour", s.db.SQL("select count(*) from straws_outbox where due_at - now() between '58 min' and '1 hour'"), "2")

	replica.SQL("select pg_wal_replay_resume()")
	s.Until("the replica has caught up", func() bool { return replica.SQL("select price from product where id = 0") == "2" })
	second, _ := s.relay(s.db, func(cfg *straws.Config) { cfg.OriginLag = time.Hour })
	s.costs(1, 0, 1)
	s.exec("update straws_outbox set due_at = now()") // the hour has passed
	s.becomes(2, 0, 1)
	s.shows("nothing")
	rig.Equal(t, "invalidations that each has counted", fmt.Sprint(first.Stats().Invalidations, second.Stats().Invalidations), "2 0")
}

func TestARelayEndsEarlyOnlyIfItCanNeverWork(t *testing.T) {
	s := newShop(t)
	named := func(namespace string) *straws.Client {
		return s.Client(func(cfg *straws.Config) { cfg.Namespace = namespace })
	}
	for _, cfg := range []strawspg.Config{
		{Client: s.reader}, {Pool: s.pool}, {Pool: s.pool, Client: s.reader, Poll: -1},
		{Pool: s.pool, Client: named("\xff")}, {Pool: s.pool, Client: named("a\x00")}, {Pool: s.pool, Client: named(strings.Repeat("n", 1025))},
	} {
		rig.FailsWith(t, strawspg.Relay(ctx, cfg), straws.ErrInvalidOptions)
	}
	pool := s.connect(s.db)
	time.AfterFunc(100*time.Millisecond, pool.Close)
	rig.FailsWith(t, strawspg.Relay(ctx, strawspg.Config{Pool: pool, Client: s.reader}), puddle.ErrClosedPool)
	time.AfterFunc(100*time.Millisecond, func() { _ = s.reader.Close() })
	rig.FailsWith(t, strawspg.Relay(ctx, strawspg.Config{Pool: s.pool, Client: s.reader}), straws.ErrClosed)
}
