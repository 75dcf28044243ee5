package redisconn

import (
	"context"
	"errors"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// pingEvery is how long a subscription may be silent before it is pinged, and
// again before it is given up. Twice this stays under the second in which a
// Reset has to be noticed.
const pingEvery = 450 * time.Millisecond

// Listen subscribes to channel wherever a script may publish on it, calls ready
// when all have confirmed, and returns as soon as it may have missed a message.
func (t *Topology) Listen(ctx context.Context, channel string, ready func(), hint func(string)) error {
	ring := t.ring
	if ring == nil {
		return subscribe(ctx, t.rdb, channel, ready, hint)
	}

	// A script's PUBLISH reaches the whole of a Cluster, but one shard of a Ring.
	shards := ring.GetShardClients()
	if len(shards) == 0 {
		return errors.New("no shard of the ring is up")
	}
	var running sync.WaitGroup
	defer running.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var confirmed atomic.Int32
	for _, shard := range shards {
		running.Go(func() {
			stop(subscribe(ctx, shard, channel, func() {
				if int(confirmed.Add(1)) == len(shards) {
					ready()
				}
			}, hint))
		})
	}
	unheard := func(shard *redis.Client) bool { return !slices.Contains(shards, shard) }
	for !slices.ContainsFunc(ring.GetShardClients(), unheard) {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(pingEvery):
		}
	}
	return errors.New("the ring has a new shard")
}

// subscribe listens on one connection until the first sign of trouble. Left to
// itself, go-redis would reconnect in silence and lose what was sent meanwhile.
func subscribe(ctx context.Context, rdb redis.UniversalClient, channel string, ready func(), hint func(string)) error {
	sub := rdb.Subscribe(ctx, channel)
	hangUp := func() { _ = sub.Close() } // the only way to interrupt a receive
	defer hangUp()
	defer context.AfterFunc(ctx, hangUp)()

	for confirmed, pinged := false, false; ; {
		received, err := sub.ReceiveTimeout(ctx, pingEvery)
		if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() && !pinged {
			if err = sub.Ping(ctx); err == nil {
				pinged = true
				continue
			}
		}
		if err != nil {
			return err
		}
		pinged = false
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
