package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"net/url"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	urlVariable = "STRAWS_REDIS_URL" // keeps a password out of the list of processes
	patience    = 5 * time.Second
)

// errBadURL says no more, because the parsers' own errors quote the URL.
const errBadURL = usageError("the Redis URL is not valid: expected redis[s]://[user:password@]host:port[/db], with special characters percent-encoded")

// declareRedis adds --redis, and returns a function that gives the URL to use.
func declareRedis(flags *flag.FlagSet) func() string {
	given := flags.String("redis", "", "the Redis `URL` (default $"+urlVariable+", or redis://localhost:6379)")
	return func() string { return cmp.Or(*given, os.Getenv(urlVariable), "redis://localhost:6379") }
}

// connect returns a client for a server that has answered. It finds out by
// itself whether that is a node of a Cluster.
func connect(ctx context.Context, address string) (redis.UniversalClient, error) {
	rdb, err := newClient(address, false)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := rdb.Ping(ctx).Err(); err != nil && !redis.HasErrorPrefix(err, "NOPERM") {
		_ = rdb.Close()
		return nil, fmt.Errorf("cannot reach Redis: %w", err)
	}
	if _, single := rdb.(*redis.Client); single && rdb.ClusterSlots(ctx).Err() == nil {
		_ = rdb.Close()
		return newClient(address, true)
	}
	return rdb, nil
}

func newClient(address string, cluster bool) (redis.UniversalClient, error) {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Fragment != "" { // a "#" in a password would make a host of its start
		return nil, errBadURL
	}
	switch query := parsed.Query(); {
	case query.Has("master_name"):
		if opts, err := redis.ParseFailoverURL(address); err == nil {
			opts.ContextTimeoutEnabled = true
			return redis.NewFailoverClient(opts), nil
		}
	case cluster || query.Has("addr"):
		if opts, err := redis.ParseClusterURL(address); err == nil {
			opts.ContextTimeoutEnabled = true
			return redis.NewClusterClient(opts), nil
		}
	default:
		if opts, err := redis.ParseURL(address); err == nil {
			opts.ContextTimeoutEnabled = true
			return redis.NewClient(opts), nil
		}
	}
	return nil, errBadURL
}
