// Package rig is what the tests of package straws are made of: fleets, loaders and checks.
package rig

import (
	"context"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/servers"
)

var ctx = context.Background()

// Fleet makes clients that share one store, each on a connection of its own.
type Fleet struct {
	*testing.T
	Connect func() straws.Store
	Virtual bool // time is that of a synctest bubble
}

// InMemory runs a test on the memory store, in virtual time.
func InMemory(t *testing.T, test func(*Fleet)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		store := straws.NewMemoryStore(straws.MemoryConfig{MaxBytes: 256 << 20})
		test(&Fleet{T: t, Virtual: true, Connect: func() straws.Store { return store }})
	})
}

func OnRedis(t *testing.T, dial func() redis.UniversalClient) *Fleet {
	return &Fleet{T: t, Connect: func() straws.Store { return straws.NewRedisStore(dial()) }}
}

func At(t *testing.T, addr string) *Fleet {
	return OnRedis(t, func() redis.UniversalClient { return servers.Dial(t, addr) })
}

func Miniredis(t *testing.T) string {
	addr, stop, err := servers.StartEmbedded()
	Must(t, err)
	t.Cleanup(stop)
	return addr
}

// OnEveryStore runs a test in memory, on miniredis and, as a slow test, on redis-server.
func OnEveryStore(t *testing.T, test func(*Fleet)) {
	t.Run("memory", func(t *testing.T) { InMemory(t, test) })
	t.Run("miniredis", func(t *testing.T) { test(At(t, Miniredis(t))) })
	t.Run("redis", func(t *testing.T) {
		servers.Slow(t)
		test(At(t, servers.Start(t).Addr))
	})
}

// Sleeps marks a test that is slow unless time is virtual.
func (f *Fleet) Sleeps() {
	if !f.Virtual {
		servers.Slow(f)
	}
}

// Client returns a new member of the fleet. On a real clock its StoreTimeout is
// long, so that a busy machine is not taken for an outage.
func (f *Fleet) Client(adjust ...func(*straws.Config)) *straws.Client {
	f.Helper()
	cfg := straws.Config{Store: f.Connect(), Namespace: "test", Logger: slog.New(slog.DiscardHandler)}
	if !f.Virtual {
		cfg.StoreTimeout = 30 * time.Second
	}
	for _, fn := range adjust {
		fn(&cfg)
	}
	c, err := straws.New(cfg)
	Must(f, err)
	f.Cleanup(func() { Must(f, c.Close()) })
	return c
}

func (f *Fleet) Clients(n int, adjust ...func(*straws.Config)) []*straws.Client {
	clients := make([]*straws.Client, n)
	for i := range clients {
		clients[i] = f.Client(adjust...)
	}
	return clients
}

// Until waits for ok, in virtual time or real.
func (f *Fleet) Until(what string, ok func() bool) {
	f.Helper()
	servers.Eventually(f, what, ok)
}

func (f *Fleet) State(c *straws.Client, key string) straws.Inspection {
	f.Helper()
	in, err := c.Inspect(ctx, key)
	Must(f, err)
	return in
}

func With(c *straws.Client, opts straws.Options) straws.Options {
	opts.Client = c
	return opts
}

func Total(clients []*straws.Client, field func(straws.Stats) uint64) (sum uint64) {
	for _, c := range clients {
		sum += field(c.Stats())
	}
	return sum
}

func Misses(s straws.Stats) uint64 { return s.Misses }

// Async starts a call of Cache and returns a function that waits for it.
func Async(ctx context.Context, key string, fn func(context.Context) (string, error), opts straws.Options) func() (string, error) {
	var value string
	var err error
	var call sync.WaitGroup
	call.Go(func() { value, err = straws.Cache(ctx, key, fn, opts) })
	return func() (string, error) {
		call.Wait()
		return value, err
	}
}

// Raw returns what the store holds under a key of its own.
func (f *Fleet) Raw(storeKey string) []byte {
	f.Helper()
	values, err := f.Connect().Get(ctx, []string{storeKey})
	Must(f, err)
	return values[0]
}

// Plant puts data in the store behind the clients' backs. Nil evicts the key.
func (f *Fleet) Plant(storeKey string, data []byte) {
	f.Helper()
	w := straws.Write{Op: straws.Put, Key: storeKey, Value: data, TTL: time.Hour, Force: true}
	if data == nil {
		w.Op = straws.Remove
	}
	_, err := f.Connect().Write(ctx, []straws.Write{w})
	Must(f, err)
}

// LogBuffer collects a client's log.
type LogBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *LogBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *LogBuffer) Count(text string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), text)
}

func (b *LogBuffer) Attach(cfg *straws.Config) { cfg.Logger = slog.New(slog.NewTextHandler(b, nil)) }

// Impatient gives a client the default StoreTimeout.
func Impatient(cfg *straws.Config) { cfg.StoreTimeout = 0 }

func Numbered(n int) []string {
	keys := make([]string, n)
	for i := range keys {
		keys[i] = strconv.Itoa(i)
	}
	return keys
}

// Steadily starts call n times, every interval, and returns how long each took, sorted.
func Steadily(n int, every time.Duration, call func(i int)) []time.Duration {
	took := make([]time.Duration, n)
	var calls sync.WaitGroup
	for i := range n {
		calls.Go(func() {
			start := time.Now()
			call(i)
			took[i] = time.Since(start)
		})
		time.Sleep(every)
	}
	calls.Wait()
	slices.Sort(took)
	return took
}
