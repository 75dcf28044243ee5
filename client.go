package straws

import (
	"cmp"
	"context"
	"log/slog"
	"math"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/audit"
	"github.com/drawstraws/straws/internal/backlog"
	"github.com/drawstraws/straws/internal/backoff"
	"github.com/drawstraws/straws/internal/driver"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/local"
	"github.com/drawstraws/straws/internal/repeat"
	"github.com/drawstraws/straws/internal/rules"
	"github.com/drawstraws/straws/internal/versions"
)

// Config configures a [Client]. Only Store is required, and most programs set
// Namespace and AdaptLoads besides.
type Config struct {
	// Store is where the fleet keeps its values: see [NewRedisStore].
	Store Store
	// Namespace keeps these values apart from those of other applications in the same store.
	Namespace string
	// Codec encodes the values. Nil means [MsgpackCodec].
	Codec Codec
	// StrictValues makes it an error to cache a value that does not come back whole,
	// as one with data in unexported fields. Otherwise that is logged and counted.
	StrictValues bool

	// OriginLag is how far the loaders' reads may be behind a write, as those from a
	// replica are. Each invalidation is repeated that long after it was made, for the
	// values that were loaded meanwhile. Set it in all the clients of a fleet. Zero
	// means that loaders see a write as soon as it is committed.
	OriginLag time.Duration

	// Settle is how long a process that has won the right to refresh a value waits
	// before it checks that it still has that right, and loads. Zero means 25 ms.
	Settle time.Duration
	// Lease is how soon another process takes over the load of one that has died.
	// A live process keeps its load for as long as that takes. Zero means 2 s.
	Lease time.Duration
	// StoreTimeout is how long a call waits for the store before it does
	// without, and loads the value. Zero means 500 ms.
	StoreTimeout time.Duration
	// KeepInOutage is how long a process reuses a result that it could not store.
	// Zero means a second.
	KeepInOutage time.Duration
	// AdaptLoads has the fleet find how many loads the origin takes at once, from how
	// long they take and how they fail. Each [Options.Name] has a limit of its own, as
	// have the calls without one. [Options.MaxLoads], if set, is the ceiling.
	AdaptLoads bool
	// QueueTimeout is the longest that a call waits for its load to start, under
	// [Options.MaxLoads] or AdaptLoads. Zero means 10 s.
	QueueTimeout time.Duration

	// MaxRefreshes caps the background refreshes under way in this client. At
	// the cap, a refresh is left to a later reader. Zero means 64.
	MaxRefreshes int
	// MaxValueBytes is the size of the largest encoded value that is stored.
	// Zero means 32 MiB.
	MaxValueBytes int
	// LocalBytes bounds the memory that the copies of [Options.Local] take.
	// Zero means 64 MiB.
	LocalBytes int

	// Logger gets the failures that no caller sees, at most one line of each
	// kind in ten seconds, and a line for each audit that finds a wrong value. Only
	// those and lost invalidations are logged with their keys. Nil means [slog.Default].
	Logger *slog.Logger
	// Observer, if set, is told of every event.
	Observer Observer
	// Detacher, if set, makes the contexts of callers safe for loaders to keep.
	Detacher Detacher
}

const defaultSettle = 25 * time.Millisecond

func (cfg *Config) resolve() error {
	if err := firstNegative([]setting{
		{"Settle", cfg.Settle}, {"Lease", cfg.Lease}, {"StoreTimeout", cfg.StoreTimeout},
		{"KeepInOutage", cfg.KeepInOutage}, {"QueueTimeout", cfg.QueueTimeout}, {"OriginLag", cfg.OriginLag},
	}); err != nil {
		return err
	}
	cfg.Namespace = strings.Clone(cfg.Namespace)
	cfg.Settle = cmp.Or(cfg.Settle, defaultSettle)
	cfg.Lease = cmp.Or(cfg.Lease, 2*time.Second)
	cfg.StoreTimeout = cmp.Or(cfg.StoreTimeout, 500*time.Millisecond)
	cfg.KeepInOutage = min(cmp.Or(cfg.KeepInOutage, time.Second), math.MaxInt64/4)
	cfg.QueueTimeout = cmp.Or(cfg.QueueTimeout, 10*time.Second)
	cfg.MaxRefreshes = cmp.Or(cfg.MaxRefreshes, 64)
	cfg.MaxValueBytes = cmp.Or(cfg.MaxValueBytes, 32<<20)
	cfg.LocalBytes = cmp.Or(cfg.LocalBytes, 64<<20)
	if cfg.Codec == nil {
		cfg.Codec = MsgpackCodec()
	}
	redisStore, onRedis := cfg.Store.(*RedisStore)
	switch {
	case cfg.Store == nil:
		return invalid("Store is nil")
	case onRedis && (redisStore == nil || redisStore.rdb == nil):
		return invalid("Store has no Redis client")
	case len(cfg.Namespace) > maxKeyBytes:
		return invalid("Namespace is longer than %d bytes", maxKeyBytes)
	case cfg.Lease <= cfg.Settle:
		return invalid("Lease (%v) must be longer than Settle (%v)", cfg.Lease, cfg.Settle)
	case cfg.Lease < 10*time.Millisecond:
		return invalid("Lease is %v, but must be 10ms or more", cfg.Lease)
	case cfg.StoreTimeout < time.Millisecond:
		return invalid("StoreTimeout is %v, but must be a millisecond or more", cfg.StoreTimeout)
	case cfg.MaxRefreshes < 0:
		return invalid("MaxRefreshes is negative (%d)", cfg.MaxRefreshes)
	case cfg.MaxValueBytes < 0:
		return invalid("MaxValueBytes is negative (%d)", cfg.MaxValueBytes)
	case cfg.LocalBytes < 0:
		return invalid("LocalBytes is negative (%d)", cfg.LocalBytes)
	}
	return nil
}

// Client is one process's member of a fleet: all the clients that share a
// store and a namespace. It is safe for concurrent use.
type Client struct {
	cfg      Config
	keys     entry.Keyspace
	settings rules.Settings

	// Each of these owns its state and its locks.
	clock     *host.Clock
	workers   *host.Group
	link      *link.Link
	versions  *versions.Tracker
	hints     *hints.Subscription
	driver    *driver.Driver
	limits    *limit.Limits
	local     *local.Tier[copyTerms]
	extraTags local.ExtraTags
	backlog   backlog.Backlog
	repeats   repeat.Queue
	watches   audit.Watches
	losses    losses
	monitor   monitor

	coders       sync.Map     // coderKey to *coder
	invalidating atomic.Int64 // calls that Shutdown waits for

	draining, closed atomic.Bool
	closing          sync.Once
}

// New returns a client. It does no I/O, so a server can start while its store
// is down.
func New(cfg Config) (*Client, error) {
	if err := cfg.resolve(); err != nil {
		return nil, err
	}
	return newClient(cfg), nil
}

func newClient(cfg Config) *Client {
	if plain, ok := cfg.Store.(*PlainStore); ok {
		cfg.Store = &PlainStore{backend: plain.backend, settle: cfg.Settle}
		cfg.StoreTimeout = host.After(cfg.StoreTimeout, cfg.Settle) // each write takes that much longer
	}
	machine := host.Real()
	if simulated, ok := cfg.Store.(host.Simulated); ok {
		machine = simulated.SimulatedHost()
	}
	c := &Client{cfg: cfg, keys: entry.NewKeyspace(cfg.Namespace), workers: machine.NewGroup(), clock: host.NewClock(machine)}
	c.local = local.New[copyTerms](cfg.LocalBytes, c.clock)

	note := func(kind EventKind, err error) { c.meter("").note(context.Background(), Event{Kind: kind, Err: err}) }
	dropCopies := func() { c.local.AllChanged(c.clock.Tick()) }
	c.link = link.New(link.Config{
		Store: linkTo(cfg.Store, c.keys.Root), Clock: c.clock, Workers: c.workers, Keys: &c.keys, Timeout: cfg.StoreTimeout,
		OnClockStep: dropCopies, // their ages are no longer known
		OnBreaker: func(open bool) {
			if open {
				note(EventBreakerOpened, nil)
			} else {
				note(EventBreakerClosed, nil)
			}
		},
	})
	c.monitor.unnamed = c.newMeter("")
	port := c.monitor.unnamed.port
	id := machine.ID()
	c.versions = versions.New(port, dropCopies)
	c.hints = hints.New(hints.Config{
		Clock: c.clock, Workers: c.workers, ID: id, Listen: listenTo(cfg.Store, c.keys.Root), Timeout: cfg.StoreTimeout,
		OnHint: c.hear,
		OnWake: func() { c.limits.Wake() },
		OnGap: func() {
			c.local.MayHaveMissed(c.clock.Tick())
			c.driver.HintAll()
			c.limits.Wake()
		},
		OnError: func(err error) { note(EventStoreError, err) },
	})
	c.limits = limit.New(limit.Config{Port: port, Hints: c.hints, ID: id, Lease: cfg.Lease, Settle: cfg.Settle, Adapt: cfg.AdaptLoads})
	c.settings = rules.Settings{Keys: &c.keys, KeyHint: c.hints.Text(hints.Key, ""), Lease: cfg.Lease, Settle: cfg.Settle}
	c.driver = &driver.Driver{
		Link: c.link, Changes: &c.local.Changes, Versions: c.versions, Hints: c.hints, Limits: c.limits, Backoff: backoff.New(machine),
		QueueTimeout: cfg.QueueTimeout, MaxRefreshes: cfg.MaxRefreshes,
		KeepFor: cfg.KeepInOutage, MaxKeptBytes: 2 * max(min(cfg.MaxValueBytes, math.MaxInt/2), 32<<20),
	}
	c.backlog.Host = machine
	c.backlog.Workers = c.workers
	c.backlog.Replay = c.replay
	c.backlog.OnReplayed = func(class string) { c.meter(class).note(context.Background(), Event{Kind: EventInvalidationReplayed}) }
	c.repeats.Host = machine
	c.repeats.Workers = c.workers
	c.repeats.Lag = cfg.OriginLag
	c.repeats.Repeat = c.repeat
	return c
}

// ceiling returns the most loads that a class with this MaxLoads may run, or zero for any number.
func (c *Client) ceiling(maxLoads int) int {
	if c.cfg.AdaptLoads {
		return cmp.Or(maxLoads, limit.Most)
	}
	return maxLoads
}

// interrupted returns why a call cannot go on, or nil.
func (c *Client) interrupted(ctx context.Context) error {
	if c.closed.Load() {
		return ErrClosed
	}
	return ctx.Err()
}

// Close cancels the loads under way, so that other processes take them over, and
// ends the client's goroutines. Calls that were waiting, and later ones, return
// [ErrClosed]. The store, and the Redis client under it, stay open.
//
// Invalidations that have yet to reach the store, or to be repeated for
// [Config.OriginLag], are lost, and reported as [EventInvalidationLost]. The error
// is always nil.
func (c *Client) Close() error {
	c.closed.Store(true)
	c.workers.Stop()
	c.closing.Do(c.link.Close)
	c.backlog.Close(func(op backlog.Op, name, class string) { c.noteLost(c.meter(class), ErrClosed, op, name) })
	for _, it := range c.repeats.Close() {
		c.noteLost(c.meter(it.Class), errTooLate, it.Op, it.Name)
	}
	c.logLost()
	return nil
}

// Shutdown closes the client without losing work. It first waits for the loads and
// invalidations under way, for failed invalidations to reach the store, and for their
// repeats after [Config.OriginLag]. Meanwhile hits are served, and calls that would start
// a load return [ErrClosed]. If ctx ends first, Shutdown closes the client all the same
// and returns the context's error.
func (c *Client) Shutdown(ctx context.Context) error {
	c.draining.Store(true)
	defer c.Close()
	busy := func() bool { return c.driver.Busy() || c.invalidating.Load() > 0 || c.backlog.Len() > 0 }
	if err := c.waitWhile(ctx, busy); err != nil {
		return err
	}
	repeating := c.repeats.Pending() // not those that come later, or steady traffic could hold it up for ever
	return c.waitWhile(ctx, func() bool { return repeating() || busy() })
}

func (c *Client) waitWhile(ctx context.Context, busy func() bool) error {
	for pause := time.Millisecond; busy(); pause = min(2*pause, 20*time.Millisecond) {
		if c.clock.Wait(pause, nil, ctx.Done()) == host.Stopped {
			return ctx.Err()
		}
	}
	return nil
}

var defaultClient atomic.Pointer[Client]

var builtinClient = sync.OnceValue(func() *Client {
	cfg := Config{Store: NewMemoryStore(MemoryConfig{})}
	_ = cfg.resolve() // the defaults are valid
	return newClient(cfg)
})

// Default returns the client used when [Options.Client] is nil. Until
// [SetDefault] is called, that is a client on a [MemoryStore] of 64 MiB.
func Default() *Client {
	if c := defaultClient.Load(); c != nil {
		return c
	}
	return builtinClient()
}

// SetDefault makes c the default client, and does not close the one before.
// Nil brings back the built-in one.
func SetDefault(c *Client) { defaultClient.Store(c) }
