package strawstest

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/hints"
)

// These parts of the workload have loaders that always work, so that the number
// of their loads can be checked.

// harmless reports whether no fault of the run can cost a lease.
func (w *workload) harmless() bool {
	faults := w.sim.Faults
	return faults == Faults{Latency: min(faults.Latency, 60*time.Millisecond), ClockSkew: faults.ClockSkew, LostHintRate: faults.LostHintRate}
}

// readCounted reads key with a load that takes this long. In a harmless run,
// began is told how many loads of the group that makes at once.
func (w *workload) readCounted(c *call, key, group string, takes time.Duration, began func(running int)) {
	v, err := straws.Cache(c.context(), key, func(ctx context.Context) (value, error) {
		v, made := w.newValue(key, c.opts.Tags)
		w.running[group]++
		if w.harmless() {
			began(w.running[group])
		}
		err := w.sleep(ctx, takes)
		w.running[group]--
		made.ended = time.Now()
		if key == "steady" {
			w.steadyDone = made.ended
		}
		return v, err
	}, c.opts)
	w.checkError(c, err)
	if err == nil {
		w.checkValue(c, key, v)
	}
}

// readSteady reads a key that only a Reset invalidates. It is loaded once a cycle.
func (w *workload) readSteady(n *node) {
	c := w.begin(n, straws.Options{MinAge: 400 * time.Millisecond, MaxAge: 2 * time.Second, Grace: 100 * time.Millisecond, Timeout: loadTimeout})
	takes := w.upTo([]time.Duration{200 * time.Millisecond, 3 * time.Second}[w.rand.IntN(2)])
	w.readCounted(c, "steady", "steady", takes, func(running int) {
		switch {
		case time.Since(w.lastReset) < loadTimeout+2*time.Second:
		case running > 1:
			w.record.violate("two loads of one key overlap")
		case time.Since(w.steadyDone) < c.opts.MinAge-w.rec.slack():
			w.record.violate("a key was loaded again after %v", time.Since(w.steadyDone))
		}
	})
}

// burst invalidates one key again and again while every node reads it.
func (w *workload) burst() {
	w.Sleep(w.upTo(4 * time.Second))
	opts := straws.Options{Tags: []string{"burst"}, MaxAge: time.Minute, Timeout: loadTimeout}
	byTag := w.chance(0.4)
	takes := 100*time.Millisecond + w.upTo(900*time.Millisecond)
	every := w.upTo(150 * time.Millisecond)
	for range 20 {
		w.Sleep(every)
		w.Go(func() {
			c := w.begin(w.node(w.rand.IntN(w.Size())), opts)
			if byTag {
				w.invalidated(c, "DeleteTag", "burst", c.opts.Client.DeleteTag(c.context(), "burst"))
			} else {
				w.invalidated(c, "Delete", "burst", c.opts.Client.Delete(c.context(), "burst"))
			}
		})
		w.Go(func() {
			c := w.begin(w.node(w.rand.IntN(w.Size())), opts)
			w.readCounted(c, "burst", "burst", takes, func(running int) {
				if running > 3 {
					w.record.violate("%d loads of a key that keeps being invalidated run at once", running)
				}
			})
			// Each of the loads may be followed by a poll and a dozen round trips.
			if took := time.Since(c.started); w.harmless() && took > 4*(takes+time.Second+24*w.sim.Faults.Latency) {
				w.record.violate("a call waited %v for loads of %v", took, takes)
			}
		})
	}
}

// avalanche asks for many cold keys of a class with MaxLoads at once.
func (w *workload) avalanche() {
	w.Sleep(w.upTo(6 * time.Second))
	opts := straws.Options{Name: "avalanche", MaxLoads: 1 + w.rand.IntN(5), MaxAge: time.Minute, Timeout: loadTimeout}
	for i := range 16 {
		w.Go(func() {
			c := w.begin(w.node(w.rand.IntN(w.Size())), opts)
			w.readCounted(c, fmt.Sprint("avalanche:", i), "avalanche", w.upTo(200*time.Millisecond), func(running int) {
				if running > opts.MaxLoads {
					w.record.violate("%d loads run at once, with a MaxLoads of %d", running, opts.MaxLoads)
				}
			})
		})
	}
}

// deploy has two releases share a key whose origin then fails. Each keeps its value.
func (w *workload) deploy() {
	start := time.Now()
	for _, failure := range []error{nil, errOrigin, errOrigin} {
		opts := straws.Options{Client: w.Client(w.rand.IntN(w.Size())), MaxAge: time.Second, StaleIfError: time.Minute}
		_, err := straws.Cache(context.Background(), "deploy", func(context.Context) (value, error) { return value{}, failure }, opts)
		_, otherErr := straws.Cache(context.Background(), "deploy", func(context.Context) (otherValue, error) { return otherValue{}, failure }, opts)
		if err = cmp.Or(err, otherErr); err != nil && w.harmless() && w.lastReset.Before(start) {
			w.record.violate("a release lost its stale value: %v", err)
		}
		w.Sleep(2 * time.Second)
	}
}

// overtake deletes a key during its load, and has the same node ask again. The
// Delete leaves no tombstone, like that of an older release.
func (w *workload) overtake() {
	for i := range 3 {
		key := fmt.Sprint("overtaken:", i)
		n := w.node(w.rand.IntN(w.Size()))
		opts := straws.Options{MaxAge: time.Minute, Timeout: loadTimeout}
		takes := w.upTo(2 * time.Second)
		w.Go(func() { w.readCounted(w.begin(n, opts), key, key, takes, func(int) {}) })
		w.Sleep(w.upTo(takes / 4))

		w.removeAtOnce(key, hints.TextFrom(0, hints.Key, key))
		w.Sleep(takes/2 + w.upTo(takes))
		w.readCounted(w.begin(n, opts), key, key, 0, func(int) {})
	}
}

// resetUnheard has a node make local copies while it finds out about a Reset whose
// hint was lost. None of them may outlast that.
func (w *workload) resetUnheard() {
	if !w.harmless() {
		return
	}
	w.Sleep(25 * time.Second) // until little else makes the node check the generation
	n := w.node(w.rand.IntN(w.Size()))
	keys := []string{"unheard:a", "unheard:b", "unheard:c"}
	read := func(key string, local time.Duration) {
		c := w.begin(n, straws.Options{MaxAge: time.Minute, Timeout: loadTimeout})
		opts := c.opts // the check of c allows nothing for a copy
		opts.Local = local
		v, err := straws.Cache(c.context(), key, func(context.Context) (value, error) {
			v, made := w.newValue(key, nil)
			made.ended = time.Now()
			return v, nil
		}, opts)
		w.checkError(c, err)
		if err == nil {
			w.checkValue(c, key, v)
		}
	}
	for _, key := range keys {
		read(key, 0)
	}
	read("unheard:subscribed", time.Minute)
	w.Sleep(w.upTo(time.Second))

	w.lastReset = time.Now()
	other := w.begin(&node{fleet: w.Fleet, index: -1}, straws.Options{})
	_, err := w.store.Write(context.Background(), []straws.Write{{Op: straws.Remove, Key: entry.NewKeyspace(w.sim.Config.Namespace).Generation, Force: true}})
	w.invalidated(other, "Reset", "", err)
	for _, key := range keys {
		w.Go(func() { read(key, time.Minute) })
		w.Sleep(w.upTo(w.sim.Faults.Latency))
	}
	w.Sleep(2 * time.Second)
	read("unheard:later", 0)
	for _, key := range keys {
		read(key, time.Minute)
	}
}

// removeAtOnce is the Delete of an older release that is right beside the store.
func (w *workload) removeAtOnce(key, hint string) {
	older := w.begin(&node{fleet: w.Fleet, index: -1}, straws.Options{})
	keys := entry.NewKeyspace(w.sim.Config.Namespace)
	_, err := w.store.Write(context.Background(), []straws.Write{{Op: straws.Remove, Key: keys.Entry(key), Force: true, Channel: keys.Root, Hint: hint}})
	w.invalidated(older, "Delete", key, err)
}
