package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/rollback"
	"github.com/drawstraws/straws/internal/servers"
)

// The demo's world. All approaches get the same.
const (
	webServers  = 4
	hotKeys     = 4
	requestRate = 300 // a second, over all servers and keys
	coldHerd    = 100 // requests at once for a key that is not cached
	coldKeys    = 200 // keys that are missing at once, as after a flush

	poolSize   = 8
	maxWaiting = 42 // queries that can wait for a connection in the avalanche
	queryTime  = 80 * time.Millisecond
	slowAfter  = queryTime / 2

	minAge, maxAge = 1200 * time.Millisecond, 2 * time.Second
)

// lookup is how one web server gets a value.
type lookup func(ctx context.Context, key string) (string, error)

// origin is the query that makes a value.
type origin func(context.Context) (string, error)

// approach sets one web server up. Its keys are under namespace.
type approach struct {
	name string
	open func(rdb redis.UniversalClient, namespace string, query origin) (get lookup, cleanUp func(), err error)
}

var approaches = []approach{{"cache-aside", openCacheAside}, {"straws.Cache", openClosure}, {"straws.Class", openClass}}

func openCacheAside(rdb redis.UniversalClient, namespace string, query origin) (lookup, func(), error) {
	return func(ctx context.Context, key string) (string, error) {
		key = "straws:" + namespace + ":aside:" + key
		value, err := rdb.Get(ctx, key).Result()
		if errors.Is(err, redis.Nil) {
			if value, err = query(ctx); err == nil {
				err = rdb.Set(ctx, key, value, maxAge).Err()
			}
		}
		return value, err
	}, func() {}, nil
}

// openClosure has the winner of each draw wait for its query.
func openClosure(rdb redis.UniversalClient, namespace string, query origin) (lookup, func(), error) {
	opts, cleanUp, err := openClient(rdb, namespace)
	return func(ctx context.Context, key string) (string, error) { return straws.Cache(ctx, key, query, opts) }, cleanUp, err
}

// openClass refreshes in the background.
func openClass(rdb redis.UniversalClient, namespace string, query origin) (lookup, func(), error) {
	opts, cleanUp, err := openClient(rdb, namespace)
	if err != nil {
		return nil, nil, err
	}
	pages, err := straws.NewClass(straws.ClassConfig[string, string]{
		Options: opts,
		Load:    func(ctx context.Context, _ string) (string, error) { return query(ctx) },
	})
	return pages.Get, cleanUp, err
}

func openClient(rdb redis.UniversalClient, namespace string) (_ straws.Options, cleanUp func(), _ error) {
	client, err := straws.New(straws.Config{Store: straws.NewRedisStore(rdb), Namespace: namespace, AdaptLoads: true, QueueTimeout: time.Minute})
	opts := straws.Options{Client: client, Name: "page", MinAge: minAge, MaxAge: maxAge}
	return opts, func() {
		_ = client.Close()
		keys := entry.NewKeyspace(namespace)
		lasting := []string{keys.Generation, keys.Deletions, keys.Census, keys.Limit(opts.Name)}
		for n := range rollback.SurveyKeys {
			lasting = append(lasting, keys.Marker(n))
		}
		for _, key := range lasting {
			rdb.Del(context.Background(), key)
		}
	}, err
}

func declareDemo(flags *flag.FlagSet) action {
	address := declareEndpoint(flags, "use the Redis at this `URL`, under a namespace of the demo's own (default an embedded one)")
	svg := flags.String("svg", "", "also draw the chart, in this `FILE`")
	duration := flags.Duration("duration", 9*time.Second, "run each approach for this `TIME`")
	return func(ctx context.Context, _ []string, progress io.Writer) (report, error) {
		if *duration < time.Second || *duration > 10*time.Minute {
			return nil, usageError("--duration must be from 1s to 10m")
		}
		if address.url == "" {
			addr, stop, err := servers.StartEmbedded()
			if err != nil {
				return nil, err
			}
			defer stop()
			address = &endpoint{url: "redis://" + addr}
		}
		result, err := demo(ctx, address, *duration, progress)
		if err == nil && *svg != "" {
			err = os.WriteFile(*svg, []byte(result.svg()), 0o666)
		}
		return result, err
	}
}

func demo(ctx context.Context, address *endpoint, duration time.Duration, progress io.Writer) (comparison, error) {
	result := comparison{Duration: span(duration)}
	for _, a := range approaches {
		s, err := startSite(ctx, address, "demo-"+rand.Text(), a)
		if err == nil {
			_, _ = fmt.Fprintf(progress, "%-13s", a.name)
			var m measurement
			m, err = s.measure(ctx, duration, progress)
			m.Name = a.name
			result.Runs = append(result.Runs, m)
			_, _ = fmt.Fprintln(progress)
		}
		s.stop()
		if err != nil {
			return result, err
		}
	}
	return result, nil
}
