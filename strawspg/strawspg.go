// Package strawspg lets PostgreSQL invalidate the cache, in the transaction that changes
// the data. A trigger, psql or any driver calls a function that [Schema] has made:
//
//	begin;
//	update product set price = 1999 where id = 42;
//	select straws_delete('shop', 'product:42');
//	commit;
//
// That adds a row to a table, and [Relay] carries it to the cache. So the invalidation
// never comes before the commit, does nothing after a rollback, and is not lost if a
// process or a server dies.
package strawspg

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/puddle/v2"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/engine"
)

// Config configures a [Relay]. Pool and Client are required.
type Config struct {
	// Pool leads to the primary, directly or through PgBouncer in any mode but statement.
	// Its search path must have the table of [Schema]. A relay uses three connections at most.
	Pool *pgxpool.Pool
	// Client is a member of the fleet. The relay takes the rows of its namespace, repeats
	// them after its [straws.Config.OriginLag], and writes to its logger.
	Client *straws.Client
	// Poll is the longest pause between two looks for new rows. Zero means 50 ms.
	Poll time.Duration
}

const (
	// retryEvery is the longest pause after a failure.
	retryEvery   = 500 * time.Millisecond
	longestPause = 5 * time.Second
	logEvery     = 10 * time.Second
)

// Relay carries committed invalidations to the cache until ctx ends, and then returns its
// error. Any number of processes may run one; two or three are enough.
//
// If PostgreSQL or the store fails, Relay logs that and keeps trying. It returns early
// only for a bad Config, or if the client or the pool is closed.
func Relay(ctx context.Context, cfg Config) error {
	if cfg.Pool == nil || cfg.Client == nil || cfg.Poll < 0 {
		return fmt.Errorf("%w: strawspg.Config needs a Pool and a Client, and a Poll that is not negative", straws.ErrInvalidOptions)
	}
	client := (*engine.Engine)(cfg.Client)
	o := &outbox{client: client, pool: cfg.Pool, namespace: client.Setup().Namespace, originLag: client.Setup().OriginLag}
	if len(o.namespace) > maxNamespaceBytes || !utf8.ValidString(o.namespace) || strings.ContainsRune(o.namespace, 0) {
		return fmt.Errorf("%w: strawspg needs a Namespace that is text, of %d bytes at most", straws.ErrInvalidOptions, maxNamespaceBytes)
	}

	running, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	poll := cmp.Or(cfg.Poll, 50*time.Millisecond)
	var lines sync.WaitGroup
	for l, pause := range map[line]time.Duration{recent: poll, older: max(poll, retryEvery/2), failed: max(poll, retryEvery)} {
		lines.Go(func() { stop(o.tend(running, l, pause)) })
	}
	lines.Wait()
	return cmp.Or(ctx.Err(), context.Cause(running))
}

// tend carries the rows of one line, and returns why it cannot go on.
func (o *outbox) tend(ctx context.Context, l line, poll time.Duration) error {
	var loggedAt time.Time
	for {
		began := time.Now()
		pause := poll
		found, err := o.waiting(ctx, l)
		var refusal error
		if found {
			refusal, err = o.drain(ctx, l)
		}
		switch {
		case errors.Is(err, puddle.ErrClosedPool):
			return fmt.Errorf("strawspg: %w", err)
		case err != nil:
			pause = max(poll, retryEvery)
		case l != recent && !found: // a look that is slow must not keep a core of the server busy
			pause = max(poll, min(4*time.Since(began), longestPause))
		}
		if failure := cmp.Or(err, refusal); failure != nil && ctx.Err() == nil && time.Since(loggedAt) >= logEvery {
			loggedAt = time.Now()
			o.client.Monitor().Of("").WriteLog(ctx, slog.LevelWarn, "strawspg: invalidations stay in the outbox until this works again", slog.Any("error", failure))
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-o.client.Closed():
			return straws.ErrClosed
		case <-time.After(pause - rand.N(pause/2+1)): // relays that start together drift apart
		}
	}
}
