package redisconn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

const (
	// A probe is a hint that says nothing: this mark, and the number of the key that it
	// was sent by unless that is zero. A client ignores a hint that is this short.
	probeMark = "?"
	// probeKeys is how many keys are tried where the servers may be several.
	probeKeys = 16
	// A subscription that hears nothing for this long, or up to two thirds longer,
	// sends probes again. One process's probes serve the whole fleet.
	quietFor = 3 * time.Second

	harm = "so waiters poll and local copies are checked once a second"
)

var errLost = errors.New("a hint was published and did not arrive, " + harm)

// Probe is a hint to publish by a write to a key.
type Probe struct{ Key, Hint string }

// Route is the way that hints take. A Topology is one.
type Route interface {
	Listen(ctx context.Context, channel string, ready func(), hint func(string)) error
	Probes(channel string) []Probe
}

// Probes returns one for each server whose hints might take a way of their own.
func (t *Topology) Probes(channel string) (probes []Probe) {
	probes = []Probe{{channel + ":p:0", probeMark}}
	if t.single != nil || t.cluster != nil && !t.manual() {
		return probes
	}
	servers := []string{t.Addr(probes[0].Key)}
	for n := 1; n < probeKeys; n++ {
		p := Probe{channel + ":p:" + strconv.Itoa(n), probeMark + strconv.Itoa(n)}
		if server := t.Addr(p.Key); server == "" || !slices.Contains(servers, server) {
			probes = append(probes, p)
			servers = append(servers, server)
		}
	}
	return probes
}

// Hints keeps track of whether what is published arrives. That a subscription is
// confirmed and answers pings does not show it: the user may lack the right to
// publish, or the subscriber's server may not hear from the others.
type Hints struct {
	proven  atomic.Bool           // the probes have arrived, and no hint has failed since
	failure atomic.Pointer[error] // of the latest hint that failed, until it is taken

	mu        sync.Mutex
	listeners map[*listener]bool
}

// Failed records that a hint could not be sent. Others' are then unlikely to be
// sent either, so the subscriptions end.
func (h *Hints) Failed(err error) {
	err = fmt.Errorf("hints cannot be published, %s: %w", harm, err)
	h.proven.Store(false)
	h.failure.Store(&err)
	h.mu.Lock()
	defer h.mu.Unlock()
	for l := range h.listeners {
		l.stop(err)
	}
}

// TakeFailure returns the error of the latest hint that failed, once.
func (h *Hints) TakeFailure() error {
	if h.failure.Load() == nil {
		return nil
	}
	if err := h.failure.Swap(nil); err != nil {
		return *err
	}
	return nil
}

// Listen is route.Listen, except that it is ready only once probes from send have
// arrived, and that it ends when they no longer do.
func (h *Hints) Listen(ctx context.Context, route Route, channel string, send func(context.Context, []Probe) error, ready func(), hint func(string)) error {
	var watching sync.WaitGroup
	defer watching.Wait()
	l := &listener{news: make(chan struct{}, 1), send: send, probes: func() []Probe { return route.Probes(channel) }}
	ctx, l.stop = context.WithCancelCause(ctx)
	defer l.stop(nil)
	h.enrol(l, true)
	defer h.enrol(l, false)

	err := route.Listen(ctx, channel, func() { watching.Go(func() { l.stop(h.watch(ctx, l, ready)) }) }, func(text string) {
		l.heard.Store(true)
		if strings.HasPrefix(text, probeMark) && len(text) < 4 {
			l.arrived.Store(text, true)
			host.Signal(l.news)
		} else {
			hint(text)
		}
	})
	return cmp.Or(context.Cause(ctx), err)
}

// watch calls ready if hints arrive, and returns when they do not.
func (h *Hints) watch(ctx context.Context, l *listener, ready func()) error {
	if !h.proven.Load() {
		if err := l.probe(ctx); err != nil {
			return err
		}
		h.proven.Store(true)
	}
	for ready(); ; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(quietFor + rand.N(quietFor*2/3)):
		}
		// That one server of several takes no write says nothing of the others' hints.
		if !l.heard.Swap(false) && errors.Is(l.probe(ctx), errLost) {
			h.proven.Store(false)
			return errLost
		}
	}
}

func (h *Hints) enrol(l *listener, listening bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.listeners == nil {
		h.listeners = map[*listener]bool{}
	}
	h.listeners[l] = true
	if !listening {
		delete(h.listeners, l)
	}
}

// listener is one subscription.
type listener struct {
	stop   context.CancelCauseFunc
	probes func() []Probe
	send   func(context.Context, []Probe) error

	heard   atomic.Bool   // anything, since watch last looked
	arrived sync.Map      // the probes, whoever sent them
	news    chan struct{} // of those
}

// probe sends the probes, and waits for all of them.
func (l *listener) probe(ctx context.Context) error {
	l.arrived.Clear()
	probes := l.probes()
	sent := make(chan error, 1)
	go func() { sent <- l.send(ctx, probes) }() // a frozen server must not keep the subscription from ending
	missing := func(p Probe) bool {
		_, arrived := l.arrived.Load(p.Hint)
		return !arrived
	}
	var late <-chan time.Time
	for late == nil || slices.ContainsFunc(probes, missing) {
		select {
		case err := <-sent:
			if err != nil {
				return err
			}
			late = time.After(4 * pingEvery)
		case <-l.news:
		case <-late:
			return errLost
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
