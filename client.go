package straws

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/clock"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/generation"
	"github.com/drawstraws/straws/internal/hints"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/link"
	"github.com/drawstraws/straws/internal/local"
)

// Config configures a [Client]. Only Store is required.
type Config struct {
	// Store is where the fleet keeps its entries.
	Store Store
	// Namespace keeps these entries apart from others in the same store.
	Namespace string
	// Codec encodes the values. Nil means [MsgpackCodec].
	Codec Codec

	// Settle is the wait between writing a ticket in a draw and looking whether
	// it is still there. Zero means 25 ms.
	Settle time.Duration
	// Lease is how soon a holder that has died is replaced. A live one renews
	// its lease for as long as it loads. Zero means 2 s.
	Lease time.Duration
	// StoreTimeout is how long a call waits for the store before it does
	// without. Zero means 500 ms.
	StoreTimeout time.Duration

	// MaxRefreshes caps the background refreshes under way in this client. At
	// the cap readers skip the draw. Zero means 64.
	MaxRefreshes int
	// MaxValueBytes is the size of the largest encoded value that is stored.
	// Zero means 32 MiB.
	MaxValueBytes int
	// LocalBytes bounds the local copies, counted at their encoded size.
	// Zero means 64 MiB.
	LocalBytes int

	// Logger gets the failures that no caller sees, at most one line of each
	// kind in ten seconds. Nil means [slog.Default].
	Logger *slog.Logger
	// Observer, if set, is told of every event.
	Observer Observer
}

func (cfg *Config) resolve() error {
	if err := firstNegative([]setting{{"Settle", cfg.Settle}, {"Lease", cfg.Lease}, {"StoreTimeout", cfg.StoreTimeout}}); err != nil {
		return err
	}
	cfg.Settle = cmp.Or(cfg.Settle, 25*time.Millisecond)
	cfg.Lease = cmp.Or(cfg.Lease, 2*time.Second)
	cfg.StoreTimeout = cmp.Or(cfg.StoreTimeout, 500*time.Millisecond)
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
	cfg  Config
	keys entry.Keyspace

	host    *host.Host
	workers *host.Group
	closed  atomic.Bool
	closing sync.Once

	racy bool // the store's writes are not atomic

	clock      *clock.Clock
	link       *link.Link
	generation *generation.Tracker
	flights    flights
	hints      *hints.Subscription
	local      *local.Tier[copyTerms]
	setbacks   setbacks
	monitor    monitor

	refreshes atomic.Int64 // background refreshes under way
	shapes    sync.Map     // reflect.Type to its fingerprint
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
	c := &Client{cfg: cfg, keys: entry.NewKeyspace(cfg.Namespace), host: host.Real()}
	if simulated, ok := cfg.Store.(host.Simulated); ok {
		c.host = simulated.SimulatedHost()
	}
	c.workers, c.clock = c.host.NewGroup(), clock.New(c.host)
	_, c.racy = cfg.Store.(*PlainStore)
	c.local = local.New[copyTerms](cfg.LocalBytes, c.clock)
	background, unnamed := context.Background(), c.class("")
	c.link = link.New(link.Config{
		Store: linkTo(cfg.Store, c.keys.Root), Clock: c.clock, Workers: c.workers, Keys: &c.keys, Timeout: cfg.StoreTimeout,
		OnBreaker: func(open bool) {
			kind := EventBreakerClosed
			if open {
				kind = EventBreakerOpened
			}
			c.note(background, unnamed, Event{Kind: kind})
		},
	})
	c.generation = generation.New(c.link, c.local.AllChanged, func(replies ...link.Reply) { c.noteStoreErrors(background, unnamed, replies...) })
	c.hints = hints.New(hints.Config{
		Clock: c.clock, Workers: c.workers, ID: c.host.ID(), Listen: listenTo(cfg.Store, c.keys.Root), Timeout: cfg.StoreTimeout,
		OnHint: c.hear,
		OnGap: func() {
			c.local.MayHaveMissed(c.clock.Tick())
			c.flights.hintAll()
		},
		OnError: func(err error) { c.note(background, unnamed, Event{Kind: EventStoreError, Err: err}) },
	})
	c.setbacks.init(cfg.MaxValueBytes)
	return c
}

// Close cancels the loads under way, releases their tickets and ends the
// client's goroutines. Calls that were waiting, and later ones, return
// [ErrClosed]. The store, and the Redis client under it, stay open.
func (c *Client) Close() error {
	c.closed.Store(true)
	c.workers.Stop()
	c.closing.Do(c.link.Close)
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
