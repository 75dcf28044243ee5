package strawstest

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/host"
)

var (
	errNetwork = errors.New("strawstest: simulated network failure")
	errFull    = errors.New("strawstest: the simulated store is full")
)

// node is one life of one client, and its faulty connection to the store.
type node struct {
	fleet   *Fleet
	index   int
	guest   bool // it is not one of the fleet's own, and will shut down
	client  *straws.Client
	process *process
	host    *host.Host
	latency time.Duration
	hangUp  func() // ends its subscription

	echoing   bool // a second copy of a write is on its way
	dead      atomic.Bool
	leaving   bool        // its Shutdown has begun
	refreshes int         // background loads under way
	troubled  atomic.Bool // a fault may have kept it from releasing a ticket
	unaware   atomic.Bool // a hint for it has vanished, while its subscription seemed to work
}

func (n *node) SimulatedHost() *host.Host { return n.host }

// roundTrip carries apply to the store and back, or fails to. Like go-redis it
// takes no notice of a context.
func (n *node) roundTrip(apply func()) error {
	f := n.fleet
	faults := &n.fleet.sim.Faults
	fault := func(name string, rate float64) bool {
		if !f.chance(rate) {
			return false
		}
		f.record.log(n, "%s", name)
		n.troubled.Store(true)
		return true
	}
	if n.dead.Load() {
		return errNetwork
	}
	delay := f.upTo(n.latency)
	if fault("stall", faults.StallRate) {
		timeout := cmp.Or(f.sim.Config.StoreTimeout, 500*time.Millisecond)
		delay += timeout + f.upTo(4*timeout)
	}
	f.Sleep(delay) // on the wire, where a pause of the node does not reach
	err := errNetwork
	if !fault("error", faults.ErrorRate) {
		apply()
		if !fault("lost reply", faults.LostReplyRate) {
			err = nil
		} else if f.chance(0.5) {
			f.Sleep(f.upTo(100 * time.Millisecond))
			apply()
			err = nil
		}
	}
	n.host.Wait(f.upTo(n.latency), nil, nil)
	if n.dead.Load() {
		return errNetwork
	}
	return err
}

func (n *node) maybeEvict(ctx context.Context, key string) {
	if f := n.fleet; f.chance(f.sim.Faults.EvictionRate) {
		f.record.log(n, "evict %q", key)
		_, _ = f.store.Write(ctx, []straws.Write{{Op: straws.Remove, Key: key, Force: true}}) // it cannot fail
	}
}

func valueIn(store *straws.MemoryStore, key string) []byte {
	values, _ := store.Get(context.Background(), []string{key}) // it cannot fail
	return values[0]
}

func (n *node) Get(ctx context.Context, keys []string) (values [][]byte, err error) {
	f := n.fleet
	failure := n.roundTrip(func() {
		for _, key := range keys {
			n.maybeEvict(ctx, key)
		}
		f.record.log(n, "get %q", keys)
		values, err = f.store.Get(ctx, keys)
	})
	return values, cmp.Or(failure, err)
}

func (n *node) Write(ctx context.Context, writes []straws.Write) (heads [][]byte, err error) {
	f := n.fleet
	failure := n.roundTrip(func() {
		if heads, err = n.apply(ctx, writes); err != nil || n.echoing || !f.chance(f.sim.Faults.DuplicateRate) {
			return
		}
		n.echoing = true
		n.troubled.Store(true)
		delay := f.upTo(3 * time.Second)
		f.host.Go(func() {
			f.Sleep(delay)
			f.record.log(n, "a write arrives again")
			_, _ = n.apply(ctx, writes) // nobody waits for this reply
			n.echoing = false
		})
	})
	return heads, cmp.Or(failure, err)
}

// apply carries out writes that have reached the store.
func (n *node) apply(ctx context.Context, writes []straws.Write) ([][]byte, error) {
	f := n.fleet
	heads := make([][]byte, len(writes))
	for i, w := range writes {
		n.maybeEvict(ctx, w.Key)
		if w.Op != straws.Remove && len(w.Value) > 0 && time.Now().Before(f.fullUntil) {
			f.record.log(n, "the store is full")
			n.troubled.Store(true)
			return nil, errFull
		}
		sent := w
		if f.storeIs == torn && string(head(valueIn(f.store, w.Key))) == string(w.IfHead) {
			f.Sleep(f.upTo(n.latency))
			sent.Force = true
		}
		before := valueIn(f.store, w.Key)
		after, _ := f.store.Write(ctx, []straws.Write{sent}) // it cannot fail
		heads[i] = after[0]
		f.remember(w, before, valueIn(f.store, w.Key))
		f.record.checkWrite(n, w, before, valueIn(f.store, w.Key))
	}
	return heads, nil
}

func (n *node) Now(context.Context, string) (now time.Time, _ error) {
	sent := time.Now()
	failure := n.roundTrip(func() { now = time.Now().Add(n.fleet.clockError) })
	// A client goes by no reading that took longer than its timeout.
	if took := time.Since(sent); failure == nil && took <= cmp.Or(n.fleet.sim.Config.StoreTimeout, 500*time.Millisecond) {
		n.fleet.record.clockRead(took)
	}
	return now, failure
}

func (n *node) Listen(ctx context.Context, channel string, ready func(), hint func(string)) error {
	f := n.fleet
	if err := n.roundTrip(func() {}); err != nil {
		return err
	}
	ctx, cut := context.WithCancel(ctx)
	defer cut()
	n.hangUp = cut
	n.host.Block(func() {
		_ = f.store.Listen(ctx, channel, ready, func(text string) { // it ends only with ctx
			switch {
			case ctx.Err() != nil || n.dead.Load():
			case !f.chance(f.sim.Faults.LostHintRate):
				delay := f.upTo(n.latency)
				n.host.Go(func() {
					n.host.Wait(delay, nil, nil)
					hint(text)
				})
			case f.chance(0.5):
				cut()
			default:
				n.unaware.Store(true)
			}
		})
	})
	return errNetwork
}

// bypassKey is the context key of a flag that is set if the call does without the store.
type bypassKey struct{}

func (n *node) Observe(ctx context.Context, e straws.Event) {
	switch e.Kind {
	case straws.EventLoadStarted, straws.EventLoadEnded:
		n.fleet.record.log(n, "%v of %d keys, refresh %t, failed %t", e.Kind, e.Keys, e.Refresh, e.Err != nil)
		if e.Background && e.Kind == straws.EventLoadEnded {
			n.refreshes--
		} else if e.Background {
			n.refreshes++
		}
	case straws.EventBypass:
		if bypassed, ok := ctx.Value(bypassKey{}).(*bool); ok {
			*bypassed = true
		}
	default:
	}
	if observer := n.fleet.sim.Config.Observer; observer != nil {
		observer.Observe(ctx, e)
	}
}

func (n *node) TraceLoad(ctx context.Context, e straws.Event) context.Context {
	if tracer, ok := n.fleet.sim.Config.Observer.(straws.LoadTracer); ok {
		return tracer.TraceLoad(ctx, e)
	}
	return ctx
}
