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
	// probeKeys is how many keys are tried where the servers may be several, and namedProbeKeys
	// where those have names. Then only the first on each is used.
	probeKeys, namedProbeKeys = 16, 1000

	// A probe is sent when none like it has arrived for about probeEvery, so one process's probes serve
	// the whole fleet. The subscription ends when none has for deafAfter, or for firstWait at its start.
	probeEvery, deafAfter, firstWait = 500 * time.Millisecond, time.Second, 2 * time.Second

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
	for n := 1; n < probeKeys || servers[0] != "" && n < namedProbeKeys; n++ {
		p := Probe{channel + ":p:" + strconv.Itoa(n), probeMark + strconv.Itoa(n)}
		if server := t.Addr(p.Key); server == "" || !slices.Contains(servers, server) {
			probes = append(probes, p)
			servers = append(servers, server)
		}
	}
	return probes
}

// Hints keeps track of whether what is published arrives. That a subscription is
// confirmed does not show it: the user may lack the right to publish, the connection
// may be dead, or the subscriber's server may not hear from the others.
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
	l := &listener{news: make(chan struct{}, 1), send: send}
	ctx, l.stop = context.WithCancelCause(ctx)
	defer l.stop(nil)
	h.enrol(l, true)
	defer h.enrol(l, false)

	confirmed := func() { watching.Go(func() { l.stop(h.watch(ctx, l, route.Probes(channel), ready)) }) }
	err := route.Listen(ctx, channel, confirmed, func(text string) {
		if strings.HasPrefix(text, probeMark) && len(text) < 5 {
			l.arrived.Store(text, time.Now())
			host.Signal(l.news)
		} else {
			hint(text)
		}
	})
	return cmp.Or(context.Cause(ctx), err)
}

// watch calls ready if hints arrive, and returns when they do not.
func (h *Hints) watch(ctx context.Context, l *listener, probes []Probe, ready func()) error {
	if !h.proven.Load() {
		if err := l.probe(ctx, probes, time.Time{}, time.Now().Add(firstWait)); err != nil {
			return err
		}
		h.proven.Store(true)
	}
	ready()
	for heard := time.Now(); ; heard = l.leastRecent(probes) {
		// Few of a large fleet come early, so the first has mostly been heard before the next would send.
		early := time.Duration(min(rand.ExpFloat64(), 10) * float64(probeEvery) / 25)
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(time.Until(heard.Add(probeEvery - early))):
		}
		if err := l.probe(ctx, probes, heard, heard.Add(deafAfter)); err != nil {
			if ctx.Err() == nil {
				h.proven.Store(false)
			}
			return err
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
	stop context.CancelCauseFunc
	send func(context.Context, []Probe) error

	arrived sync.Map      // when each probe last did, whoever sent it
	news    chan struct{} // of those
}

func (l *listener) arrival(p Probe) time.Time {
	stored, _ := l.arrived.Load(p.Hint)
	at, _ := stored.(time.Time)
	return at
}

// leastRecent returns the time since which all the probes have arrived.
func (l *listener) leastRecent(probes []Probe) time.Time {
	return l.arrival(slices.MinFunc(probes, func(a, b Probe) int { return l.arrival(a).Compare(l.arrival(b)) }))
}

// probe returns nil once all the probes have arrived after since. It sends them, unless others have.
func (l *listener) probe(ctx context.Context, probes []Probe, since, deadline time.Time) error {
	if l.leastRecent(probes).After(since) {
		return nil
	}
	sent := make(chan error, 1)
	go func() { sent <- l.send(ctx, probes) }()                         // a frozen server must not keep the subscription from ending
	late := time.After(max(time.Until(deadline), deafAfter-probeEvery)) // it may be this process that is late
	for !l.leastRecent(probes).After(since) {
		select {
		case err := <-sent:
			if err != nil {
				return err
			}
		case <-l.news:
		case <-late:
			return errLost
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}
