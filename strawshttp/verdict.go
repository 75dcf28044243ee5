package strawshttp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/flight"
)

// This file decides what a response means for its load. There are four verdicts:
//
//   - It is stored.
//   - It is a failure: an old page may stand in, and the requests that waited get its status.
//   - It is withheld: it says something of its request, and nothing of the URL.
//   - The URL's responses are not for sharing, and a note says so.

var (
	errBrokenOff = errors.New("strawshttp: the handler panicked, or broke its response off")
	errLate      = fmt.Errorf("strawshttp: the handler outlasted the deadline of its request: %w", context.DeadlineExceeded)
)

// failedResponse is the error of a load whose handler answered with a 5xx.
type failedResponse struct {
	status int
	page   *page // see recorder.failure; nil if it is personal
}

func (f *failedResponse) Error() string {
	return fmt.Sprintf("strawshttp: the handler answered %d", f.status)
}

// refusals is the statuses that concern one request, whatever their headers say.
var refusals = []int{401, 403, 407, 408, 412, 416, 417, 421, 425, 428, 429, 431, 511}

const (
	// A response that has been flushed is a stream if it goes on for longer than this. Its own
	// request has it as it comes, so this is only how long the others wait.
	streamAfter, freshStreamAfter = 250 * time.Millisecond, 5 * time.Second

	// errorAge is the longest that a 5xx is stored.
	errorAge = 5 * time.Second
	// headSize is how much of a body net/http takes without waiting for the client.
	headSize = 2048

	eventStream = "text/event-stream"
)

func (r *run) undecided() bool { return !r.decided && r.loader.Err() == nil }

// decide ends the load, unless that is over.
func (r *run) decide(p *page, err error) {
	if r.undecided() {
		r.decided = true
		r.failed = err != nil
		r.result <- result{p, err}
	}
}

// whyUnstored returns why the response is not stored, as far as that is known yet.
func (r *run) whyUnstored() reason {
	switch {
	case r.unstored != "":
		return r.unstored
	case !r.decided && r.loader.Err() != nil:
		return tooSlow
	case r.rec.status >= http.StatusInternalServerError && !r.storesAFailure:
		return badStatus
	case r.said.Heard().Has(flight.Withheld):
		return dontStore
	}
	return ""
}

// judge goes by the header, and by the marks that the handler has made outside it.
func (r *run) judge(status int, header http.Header) (terms, reason) {
	t := termsOf(status, header, time.Now())
	// To lift a restriction it is not enough to delete it: some handlers do that in passing.
	if outer := r.rec.outer.values; restrictionOf(outer) != "" && !r.rec.hasSet(freshness...) {
		t = termsOf(status, outer, time.Now())
	}
	said := r.said.Heard() &^ saidShared // see sharedHeader
	if r.rec.shared {
		said |= saidShared
	}
	return t, r.shelf.objection(t, header, said)
}

// begun judges the status and the headers. The load may be over already, and there is still something to learn.
func (r *run) begun() {
	rec := r.rec
	header := canonical(r.rec.sent)
	r.terms, r.objection = r.judge(rec.status, header)
	if r.undecided() && r.objection == "" {
		r.limited.Store(true)
	}
	switch {
	case rec.status >= http.StatusInternalServerError: // an old page may stand in, if it can be held back
		return
	case r.refused() || r.borrows() && !rec.confirmed:
		r.withhold(cmp.Or(r.objection, badStatus))
		return
	case !r.storable():
		r.giveUp(cmp.Or(r.objection, badStatus))
	case isAStream(header):
		r.giveUp(aStream)
	case rec.size() > int64(r.MaxBodyBytes) && r.r.Method == http.MethodGet:
		r.giveUp(tooLarge)
	}
	if r.number == 0 { // otherwise other variants may have pages
		r.unshared.learn(r.id, r.objection)
	}
}

func isAStream(header http.Header) bool {
	kind := header.Get("Content-Type")
	return header["Trailer"] != nil || strings.HasPrefix(kind, eventStream) || strings.HasPrefix(kind, "multipart/x-mixed-replace")
}

// isAFinalFailure reports whether the lifetime of an error is meant for it. A handler may have set one
// before it knew that it would fail. The response of another server, which has a Date, is final.
func (r *run) isAFinalFailure() bool {
	return r.storable() && r.terms.explicit && r.rec.hasSet("Date")
}

func (r *run) refused() bool {
	status := r.rec.status
	if status < http.StatusBadRequest || slices.Contains(heuristic, status) {
		return false
	}
	return !r.storable() || r.hasPage()
}

// storable goes by the whole response. But outer middleware gives every response the same lifetime, whatever its status.
func (r *run) storable() bool {
	status := r.rec.status
	if r.objection != "" || !r.terms.storable || slices.Contains(refusals, status) {
		return false
	}
	return slices.Contains(heuristic, status) || r.rec.hasSet(freshness...)
}

// hasPage reports whether there is a page that could be served if this response is not.
func (v *visit) hasPage() bool {
	p := v.foundPage()
	if p == nil || p.Pass || v.takesOver {
		return false
	}
	return p.Status < http.StatusInternalServerError && (v.found.Left > 0 || v.found.StandsIn)
}

// flushing reports whether the response may leave as it is written.
func (r *run) flushing() bool {
	rec := r.rec
	switch {
	case rec.status >= http.StatusInternalServerError && r.hasPage():
		return false
	case rec.released.Load() || rec.sent["Content-Length"] != nil:
	case r.terms.explicit:
		r.flushed <- freshStreamAfter
	default:
		r.flushed <- streamAfter
	}
	return true
}

// ended judges the whole response.
func (r *run) ended() {
	rec := r.rec
	switch {
	case !r.undecided():
	case r.ctx.Err() != nil:
		r.breakOff(errLate)
	case rec.status == 0: // echo, for one, writes its errors after its middleware has returned
		_, r.objection = r.judge(http.StatusOK, canonical(rec.Header()))
		r.withhold(cmp.Or(r.objection, incomplete))
	case rec.outdated:
		r.invalidate(r.entryKey)
		r.withhold(bornStale)
	case rec.broken || rec.cutShort() && r.hasPage():
		r.breakOff(errBrokenOff)
	case rec.cutShort():
		r.giveUp(incomplete)
	case rec.hasTrailers():
		r.giveUp(aStream)
	case rec.status < http.StatusInternalServerError:
		r.store()
	case r.terms.personal || r.borrows():
		r.giveUp(badStatus)
	case r.isAFinalFailure() && !r.hasPage():
		r.storesAFailure = true
		flight.ScopeOf(r.ctx).CountAsFailure()
		r.terms.longest = errorAge
		r.terms.whileRevalidating = 0
		r.terms.ifError = 0
		r.store()
	default:
		r.decide(nil, &failedResponse{rec.status, rec.failure()})
	}
}

func (r *run) store() {
	// Outer middleware for sessions adds its cookie only when the response begins.
	rec := r.rec
	rec.releaseUpTo(headSize)
	whole := canonical(rec.w.Header())
	if _, why := r.judge(rec.status, whole); why != "" {
		r.giveUp(why)
		return
	}

	p := rec.page(r.terms, whole)
	tags := listOf(canonical(rec.sent)["Cache-Tag"])
	if r.publicKey != "" {
		tags = append(tags, r.publicKey)
	}
	switch {
	case rec.confirmed:
		tags = append(tags, flight.ScopeOf(r.ctx).PreviousTags()...)
	case p.revalidates() && rec.stale == nil:
		straws.Previous[*page](r.ctx) // to ask for it makes the store keep this one past its age
	}
	_ = straws.AddTags(r.ctx, tags...) // after an error it is not stored
	r.decide(p, r.terms.tell(r.ctx))
}

// breakOff is for a handler that did not finish its response.
func (r *run) breakOff(err error) {
	r.unstored = cmp.Or(r.unstored, incomplete)
	r.decide(nil, err)
}

// withhold leaves the entry as it is. One of the requests that waited runs the handler next. If
// that goes the same way, they all do.
func (r *run) withhold(why reason) {
	r.unstored = why
	if p := r.foundPage(); r.number == 0 && (p == nil || p.Pass) {
		r.unshared.learnFromRefusal(r.id, r.objection)
	}
	if r.round == 0 {
		straws.DontStore(r.ctx)
	} else {
		straws.DontShare(r.ctx)
	}
	r.decide(&page{Pass: true, Status: withheld}, nil)
}

// giveUp is for a response that nobody else can have.
func (r *run) giveUp(why reason) {
	r.unstored = why
	switch {
	case r.rec.status >= http.StatusInternalServerError:
		straws.DontShare(r.ctx)
		r.decide(nil, &failedResponse{status: r.rec.status})
	case r.borrows() && !r.rec.confirmed:
		r.withhold(why)
	default:
		r.decide(note(r.ctx, why))
	}
}
