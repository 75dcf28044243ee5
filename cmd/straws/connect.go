package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"flag"
	"fmt"
	"net/url"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	urlVariable = "STRAWS_REDIS_URL" // keeps a password out of the list of processes
	defaultURL  = "redis://localhost:6379"
	patience    = 5 * time.Second
)

// errBadURL says no more, because the parsers' own errors quote the URL.
const errBadURL = usageError("the Redis URL is not valid: expected redis[s]://[user:password@]host:port[/db], with special characters percent-encoded")

// endpoint is where a Redis is, and how to talk to it.
type endpoint struct {
	url string
	tls tlsFlags
}

// declareRedis adds --redis with its usual default, and the flags for TLS.
func declareRedis(flags *flag.FlagSet) *endpoint {
	return declareEndpoint(flags, "the Redis `URL` (default $"+urlVariable+", or "+defaultURL+")")
}

func declareEndpoint(flags *flag.FlagSet, usage string) *endpoint {
	e := &endpoint{}
	flags.StringVar(&e.url, "redis", "", usage)
	e.tls.declare(flags)
	return e
}

// connect returns a client for a server that has answered. It finds out by
// itself whether that is a node of a Cluster.
func (e *endpoint) connect(ctx context.Context) (redis.UniversalClient, error) {
	rdb, secure, err := e.newClient(false)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := rdb.Ping(ctx).Err(); err != nil && !denied(err) {
		_ = rdb.Close()
		return nil, fmt.Errorf("cannot reach Redis: %w%s", err, e.tls.advice(secure, err))
	}
	if _, single := rdb.(*redis.Client); single && rdb.ClusterSlots(ctx).Err() == nil {
		_ = rdb.Close()
		rdb, _, err = e.newClient(true)
	}
	return rdb, err
}

func (e *endpoint) newClient(cluster bool) (_ redis.UniversalClient, secure bool, err error) {
	config, open := parseURL(cmp.Or(e.url, os.Getenv(urlVariable), defaultURL), cluster)
	if open == nil {
		return nil, false, errBadURL
	}
	if *config, err = e.tls.apply(*config); err != nil {
		return nil, false, err
	}
	return open(), *config != nil, nil
}

// parseURL returns a function that makes a client, and the place of that client's
// settings for TLS. They are nil if the URL is not valid.
func parseURL(address string, cluster bool) (config **tls.Config, open func() redis.UniversalClient) {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Fragment != "" { // a "#" in a password would make a host of its start
		return nil, nil
	}
	switch query := parsed.Query(); {
	case query.Has("master_name"):
		if opts, err := redis.ParseFailoverURL(address); err == nil {
			opts.ContextTimeoutEnabled = true
			return &opts.TLSConfig, func() redis.UniversalClient { return redis.NewFailoverClient(opts) }
		}
	case cluster || query.Has("addr"):
		if opts, err := redis.ParseClusterURL(address); err == nil {
			opts.ContextTimeoutEnabled = true
			return &opts.TLSConfig, func() redis.UniversalClient { return redis.NewClusterClient(opts) }
		}
	default:
		if opts, err := redis.ParseURL(address); err == nil {
			opts.ContextTimeoutEnabled = true
			return &opts.TLSConfig, func() redis.UniversalClient { return redis.NewClient(opts) }
		}
	}
	return nil, nil
}
