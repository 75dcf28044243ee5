package strawstest

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/drawstraws/straws"
)

// history is what the workload has loaded and invalidated, in order, and the
// checks of served values against that. The scheduler's turns guard it.
type history struct {
	rec           *record
	steps         int
	origins       []*origin                  // by value.Origin
	invalidations map[string][]*invalidation // by operation and name
	deferred      []*invalidation            // those that are in a backlog
}

// value is what the workload caches, and otherValue is the same as another
// release has it.
type (
	value struct {
		Key    string
		Origin int
	}
	otherValue value
)

// origin is the load or Set that made a value.
type origin struct {
	began   int // step
	ended   time.Time
	tags    []string
	private bool    // its loader is to say DontShare
	owner   *call   // the only one that may have it, if that is so
	part    *origin // of the value whose tags it has inherited
	blind   *node   // that read the part without the store
}

type invalidation struct {
	op           string
	node         *node
	began, ended int // steps
	stored       int // the step by which it had reached the store; zero until then
	storedAt     time.Time
}

type call struct {
	node      *node
	opts      straws.Options
	began     int // step
	started   time.Time
	stale     []string // keys for which it was told of a stale value
	hurried   bool     // it has a deadline
	bypassed  bool
	cancelled bool // it may be
	returned  bool
}

func (h *history) next() int {
	h.steps++
	return h.steps
}

func (h *history) begin(n *node, opts straws.Options) *call {
	h.deferred = slices.DeleteFunc(h.deferred, func(inv *invalidation) bool {
		gone := inv.node.dead.Load() || inv.node.leaving
		if inv.node.client.Stats().Backlog == 0 && !gone {
			inv.stored = h.next()
			inv.storedAt = time.Now()
		}
		return inv.stored != 0 || gone
	})
	c := &call{node: n, opts: opts, began: h.next(), started: time.Now()}
	c.opts.Client = n.client
	return c
}

// context returns the context for c, through which it learns how it was served.
func (c *call) context() context.Context {
	ctx := context.WithValue(context.Background(), bypassKey{}, &c.bypassed)
	if c.opts.StaleIfError == 0 {
		return ctx // with a report, a local hit takes the long way
	}
	return straws.WithReport(ctx, func(r straws.Report) {
		if r.Source == straws.FromStale {
			// A copy that stands in may be from any time before an outage. One that
			// stands in for a slow read is as good as the hints that seemed to arrive.
			misled := c.node.troubled.Load() || c.hurried && c.node.unaware.Load()
			c.stale = append(c.stale, r.Key)
			c.bypassed = c.bypassed || c.opts.Local > 0 && misled
		}
	})
}

func (h *history) newValue(key string, tags []string) (value, *origin) {
	made := &origin{began: h.next(), tags: tags}
	h.origins = append(h.origins, made)
	return value{Key: key, Origin: len(h.origins) - 1}, made
}

// invalidated notes how an invalidation ended, and reports whether it took hold.
func (h *history) invalidated(c *call, op, name string, err error) bool {
	h.rec.log(c.node, "%s %q returned %v", op, name, err)
	inv := &invalidation{op: op, node: c.node, began: c.began, ended: h.next()}
	if err == nil {
		inv.stored = inv.ended
		inv.storedAt = time.Now()
	} else {
		h.deferred = append(h.deferred, inv)
	}
	if !errors.Is(err, straws.ErrClosed) {
		h.invalidations[op+" "+name] = append(h.invalidations[op+" "+name], inv)
	} else if stats := c.node.client.Stats(); stats.Backlog == 0 && stats.InvalidationsLost == 0 && stats.InvalidationsDeferred == 0 {
		h.rec.violate("a %s on node %d was cut off, and is neither in the backlog nor counted", op, c.node.index)
	}
	return err == nil
}

// checkValue checks what a call was served for key.
func (h *history) checkValue(c *call, key string, v value) {
	h.rec.log(c.node, "served %q from origin %d", key, v.Origin)
	if v.Key != key {
		h.rec.violate("node %d was served the value of %q for %q", c.node.index, v.Key, key)
		return
	}
	made := h.origins[v.Origin]
	limit := c.opts.MaxAge + c.opts.Jitter
	if slices.Contains(c.stale, key) {
		limit += c.opts.StaleIfError
	}
	if age := c.started.Sub(made.ended); age > limit+h.rec.slack() {
		h.rec.violate("node %d was served %q at the age of %v, past its limit of %v", c.node.index, key, age, limit)
	}
	if made.owner != nil && made.owner != c {
		h.rec.violate("node %d was served a value of %q that was for another caller", c.node.index, key)
	}
	h.checkInvalidations(c, key, made, "Set "+key, "Delete "+key, "Reset ")
	if part := made.part; part != nil {
		if part.owner != nil && made.owner != c {
			h.rec.violate("node %d was served %q with a part that was for another caller", c.node.index, key)
		}
		if made.blind != c.node {
			h.checkInvalidations(c, "a part of "+key, part)
		}
	}
}

// checkInvalidations checks made against the named invalidations, and those of its tags.
func (h *history) checkInvalidations(c *call, key string, made *origin, names ...string) {
	for _, tag := range slices.Concat(c.opts.Tags, made.tags) {
		names = append(names, "DeleteTag "+tag)
	}
	for _, name := range names {
		for _, inv := range h.invalidations[name] {
			if made.began < inv.began && c.bound(inv) {
				h.rec.violate("node %d was served %q from before the %s of node %d", c.node.index, key, inv.op, inv.node.index)
			}
		}
	}
}

// bound reports whether the promises say that c must see inv.
func (c *call) bound(inv *invalidation) bool {
	if inv.node == c.node {
		return inv.ended < c.began
	}
	allowed := c.opts.Local
	if inv.op == "Reset" {
		allowed += time.Second
	}
	// A store that is only ever full still tells of invalidations, within a second.
	faults := c.node.fleet.sim.Faults
	informed := !c.bypassed || faults == Faults{Latency: faults.Latency, FullEvery: faults.FullEvery}
	if c.bypassed {
		allowed += time.Second
	}
	return inv.stored != 0 && inv.stored < c.began && informed && c.started.Sub(inv.storedAt) >= allowed
}
