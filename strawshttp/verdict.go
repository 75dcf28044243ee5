package strawshttp

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/drawstraws/straws"
)

// This file decides what a response means for its load. There are four verdicts:
//
//   - It is stored.
//   - It is a failure: an old page may stand in, and the requests that waited fail too.
//   - It is withheld: it says something of its request, and nothing of the URL.
//   - The URL's responses are not for sharing, and a note says so.

var (
	errBrokenOff = errors.New("strawshttp: the handler panicked, or broke its response off")
	errLate      = fmt.Errorf("strawshttp: the handler outlasted the deadline of its request: %w", context.DeadlineExceeded)
)

// failedResponse is the error of a load whose handler answered with a 5xx.
type failedResponse struct {
	status int
	page   *page // nil if it is not for sharing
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
	// rewriteAfter keeps a page that is only ever confirmed from leaving the store.
	rewriteAfter = 30 * time.Second
	// headSize is how much of a body net/http takes without waiting for the client.
	headSize = 2048
)

func (r *run) undecided() bool { return r != nil && !r.decided && r.loader.Err() == nil }

func (r *run) decide(p *page, err error) {
	if !r.decided {
		r.decided, r.failed = true, err != nil
		r.result <- result{p, err}
	}
}

// begun judges the status and the headers.
func (r *run) begun() {
	rec, header := r.rec, canonical(r.rec.sent)
	r.terms = termsOf(rec.status, header, time.Now())
	// To lift a restriction it is not enough to delete it: some handlers do that in passing.
	if !r.terms.stale && restrictionOf(rec.outer.values) != "" && !rec.hasSet(freshness...) {
		r.terms = terms{personal: true}
	}
	kind := header.Get("Content-Type")
	stream := header["Trailer"] != nil || strings.HasPrefix(kind, "text/event-stream") || strings.HasPrefix(kind, "multipart/x-mixed-replace")
	switch {
	case rec.status >= http.StatusInternalServerError: // an old page may stand in, if it can be held back
	case r.refused() || r.borrows() && !rec.confirmed:
		r.withhold()
	case !r.storable() || stream || rec.size() > int64(r.MaxBodyBytes) && r.r.Method == http.MethodGet:
		r.giveUp()
	}
}

func (r *run) refused() bool {
	status := r.rec.status
	return status >= http.StatusBadRequest && !slices.Contains(heuristic, status) && (!r.storable() || r.hasPage())
}

// storable goes by the whole response. But outer middleware gives every response the same
// lifetime, and the handler would not know its validators.
func (r *run) storable() bool {
	rec := r.rec
	switch {
	case !r.terms.storable || slices.Contains(refusals, rec.status):
		return false
	case r.terms.stale:
		return rec.status == http.StatusOK && rec.hasSet("Etag", "Last-Modified")
	}
	return slices.Contains(heuristic, rec.status) || rec.hasSet(freshness...)
}

// hasPage reports whether there is a page that could be served if this response is not.
func (r *run) hasPage() bool {
	p := r.foundPage()
	return p != nil && !p.Pass && p.Status < http.StatusInternalServerError && !r.takesOver && (r.found.Left > 0 || r.found.StandsIn)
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
		r.decide(nil, errLate)
	case rec.status == 0: // echo, for one, writes its errors after its middleware has returned
		r.withhold()
	case rec.outdated:
		r.invalidate(r.call.Key)
		r.withhold()
	case rec.broken || rec.cutShort() && r.hasPage():
		r.decide(nil, errBrokenOff)
	case rec.cutShort() || rec.hasTrailers():
		r.giveUp()
	case rec.status < http.StatusInternalServerError:
		r.store()
	case r.terms.personal || r.borrows():
		r.giveUp()
	// A handler may have set a lifetime before it knew that it would fail. The response of
	// another server, which has a Date, is final.
	case r.storable() && r.terms.explicit && !r.hasPage() && rec.hasSet("Date"):
		r.call.Failed.Store(true)
		r.terms.longest, r.terms.whileRevalidating, r.terms.ifError = errorAge, 0, 0
		r.store()
	default:
		r.decide(nil, &failedResponse{rec.status, rec.page(terms{}, nil)})
	}
}

func (r *run) store() {
	// Outer middleware for sessions adds its cookie only when the response begins.
	rec := r.rec
	rec.releaseUpTo(headSize)
	whole := canonical(rec.w.Header())
	if termsOf(rec.status, whole, time.Now()).personal {
		r.giveUp()
		return
	}

	p, tags := rec.page(r.terms, whole), listOf(canonical(rec.sent)["Cache-Tag"])
	if r.publicKey != "" {
		tags = append(tags, r.publicKey)
	}
	switch {
	case rec.confirmed:
		tags = append(tags, r.call.PreviousTags...)
		if p.Pass && rec.stale.Pass && r.found.Age < rewriteAfter && sameButForDate(p.Header, rec.stale.Header) {
			straws.DontStore(r.ctx)
		}
	case p.revalidates() && rec.stale == nil:
		straws.Previous[*page](r.ctx) // to ask for it makes the store keep this one past its age
	}
	_ = straws.AddTags(r.ctx, tags...) // after an error it is not stored
	r.decide(p, r.terms.tell(r.ctx))
}

func sameButForDate(a, b map[string][]string) bool {
	a = maps.Clone(a)
	a["Date"] = b["Date"]
	return maps.EqualFunc(a, b, slices.Equal)
}

// withhold leaves the entry as it is. One of the requests that waited runs the handler next. If
// that goes the same way, they all do.
func (r *run) withhold() {
	if r.round == 0 {
		straws.DontStore(r.ctx)
	} else {
		straws.DontShare(r.ctx)
	}
	r.decide(&page{Pass: true, Status: withheld}, nil)
}

// giveUp is for a response that nobody else can have.
func (r *run) giveUp() {
	switch {
	case r.rec.status >= http.StatusInternalServerError:
		straws.DontShare(r.ctx)
		r.decide(nil, &failedResponse{status: r.rec.status})
	case r.borrows() && !r.rec.confirmed:
		r.withhold()
	default:
		r.decide(note(r.ctx))
	}
}
