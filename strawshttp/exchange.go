package strawshttp

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/host"
)

// passAges are those of a page that only says Pass. A busy URL is tried again in
// the background, so that one odd response does not keep it out of the cache for long.
var passAges = straws.Ages{MinAge: 5 * time.Second, MaxAge: 2 * time.Minute}

var errPanicked = errors.New("strawshttp: the handler panicked")

// exchange is one request's call of straws.Cache, and the run of the handler that
// this may set off. Whether a response can be shared only shows as it is written:
//
//  1. The loader starts the handler in a goroutine, with a recorder.
//  2. If the handler ends with a response that can be shared, that is the page.
//  3. Otherwise the recorder stops the handler at the first sign of that, and the
//     loader returns a page that says Pass. The requests that waited go their own ways.
//  4. If this request is still there, it gives the handler its own ResponseWriter.
type exchange struct {
	cache   *cache
	request *http.Request // a copy

	started  atomic.Bool
	served   atomic.Pointer[page]     // what the request found, if that was for another variant
	recorder atomic.Pointer[recorder] // set if the handler ran for this very request
	left     chan struct{}            // closed when the request has no more use for that
}

func newExchange(c *cache, r *http.Request) *exchange {
	return &exchange{cache: c, request: copyOf(r), left: make(chan struct{})}
}

// copyOf copies only what can change in place, since a hit needs no more. Behind
// an adaptor for fasthttp, that includes the strings.
func copyOf(r *http.Request) *http.Request {
	var texts strings.Builder // one allocation for most requests
	texts.Grow(512)
	keep := func(text string) string {
		texts.WriteString(text)
		return texts.String()[texts.Len()-len(text):]
	}
	request, u := *r, *r.URL
	for _, text := range [...]*string{
		&request.Proto, &request.Host, &request.RemoteAddr, &request.RequestURI, &u.Scheme, &u.Opaque, &u.Host, &u.Path, &u.RawPath, &u.RawQuery,
	} {
		*text = keep(*text)
	}
	request.Header, request.URL = make(http.Header, len(r.Header)), &u
	all := make([]string, 0, len(r.Header))
	for name, values := range r.Header {
		for _, value := range values {
			all = append(all, keep(value))
		}
		if values != nil { // to a ReverseProxy, nil is not the same as empty
			values = slices.Clip(all[len(all)-len(values):])
		}
		request.Header[keep(name)] = values
	}
	return &request
}

func (x *exchange) leave() {
	if !host.Fired(x.left) {
		close(x.left)
	}
}

// load is the loader.
func (x *exchange) load(ctx context.Context) (*page, error) {
	handlerCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	r := x.request.Clone(handlerCtx)
	r.Method, r.Body = http.MethodGet, http.NoBody
	for _, name := range conditions {
		r.Header.Del(name)
	}
	rec := newRecorder(x.cache.MaxBodyBytes, cancel, x.left)
	if refreshed := x.served.Load(); refreshed != nil {
		maps.Copy(r.Header, refreshed.Asked) // an entry stays with its variant
		maps.DeleteFunc(r.Header, func(_ string, values []string) bool { return values == nil })
	} else {
		x.started.Store(true)
		x.recorder.Store(rec)
	}
	asked := &http.Request{Header: r.Header.Clone()} // the handler may change its own
	go rec.run(x.cache.next, r)
	select {
	case <-rec.decided:
	case <-ctx.Done():
	}
	if ctx.Err() != nil { // what it has written may be cut short
		rec.timedOut.Store(true)
		cancel()
		return nil, ctx.Err()
	}

	switch {
	case rec.crashed:
		return nil, errPanicked
	case rec.status >= http.StatusInternalServerError && rec.passes:
		straws.DontShare(ctx)
		return nil, &failedResponse{page{Pass: true, Status: rec.status}}
	case rec.status >= http.StatusInternalServerError:
		return nil, &failedResponse{newPage(asked, rec.status, rec.sent, rec.body, terms{})}
	case rec.passes:
		return &page{Pass: true}, cmp.Or(straws.SetAges(ctx, passAges), straws.SetStaleIfError(ctx, 0))
	}
	_ = straws.AddTags(ctx, listOf(rec.sent, "Cache-Tag")...) // after an error it is not stored
	return new(newPage(asked, rec.status, rec.sent, rec.body, rec.terms)), rec.terms.tell(ctx)
}

// takeOver finishes the run of the handler for this request, if that was stopped
// or panicked, and reports whether it did.
func (x *exchange) takeOver(w http.ResponseWriter, r *http.Request, miss string) bool {
	rec := x.recorder.Load()
	if rec == nil || !host.Fired(rec.decided) || rec.timedOut.Load() {
		return false
	}
	if !rec.crashed {
		// The handler was asked for the whole response, which may be far too much.
		if !rec.passes || r.Method == http.MethodHead || isConditional(r) {
			return false
		}
		defer context.AfterFunc(r.Context(), rec.cancel)()
		w.Header().Add("Cache-Status", "straws; fwd="+miss)
		rec.offer <- w
	}
	if <-rec.ended; rec.panicked != nil {
		panic(rec.panicked)
	}
	return true
}
