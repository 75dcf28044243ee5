package straws_test

import (
	"context"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/redistest"
)

// These tests are about processes that hints may not reach.

// servedOld returns how many of keys are served as "old". Their loader says "new".
func (f *fleet) servedOld(keys []string, opts straws.Options) (n int) {
	f.Helper()
	for _, key := range keys {
		got, err := straws.Cache(ctx, key, returns("new"), opts)
		if must(f, err); got == "old" {
			n++
		}
	}
	return n
}

// copyAll stores "old" under keys, and reads them until all are local hits.
func (f *fleet) copyAll(keys []string, opts straws.Options) {
	f.Helper()
	for _, key := range keys {
		must(f, straws.Set(ctx, key, "old", opts))
	}
	f.until("all are copied", func() bool {
		before := opts.Client.Stats().LocalHits
		return f.servedOld(keys, opts) == len(keys) && opts.Client.Stats().LocalHits-before == uint64(len(keys))
	})
}

func TestWithoutHintsEachCopyIsCheckedOnceASecond(t *testing.T) {
	for name, connect := range map[string]func(*fleet) *straws.Client{
		"a store without any": func(f *fleet) *straws.Client { c, _ := f.faulty(); return c },
		"no subscription":     func(f *fleet) *straws.Client { c, wire := f.wired(0); wire.deaf = true; return c },
	} {
		for _, inv := range invalidations {
			t.Run(name+"/"+inv.name, func(t *testing.T) {
				inMemory(t, func(f *fleet) {
					opts, keys := with(connect(f), local), []string{"other", "k"}
					f.copyAll(keys, opts)
					before := opts.Client.Stats()
					for range 100 {
						time.Sleep(100 * time.Millisecond)
						f.servedOld(keys, opts)
					}
					after := opts.Client.Stats()
					atMost(f, "reads of two keys in ten seconds", after.Hits-before.Hits-(after.LocalHits-before.LocalHits), 22)

					must(f, inv.do(f.client(), local))
					for range 10 { // the reads of one key do not vouch for another
						time.Sleep(100 * time.Millisecond)
						f.servedOld([]string{"other"}, straws.Options{Client: opts.Client})
					}
					f.expect("new", "k", returns("new"), opts)
				})
			})
		}
	}
}

func TestAUserThatMayNotPublishIsToldAndChecksItsCopies(t *testing.T) {
	t.Parallel()
	var log logBuffer
	f := at(t, redistest.Start(t, "user default on nopass ~* &* +@all -publish").Addr)
	opts, keys := with(f.client(log.attach), local), numbered(40)
	f.copyAll(keys, opts)
	f.until("it is reported", func() bool { return log.count("hints cannot be published") > 0 })
	must(t, f.client().Delete(ctx, keys...))
	time.Sleep(time.Second)
	equal(t, "deleted values served", f.servedOld(keys, opts), 0)
	f.herd(f.clients(3), 5, "herd", straws.Options{})
}

func TestHintsArriveFromEveryServerOfAClusterMadeByHand(t *testing.T) {
	t.Parallel()
	servers := []*redistest.Server{redistest.Start(t), redistest.Start(t), redistest.Start(t)}
	owners := make(chan [2]*redistest.Server, 1)
	owners <- [2]*redistest.Server(servers)
	f := onRedis(t, func() redis.UniversalClient {
		rdb := redis.NewClusterClient(&redis.ClusterOptions{ClusterSlots: func(context.Context) ([]redis.ClusterSlot, error) {
			now := <-owners
			owners <- now
			return []redis.ClusterSlot{
				{Start: 0, End: 8191, Nodes: []redis.ClusterNode{{Addr: now[0].Addr}}}, {Start: 8192, End: 16383, Nodes: []redis.ClusterNode{{Addr: now[1].Addr}}},
			}, nil
		}})
		t.Cleanup(func() { must(t, rdb.Close()) })
		return rdb
	})
	opts, keys := with(f.client(), local), numbered(40)
	f.copyAll(keys, opts)
	f.until("copies are trusted for more than a second", func() bool {
		f.servedOld(keys, opts)
		before := opts.Client.Stats().LocalHits
		time.Sleep(time.Second)
		return f.servedOld(keys, opts) == 40 && opts.Client.Stats().LocalHits == before+40
	})
	must(t, f.client().Delete(ctx, keys...))
	f.until("the copies are dropped", func() bool { return f.servedOld(keys, opts) == 0 })

	<-owners
	owners <- [2]*redistest.Server(servers[1:])
	newcomer := servers[2].Client()
	f.until("it listens to a new server", func() bool { return subscribers(newcomer) == 1 })
}

// onFullRedis8 returns a fleet whose server is full, and refuses subscriptions as Redis 8 then does.
func onFullRedis8(t *testing.T) (_ *fleet, admin *redis.Client) {
	redistest.NeedsRedis7(t)
	server := redistest.Start(t, "maxmemory 1")
	addr := redistest.NewMock(t, server.Addr, func(args []string) string {
		return map[bool]string{true: "-OOM command not allowed when used memory > 'maxmemory'.\r\n"}[args[0] == "subscribe"]
	})
	return at(t, addr), server.Client()
}

func TestOnAFullServerWithoutHintsALoadIsSharedUntilItIsInvalidated(t *testing.T) {
	t.Parallel()
	markStale := invalidation{"MarkStale", func(c *straws.Client, _ straws.Options) error { return c.MarkStale(ctx, "k") }}
	for _, inv := range append([]invalidation{markStale}, invalidations...) {
		t.Run(inv.name, func(t *testing.T) {
			t.Parallel()
			f, _ := onFullRedis8(t)
			c, slow := f.client(func(cfg *straws.Config) { cfg.Lease = time.Hour }), newGate("old")
			opts := with(c, tagged)
			first := async(ctx, "k", slow.load, opts)
			f.until("the load begins", slow.entered)
			time.Sleep(1100 * time.Millisecond) // until then any caller may join

			waiting, leave := context.WithTimeout(ctx, 300*time.Millisecond)
			defer leave()
			_, err := straws.Cache(waiting, "k", returns("a second load"), opts)
			failsWith(t, err, context.DeadlineExceeded)

			other := f.client()
			if inv.do(other, tagged) != nil { // a Set is refused, and becomes a Delete
				must(t, other.Shutdown(ctx))
			}
			f.expect("another's", "k", returns("another's"), with(f.client(), tagged)) // it leaves new placeholders
			f.expect("new", "k", returns("new"), opts)
			slow.open()
			f.yields("old", first)
		})
	}
}

func TestPlaceholdersLastAsLongAsTheirLoadAndLittleLonger(t *testing.T) {
	t.Parallel()
	f, admin := onFullRedis8(t)
	slow := newGate("v")
	call := async(ctx, "k", slow.load, straws.Options{Client: f.client()})
	f.until("the load begins", slow.entered)
	least := time.Hour
	f.until("the placeholder is renewed", func() bool {
		left := admin.PTTL(ctx, "straws:test:e:k").Val()
		least = min(least, left)
		return left > least
	})
	slow.open()
	f.yields("v", call)
	f.until("nothing is left", func() bool { return len(admin.Keys(ctx, "*").Val()) == 0 })
}

func TestOnAFullServerWithoutHintsALateCallerDistrustsTheLoadersTags(t *testing.T) {
	t.Parallel()
	f, _ := onFullRedis8(t)
	opts, slow := straws.Options{Client: f.client()}, newGate("old")
	first := async(ctx, "k", func(ctx context.Context) (string, error) {
		must(t, straws.AddTags(ctx, "added"))
		return slow.load(ctx)
	}, opts)
	f.until("the load begins", slow.entered)
	must(t, f.client().DeleteTag(ctx, "added"))
	time.Sleep(1100 * time.Millisecond)
	late := async(ctx, "k", returns("new"), opts)
	f.until("it does without the store too", func() bool { return opts.Client.Stats().Bypasses >= 2 })
	time.Sleep(100 * time.Millisecond)
	slow.open()
	f.yields("old", first)
	f.yields("new", late)
}

func TestCopiesFollowADeleteOnAFullServer(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	f, keys := at(t, server.Addr), numbered(40)
	f.copyAll(keys, with(f.client(), local))
	server.Do("config", "set", "maxmemory", "1")
	opts := with(f.client(), local) // it subscribes only now, if the server lets it
	for range 3 {
		equal(t, "hits", f.servedOld(keys, opts), 40)
	}
	must(t, f.client().Delete(ctx, keys...))
	f.until("the copies are dropped", func() bool { return f.servedOld(keys, opts) == 0 })
}
