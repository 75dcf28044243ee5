package flight

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// This file is the loads under straws.Bypass. They have no flight, and run on their call's goroutine.

// LoadAtOnce returns a result for each of targets, whose value is Unencoded.
func (j *Job) LoadAtOnce(ctx context.Context, targets []*lookup.Target) (results []*rules.Result) {
	for some := range slices.Chunk(targets, max(cmp.Or(j.MaxBatch, len(targets)), 1)) {
		for i, r := range j.loadAtOnce(ctx, some) {
			result := r.said()
			result.Tags = entry.Distinct(some[i].CallTags, slices.Collect(maps.Keys(r.tags)))
			results = append(results, result)
		}
	}
	return results
}

// loadAtOnce asks again for a key alone if its "not found" may be due to the others.
func (j *Job) loadAtOnce(ctx context.Context, targets []*lookup.Target) []keyResult {
	l := &load{job: j, targets: targets, replaces: make([]bool, len(targets)), outer: j.scope.load, done: make(chan struct{})}
	if err := cmp.Or(ctx.Err(), l.circle()); err != nil {
		return slices.Repeat([]keyResult{{err: err}}, len(targets))
	}
	l.runAtOnce(ctx)
	for i := range l.results {
		r := &l.results[i]
		r.overrides = l.overridesOf(i)
		if r.kind == entry.KindNotFound && r.doubt != ofItsKey && len(targets) > 1 {
			*r = j.loadAtOnce(ctx, targets[i:i+1])[0]
		}
	}
	return l.results
}

// circle returns an error if l is for all the keys of a load under Bypass that waits for it.
func (l *load) circle() error {
	for outer := range l.outer.running {
		lacks := func(t *lookup.Target) bool {
			i, ok := l.find(t.Key)
			return !ok || l.targets[i].Variant != t.Variant
		}
		if outer.run == nil && outer.job.driver == l.job.driver && !slices.ContainsFunc(outer.targets, lacks) {
			return ErrRecursive
		}
	}
	return nil
}

func (l *load) runAtOnce(ctx context.Context) {
	j := l.job
	note := meter.Note{Topic: meter.LoadStarted, Keys: len(l.targets)}
	l.traced = j.meter.StartLoad(ctx, note)
	l.started = j.driver.Clock.Uptime()
	loaders := l.context()
	defer func() { // the loader may end the goroutine
		close(l.done)
		l.cancel()
		note.Topic = meter.LoadEnded
		note.Duration = l.endedAt - l.started
		if i := slices.IndexFunc(l.results, func(r keyResult) bool { return r.kind == entry.KindNone }); i >= 0 {
			note.Err = l.results[i].err
		}
		j.meter.Note(l.traced, note)
	}()
	l.call(loaders)
}
