package strawstest

import (
	"context"
	"time"

	"github.com/drawstraws/straws"
)

// These scenes have an origin that changes, and compare the cache with it.

// invalidate picks one of the ways to invalidate a key that has a tag of the same name.
// Marks says whether those that only make it due will do.
func (w *workload) invalidate(c *straws.Client, key string, value int, opts straws.Options, marks bool) error {
	ctx := context.Background()
	opts.Client = c
	ways := []func() error{
		func() error { return c.Delete(ctx, key) },
		func() error { return c.DeleteTag(ctx, key) },
		func() error { return straws.Set(ctx, key, value, opts) },
	}
	if marks {
		ways = append(ways, func() error { return c.MarkStale(ctx, key) }, func() error { return c.MarkTagStale(ctx, key) })
	}
	return ways[w.rand.IntN(len(ways))]()
}

// readRow has a node read key, whose loads take a while after they have asked row.
func (w *workload) readRow(key string, opts straws.Options, row func() int) int {
	c := w.begin(w.anyNode(), opts)
	version, err := straws.Cache(c.context(), key, func(ctx context.Context) (int, error) {
		return row(), w.sleep(ctx, w.upTo(200*time.Millisecond))
	}, c.opts)
	w.checkError(c, err)
	return version
}

// honestWriter changes a row that is being audited, and invalidates it soon after. If that
// always takes less than a second, no audit may blame it, whatever else goes wrong.
func (w *workload) honestWriter() {
	opts := straws.Options{Name: "honest", Tags: []string{"honest"}, MaxAge: time.Minute, Timeout: loadTimeout, Audit: 50 * time.Millisecond}
	version := 1
	prompt := w.sim.Faults.ClockStepEvery == 0 // a mark goes by the clock
	w.together(40, 3*time.Second, func(i int) {
		if i > 0 {
			w.readRow("honest", opts, func() int { return version })
			return
		}
		for range 3 {
			version++
			committed := time.Now()
			w.Sleep(w.upTo(600 * time.Millisecond))
			err := w.invalidate(w.anyNode().client, "honest", version, opts, true)
			prompt = prompt && err == nil && time.Since(committed) < time.Second
		}
	})
	w.Sleep(2 * time.Second)
	for i := range w.Size() {
		if prompt && w.Client(i).StatsByName()["honest"].AuditsWrong > 0 {
			w.record.violate("an audit on node %d has blamed a writer that invalidated in time", i)
		}
	}
}

// laggingReplica changes a row that loaders see only some time later.
func (w *workload) laggingReplica() {
	calm := w.calm()
	cfg := w.sim.Config
	cfg.OriginLag = 500*time.Millisecond + w.upTo(time.Second)
	writer, _ := w.boot(w.Size(), cfg) // the rest of it was accepted before
	writer.guest = true
	opts := straws.Options{Tags: []string{"lagging"}, MaxAge: time.Minute, Timeout: loadTimeout}
	caughtUp := time.Now().Add(cfg.OriginLag)
	replica := func() int {
		if time.Now().Before(caughtUp) {
			return 1
		}
		return 2
	}
	w.Go(func() { w.together(8, cfg.OriginLag, func(int) { w.readRow("lagging", opts, replica) }) })
	_ = w.invalidate(writer.client, "lagging", 2, opts, false) // it works in a calm run
	writer.leaving = true
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := writer.client.Shutdown(ctx); (err != nil || w.readRow("lagging", opts, replica) == 1) && calm() {
		w.record.violate("a value that was loaded within OriginLag has outlived it")
	}
}
