package main

import (
	"context"
	"fmt"
	"runtime"
	"strconv"
	"strings"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/servers"
)

// splitStore reads one way and writes another.
type splitStore struct {
	straws.Store
	writer straws.Store
}

func (s splitStore) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	return s.writer.Write(ctx, writes)
}

// drawBytes counts what a draw sends and receives before its loader starts.
func (r *run) drawBytes() {
	proxy := servers.NewProxy(r, r.server.Addr, 0)
	store := splitStore{straws.NewRedisStore(r.server.Client()), straws.NewRedisStore(servers.Dial(r, proxy.Addr))}
	opts := straws.Options{Client: r.client(straws.Config{Store: store}), Foreground: true}
	header("Value", "Entry less the encoded value", "A draw on the wire")
	for _, size := range []int{1 << 10, 1 << 20} {
		r.must(straws.Set(ctx, "k", strings.Repeat("x", size), opts))
		r.must(opts.Client.MarkStale(ctx, "k"))
		entry, err := opts.Client.Inspect(ctx, "k")
		r.must(err)
		before := proxy.Bytes.Load()
		moved, err := straws.Cache(ctx, "k", func(context.Context) (string, error) {
			return fmt.Sprint(proxy.Bytes.Load()-before, " bytes"), nil
		}, opts)
		r.must(err)
		row(fmt.Sprint(size>>10, " KB"), fmt.Sprint(entry.Size-len(entry.Value), " bytes"), moved)
	}
}

// memory misses on distinct keys, with every bounded part of the client in use.
func (r *run) memory() {
	r.server.Do("config", "set", "maxmemory", "256mb", "maxmemory-policy", "volatile-ttl")
	client := r.client(straws.Config{Store: straws.NewRedisStore(r.server.Client()), LocalBytes: 8 << 20, StoreTimeout: 5 * time.Second})
	opts := straws.Options{Client: client, MaxAge: 2 * time.Second, Local: time.Second}
	load := func(_ context.Context, keys []string) (map[string]int, error) {
		values := make(map[string]int, len(keys))
		for _, key := range keys {
			values[key] = len(key)
		}
		return values, nil
	}
	const callers, batch = 4, 250
	heapBefore := liveHeap()
	goroutinesBefore := runtime.NumGoroutine() // sturdyc's clients from other sections never end
	header("Distinct keys", "Live heap added", "Goroutines added")
	for done, step := 0, pick(r, 2_000_000, 10_000); done < 5*step; {
		together(callers, func(caller int) {
			for first := done + caller*batch; first < done+step; first += callers * batch {
				keys := make([]string, batch)
				for i := range keys {
					keys[i] = strconv.Itoa(first + i)
				}
				_, err := straws.CacheMany(ctx, keys, load, opts)
				r.must(err)
			}
		})
		done += step
		row(fmt.Sprint(client.Stats().Misses), fmt.Sprintf("%.1f MiB", liveHeap()-heapBefore), fmt.Sprint(runtime.NumGoroutine()-goroutinesBefore))
	}
}

// liveHeap is in MiB.
func liveHeap() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc) / (1 << 20)
}
