package strawstest

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/drawstraws/straws"
)

const (
	loadTimeout = 4 * time.Second
	loaderPanic = "a simulated loader panicked"
)

var errOrigin = errors.New("strawstest: simulated origin failure")

// Workload is a script for [Simulate]. For some seconds every node mixes all the
// operations. Callers of one key differ in tags, type, strategy and ages, and
// loaders are slow, fail, panic and hang. Each result is checked against the
// promises: it is the key's own, within its age and from after the latest
// invalidation, and an error is never the store's. Where no fault can cost a
// lease, the loads are checked too. Beside all that, one more node joins and shuts
// down, and a few scenes play at random times: pages of parts, batches with bad rows,
// random graphs of loaders that call each other, winners of draws that wait or leave,
// transactions, audits, and a replica that lags.
func Workload(f *Fleet) { runWorkload(f, 320) }

// runWorkload is Workload with about this many calls in its mix.
func runWorkload(f *Fleet, mixed int) {
	w := newWorkload(f)
	for i, strategy := range []straws.Strategy{straws.DrawStraws, straws.DrawStraws, straws.XFetch, straws.LockOnly, straws.LockOnly} {
		w.classes = append(w.classes, w.newClass(fmt.Sprint("class", i), strategy))
	}
	// A large fleet makes fewer calls from each node, so that a run stays short.
	calls := max(mixed/2/f.Size(), 2)
	spread := 400 * time.Millisecond
	if f.Size() > 8 {
		spread = 8 * time.Second / time.Duration(calls)
	}
	for node := range f.Size() {
		for range 2 {
			f.Go(func() {
				for range calls {
					f.Sleep(f.upTo(spread))
					w.step(w.node(node))
				}
			})
		}
	}
	f.drains = w.chance(0.5)
	f.Go(w.burst)
	f.Go(w.avalanche)
	f.Go(w.deploy)
	f.Go(w.overtake)
	f.Go(w.resetUnheard)
	f.Go(w.visit)
	for _, scene := range w.scenes() {
		if w.chance(0.3) {
			f.Go(func() {
				w.Sleep(w.upTo(6 * time.Second))
				scene()
			})
		}
	}
}

type workload struct {
	*Fleet
	history
	classes []*class

	running    map[string]int // loads under way, of the keys and names in loads.go
	steadyDone time.Time      // when the latest load of the steady key ended
	lastReset  time.Time
}

func newWorkload(f *Fleet) *workload {
	return &workload{Fleet: f, history: history{rec: f.record, invalidations: map[string][]*invalidation{}}, running: map[string]int{}}
}

// class is some keys whose callers mostly agree on their options.
type class struct {
	keys  []string
	opts  straws.Options
	typed map[*node]*straws.Class[string, value]
}

var tagSets = [][]string{nil, {"red"}, {"red", "blue"}}

func (w *workload) newClass(name string, strategy straws.Strategy) *class {
	maybe := func(d time.Duration) time.Duration { return d * time.Duration(w.rand.IntN(2)) }
	opts := straws.Options{
		Name: name, Strategy: strategy, MaxAge: 500*time.Millisecond + w.upTo(2*time.Second), Timeout: loadTimeout,
		Jitter: maybe(300 * time.Millisecond), Local: maybe(700 * time.Millisecond),
		StaleIfError: maybe(2 * time.Second), NotFoundAge: maybe(400 * time.Millisecond),
		Tags: tagSets[w.rand.IntN(3)], MaxLoads: 2 * w.rand.IntN(4) / 3, Audit: maybe(500 * time.Millisecond),
	}
	if opts.StaleIfError > 0 {
		opts.StaleWait = maybe(100 * time.Millisecond)
	}
	if strategy == straws.DrawStraws {
		opts.MinAge = opts.MaxAge / 2
		opts.Foreground = w.chance(0.3)
	}
	opts.Background = !opts.Foreground && w.chance(0.4)
	return &class{keys: []string{name + ":a", name + ":b"}, opts: opts, typed: map[*node]*straws.Class[string, value]{}}
}

// vary returns the options of a caller that may disagree with its class.
func (w *workload) vary(opts straws.Options) straws.Options {
	switch w.rand.IntN(20) {
	case 0, 1:
		opts.Tags = tagSets[w.rand.IntN(3)]
	case 2:
		opts.MinAge = 0
		opts.Foreground = false
		opts.Strategy = straws.Strategy(w.rand.IntN(3))
	case 3:
		opts.MinAge = 0
		opts.MaxAge = opts.MaxAge/2 + w.upTo(opts.MaxAge)
	}
	return opts
}

// step makes one call from a node.
func (w *workload) step(n *node) {
	cl := w.classes[w.rand.IntN(len(w.classes))]
	key := cl.keys[w.rand.IntN(len(cl.keys))]
	roll := w.rand.IntN(100)
	opts := cl.opts
	if roll >= 10 {
		opts = w.vary(opts)
	}
	c := w.begin(n, opts)
	ctx := c.context()
	c.hurried = w.chance(0.05)
	if c.hurried {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, w.upTo(100*time.Millisecond))
		defer cancel()
	}
	switch {
	case roll < 10:
		w.readTyped(ctx, c, cl, key)
	case roll < 50:
		read[value](ctx, w, c, key)
	case roll < 56:
		read[otherValue](ctx, w, c, key)
	case roll < 60:
		w.readPage(ctx, c, key)
	case roll < 70:
		values, err := straws.CacheMany(ctx, []string{key, cl.keys[0], cl.keys[1]}, func(ctx context.Context, keys []string) (map[string]value, error) {
			w.checkStart(c)
			return w.load(ctx, c, keys)
		}, c.opts)
		w.checkError(c, err)
		for _, key := range cl.keys {
			if v, ok := values[key]; ok {
				w.checkValue(c, key, v)
			}
		}
	case roll < 82 && !n.guest:
		w.readSteady(n)
	case roll < 85:
		if v, found, _ := straws.Peek[value](ctx, key, c.opts); found { // Peek may fail with the store
			w.checkValue(c, key, v)
		}
	default:
		w.change(ctx, c, key, roll)
	}
}

func read[V value | otherValue](ctx context.Context, w *workload, c *call, key string) bool {
	v, err := straws.Cache(ctx, key, func(ctx context.Context) (V, error) {
		w.checkStart(c)
		if w.chance(0.2) {
			if previous, ok := straws.Previous[V](ctx); ok {
				w.checkInvalidations(&call{node: c.node, began: c.began, started: c.started, opts: c.opts}, key, w.origins[value(previous).Origin], "Set "+key, "Delete "+key, "Reset ")
			}
		}
		values, err := w.load(ctx, c, []string{key})
		v, ok := values[key]
		if ok && w.chance(0.03) {
			straws.DontShare(ctx)
			w.origins[v.Origin].owner = c
		}
		if ok || err != nil {
			return V(v), err
		}
		return V{}, straws.ErrNotFound
	}, c.opts)
	w.checkError(c, err)
	if err == nil {
		w.checkValue(c, key, value(v))
	}
	return err == nil
}

// readTyped reads through a Class, whose loads are batched.
func (w *workload) readTyped(ctx context.Context, c *call, cl *class, key string) {
	if cl.typed[c.node] == nil {
		prefix := cl.opts.Name + ":"
		opts := c.opts
		opts.Foreground = false
		typed, err := straws.NewClass(straws.ClassConfig[string, value]{
			Options: opts, BatchWait: 30 * time.Millisecond, Key: func(key string) string { return strings.TrimPrefix(key, prefix) },
			LoadMany: func(ctx context.Context, keys []string) (map[string]value, error) { return w.load(ctx, c, keys) },
		})
		if err != nil {
			w.record.violate("%v", err)
			return
		}
		cl.typed[c.node] = typed
	}
	v, err := cl.typed[c.node].Get(ctx, key)
	w.checkError(c, err)
	if err == nil {
		w.checkValue(c, key, v)
	}
}

// readPage reads a value that is made of the one under key, and inherits its tags.
func (w *workload) readPage(ctx context.Context, c *call, key string) {
	part := c.opts
	page := "page of " + key
	c.opts = straws.Options{Client: part.Client, MaxAge: 2 * time.Second, Timeout: 5 * loadTimeout}
	v, err := straws.Cache(ctx, page, func(ctx context.Context) (value, error) {
		v, made := w.newValue(page, part.Tags)
		inner := w.begin(c.node, part)
		inner.opts.StaleIfError = 0
		inner.opts.StaleWait = 0
		ok := read[value](context.WithValue(ctx, bypassKey{}, &inner.bypassed), w, inner, key)
		made.ended = time.Now()
		if !ok {
			return v, errOrigin
		}
		return v, nil
	}, c.opts)
	if err == nil {
		w.checkValue(c, page, v)
	}
}

func (w *workload) change(ctx context.Context, c *call, key string, roll int) {
	client := c.opts.Client
	tag := []string{"red", "blue", "green"}[w.rand.IntN(3)]
	switch {
	case roll < 88:
		v, made := w.newValue(key, c.opts.Tags)
		made.began = math.MaxInt
		made.ended = time.Now().Add(time.Hour) // until it returns, it may land at any time
		if w.invalidated(c, "Set", key, straws.Set(ctx, key, v, c.opts)) {
			made.began = w.next()
			made.ended = time.Now()
		}
	case roll < 89: // a Set that is refused is a Delete
		err := straws.Set[any](ctx, key, make(chan int), c.opts)
		if client.Stats().InvalidationsLost == 0 {
			w.invalidated(c, "Delete", key, err)
		}
	case roll < 93:
		w.invalidated(c, "Delete", key, client.Delete(ctx, key))
	case roll < 95:
		_ = client.MarkStale(ctx, key) // it promises nothing about what is served
	case roll < 96:
		_ = client.MarkTagStale(ctx, tag) // nor does this
	case roll < 99:
		w.invalidated(c, "DeleteTag", tag, client.DeleteTag(ctx, tag))
	default:
		w.lastReset = time.Now()
		w.invalidated(c, "Reset", "", client.Reset(ctx))
	}
}

func (w *workload) load(ctx context.Context, c *call, keys []string) (map[string]value, error) {
	values := map[string]value{}
	for _, key := range keys {
		if w.chance(0.05) {
			continue
		}
		v, made := w.newValue(key, c.opts.Tags)
		values[key] = v
		defer func() {
			made.ended = time.Now()
			if w.chance(0.3) && straws.AddTags(straws.ForKey(ctx, key), "green") == nil {
				made.tags = append(slices.Clone(made.tags), "green")
			}
		}()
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

// checkStart is for the start of c's closure.
func (w *workload) checkStart(c *call) {
	if c.returned && !c.opts.Background {
		w.record.violate("node %d: a closure started after its call had returned", c.node.index)
	}
}

// checkError is for the return of c.
func (w *workload) checkError(c *call, err error) {
	c.returned = true
	limited := c.opts.MaxLoads > 0 || w.sim.Config.AdaptLoads
	switch {
	case err == nil, errors.Is(err, errOrigin), errors.Is(err, straws.ErrNotFound),
		errors.Is(err, context.DeadlineExceeded), strings.Contains(err.Error(), loaderPanic):
	case errors.Is(err, context.Canceled) && c.cancelled:
	case errors.Is(err, straws.ErrOverloaded) && limited:
	case errors.Is(err, straws.ErrClosed) && (c.node.dead.Load() || c.node.leaving || w.closing):
	default:
		w.record.violate("node %d: a call failed with %v", c.node.index, err)
	}
	// Three loads that time out, and some time for the store and for backing off.
	if took := time.Since(c.started); took > 4*loadTimeout && !limited && !c.node.troubled.Load() {
		w.record.violate("node %d: a call took %v", c.node.index, took)
	}
}
