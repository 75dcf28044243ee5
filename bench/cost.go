package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/ulikunitz/xz"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/servers"
)

// These sections measure what Redis goes through.

// info returns the sum of some numbers in a section of a server's INFO.
func (r *run) info(admin *redis.Client, section string, names ...string) (sum float64) {
	all := admin.InfoMap(ctx, section)
	for _, name := range names {
		n, err := strconv.ParseFloat(all.Item(section, name), 64)
		r.must(err)
		sum += n
	}
	return sum
}

// cpu returns the time that a server's process has had a core.
func (r *run) cpu(admin *redis.Client) time.Duration {
	return time.Duration(r.info(admin, "CPU", "used_cpu_sys", "used_cpu_user") * float64(time.Second))
}

func (r *run) trace() (keys []string) {
	if *traceFile == "" {
		zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 2)), 1.01, 20, 30_000)
		for range 76_000 {
			keys = append(keys, fmt.Sprint("product:", zipf.Uint64()))
		}
		return keys
	}
	data, err := os.ReadFile(*traceFile)
	r.must(err)
	if strings.HasSuffix(*traceFile, ".xz") {
		packed, err := xz.NewReader(bytes.NewReader(data))
		r.must(err)
		data, err = io.ReadAll(packed)
		r.must(err)
	}
	for key := range slices.Chunk(data[:len(data)/4*4], 4) {
		keys = append(keys, fmt.Sprint("product:", binary.BigEndian.Uint32(key)))
	}
	return keys
}

// replay sends a trace through eight processes at 4,000 calls a second.
func (r *run) replay() {
	const load = 50 * time.Millisecond
	keys := r.trace()
	keys = keys[:min(len(keys), pick(r, 200_000, 2000))]
	libs := []library{cacheAsideLib, strawsLib, classLib, redisCacheLib}
	breakdown := make([]map[string]int, len(libs))
	figures := make([][4][]float64, len(libs))
	for range pick(r, 3, 1) {
		for i, lib := range libs {
			r.alone(func(r *run) {
				s, g := r.setup(1).gauged(load)
				s.minAge = 0
				s.maxAge = 6 * time.Second
				readers := s.fleet(lib)
				admin := r.server.Client()
				cpu := r.cpu(admin)
				t := send(len(keys), time.Duration(len(keys))*time.Second/4000, func(i int) error { _, err := readers[i%processes](keys[i]); return err })
				cpu = r.cpu(admin) - cpu
				loads, _ := g.take()
				byName, commands := servers.Commands(r, admin)
				breakdown[i] = byName
				waited := len(slices.DeleteFunc(t.waits, func(d time.Duration) bool { return d < load/2 }))
				for j, figure := range []float64{float64(loads), float64(waited), float64(commands), cpu.Seconds() * 1000} {
					figures[i][j] = append(figures[i][j], figure)
				}
			})
		}
	}
	header("Library", "Loads", "Calls that waited", "Redis commands", "Redis CPU, ms")
	for i, lib := range libs {
		cells := []string{lib.name}
		for j, rounds := range figures[i] {
			cells = append(cells, fmt.Sprintf("%.0f, %.2fx", median(rounds), median(rounds)/median(figures[0][j])))
		}
		row(cells...)
	}
	fmt.Printf("\nThe commands of %s: %v\n", libs[1].name, breakdown[1])
}

// misses sets what cold keys cost Redis beside a GET or MGET and a pipeline of SETs.
func (r *run) misses() {
	rdb := r.server.Client()
	admin := r.server.Client()
	client := r.client(straws.Config{Store: straws.NewRedisStore(r.server.Client())})
	aside := func(keys []string, value string) {
		if len(keys) == 1 {
			rdb.Get(ctx, keys[0])
		} else {
			rdb.MGet(ctx, keys...)
		}
		pipe := rdb.Pipeline()
		for _, key := range keys {
			pipe.Set(ctx, key, value, 5*time.Minute)
		}
		_, err := pipe.Exec(ctx)
		r.must(err)
	}
	cached := func(tags ...string) func([]string, string) {
		return func(keys []string, value string) {
			_, err := straws.CacheMany(ctx, keys, func(_ context.Context, keys []string) (map[string]string, error) {
				values := make(map[string]string, len(keys))
				for _, key := range keys {
					values[key] = value
				}
				return values, nil
			}, straws.Options{Client: client, Tags: tags})
			r.must(err)
		}
	}
	ways := []func([]string, string){aside, cached(), cached("products")}

	header("Cold keys in a call", "Redis CPU for a key, under cache-aside", "straws takes", "With a tag", "Commands for a key")
	for _, shape := range []struct{ keys, bytes, calls int }{{1, 200, 1000}, {100, 200, 100}, {100, 10_000, 20}} {
		value := strings.Repeat("v", shape.bytes)
		keys := strawsLib.keys(shape.keys * pick(r, shape.calls, 2))
		costs := make([]timing, len(ways))
		commands := make([]int, len(ways))
		for range pick(r, 31, 1) {
			for i, miss := range ways {
				r.server.Do("flushall")
				r.must(client.Reset(ctx))
				miss([]string{"warm-up"}, value)
				servers.Commands(r, admin)
				before := r.cpu(admin)
				for part := range slices.Chunk(keys, shape.keys) {
					miss(part, value)
				}
				costs[i].nanos = append(costs[i].nanos, float64(r.cpu(admin)-before)/float64(len(keys)))
				_, commands[i] = servers.Commands(r, admin)
			}
		}
		row(fmt.Sprintf("%d of %d bytes", shape.keys, shape.bytes), costs[0].String(), costs[1].over(costs[0]), costs[2].over(costs[0]),
			fmt.Sprintf("%.2f, against %.2f", float64(commands[1])/float64(len(keys)), float64(commands[0])/float64(len(keys))))
	}
}

// fleetCost has every process listen for hints, and counts what Redis does when
// they are idle, for a miss that nobody waits for, and for an invalidation.
func (r *run) fleetCost() {
	header("Processes", "Idle: commands a second", "A miss: bytes sent", "A miss: messages", "A Delete: bytes sent")
	for _, size := range []int{10, pick(r, 100, 20)} {
		r.alone(func(r *run) {
			s := r.setup(1)
			admin := r.server.Client()
			s.local = true
			s.processes = size
			s.deleters = new([]func(string))
			readers := s.fleet(strawsLib)
			n := pick(r, 1000, 50)
			for range 3 {
				send(size, 300*time.Millisecond, func(i int) error { _, err := readers[i]("warm"); return err })
			}
			idle := pick(r, 3*time.Second, 500*time.Millisecond)
			servers.Commands(r, admin)
			time.Sleep(idle)
			_, commands := servers.Commands(r, admin)
			sent := func(do func(key string)) (bytes float64, messages int) {
				for _, key := range strawsLib.keys(n) {
					do(key)
				}
				bytes = r.info(admin, "Stats", "total_net_output_bytes")
				byName, _ := servers.Commands(r, admin) // this resets the bytes too
				return bytes / float64(n), byName["publish"]
			}
			missBytes, messages := sent(func(key string) { r.check(readers[0](key)) })
			deleteBytes, _ := sent((*s.deleters)[0])
			row(fmt.Sprint(size), fmt.Sprintf("%.0f", float64(commands)/idle.Seconds()), fmt.Sprintf("%.0f", missBytes), fmt.Sprint(messages), fmt.Sprintf("%.0f", deleteBytes))
		})
	}
}

// limits runs straws alone on set-ups that are tight in some way.
func (r *run) limits() {
	header("Set-up", "Result")
	for _, pool := range []int{0, 2} {
		rdb := redis.NewClient(&redis.Options{Addr: servers.NewProxy(r, r.server.Addr, 20*time.Millisecond).Addr, PoolSize: pool})
		r.Cleanup(func() { _ = rdb.Close() })
		read := strawsLib.open(r.setup(1), rdb)
		r.check(read("k"))
		t := send(pick(r, 3000, 200), pick(r, 3*time.Second, 200*time.Millisecond), func(int) error { _, err := read("k"); return err })
		row(fmt.Sprintf("PoolSize %d, 20 ms away, 1,000 calls a second", rdb.Options().PoolSize), "median "+millis(median(t.waits)))
	}

	opts := straws.Options{Client: r.client(straws.Config{Store: straws.NewRedisStore(r.server.Client())})}
	keys := strawsLib.keys(pick(r, 200_000, 2000))
	start := time.Now()
	_, err := straws.CacheMany(ctx, keys, func(_ context.Context, keys []string) (map[string]int, error) {
		values := map[string]int{}
		for _, key := range keys {
			values[key] = 1
		}
		return values, nil
	}, opts)
	r.must(err)
	stats := opts.Client.Stats()
	row(fmt.Sprint("a cold CacheMany of ", len(keys)), fmt.Sprintf("%s, %d commits refused, %d store errors", millis(time.Since(start)), stats.CommitsRefused, stats.StoreErrors))

	r.must(straws.Set(ctx, "large", make([]byte, pick(r, 16<<20, 1<<20)), opts))
	proxy := servers.NewProxy(r, r.server.Addr, 0)
	proxy.Rate.Store(200e6 / 8)
	opts.Client = r.client(straws.Config{Store: straws.NewRedisStore(servers.Dial(r, proxy.Addr))})
	t := send(pick(r, 3000, 200), pick(r, 3*time.Second, 200*time.Millisecond), func(i int) (err error) {
		if i%1000 == 100 {
			_, err = straws.Cache(ctx, "large", func(context.Context) ([]byte, error) { return nil, errOrigin }, opts)
		} else {
			_, err = straws.Cache(ctx, keys[i%100], func(context.Context) (int, error) { return 0, errOrigin }, opts)
		}
		return err
	})
	row("a 16 MB value among small ones, at 200 Mbit/s", fmt.Sprintf("%d loads; p99 %s, the large value %s", t.failed, millis(quantile(t.waits, 0.99)), millis(slices.Max(t.waits))))
}
