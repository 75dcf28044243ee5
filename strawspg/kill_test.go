package strawspg_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
	"github.com/drawstraws/straws/strawspg"
)

// relayVariable makes the test binary a relay. It has PostgreSQL's URL, Redis's address and OriginLag.
const relayVariable = "STRAWSPG_TEST_RELAY"

func TestMain(m *testing.M) {
	servers.Quiet()
	if job := os.Getenv(relayVariable); job != "" {
		log.Fatal(beARelay(job))
	}
	os.Exit(m.Run())
}

func beARelay(job string) error {
	var postgres, addr string
	cfg := straws.Config{Namespace: "test", Logger: slog.New(slog.DiscardHandler)}
	if _, err := fmt.Sscan(job, &postgres, &addr, &cfg.OriginLag); err != nil {
		return err
	}
	cfg.Store = straws.NewRedisStore(redis.NewClient(&redis.Options{Addr: addr}))
	client, err := straws.New(cfg)
	if err != nil {
		return err
	}
	pool, err := pgxpool.New(ctx, postgres)
	if err != nil {
		return err
	}
	orphaned, cancel := context.WithTimeout(ctx, 5*time.Minute)
	defer cancel()
	return strawspg.Relay(orphaned, strawspg.Config{Pool: pool, Client: client})
}

// process starts a relay in one of its own. Its link to Redis is slow, so that it is
// mostly in the middle of a round.
func (s *shop) process(via *servers.Postgres, lag time.Duration) (relay *os.Process, kill func()) {
	self, err := os.Executable()
	rig.Must(s, err)
	cmd, link := exec.Command(self), servers.NewProxy(s, s.redis.Servers[0].Addr, 20*time.Millisecond)
	cmd.Env, cmd.Stderr = append(os.Environ(), fmt.Sprint(relayVariable, "=", via.URL("admin"), " ", link.Addr, " ", int64(lag))), os.Stderr
	rig.Must(s, cmd.Start())
	kill = sync.OnceFunc(func() {
		rig.Must(s, cmd.Process.Kill())
		_ = cmd.Wait() // it was killed
	})
	s.Cleanup(kill)
	return cmd.Process, kill
}

// Each product is changed once, so no later invalidation makes up for one that was lost.
func TestCacheAndTableAgreeAfterRelaysAreKilledAtRandom(t *testing.T) {
	for name, lag := range map[string]time.Duration{"from the primary": 0, "from a replica": 3 * time.Second} {
		t.Run(name, func(t *testing.T) {
			s, products := newShop(t), servers.Size(400, 1500)
			s.exec("insert into product select i, 1 from generate_series(100, $1 - 1) i", products)
			via := s.db
			if lag > 0 {
				via, s.loads = s.db.Bouncer(4), s.connect(s.db.Replica(200*time.Millisecond))
			}
			for id := range products {
				s.costs(1, id)
			}

			writing, done := context.WithCancel(ctx)
			var all sync.WaitGroup
			for seed := range uint64(2) {
				all.Go(func() {
					for random := rand.New(rand.NewPCG(seed, 0)); writing.Err() == nil; {
						_, kill := s.process(via, lag)
						time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
						kill()
					}
				})
			}
			random, want := rand.New(rand.NewPCG(2, 0)), make([]int, products)
			for id := range products {
				end := pgx.Tx.Commit
				if want[id] = 2; random.IntN(10) == 0 {
					end, want[id] = pgx.Tx.Rollback, 1
				}
				tx := s.begin(fmt.Sprint("update product set price = 2 where id = ", id))
				time.Sleep(time.Duration(random.IntN(6)) * time.Millisecond)
				rig.Must(t, end(tx, ctx))
				for range 4 { // these load what has just been invalidated
					_, _ = s.price(max(id-random.IntN(50), 0))
				}
			}
			done()
			all.Wait()

			s.process(via, lag)
			s.shows("nothing")
			for id, price := range want {
				s.costs(price, id)
			}
		})
	}
}

func TestTheRowsOfAFrozenRelayGoToAnother(t *testing.T) {
	s := newShop(t)
	frozen, _ := s.process(s.db, 0)
	s.Until("it is frozen with a row", func() bool {
		rig.Must(t, frozen.Signal(syscall.SIGCONT))
		s.exec("select straws_delete_tag('test', 'tag:0')")
		time.Sleep(rand.N(100 * time.Millisecond))
		rig.Must(t, frozen.Signal(syscall.SIGSTOP))
		time.Sleep(50 * time.Millisecond)
		return s.db.SQL("select count(*) from pg_stat_activity where state = 'idle in transaction' and backend_xid is not null") == "1"
	})
	s.relay(s.db)
	s.shows("nothing")
}
