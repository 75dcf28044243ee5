package straws_test

import (
	"context"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/vmihailenco/msgpack/v5"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/internal/servers"
)

func benchClient(b *testing.B, store straws.Store) *straws.Client {
	c, err := straws.New(straws.Config{Store: store, Namespace: "bench"})
	rig.Must(b, err)
	b.Cleanup(func() { rig.Must(b, c.Close()) })
	return c
}

// callers runs b.N calls from about n goroutines, cycling through keys.
func callers[K any](b *testing.B, n int, keys []K, call func(key K) error) {
	b.ReportAllocs()
	b.ResetTimer()
	var next atomic.Int64
	run := func(more func() bool) {
		for i := int(next.Add(997)); more(); i++ {
			if err := call(keys[i%len(keys)]); err != nil {
				b.Error(err)
				return
			}
		}
	}
	if n == 1 {
		run(b.Loop)
		return
	}
	b.SetParallelism(max(n/runtime.GOMAXPROCS(0), 1))
	b.RunParallel(func(pb *testing.PB) { run(pb.Next) })
}

func hits(b *testing.B, n int, keys []string, opts straws.Options) {
	load := rig.Returns(rig.SampleProduct(1))
	warmCallers(b, n, keys, func(key string) error {
		_, err := straws.Cache(ctx, key, load, opts)
		return err
	})
}

// warmCallers is callers, after a first call for each key.
func warmCallers[K any](b *testing.B, n int, keys []K, call func(key K) error) {
	for _, key := range keys {
		rig.Must(b, call(key))
	}
	callers(b, n, keys, call)
}

// BenchmarkRedisHit sets each kind of hit beside a bare GET and a decode.
func BenchmarkRedisHit(b *testing.B) {
	server := servers.Start(b)
	data, err := msgpack.Marshal(rig.SampleProduct(1))
	rig.Must(b, err)
	for _, shape := range []struct{ callers, keys int }{{1, 1}, {64, 5000}, {64, 1}} {
		name, keys := fmt.Sprintf("callers=%d/keys=%d", shape.callers, shape.keys), rig.Numbered(shape.keys)
		b.Run(name+"/straws", func(b *testing.B) {
			hits(b, shape.callers, keys, straws.Options{Client: benchClient(b, straws.NewRedisStore(server.Client()))})
		})
		b.Run(name+"/bare", func(b *testing.B) {
			rdb := server.Client()
			for _, key := range keys {
				rig.Must(b, rdb.Set(ctx, key, data, time.Hour).Err())
			}
			callers(b, shape.callers, keys, func(key string) error {
				data, err := rdb.Get(ctx, key).Bytes()
				if err != nil {
					return err
				}
				return msgpack.Unmarshal(data, new(rig.Product))
			})
		})
	}
}

func BenchmarkMemoryHit(b *testing.B) {
	hits(b, 1, rig.Numbered(1000), straws.Options{Client: benchClient(b, straws.NewMemoryStore(straws.MemoryConfig{}))})
}

func BenchmarkLocalHit(b *testing.B) {
	for _, n := range []int{1, 64} {
		b.Run(fmt.Sprint("callers=", n), func(b *testing.B) {
			hits(b, n, rig.Numbered(1000), straws.Options{Client: benchClient(b, straws.NewMemoryStore(straws.MemoryConfig{})), Local: time.Minute})
		})
	}
}

func BenchmarkRedisMiss(b *testing.B) {
	opts := straws.Options{Client: benchClient(b, straws.NewRedisStore(servers.Start(b).Client()))}
	load := rig.Returns(rig.SampleProduct(1))
	var n atomic.Int64
	callers(b, 64, []string{"k"}, func(key string) error {
		_, err := straws.Cache(ctx, fmt.Sprint(key, n.Add(1)), load, opts)
		return err
	})
}

func BenchmarkRedisBatchOf100Hits(b *testing.B) {
	opts, keys := straws.Options{Client: benchClient(b, straws.NewRedisStore(servers.Start(b).Client()))}, rig.Numbered(100)
	for _, key := range keys {
		rig.Must(b, straws.Set(ctx, key, rig.SampleProduct(1), opts))
	}
	callers(b, 1, keys, func(string) error {
		_, err := straws.CacheMany(ctx, keys, func(context.Context, []string) (map[string]rig.Product, error) { return nil, rig.ErrOrigin }, opts)
		return err
	})
}

// BenchmarkHotKey is the library's own cost of a hit in Redis: the callers share
// their round trips, and the value is small.
func BenchmarkHotKey(b *testing.B) {
	type session struct {
		ID          int64
		Name, Email string
	}
	opts := straws.Options{Client: benchClient(b, straws.NewRedisStore(servers.Start(b).Client()))}
	load := rig.Returns(session{1, strings.Repeat("n", 40), strings.Repeat("e", 50)})
	callers(b, 64, []string{"session:1234567"}, func(key string) error {
		_, err := straws.Cache(ctx, key, load, opts)
		return err
	})
}

// BenchmarkClassLocalHit is to be set beside BenchmarkLocalHit, whose keys are ready made.
func BenchmarkClassLocalHit(b *testing.B) {
	ids := make([]int, 1000)
	for i := range ids {
		ids[i] = i
	}
	b.Run("strings", func(b *testing.B) { classHits(b, rig.Numbered(len(ids))) })
	b.Run("integers", func(b *testing.B) { classHits(b, ids) })
}

func classHits[K comparable](b *testing.B, keys []K) {
	product := rig.SampleProduct(1)
	class, err := straws.NewClass(straws.ClassConfig[K, rig.Product]{
		Options: straws.Options{Client: benchClient(b, straws.NewMemoryStore(straws.MemoryConfig{})), Name: "product", Local: time.Minute},
		Load:    func(context.Context, K) (rig.Product, error) { return product, nil },
	})
	rig.Must(b, err)
	warmCallers(b, 1, keys, func(key K) error {
		_, err := class.Get(ctx, key)
		return err
	})
}

// BenchmarkColdHerd is the library's own cost of callers who miss one key together.
func BenchmarkColdHerd(b *testing.B) {
	for _, n := range []int{1, 1000} {
		b.Run(fmt.Sprint("callers=", n), func(b *testing.B) {
			c, round := benchClient(b, straws.NewMemoryStore(straws.MemoryConfig{})), 0
			b.ReportAllocs()
			for b.Loop() {
				round++
				key := strconv.Itoa(round)
				load := func(ctx context.Context) (string, error) {
					for c.Stats().Misses < uint64(round*n) {
						runtime.Gosched()
					}
					return "v", ctx.Err()
				}
				var herd sync.WaitGroup
				for range n {
					herd.Go(func() {
						if _, err := straws.Cache(ctx, key, load, straws.Options{Client: c}); err != nil {
							b.Error(err)
						}
					})
				}
				herd.Wait()
			}
		})
	}
}

func BenchmarkMemoryBatchOf100Misses(b *testing.B) {
	opts, round := straws.Options{Client: benchClient(b, straws.NewMemoryStore(straws.MemoryConfig{}))}, 0
	b.ReportAllocs()
	for b.Loop() {
		keys, values := make([]string, 100), make(map[string]string, 100)
		for i := range keys {
			round++
			keys[i] = strconv.Itoa(round)
			values[keys[i]] = "v"
		}
		if _, err := straws.CacheMany(ctx, keys, func(context.Context, []string) (map[string]string, error) { return values, nil }, opts); err != nil {
			b.Fatal(err)
		}
	}
}
