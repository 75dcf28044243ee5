package strawsotel

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.opentelemetry.io/otel/metric"

	"github.com/drawstraws/straws"
)

// peakSpan is the least time for which a peak shows, so that a scrape finds it.
const peakSpan = time.Minute

// loadGauges follows the loads of each class.
type loadGauges struct {
	mu      sync.Mutex
	classes map[string]*classLoads
}

type classLoads struct {
	running, limit   int64
	peak, peakBefore int64 // of running, in the span that began at since, and in the one before
	since            time.Time
}

// add takes in the start or the end of a load.
func (g *loadGauges) add(e straws.Event, n int64) {
	g.mu.Lock()
	defer g.mu.Unlock()
	c := g.classes[e.Name]
	if c == nil {
		c = &classLoads{since: time.Now()}
		g.classes[e.Name] = c
	}
	c.age()
	c.running += n
	c.limit = int64(e.Limit)
	c.peak = max(c.peak, c.running)
}

// age forgets the peaks of spans before the last.
func (c *classLoads) age() {
	spans := time.Since(c.since) / peakSpan
	for range min(spans, 2) {
		c.peakBefore = c.peak
		c.peak = c.running
	}
	c.since = c.since.Add(time.Duration(int64(spans) * int64(peakSpan)))
}

func (o *observer) observeLoads(meter metric.Meter) error {
	g := &o.loads
	g.classes = map[string]*classLoads{}
	running, err1 := meter.Int64ObservableGauge("straws.loads.running", metric.WithDescription("Loaders under way in this process."))
	peak, err2 := meter.Int64ObservableGauge("straws.loads.peak", metric.WithDescription("The most loaders under way at once in this process, in the last minute or two."))
	limit, err3 := meter.Int64ObservableGauge("straws.loads.limit", metric.WithDescription("Loads that may run at once in the whole fleet, as of this process's latest."))
	if err := errors.Join(err1, err2, err3); err != nil {
		return err
	}
	_, err := meter.RegisterCallback(func(_ context.Context, to metric.Observer) error {
		g.mu.Lock()
		defer g.mu.Unlock()
		for name, c := range g.classes {
			c.age()
			labels := metric.WithAttributes(o.attributes(name)...)
			to.ObserveInt64(running, c.running, labels)
			to.ObserveInt64(peak, max(c.peak, c.peakBefore), labels)
			if c.limit > 0 {
				to.ObserveInt64(limit, c.limit, labels)
			}
		}
		return nil
	}, running, peak, limit)
	return err
}
