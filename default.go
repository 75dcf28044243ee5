package straws

import (
	"sync"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/engine"
)

var (
	defaultClient atomic.Pointer[Client]
	madeAClient   atomic.Bool // New has returned one

	errNoClient = invalid("Client is nil, though this program has made one; set Options.Client, or call straws.SetDefault once")
)

var builtinClient = sync.OnceValue(func() *Client {
	cfg := Config{Store: NewMemoryStore(MemoryConfig{})}
	_ = cfg.resolve() // the defaults are valid
	return newClient(cfg)
})

// Default returns the client of [SetDefault], or else a built-in one on a [MemoryStore] of 64 MiB.
func Default() *Client {
	if c := defaultClient.Load(); c != nil {
		return c
	}
	return builtinClient()
}

// SetDefault makes c the client of the calls whose [Options.Client] is nil, and does not close
// the one before. Nil means none. Such calls then use the built-in client, unless the program has
// called [New]: they would miss that client's invalidations, so they fail with [ErrInvalidOptions].
func SetDefault(c *Client) { defaultClient.Store(c) }

// engine returns the client of a call with these options.
func (o *Options) engine() (*engine.Engine, error) {
	if o.Client != nil {
		return o.Client.engine(), nil
	}
	if c := defaultClient.Load(); c != nil {
		return c.engine(), nil
	}
	if madeAClient.Load() {
		return nil, errNoClient
	}
	return builtinClient().engine(), nil
}
