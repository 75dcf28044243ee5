package straws_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/embedded"
	"github.com/drawstraws/straws/internal/redistest"
)

func TestMain(m *testing.M) {
	redistest.Quiet()
	if addr := os.Getenv(holderVariable); addr != "" {
		runHolder(addr)
		return
	}
	os.Exit(m.Run())
}

var (
	ctx       = context.Background()
	errOrigin = errors.New("the origin is down")
)

// fleet makes clients that share one store, each on a connection of its own.
type fleet struct {
	*testing.T
	connect func() straws.Store
	virtual bool // time is that of a synctest bubble
}

// inMemory runs a test on the memory store, in virtual time.
func inMemory(t *testing.T, test func(*fleet)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		store := straws.NewMemoryStore(straws.MemoryConfig{MaxBytes: 256 << 20})
		test(&fleet{T: t, virtual: true, connect: func() straws.Store { return store }})
	})
}

func onRedis(t *testing.T, dial func() redis.UniversalClient) *fleet {
	return &fleet{T: t, connect: func() straws.Store { return straws.NewRedisStore(dial()) }}
}

func at(t *testing.T, addr string) *fleet {
	return onRedis(t, func() redis.UniversalClient { return redistest.Dial(t, addr) })
}

func miniredis(t *testing.T) string {
	addr, stop, err := embedded.Start()
	must(t, err)
	t.Cleanup(stop)
	return addr
}

// onEveryStore runs a test in memory, on miniredis and on redis-server.
func onEveryStore(t *testing.T, test func(*fleet)) {
	t.Run("memory", func(t *testing.T) { inMemory(t, test) })
	t.Run("miniredis", func(t *testing.T) { test(at(t, miniredis(t))) })
	t.Run("redis", func(t *testing.T) { test(at(t, redistest.Start(t).Addr)) })
}

// client returns a new member of the fleet. On a real clock its StoreTimeout is
// long, so that a busy machine is not taken for an outage.
func (f *fleet) client(adjust ...func(*straws.Config)) *straws.Client {
	f.Helper()
	cfg := straws.Config{Store: f.connect(), Namespace: "test", Logger: slog.New(slog.DiscardHandler)}
	if !f.virtual {
		cfg.StoreTimeout = 30 * time.Second
	}
	for _, fn := range adjust {
		fn(&cfg)
	}
	c, err := straws.New(cfg)
	must(f, err)
	f.Cleanup(func() { must(f, c.Close()) })
	return c
}

func (f *fleet) clients(n int, adjust ...func(*straws.Config)) []*straws.Client {
	clients := make([]*straws.Client, n)
	for i := range clients {
		clients[i] = f.client(adjust...)
	}
	return clients
}

// until waits for ok, in virtual time or real.
func (f *fleet) until(what string, ok func() bool) {
	f.Helper()
	redistest.Eventually(f, what, ok)
}

func (f *fleet) state(c *straws.Client, key string) straws.Inspection {
	f.Helper()
	in, err := c.Inspect(ctx, key)
	must(f, err)
	return in
}

// expect checks what a call of Cache returns.
func (f *fleet) expect(want, key string, fn func(context.Context) (string, error), opts straws.Options) {
	f.Helper()
	if got, err := straws.Cache(ctx, key, fn, opts); got != want || err != nil {
		f.Fatalf("Cache(%.40q) = %.40q, %v; want %.40q", key, got, err, want)
	}
}

// holds checks what the store has for key; "" stands for nothing.
func (f *fleet) holds(want, key string, c *straws.Client) {
	f.Helper()
	if got, found, err := straws.Peek[string](ctx, key, straws.Options{Client: c}); got != want || found != (want != "") || err != nil {
		f.Fatalf("Peek(%.40q) = %q, %t, %v; want %q", key, got, found, err, want)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[V comparable](t testing.TB, what string, got, want V) {
	t.Helper()
	if got != want {
		t.Fatalf("%s = %v, want %v", what, got, want)
	}
}

func failsWith(t testing.TB, err, want error, words ...string) {
	t.Helper()
	if err == nil || want != nil && !errors.Is(err, want) {
		t.Fatalf("error = %v, want %v", err, want)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Fatalf("error %q does not mention %q", err, word)
		}
	}
}

func with(c *straws.Client, opts straws.Options) straws.Options {
	opts.Client = c
	return opts
}

func total(clients []*straws.Client, field func(straws.Stats) uint64) (sum uint64) {
	for _, c := range clients {
		sum += field(c.Stats())
	}
	return sum
}

func misses(s straws.Stats) uint64 { return s.Misses }

// origin is a loader whose nth load returns "vn".
type origin struct {
	loads   atomic.Int64
	takes   time.Duration
	failing atomic.Bool
}

func (o *origin) load(context.Context) (string, error) {
	n := o.loads.Add(1)
	time.Sleep(o.takes)
	if o.failing.Load() {
		return "", errOrigin
	}
	return "v" + strconv.FormatInt(n, 10), nil
}

func returns[T any](value T) func(context.Context) (T, error) {
	return func(context.Context) (T, error) { return value, nil }
}

func fails(err error) func(context.Context) (string, error) {
	return func(context.Context) (string, error) { return "", err }
}

// gate is a loader that returns its value once it is opened.
type gate struct {
	value  string
	loads  atomic.Int64
	opened chan struct{}
}

func newGate(value string) *gate { return &gate{value: value, opened: make(chan struct{})} }
func (g *gate) open()            { close(g.opened) }
func (g *gate) entered() bool    { return g.loads.Load() > 0 }

func (g *gate) load(ctx context.Context) (string, error) {
	g.loads.Add(1)
	select {
	case <-g.opened:
		return g.value, nil
	case <-ctx.Done():
		return "", ctx.Err()
	}
}

// async starts a call of Cache and returns a function that waits for it.
func async(ctx context.Context, key string, fn func(context.Context) (string, error), opts straws.Options) func() (string, error) {
	var value string
	var err error
	var call sync.WaitGroup
	call.Go(func() { value, err = straws.Cache(ctx, key, fn, opts) })
	return func() (string, error) {
		call.Wait()
		return value, err
	}
}

func (f *fleet) yields(want string, call func() (string, error)) {
	f.Helper()
	if got, err := call(); got != want || err != nil {
		f.Fatalf("the call returned %q, %v; want %q", got, err, want)
	}
}

// herd sends callers from each client at a cold key, and checks for one load.
// The load ends only when all have missed, so no timing is involved.
func (f *fleet) herd(clients []*straws.Client, callers int, key string, opts straws.Options) {
	f.Helper()
	g, before := newGate("loaded"), total(clients, misses)
	var calls []func() (string, error)
	for range callers {
		for _, c := range clients {
			calls = append(calls, async(ctx, key, g.load, with(c, opts)))
		}
	}
	f.until("all have missed", func() bool { return total(clients, misses)-before == uint64(len(calls)) && g.entered() })
	time.Sleep(150 * time.Millisecond)
	g.open()
	for _, call := range calls {
		f.yields("loaded", call)
	}
	equal(f, "loads", g.loads.Load(), 1)
}

// faulty is a store that can be made to fail. It has no hints.
type faulty struct {
	straws.Store
	down, frozen, readOnly atomic.Bool
	thawed                 chan struct{}
	gets, writes           atomic.Int64
	skew                   time.Duration
	afterGet               atomic.Pointer[func(keys []string)]
}

// faulty returns a client and its connection to the store.
func (f *fleet) faulty(adjust ...func(*straws.Config)) (*straws.Client, *faulty) {
	s := &faulty{Store: f.connect(), thawed: make(chan struct{})}
	f.Cleanup(s.thaw)
	return f.client(append(adjust, func(cfg *straws.Config) { cfg.Store = s })...), s
}

func (s *faulty) thaw() {
	if s.frozen.Swap(false) {
		close(s.thawed)
	}
}

func (s *faulty) reach() error {
	if s.frozen.Load() {
		<-s.thawed // deaf to the context, like go-redis
	}
	if s.down.Load() {
		return errors.New("connection refused")
	}
	return nil
}

func (s *faulty) Get(ctx context.Context, keys []string) ([][]byte, error) {
	s.gets.Add(1)
	if err := s.reach(); err != nil {
		return nil, err
	}
	if hook := s.afterGet.Load(); hook != nil {
		defer (*hook)(keys)
	}
	return s.Store.Get(ctx, keys)
}

func (s *faulty) Write(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	s.writes.Add(1)
	if err := s.reach(); err != nil {
		return nil, err
	}
	if s.readOnly.Load() {
		return nil, errors.New("READONLY")
	}
	return s.Store.Write(ctx, writes)
}

func (s *faulty) Now(ctx context.Context, key string) (time.Time, error) {
	if err := s.reach(); err != nil {
		return time.Time{}, err
	}
	now, err := s.Store.Now(ctx, key)
	return now.Add(s.skew), err
}

// holdNextRead delays the reply to the next read of "k", after the store has
// answered it, until release is called.
func (s *faulty) holdNextRead() (held func() bool, release func()) {
	var caught atomic.Bool
	released := make(chan struct{})
	s.afterGet.Store(new(func(keys []string) {
		if strings.HasSuffix(keys[0], ":e:k") && !caught.Swap(true) {
			<-released
		}
	}))
	return caught.Load, func() { close(released) }
}

// raw returns what the store holds under a key of its own.
func (f *fleet) raw(storeKey string) []byte {
	f.Helper()
	values, err := f.connect().Get(ctx, []string{storeKey})
	must(f, err)
	return values[0]
}

// plant puts data in the store behind the clients' backs. Nil evicts the key.
func (f *fleet) plant(storeKey string, data []byte) {
	f.Helper()
	w := straws.Write{Op: straws.Put, Key: storeKey, Value: data, TTL: time.Hour, Force: true}
	if data == nil {
		w.Op = straws.Remove
	}
	_, err := f.connect().Write(ctx, []straws.Write{w})
	must(f, err)
}

// logBuffer collects a client's log.
type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) count(text string) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return strings.Count(b.text.String(), text)
}

func (b *logBuffer) attach(cfg *straws.Config) { cfg.Logger = slog.New(slog.NewTextHandler(b, nil)) }

// impatient gives a client the default StoreTimeout.
func impatient(cfg *straws.Config) { cfg.StoreTimeout = 0 }
