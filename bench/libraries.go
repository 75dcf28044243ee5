package main

import (
	"bytes"
	"context"
	"log/slog"
	"strconv"
	"time"

	"github.com/go-redis/cache/v9"
	"github.com/maypok86/otter/v2"
	"github.com/redis/go-redis/v9"
	"github.com/viccon/sturdyc"
	"github.com/vmihailenco/msgpack/v5"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
)

// setup is what every library is given.
type setup struct {
	*run
	addr           string
	minAge, maxAge time.Duration
	staleFor       time.Duration // how much longer sturdyc keeps values
	local          bool          // keep values in the process too
	load           func(context.Context) (rig.Product, error)

	processes int                   // in a fleet; zero means eight
	adapt     bool                  // for straws
	tune      func(*straws.Options) // may be nil
	deleters  *[]func(key string)   // if set, gets the Delete of each process
}

func (s setup) offer(deleter func(key string)) {
	if s.deleters != nil {
		*s.deleters = append(*s.deleters, deleter)
	}
}

// reader is one process's cached lookup.
type reader func(key string) (rig.Product, error)

type library struct {
	name string
	open func(s setup, rdb *redis.Client) reader
}

var (
	strawsLib     = library{"straws", openStraws(nil)}
	observedLib   = library{"straws with an observer", openStraws(straws.ObserverFunc(func(context.Context, straws.Event) {}))}
	sharingLib    = library{"straws with ShareLocal", openSharing}
	cacheAsideLib = library{"cache-aside", openCacheAside(false)}
	compactLib    = library{"cache-aside without field names", openCacheAside(true)}
	handedOverLib = library{"cache-aside on another goroutine", openHandedOver}
	redisCacheLib = library{"go-redis/cache", openRedisCache}
	sturdycLib    = library{"sturdyc", openSturdyc}
	classLib      = library{"a straws Class", openClass}
	otterLib      = library{"otter", openOtter}

	fleetLibraries = []library{strawsLib, cacheAsideLib, redisCacheLib, sturdycLib}
)

// setup returns one for values of this size that load at once and stay fresh.
func (r *run) setup(kilobytes int) setup {
	product := rig.SampleProduct(kilobytes)
	return setup{
		run: r, addr: r.server.Addr, minAge: time.Hour, maxAge: 2 * time.Hour,
		load: func(context.Context) (rig.Product, error) { return product, nil },
	}
}

// start returns one process of lib, on go-redis's default settings.
func (s setup) start(lib library) reader {
	rdb := redis.NewClient(&redis.Options{Addr: s.addr})
	s.Cleanup(func() { _ = rdb.Close() })
	return lib.open(s, rdb)
}

// keys returns n keys that no other library uses.
func (lib library) keys(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = lib.name + ":" + strconv.Itoa(i)
	}
	return keys
}

func (r *run) client(cfg straws.Config) *straws.Client {
	cfg.Namespace = "bench"
	cfg.Logger = slog.New(slog.DiscardHandler)
	client, err := straws.New(cfg)
	r.must(err)
	r.Cleanup(func() { _ = client.Close() })
	return client
}

func openStraws(observer straws.Observer) func(setup, *redis.Client) reader {
	return func(s setup, rdb *redis.Client) reader {
		client := s.client(straws.Config{Store: straws.NewRedisStore(rdb), Observer: observer, AdaptLoads: s.adapt})
		opts := straws.Options{Client: client, Name: "product", MinAge: s.minAge, MaxAge: s.maxAge}
		if s.local {
			opts.Local = s.maxAge
		}
		if s.tune != nil {
			s.tune(&opts)
		}
		s.offer(func(key string) { s.must(client.Delete(ctx, key)) })
		return func(key string) (rig.Product, error) { return straws.Cache(ctx, key, s.load, opts) }
	}
}

func openSharing(s setup, rdb *redis.Client) reader {
	s.tune = func(opts *straws.Options) { opts.ShareLocal = true }
	return strawsLib.open(s, rdb)
}

func openClass(s setup, rdb *redis.Client) reader {
	opts := straws.Options{Client: s.client(straws.Config{Store: straws.NewRedisStore(rdb)}), Name: "product", MinAge: s.minAge, MaxAge: s.maxAge}
	if s.local {
		opts.Local = s.maxAge
	}
	class, err := straws.NewClass(straws.ClassConfig[string, rig.Product]{
		Options: opts, Load: func(ctx context.Context, _ string) (rig.Product, error) { return s.load(ctx) },
	})
	s.must(err)
	return func(key string) (rig.Product, error) { return class.Get(ctx, key) }
}

// openCacheAside is a bare GET and a decode, and a load and a SET on a miss.
func openCacheAside(compact bool) func(setup, *redis.Client) reader {
	return func(s setup, rdb *redis.Client) reader {
		s.offer(func(key string) { rdb.Del(ctx, key) })
		return func(key string) (p rig.Product, err error) {
			if data, err := rdb.Get(ctx, key).Bytes(); err == nil {
				return p, msgpack.Unmarshal(data, &p)
			}
			if p, err = s.load(ctx); err != nil {
				return p, err
			}
			var data bytes.Buffer
			enc := msgpack.NewEncoder(&data)
			enc.UseArrayEncodedStructs(compact)
			if err = enc.Encode(p); err == nil {
				rdb.Set(ctx, key, data.Bytes(), s.maxAge)
			}
			return p, err
		}
	}
}

// openHandedOver is the least that it costs to be able to leave a read that hangs. It is for one caller.
func openHandedOver(s setup, rdb *redis.Client) reader {
	type answer struct {
		p   rig.Product
		err error
	}
	read := openCacheAside(false)(s, rdb)
	asked := make(chan string)
	answered := make(chan answer)
	s.Cleanup(func() { close(asked) })
	go func() {
		for key := range asked {
			p, err := read(key)
			answered <- answer{p, err}
		}
	}()
	return func(key string) (rig.Product, error) {
		asked <- key
		r := <-answered
		return r.p, r.err
	}
}

func (s setup) redisCache(rdb *redis.Client) *cache.Cache {
	opts := &cache.Options{Redis: rdb}
	if s.local {
		opts.LocalCache = cache.NewTinyLFU(100_000, s.maxAge)
	}
	return cache.New(opts)
}

func openRedisCache(s setup, rdb *redis.Client) reader {
	c := s.redisCache(rdb)
	s.offer(func(key string) { s.must(c.Delete(ctx, key)) })
	load := func(item *cache.Item) (any, error) { return s.load(item.Context()) }
	return func(key string) (p rig.Product, err error) {
		err = c.Once(&cache.Item{Ctx: ctx, Key: key, Value: &p, TTL: s.maxAge, Do: load})
		return p, err
	}
}

// openSturdyc always keeps values in the process. Its early refreshes are
// spread over the first half of the gap between the ages, and ask Redis first.
func openSturdyc(s setup, rdb *redis.Client) reader {
	c := sturdyc.New[rig.Product](100_000, 10, s.maxAge+s.staleFor, 10,
		sturdyc.WithEarlyRefreshes(s.minAge, (s.minAge+s.maxAge)/2, s.maxAge+s.staleFor, 10*time.Millisecond),
		sturdyc.WithDistributedStorageEarlyRefreshes(sturdycStorage{rdb, s.maxAge + s.staleFor}, s.minAge),
	)
	s.offer(func(key string) {
		c.Delete(key)
		rdb.Del(ctx, key)
	})
	return func(key string) (rig.Product, error) { return c.GetOrFetch(ctx, key, s.load) }
}

type sturdycStorage struct {
	rdb *redis.Client
	ttl time.Duration
}

func (s sturdycStorage) Get(ctx context.Context, key string) ([]byte, bool) {
	data, err := s.rdb.Get(ctx, key).Bytes()
	return data, err == nil
}

func (s sturdycStorage) GetBatch(ctx context.Context, keys []string) map[string][]byte {
	found := map[string][]byte{}
	for _, key := range keys {
		if data, ok := s.Get(ctx, key); ok {
			found[key] = data
		}
	}
	return found
}

func (s sturdycStorage) Set(ctx context.Context, key string, data []byte) {
	s.rdb.Set(ctx, key, data, s.ttl)
}

func (s sturdycStorage) SetBatch(ctx context.Context, records map[string][]byte) {
	for key, data := range records {
		s.Set(ctx, key, data)
	}
}

func (s sturdycStorage) Delete(ctx context.Context, key string)         { s.rdb.Del(ctx, key) }
func (s sturdycStorage) DeleteBatch(ctx context.Context, keys []string) { s.rdb.Del(ctx, keys...) }

func openOtter(s setup, _ *redis.Client) reader {
	c := otter.Must(&otter.Options[string, rig.Product]{
		MaximumSize:       100_000,
		ExpiryCalculator:  otter.ExpiryWriting[string, rig.Product](s.maxAge),
		RefreshCalculator: otter.RefreshWriting[string, rig.Product](s.minAge),
	})
	var load otter.Loader[string, rig.Product] = otter.LoaderFunc[string, rig.Product](
		func(ctx context.Context, _ string) (rig.Product, error) { return s.load(ctx) })
	return func(key string) (rig.Product, error) { return c.Get(ctx, key, load) }
}
