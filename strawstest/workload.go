package strawstest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/drawstraws/straws"
)

const (
	loadTimeout = 4 * time.Second
	loaderPanic = "a simulated loader panicked"
)

var errOrigin = errors.New("strawstest: simulated origin failure")

// Workload is a script for [Simulate]. For some seconds every node mixes all
// the operations, on keys with every strategy, and with loaders that are slow,
// fail, panic and hang. Each result is checked against the promises: it is the
// key's own, within its age and from after the latest invalidation, and an
// error is never the store's.
func Workload(f *Fleet) {
	w := &workload{Fleet: f, history: history{rec: f.record, invalidations: map[string][]*invalidation{}}}
	for i, strategy := range []straws.Strategy{straws.DrawStraws, straws.DrawStraws, straws.XFetch, straws.LockOnly, straws.CacheAside} {
		w.classes = append(w.classes, w.newClass(fmt.Sprint("class", i), strategy))
	}
	// A large fleet makes fewer calls from each node, so that a run stays short.
	calls, spread := max(160/f.Size(), 3), 400*time.Millisecond
	if calls < 20 {
		spread = 8 * time.Second / time.Duration(calls)
	}
	for node := range f.Size() {
		for range 2 {
			f.Go(func() {
				for range calls {
					f.Sleep(f.upTo(spread))
					w.step(node)
				}
			})
		}
	}
}

type workload struct {
	*Fleet
	history
	classes   []*class
	steady    int // loads of the steady key under way
	lastReset time.Time
}

// class is some keys that share their options.
type class struct {
	keys []string
	opts straws.Options
}

func (w *workload) newClass(name string, strategy straws.Strategy) *class {
	maybe := func(d time.Duration) time.Duration { return d * time.Duration(w.rand.IntN(2)) }
	opts := straws.Options{
		Name: name, Strategy: strategy, MaxAge: 500*time.Millisecond + w.upTo(2*time.Second), Timeout: loadTimeout,
		Jitter: maybe(300 * time.Millisecond), Local: maybe(700 * time.Millisecond),
		StaleIfError: maybe(2 * time.Second), NotFoundAge: maybe(400 * time.Millisecond),
		Tags: [][]string{nil, {"red"}, {"red", "blue"}}[w.rand.IntN(3)],
	}
	if opts.StaleIfError > 0 {
		opts.StaleWait = maybe(100 * time.Millisecond)
	}
	if strategy == straws.DrawStraws {
		opts.MinAge, opts.Foreground = opts.MaxAge/2, w.chance(0.3)
	}
	return &class{keys: []string{name + ":a", name + ":b"}, opts: opts}
}

// step makes one call from a node.
func (w *workload) step(node int) {
	n, cl := w.node(node), w.classes[w.rand.IntN(len(w.classes))]
	key := cl.keys[w.rand.IntN(len(cl.keys))]
	c := w.begin(n, cl.opts)
	ctx := context.WithValue(context.Background(), bypassKey{}, &c.bypassed)
	if w.chance(0.05) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, w.upTo(100*time.Millisecond))
		defer cancel()
	}
	switch roll := w.rand.IntN(100); {
	case roll < 58:
		v, err := straws.Cache(ctx, key, func(ctx context.Context) (value, error) {
			values, err := w.load(ctx, []string{key})
			if v, ok := values[key]; ok || err != nil {
				return v, err
			}
			return value{}, straws.ErrNotFound
		}, c.opts)
		if w.checkError(c, err); err == nil {
			w.checkValue(c, key, v)
		}
	case roll < 70:
		values, err := straws.CacheMany(ctx, []string{key, cl.keys[0], cl.keys[1]}, w.load, c.opts)
		w.checkError(c, err)
		for _, key := range cl.keys {
			if v, ok := values[key]; ok {
				w.checkValue(c, key, v)
			}
		}
	case roll < 84:
		w.readSteady(ctx, n)
	case roll < 88:
		if v, found, _ := straws.Peek[value](ctx, key, c.opts); found { // Peek may fail with the store
			w.checkValue(c, key, v)
		}
	default:
		w.change(ctx, c, key, roll)
	}
}

func (w *workload) change(ctx context.Context, c *call, key string, roll int) {
	client := c.opts.Client
	switch {
	case roll < 91:
		v, made := w.newValue(key)
		made.began, made.ended = math.MaxInt, time.Now().Add(time.Hour) // until it returns, it may land at any time
		if w.invalidated(c, "Set", key, straws.Set(ctx, key, v, c.opts)) {
			made.began, made.ended = w.next(), time.Now()
		}
	case roll < 95:
		w.invalidated(c, "Delete", key, client.Delete(ctx, key))
	case roll < 97:
		_ = client.MarkStale(ctx, key) // it promises nothing about what is served
	case roll < 99:
		tag := []string{"red", "blue"}[roll%2]
		w.invalidated(c, "DeleteTag", tag, client.DeleteTag(ctx, tag))
	default:
		w.lastReset = time.Now()
		w.invalidated(c, "Reset", "", client.Reset(ctx))
	}
}

func (w *workload) load(ctx context.Context, keys []string) (map[string]value, error) {
	values := map[string]value{}
	for _, key := range keys {
		if !w.chance(0.05) {
			v, made := w.newValue(key)
			values[key] = v
			defer func() { made.ended = time.Now() }()
		}
	}
	takes := w.upTo(300 * time.Millisecond)
	switch roll := w.rand.IntN(100); {
	case roll < 8:
		w.Sleep(takes)
		return nil, errOrigin
	case roll < 10:
		panic(loaderPanic)
	case roll < 11:
		w.Sleep(2 * loadTimeout) // deaf to its context
	case roll < 14:
		takes = 3 * time.Second // longer than a lease
	case roll < 16:
		straws.DontStore(ctx)
	}
	return values, w.sleep(ctx, takes)
}

// readSteady reads a key whose loader always works and that only a Reset
// invalidates. Unless a fault can cost a lease, its loads must never overlap.
func (w *workload) readSteady(ctx context.Context, n *node) {
	faults := w.sim.Faults
	harmless := faults == Faults{Latency: min(faults.Latency, 20*time.Millisecond), ClockSkew: faults.ClockSkew, LostHintRate: faults.LostHintRate}
	c := w.begin(n, straws.Options{MinAge: 400 * time.Millisecond, MaxAge: time.Second, Timeout: loadTimeout})
	v, err := straws.Cache(ctx, "steady", func(ctx context.Context) (value, error) {
		v, made := w.newValue("steady")
		if w.steady++; w.steady > 1 && harmless && time.Since(w.lastReset) > loadTimeout+time.Second {
			w.record.violate("two loads of one key overlap")
		}
		err := w.sleep(ctx, w.upTo([]time.Duration{200 * time.Millisecond, 3 * time.Second}[w.rand.IntN(2)]))
		w.steady, made.ended = w.steady-1, time.Now()
		return v, err
	}, c.opts)
	c.bypassed = *ctx.Value(bypassKey{}).(*bool)
	if w.checkError(c, err); err == nil {
		w.checkValue(c, "steady", v)
	}
}

func (w *workload) checkError(c *call, err error) {
	switch {
	case err == nil, errors.Is(err, errOrigin), errors.Is(err, straws.ErrNotFound),
		errors.Is(err, context.DeadlineExceeded), strings.Contains(err.Error(), loaderPanic):
	case errors.Is(err, straws.ErrClosed) && c.node.dead.Load():
	default:
		w.record.violate("node %d: a call failed with %v", c.node.index, err)
	}
	// Three loads that time out, and some time for the store and for backing off.
	if took := time.Since(c.started); took > 4*loadTimeout && !c.node.troubled.Load() {
		w.record.violate("node %d: a call took %v", c.node.index, took)
	}
}
