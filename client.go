package straws

import (
	"cmp"
	"context"
	"log/slog"
	"math"
	"strings"
	"time"

	"github.com/drawstraws/straws/internal/engine"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
)

// Config configures a [Client]. Store and Namespace are required, and most programs set
// AdaptLoads besides.
type Config struct {
	// Store is where the fleet keeps its values: see [NewRedisStore].
	Store Store
	// Namespace keeps these values apart from those of other applications in the same store. Only
	// a [MemoryStore] can do without one. See [Unnamed] for values that were stored under none.
	Namespace string
	// Codec encodes the values. Nil means [MsgpackCodec].
	Codec Codec
	// StrictValues makes it an error to load a value that would not come back from the store as it
	// is, such as one that holds a function. Otherwise that goes to its loader's own caller, and
	// is not cached. Either way it counts in [Stats.DataLost], and the log names the field.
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
	// KeepInOutage is how long a process that cannot reach the store reuses a result, or
	// a local copy. Zero means a second.
	KeepInOutage time.Duration
	// KeepAfterFailover goes on serving what a Redis server holds after a crash or a failover,
	// though that may have lost invalidations. Otherwise its values are loaded again. It is for
	// a fleet that never invalidates, or would rather have an old value than a cold cache.
	// Set it in all the clients of a fleet.
	KeepAfterFailover bool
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

// Unnamed is the [Config.Namespace] whose name is empty, in the store's keys and in the outbox of
// strawspg. It is for an application that already has values there, and shares its store with no other.
const Unnamed = "\x00"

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
	_, inMemory := cfg.Store.(*MemoryStore)
	switch {
	case cfg.Store == nil:
		return invalid("Store is nil")
	case onRedis && (redisStore == nil || redisStore.rdb == nil):
		return invalid("Store has no Redis client")
	case cfg.Namespace == "" && !inMemory:
		return invalid("Namespace is empty, so other applications on this store could share its values; " +
			"give it your application's name, or straws.Unnamed to keep values that were stored without one")
	case len(cfg.Namespace) > entry.MaxKeyBytes:
		return invalid("Namespace is longer than %d bytes", entry.MaxKeyBytes)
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
	case cfg.Namespace == Unnamed:
		cfg.Namespace = ""
	}
	return nil
}

// Client is one process's member of a fleet: all the clients that share a
// store and a namespace. It is safe for concurrent use.
type Client engine.Engine

func (c *Client) engine() *engine.Engine { return (*engine.Engine)(c) }

// New returns a client. It does no I/O, so a server can start while its store
// is down.
func New(cfg Config) (*Client, error) {
	if err := cfg.resolve(); err != nil {
		return nil, err
	}
	madeAClient.Store(true)
	return newClient(cfg), nil
}

// newClient takes a Config that has been resolved.
func newClient(cfg Config) *Client {
	setup := engine.Setup{
		Host: host.Real(), Namespace: cfg.Namespace, Codec: cfg.Codec, Hooks: hooksFor(cfg.Logger, cfg.Observer),
		OriginLag: cfg.OriginLag, Settle: cfg.Settle, Lease: cfg.Lease,
		StoreTimeout: cfg.StoreTimeout, KeepInOutage: cfg.KeepInOutage, QueueTimeout: cfg.QueueTimeout,
		MaxRefreshes: cfg.MaxRefreshes, MaxValueBytes: cfg.MaxValueBytes, LocalBytes: cfg.LocalBytes,
		StrictValues: cfg.StrictValues, AdaptLoads: cfg.AdaptLoads, KeepAfterFailover: cfg.KeepAfterFailover,
	}
	if cfg.Detacher != nil {
		setup.Detach = cfg.Detacher.Detach
	}
	switch store := cfg.Store.(type) {
	case *RedisStore:
		setup.Outlines = true
	case *PlainStore:
		cfg.Store = &PlainStore{backend: store.backend, settle: cfg.Settle}
		setup.StoreTimeout = host.After(cfg.StoreTimeout, cfg.Settle) // each write takes that much longer
	case host.Simulated:
		setup.Host = store.SimulatedHost()
	}
	setup.Store = connTo(cfg.Store, entry.NewKeyspace(cfg.Namespace).Root)
	return (*Client)(engine.New(setup))
}

// Close ends the client. It first gives refreshes under way, and invalidations that have yet
// to reach the store, up to two seconds. It also waits out a [Config.OriginLag] of five seconds
// or less, for their repeats. With none of those it returns at once. Meanwhile hits are served,
// and calls that would start a load return [ErrClosed].
//
// It then cancels the other loads, so that other processes take them over, and ends the client's
// goroutines. Calls that were waiting, and later ones, return ErrClosed. Invalidations that are
// left are reported as [EventInvalidationLost]. The store, and the Redis client under it, stay
// open: close that after this. The error is always nil.
func (c *Client) Close() error {
	c.engine().Close()
	return nil
}

// Shutdown is [Client.Close] that waits for all loads and invalidations under way, and for their
// repeats, for as long as ctx lasts. If that ends first, Shutdown closes the client at once
// and returns the context's error.
func (c *Client) Shutdown(ctx context.Context) error { return c.engine().Shutdown(ctx) }
