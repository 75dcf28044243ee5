package flight

import (
	"context"
	"encoding/json"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/limit"
	"github.com/drawstraws/straws/internal/lookup"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// Spec is how a call wants its values loaded. Most fields are those of straws.Options.
type Spec struct {
	Loader   Loader
	Name     string
	Ages     entry.Ages
	Timeout  time.Duration
	MaxLoads int
	NotFound []error

	Compress bool
	// WithinCall says that the loader starts only while the call waits, which it does for a refresh too.
	WithinCall bool
	// Attended says that the call's own goroutine does the loader's work, and stays until that
	// is over. So the loader is run once at most, and not after the call has returned.
	Attended bool

	MaxBatch int        // zero for no limit
	Gather   *Gathering // if its flights may share a batch with those of other calls
}

// Gathering is the calls whose flights may share a batch, which waits this long for more.
type Gathering struct{ Wait time.Duration }

// Loader is the user's loader, with its types erased.
type Loader interface {
	Load(ctx context.Context, targets []*lookup.Target) Rows
}

// Rows is what one call of a loader has returned.
type Rows struct {
	Rows    []Row // one for each target, or none with Err
	Err     error // of the call as a whole
	Unasked int   // how many values it gave for keys that it was not asked for
}

// Row is what a loader gave for one key. The zero Row says that there is no such thing.
type Row struct {
	Value any   // a pointer to it
	Err   error // of this key alone
	// Misspelt says that it was left out, but may have come back under another name.
	// AskAlone says that a load of this key alone would tell.
	Misspelt, AskAlone bool
}

// Job is what the flights that one call starts go by. They may outlive the call, so no string
// or slice of it is the caller's. It does not change, but for its caller's leaving.
type Job struct {
	Spec
	driver *Driver
	query  lookup.Query
	meter  *meter.Meter
	coder  codec.Coder
	terms  rules.Terms
	scope  Scope // of the call

	caller presence
	turn   *turn // that of the outermost call

	alone Gathering   // of the flights that share a batch with no other call's
	party limit.Party // its place among the calls that queue
}

// NewJob returns the job of a call that has this context, and reads by query.
func (d *Driver) NewJob(ctx context.Context, spec Spec, query lookup.Query, coder codec.Coder) *Job {
	j := &Job{Spec: spec, driver: d, query: query, meter: query.Port.Meter, coder: coder, scope: ScopeOf(ctx)}
	j.query.Ages = &j.Ages
	j.terms = rules.Terms{
		Settings: d.Settings, Ages: j.Ages, Shape: coder.Shapes.Current, Life: j.Life(j.Ages.MaxAge), Timeout: j.Timeout,
		MaxLoads: d.Limits.Ceiling(j.MaxLoads), Copies: query.Copies,
	}
	if j.scope.InLoad() {
		j.turn = j.scope.load.job.turn
	} else {
		j.turn = new(turn)
	}
	if !j.Attended {
		j.caller.cancelled = ctx.Done()
	}
	// A gathered batch goes by one call's ages, and has no call's context. Refresh has
	// ages of its own, and a call from the class's own batch needs its context to tell a circle.
	if j.Gather != nil && (j.Ages.Unmarked || j.inItsOwnBatch()) {
		j.Gather = nil
	}
	return j
}

// Query returns how the job reads.
func (j *Job) Query() *lookup.Query { return &j.query }

// Life returns the longest that an entry of this age can be kept, counted from
// before its load or from when a long load last made its versions last.
func (s *Spec) Life(maxAge entry.Millis) entry.Millis {
	kept := maxAge + s.Ages.Jitter + s.Ages.StaleIfError
	return max(kept, s.Ages.NotFoundAge) + entry.ToMillis(min(s.Timeout, time.Hour)) + 1000
}

// Encode returns what ptr points to as the body of an entry, or why it would not come back
// from one. It counts those, and logs the first of each type.
func (j *Job) Encode(ctx context.Context, ptr any) (codec.Body, error) {
	body, err := j.coder.Encode(ptr, j.Compress)
	if err != nil {
		loss := meter.Note{Topic: meter.DataLost, Err: err}
		j.meter.Note(ctx, loss)
		if !j.coder.LossLogged.Swap(true) {
			j.meter.LogNow(ctx, loss, 0)
		}
	}
	return body, err
}

// outlineLife is how long the field names of a type stay in the store.
const outlineLife = 24 * time.Hour

// StoreOutline leaves the field names of h's type for the inspect command, since
// entries do without them. It writes twice a day at most, and in the background.
func (j *Job) StoreOutline(h *entry.Header) {
	d := j.driver
	if !d.Outlines || h.Kind != entry.KindValue {
		return
	}
	uptime := d.Clock.Uptime()
	if at, known := d.outlinedAt.Load(h.Shape); known && uptime-at.(time.Duration) < outlineLife/2 {
		return
	}
	d.outlinedAt.Store(h.Shape, uptime)
	if outline := j.coder.Outline(); outline != nil {
		data, _ := json.Marshal(outline) // it holds nothing but strings
		w := entry.Write{Op: entry.Put, Key: d.Keys.Outline(h.Shape), Value: data, TTL: outlineLife, Force: true}
		d.Workers.Go(func() { j.query.Port.Write(d.Workers.Context(), []entry.Write{w}) })
	}
}
