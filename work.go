package straws

import (
	"context"
	"fmt"
	"sync/atomic"

	"github.com/drawstraws/straws/internal/driver"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/rules"
)

// batching is how a Class forms its loads.
type batching struct {
	driver.Group
	size int
}

// leader is the caller whose loader a Foreground flight runs. That loader may use
// things that end with its request.
type leader struct {
	cancelled <-chan struct{}
	left      atomic.Bool
}

// Job implements driver.Call. A client that is shutting down starts only the flights
// that its loaders need.
func (c *call) Job(ctx context.Context) *driver.Job {
	switch {
	case c.client.draining.Load() && c.scope.load == nil:
		return nil
	case c.plan != nil:
		return c.plan
	case c.inline != nil: // it does not return while its work goes on
		c.leader = &leader{}
	case c.Foreground:
		c.leader = &leader{cancelled: ctx.Done()}
	}
	c.plan = &driver.Job{Work: &c.job, Port: c.meter.port, Name: c.Name, Foreground: c.foreground(), Terms: rules.Terms{
		Settings: &c.client.settings, Ages: c.ages, Shape: c.coder.shape, Life: c.life(c.ages.MaxAge), Timeout: c.timeout(),
		MaxLoads: c.client.ceiling(c.MaxLoads), Copies: c.Local > 0,
	}}
	if b := c.batching; b != nil {
		c.plan.MaxBatch = b.size
		// A gathered batch goes by one call's ages, and has no call's context. Refresh has
		// ages of its own, and a call from the class's own batch needs its context to tell a circle.
		if b.Wait > 0 && !c.ages.Unmarked && !c.inItsOwnBatch() {
			c.plan.Class = &b.Group
		}
	}
	return c.plan
}

// LeaderLeft implements driver.Work.
func (j *job) LeaderLeft() bool {
	return j.leader != nil && (j.leader.left.Load() || host.Fired(j.leader.cancelled))
}

// interrupted reports whether a load that fails now says nothing of its keys: see rules.Result.
func (j *job) interrupted() bool { return j.client.closed.Load() || j.LeaderLeft() }

// Overloaded implements driver.Work.
func (j *job) Overloaded() error {
	if limit := j.client.limits.InForce(j.Name, j.client.ceiling(j.MaxLoads)); limit != j.MaxLoads {
		return fmt.Errorf("%w: %q is at the %d loads that AdaptLoads allows it", ErrOverloaded, j.Name, limit)
	}
	return fmt.Errorf("%w: %q is at its MaxLoads of %d", ErrOverloaded, j.Name, j.MaxLoads)
}

// Replaced implements driver.Work.
func (j *job) Replaced(f *driver.Flight, pinned host.Moment) host.Moment {
	tick := j.client.local.Replace(f.Key, f.Result.Tags, pinned.Tick)
	if f.Outcome.Stamp == 0 || f.Result.Reach != rules.Store {
		return host.Moment{} // the key was removed
	}
	j.storeOutline(&f.Result.Entry)
	if len(f.Result.Added) > 0 {
		j.client.extraTags.Remember(f.Key, entry.Without(f.Result.Tags, f.Tags))
	}
	return host.Moment{Tick: tick, Uptime: pinned.Uptime}
}

var eventsOfNotes = [...]struct {
	note rules.Notes
	kind EventKind
}{
	{rules.TookOver, EventLeaseTakenOver}, {rules.DrawWon, EventDrawWon}, {rules.DrawLost, EventDrawLost},
	{rules.NotStored, EventCommitRefused}, {driver.LoadVoid, EventLoadVoid}, {driver.Skipped, EventRefreshSkipped},
	{driver.LoadQueued, EventLoadQueued}, {driver.LoadDequeued, EventLoadDequeued}, {driver.LoadShed, EventLoadShed},
}

// Note implements driver.Work.
func (j *job) Note(ctx context.Context, n driver.Note) {
	for _, e := range eventsOfNotes {
		if n.Notes&e.note != 0 {
			j.meter.note(ctx, Event{Kind: e.kind, Keys: n.Keys, Duration: n.Waited, Err: n.Err, Refresh: n.Refresh && e.note > rules.NotStored})
		}
	}
}
