package redisconn

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// relistEvery is how often a cluster's own ClusterSlots function is asked for its servers.
const relistEvery = 5 * time.Second

// Listen subscribes to channel wherever a script may publish on it, calls ready
// when all have confirmed, and returns when one fails. Hints.Listen notices those that fall silent.
func (t *Topology) Listen(ctx context.Context, channel string, ready func(), hint func(string)) error {
	// A script's PUBLISH reaches the whole of a real Cluster, but no other standalone server.
	t.Locate(ctx)
	list := t.primaries
	every := relistEvery
	if t.ring != nil {
		list = func(context.Context) ([]*redis.Client, error) { return t.ring.GetShardClients(), nil }
		every = probeEvery
	} else if !t.manual() {
		return subscribe(ctx, t.rdb, channel, ready, hint)
	}

	servers, err := list(ctx)
	if len(servers) == 0 {
		return cmp.Or(err, errors.New("no server is up"))
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var confirmed atomic.Int32
	for _, server := range servers {
		running.Go(func() {
			stop(subscribe(ctx, server, channel, func() {
				if int(confirmed.Add(1)) == len(servers) {
					ready()
				}
			}, hint))
		})
	}
	for unheard := func(server *redis.Client) bool { return !slices.Contains(servers, server) }; ; {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(every):
		}
		if now, _ := list(ctx); slices.ContainsFunc(now, unheard) { // a failure changes no route
			return errors.New("there is a new server")
		}
	}
}

func (t *Topology) primaries(ctx context.Context) (servers []*redis.Client, err error) {
	var mu sync.Mutex
	err = t.cluster.ForEachMaster(ctx, func(_ context.Context, server *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		servers = append(servers, server)
		return nil
	})
	return servers, err
}

// subscribe listens on one connection until the first sign of trouble. Left to
// itself, go-redis would reconnect in silence and lose what was sent meanwhile.
func subscribe(ctx context.Context, rdb redis.UniversalClient, channel string, ready func(), hint func(string)) error {
	sub := rdb.Subscribe(ctx, channel)
	hangUp := func() { _ = sub.Close() } // the only way to interrupt a receive
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()

	for confirmed := false; ; {
		received, err := sub.Receive(ctx)
		if err != nil {
			return err
		}
		switch received := received.(type) {
		case *redis.Message:
			hint(received.Payload)
		case *redis.Subscription:
			if confirmed {
				return errors.New("the subscription was interrupted")
			}
			confirmed = true
			ready()
		}
	}
}
