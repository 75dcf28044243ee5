package rollback

import (
	"context"
	"errors"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

// inquiry is the examination of one server: it hears that, settles what the marker calls for, and concludes.
type inquiry struct {
	*Examiner
	key      string // of its marker
	shardKey string // of the first marker of its shard

	Testimony               // the latest; its Value follows the inquiry's own writes
	asOf      host.Tick     // from before that
	marker    Marker        // in that
	origin    time.Duration // the uptime from which the marker's Elapsed counts, at the earliest
	known     Life          // in which this process last saw the server, or zero
	left      bool          // it has had the store connect afresh
	sawLoss   bool          // it has found writes to be lost, and nobody to have dealt with that

	done chan struct{}
	err  error // read it once done is closed
}

// errOvertaken says that another client has changed the marker, or is about to.
var errOvertaken = errors.New("the marker has changed")

const (
	// pollEvery is how often a client looks whether another has finished voiding.
	pollEvery = 50 * time.Millisecond
	// newsFor is for how long a voiding is news to a process that has never seen the server.
	newsFor = 2 * longestSweep
)

func (q *inquiry) run(ctx context.Context) {
	defer close(q.done)
	defer host.Catch("the store", &q.err)
	began := q.Clock.Tick()
	for pause := time.Millisecond; ; pause = min(2*pause, pollEvery) {
		q.err = q.hear()
		if q.err == nil {
			q.err = q.settle()
		}
		if q.err == nil {
			q.err = q.survey()
		}
		if q.err == nil {
			q.conclude(began)
		}
		if !errors.Is(q.err, errOvertaken) || q.Clock.Wait(pause, nil, ctx.Done()) == host.Stopped {
			return
		}
	}
}

// hear gets the testimony of a primary. If that is a new one, some connections may still lead to the old.
func (q *inquiry) hear() error {
	err := q.testify()
	if err == nil && q.timeToLeave() {
		q.left = true
		q.Witness.Leave(q.Lifetime, q.key)
		err = q.testify()
	}
	if err == nil && q.Replica {
		return errReplica
	}
	return err
}

func (q *inquiry) testify() (err error) {
	q.mu.Lock()
	q.known = q.recordOf(q.key).life
	q.mu.Unlock()
	asOf := q.Clock.Moment()
	q.asOf = asOf.Tick
	q.Testimony, err = q.Witness.Testify(q.Lifetime, q.key)
	q.marker = ParseMarker(q.Value)
	q.origin = asOf.Uptime
	if q.Continues(q.marker.Life) {
		q.origin -= q.age() + q.marker.Elapsed.Duration()
	}
	return err
}

func (q *inquiry) timeToLeave() bool {
	const firstPause, lastPause = 100 * time.Millisecond, time.Minute
	q.mu.Lock()
	defer q.mu.Unlock()
	r := q.recordOf(q.key)
	if !q.Replica {
		isNew := q.replaced() || q.marker.State != "" && !q.Continues(q.marker.Life)
		due := isNew && !q.left && !q.Continues(r.leftFor)
		r.leftFor = q.Life
		r.leaveAt = 0
		r.backoff = 0
		return due
	}
	r.demoted = q.Standing
	if q.Clock.Uptime() < r.leaveAt || q.Keep && q.known == (Life{}) {
		return false
	}
	r.backoff = min(max(2*r.backoff, firstPause), lastPause)
	r.leaveAt = q.Clock.Uptime() + r.backoff
	return true
}

// replaced reports whether this process has seen the server in an earlier life.
func (q *inquiry) replaced() bool { return q.known != Life{} && !q.Continues(q.known) }

// age returns how long before the testimony the marker was written.
func (q *inquiry) age() time.Duration { return markerTTL - q.TTL }

// settle brings the marker into line with the server.
func (q *inquiry) settle() error {
	m := q.marker
	fresh := Marker{Life: q.Life, Since: q.Clock.Now(), Others: m.Others}
	voidingIsDue := m.State == Voiding || m.State == Kept
	switch {
	case m.State == "" && !q.replaced(): // a new namespace, or one from a release that has no markers
		if q.Keep { // tools are such clients, and should leave nothing behind
			return nil
		}
		fresh.State = Adopted
		return q.note(fresh)
	case !q.Continues(m.Life):
		if !voidingIsDue && q.lostNothing() {
			fresh.State = HandedOver
			return q.note(fresh)
		}
		return q.recover(fresh)
	case m.State == Adopted && q.replaced(): // the server went back to before it had a marker
		return q.recover(fresh)
	case voidingIsDue && !q.Keep:
		return q.void(m)
	case !voidingIsDue:
		q.renew()
	}
	return nil
}

// lostNothing reports whether the server that the marker names bears out that this one has all its writes.
func (q *inquiry) lostNothing() bool {
	m := q.marker
	q.mu.Lock()
	demoted := q.recordOf(q.key).demoted
	q.mu.Unlock()
	if q.tookAllOf(demoted, m.Life) {
		return true
	}
	if m.Shard == "" {
		return false
	}
	old, serves := q.Witness.Ask(q.Lifetime, m.Shard)
	markerHasMigrated := serves && !old.Replica && old.Continues(m.Life) // with its slot
	return markerHasMigrated || q.tookAllOf(old, m.Life)
}

// recover is for a server that may have lost writes. M is the marker of its new life.
func (q *inquiry) recover(m Marker) error {
	if !q.Keep {
		return q.void(m)
	}
	m.State = Kept
	err := q.note(m)
	q.sawLoss = err == nil && !q.Continues(q.known)
	return err
}

// conclude records what the process has learnt, unless it has learnt something later.
func (q *inquiry) conclude(began host.Tick) {
	m := q.marker
	q.mu.Lock()
	r := q.recordOf(q.key)
	report := &q.recordOf(q.shardKey).report
	told := report.Lost > began && q.Continues(r.life) // by an inquiry that ran beside this one
	lost := q.sawLoss && !told
	if q.asOf > r.seenAt {
		q.known = r.life
		r.life = q.Life
		r.seenAt = q.asOf
		// A process that is new to the server may have read from it just before another voided it.
		justMissed := q.known == Life{} && m.State == Voided && q.Clock.Uptime()-q.origin < newsFor
		lost = lost || justMissed || q.replaced() && m.State != HandedOver
		if q.key == q.shardKey && m.Others != nil {
			q.others = m.Others
		}
	}
	changed := lost || q.replaced() || q.left
	if changed {
		report.Unsound = q.Clock.Tick()
	}
	if lost {
		report.Lost = report.Unsound
	}
	q.mu.Unlock()

	if !changed {
		return
	}
	change := Change{Lost: lost}
	if m.State == Voided {
		change.VoidedUpTo = q.origin - time.Second // a marker may be slow to arrive
	}
	q.OnChange(change)
}
