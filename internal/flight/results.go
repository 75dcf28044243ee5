package flight

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/drawstraws/straws/internal/codec"
	"github.com/drawstraws/straws/internal/entry"
	"github.com/drawstraws/straws/internal/host"
	"github.com/drawstraws/straws/internal/meter"
	"github.com/drawstraws/straws/internal/rules"
)

// This file turns what a loader has returned and said into results: what each is, how long
// it lasts, and who may have it.

// keyResult is what a loader gave for one key: a value, the fact that there is
// none, or, if kind is KindNone, a failure.
type keyResult struct {
	kind      entry.Kind
	body      codec.Body
	unencoded any // see rules.Result
	err       error
	doubt     doubt
	unsure    bool // it is a "not found" that must not be remembered
	overrides
}

// doubt is how a keyResult may be due to the other keys of its load.
type doubt uint8

const (
	ofItsKey  doubt = iota // not at all
	ofAnyKey               // it is the error of the whole load
	ofAnother              // likewise, and the loader had a value for this key
	misspelt               // it was left out, but may have come back under another name
)

// resultsOf returns a result for each of the n keys of a load.
func (j *Job) resultsOf(ctx context.Context, rows Rows, n int) []keyResult {
	whole := keyResult{err: host.UsableError("the loader", rows.Err), doubt: ofAnyKey}
	// Next to values, even ErrNotFound cannot mean that there are none.
	anyValues := rows.Unasked > 0 || slices.ContainsFunc(rows.Rows, func(row Row) bool { return row.Value != nil })
	if !anyValues && saysNotFound(whole.err, j.NotFound) {
		whole.kind = entry.KindNotFound
		whole.body.Data = whichNotFound(whole.err, j.NotFound)
		whole.err = alsoNotFound(whole.err)
	}
	if rows.Unasked > 0 && whole.err == nil {
		j.meter.Note(ctx, meter.Note{Topic: meter.UnaskedKeys, Keys: rows.Unasked})
	}

	results := slices.Repeat([]keyResult{whole}, n)
	for i, row := range rows.Rows {
		switch r := &results[i]; {
		case row.Err != nil:
			*r = keyResult{err: row.Err}
		case whole.err == nil:
			*r = j.resultOfRow(ctx, row)
		case row.Value != nil:
			r.doubt = ofAnother
		}
	}
	return results
}

func (j *Job) resultOfRow(ctx context.Context, row Row) keyResult {
	if row.Value == nil {
		r := keyResult{kind: entry.KindNotFound, unsure: row.Misspelt, body: codec.Body{Data: whichNotFound(nil, j.NotFound)}}
		if row.Misspelt && row.AskAlone {
			r.doubt = misspelt
		}
		return r
	}
	if j.scope.Bypassed {
		return keyResult{kind: entry.KindValue, unencoded: row.Value}
	}
	body, err := j.Encode(ctx, row.Value)
	switch {
	case err == nil:
		return keyResult{kind: entry.KindValue, body: body}
	case j.driver.StrictValues:
		return keyResult{err: err}
	}
	return keyResult{kind: entry.KindValue, unencoded: row.Value}
}

// said returns r as far as its loader has decided that.
func (r *keyResult) said() *rules.Result {
	cutOff := errors.Is(r.err, context.Canceled) || errors.Is(r.err, host.ErrClosed)
	return &rules.Result{
		Entry:          entry.Entry{Header: entry.Header{Kind: r.kind}, Value: r.body.Data},
		Err:            r.err,
		Unencoded:      r.unencoded,
		DontStore:      r.dontStore || r.unsure || r.tooManyTags != nil, // nor could a page made of it have all its tags
		DontShare:      r.dontShare,
		TransactionKey: r.transactionKey,
		Outdates:       r.kind == entry.KindNone && r.refutes() && !cutOff,
	}
}

// resultOf returns what becomes of the result that a has for its ith flight.
func (j *Job) resultOf(ctx context.Context, a *attempt, i int) *rules.Result {
	f := a.flights[i]
	r := &a.results[i]
	result := r.said()
	result.Entry = j.entryOf(r, f.EntryTags, j.driver.Clock.At(a.endedAt))
	result.Interrupted = r.kind == entry.KindNone && (a.blameless || a.orphaned)
	result.Blameless = r.kind == entry.KindNone && a.blameless
	result.Owner = f.Owner
	result.LoadTime = max(a.took, time.Microsecond) // zero is for a value from a Set
	result.Parts = slices.DeleteFunc(r.parts, func(p rules.Part) bool { return !entry.Overlap(result.Added, p.Tags) })

	age := result.ExpiresAt - result.CreatedAt
	if r.kind == entry.KindValue {
		result.Linger = j.Ages.StaleIfErrorOf(&result.Header)
		if r.wantsPrevious {
			result.Linger = max(result.Linger, age, entry.ToMillis(time.Minute))
		}
	}
	if life := j.Life(age-j.Ages.Jitter) + max(result.Linger-j.Ages.StaleIfError, 0); life > f.Terms.Life {
		result.Life = life
	}

	tooLarge := cmp.Or(r.body.TooLarge, r.tooManyTags, entry.CheckTags(result.Tags))
	if tooLarge != nil {
		j.meter.Note(ctx, meter.Note{Topic: meter.TooLarge, Err: tooLarge})
	}
	switch {
	case r.dontShare || r.transactionKey != nil:
		result.Reach = rules.Leader
	case r.kind == entry.KindNone:
		result.Reach = rules.Waiters
	case r.unencoded != nil:
		result.Reach = rules.Leader
		result.Outdates = !r.dontStore
	case result.DontStore || tooLarge != nil:
		result.Reach = rules.Waiters
		// DontStore is for a result that is worse than the old value. One that only does not fit is newer.
		result.Outdates = r.kind == entry.KindNotFound || !r.dontStore
	case r.kind == entry.KindNotFound && age == 0:
		result.Reach = rules.Fleet
		result.Outdates = true
	default:
		result.Reach = rules.Store
		result.Outdates = r.kind == entry.KindNotFound
	}
	return result
}

// entryOf returns the entry for a result that was made at now. It has no id or stamp yet.
func (j *Job) entryOf(r *keyResult, declared []string, now entry.Millis) entry.Entry {
	e := entry.Entry{Header: entry.Header{Kind: r.kind, Flags: r.body.Flags}, Tags: declared, Value: r.body.Data}
	if r.staleIfError != nil && r.kind == entry.KindValue {
		e.Flags |= entry.FlagOwnStale
		e.StaleIfError = *r.staleIfError
	}
	e.Shape = e.Flags.Shape(j.coder.Shapes.Current)
	if len(r.tags) > 0 {
		e.Added = entry.Without(slices.Sorted(maps.Keys(r.tags)), declared)
		e.Tags = entry.Distinct(declared, e.Added)
	}

	switch {
	case r.kind != entry.KindNone && r.maxAge != 0:
		e.Flags |= entry.FlagOwnAges
		e.Date(now, r.minAge, r.maxAge)
	case r.kind == entry.KindValue:
		j.Ages.Date(&e.Header, now, j.driver.Clock.Float())
	default:
		e.Date(now, j.Ages.NotFoundAge, j.Ages.NotFoundAge)
	}
	if r.marked { // it is made again when the refreshes of its stale parts have had some time
		e.Flags |= entry.FlagMarked
		e.NextCheck = now + min(entry.ToMillis(time.Second), (e.DueAt-now)/2)
	}
	return e
}
