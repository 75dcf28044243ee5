package strawstest

import (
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
	invalidations map[string][]*invalidation // those that returned nil, by operation and name
}

// value is what the workload caches.
type value struct {
	Key    string
	Origin int
}

// origin is the load or Set that made a value.
type origin struct {
	began int // step
	ended time.Time
}

type invalidation struct {
	op           string
	node         *node
	began, ended int // steps
	returned     time.Time
}

type call struct {
	node     *node
	opts     straws.Options
	began    int // step
	started  time.Time
	stale    []string // keys for which it was told of a stale value
	bypassed bool
}

func (h *history) next() int {
	h.steps++
	return h.steps
}

func (h *history) begin(n *node, opts straws.Options) *call {
	c := &call{node: n, opts: opts, began: h.next(), started: time.Now()}
	c.opts.Client = n.client
	c.opts.OnStale = func(s straws.Stale) { c.stale = append(c.stale, s.Key) }
	return c
}

func (h *history) newValue(key string) (value, *origin) {
	made := &origin{began: h.next()}
	h.origins = append(h.origins, made)
	return value{Key: key, Origin: len(h.origins) - 1}, made
}

// invalidated notes how an invalidation ended, and reports whether it took hold.
func (h *history) invalidated(c *call, op, name string, err error) bool {
	h.rec.log(c.node, "%s %q returned %v", op, name, err)
	if err == nil {
		inv := &invalidation{op: op, node: c.node, began: c.began, ended: h.next(), returned: time.Now()}
		h.invalidations[op+" "+name] = append(h.invalidations[op+" "+name], inv)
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
	if c.opts.Strategy == straws.CacheAside {
		return // it has no fencing
	}
	names := []string{"Set " + key, "Delete " + key, "Reset "}
	for _, tag := range c.opts.Tags {
		names = append(names, "DeleteTag "+tag)
	}
	for _, name := range names {
		for _, inv := range h.invalidations[name] {
			if made.began < inv.began && inv.ended < c.began && c.bound(inv) {
				h.rec.violate("node %d was served %q from before the %s of node %d", c.node.index, key, inv.op, inv.node.index)
			}
		}
	}
}

// bound reports whether the promises say that c must see inv, which returned before c began.
func (c *call) bound(inv *invalidation) bool {
	if inv.node == c.node {
		return true
	}
	allowed := c.opts.Local
	if inv.op == "Reset" {
		allowed += time.Second
	}
	return !c.bypassed && c.started.Sub(inv.returned) >= allowed
}
