package strawshttp

import (
	"cmp"
	"net/http"
	"slices"
	"time"

	"github.com/felixge/httpsnoop"

	"github.com/drawstraws/straws/internal/flight"
)

// This file decides whether a response is marked as one that may be shared.

// Shared marks the responses of a route as the same for whoever asks, for this cache
// alone: clients see no header of it. They are fresh for the ages in [Config.Options],
// unless they name a lifetime. One that sets a cookie or says private, no-store or
// no-cache is still not shared.
//
//	mux.Handle("GET /products/{id}", strawshttp.Shared(product))
//
// It belongs inside the cache, and does nothing elsewhere.
func Shared(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		flight.ScopeOf(r.Context()).Say(saidShared)
		if !isRecorded(r) {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set(sharedHeader, "1")
		if httpsnoop.CaptureMetrics(next, w, r).Code >= http.StatusBadRequest {
			w.Header().Del(sharedHeader) // middleware may drop the error, and try another handler
		}
	})
}

// saidShared is the remark that Shared makes.
const saidShared = flight.NextRemark

// sharedHeader takes the mark of Shared to a recorder, which removes it. The remark in the context
// does not count for storing: a personal page may give that context to a shared route, to render a part.
const sharedHeader = "Straws-Shared"

// recordedKey is in the context of a handler whose response goes through a recorder.
type recordedKey struct{}

func isRecorded(r *http.Request) bool { return r.Context().Value(recordedKey{}) != nil }

// objection returns why a response is for its own request alone, whatever its status and body.
func (s *shelf) objection(t terms, header http.Header, said flight.Remark) reason {
	return cmp.Or(t.forbids, s.lacksAMark(t, header, said))
}

func (s *shelf) lacksAMark(t terms, header http.Header, said flight.Remark) reason {
	switch {
	case t.public:
		return ""
	case !t.explicit && !said.Has(flight.Aged|saidShared):
		return unmarked
	}
	// Outer middleware may have taken a credential out of the request, so that all users look alike.
	vary := namesIn(slices.Concat(header["Vary"], s.outerVary))
	if slices.Contains(vary, "Authorization") || slices.Contains(vary, "Cookie") && !said.Has(saidShared) {
		return notPublic
	}
	return ""
}

// distrusts reports whether p may be a response that nobody marked. Only a page that
// has no record of its mark can be, and then its own header has to show one.
func (s *shelf) distrusts(p *page) bool {
	if p.Pass || p.has(wasMarked, "") {
		return false
	}
	return s.lacksAMark(termsOf(p.Status, p.Header, time.Now()), p.Header, 0) != ""
}
