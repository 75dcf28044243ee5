package straws

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/lane"
)

// generationAge is how long a reading of the generation is relied on, and so
// how soon a Reset is noticed. Traffic has it read again in the background at
// half that age, which keeps it off the way of a call.
const generationAge = time.Second

// generation is what this process knows of the namespace's version.
type generation struct {
	latest  atomic.Pointer[reading]
	checked atomic.Pointer[moment] // when the latest good check began

	mu    sync.Mutex // also orders the writers of latest
	check *check     // the one under way
}

type reading struct {
	data []byte
	tick uint64 // from before it was read
}

// check is one reading of the generation and of the store's clock.
type check struct {
	done chan struct{}
	err  error
}

// recent returns the latest reading if, at the given uptime, it is younger
// than age and was made after the tick floor.
func (g *generation) recent(uptime, age time.Duration, floor uint64) *reading {
	if checked := g.checked.Load(); checked == nil || uptime-checked.uptime >= age {
		return nil
	}
	if latest := g.latest.Load(); latest.tick >= floor {
		return latest
	}
	return nil
}

// learnGeneration records a reading, unless there is a later one.
func (c *Client) learnGeneration(data []byte, tick uint64) {
	g := &c.generation
	g.mu.Lock()
	defer g.mu.Unlock()
	if last := g.latest.Load(); last != nil {
		if last.tick > tick {
			return
		}
		if id := parseVersion(last.data).id; id != 0 && id != parseVersion(data).id {
			raise(&c.changes.reset, tick)
		}
	}
	g.latest.Store(&reading{data, tick})
}

// awaitGeneration returns the generation as a call that began at the given
// uptime must know it, waiting for a check if need be. The clock is set too.
func (c *Client) awaitGeneration(ctx context.Context, uptime time.Duration, floor uint64) ([]byte, error) {
	for {
		if known := c.generation.recent(uptime, generationAge, floor); known != nil {
			return known.data, nil
		}
		run := c.startCheck()
		if run == nil {
			return nil, lane.ErrSkipped
		}
		if c.host.Wait(host.Forever, run.done, ctx.Done()) == host.Stopped {
			return nil, ctx.Err()
		}
		if run.err != nil {
			return nil, run.err
		}
	}
}

// lastGeneration stands in when the generation's own server is out and the one
// that holds storeKey is not. Otherwise one node would take all keys with it.
func (c *Client) lastGeneration(storeKey string) ([]byte, bool) {
	g := &c.generation
	if g.checked.Load() == nil || c.link.shardName(storeKey) == c.link.shardName(c.keys.generation) {
		return nil, false
	}
	latest := g.latest.Load()
	return latest.data, latest.tick >= c.changes.reset.Load()
}

// startCheck returns the check under way, or a new one, or nil if there can be none.
func (c *Client) startCheck() *check {
	if !c.link.reachable(c.keys.generation) {
		return nil
	}
	g := &c.generation
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.check == nil {
		run := &check{done: make(chan struct{})}
		if c.workers.Go(func() { c.runCheck(run) }) {
			g.check = run
		}
	}
	return g.check
}

func (c *Client) runCheck(run *check) {
	ctx, key, g := c.workers.Context(), c.keys.generation, &c.generation
	var clockErr error
	clockDone := make(chan struct{})
	c.host.Go(func() { // side by side, so that the two take one round trip's time
		clockErr = c.link.setClock(ctx, key)
		close(clockDone)
	})
	began := c.clock.moment()
	reply := c.link.get(ctx, []string{key})[0]
	c.host.Wait(host.Forever, clockDone, nil)

	if run.err = reply.Err; run.err == nil && g.checked.Load() == nil {
		run.err = clockErr // later on, the offset from before will do
	}
	if run.err == nil {
		c.learnGeneration(reply.Data, began.tick)
		g.checked.Store(&began)
	}
	c.noteStoreErrors(ctx, c.class(""), reply, lane.Reply{Err: clockErr})
	g.mu.Lock()
	g.check = nil
	g.mu.Unlock()
	close(run.done)
}
