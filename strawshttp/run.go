package strawshttp

import (
	"context"
	"errors"
	"net/http"
	"reflect"
	"strconv"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/flight"
)

// run is the handler's run for a load. Whether its response can be shared shows only as that
// is written, so the load may end long before the handler does: see verdict.go.
type run struct {
	*visit
	rec    *recorder
	ctx    context.Context // the handler's
	loader context.Context // it ends with the load

	terms          terms
	objection      reason // to its header
	unstored       reason // why the verdict was not to store it
	decided        bool
	storesAFailure bool // the verdict was to store a 5xx
	failed         bool // an old page may take the place of the response
}

// Work implements engine.Inline.
func (v *visit) Work(request, loader context.Context) {
	ctx, cancel := handlerContext(request)
	defer cancel()
	scope := flight.ScopeOf(ctx)
	scope.Said = &v.said
	ctx = context.WithValue(scope.Lend(ctx), recordedKey{}, true)
	v.limited.Store(v.hasPage())
	r := &run{visit: v, ctx: ctx, loader: loader}
	x := v.exchange
	unwanted := request.Done()
	if old := v.foundPage(); v.maySpare(old) {
		x.w = nowhere{x.w.Header().Clone()}
		unwanted = loader.Done()
		v.sendAndClose(old)
	}
	v.run = r
	r.rec = &recorder{exchange: x, run: r, stale: v.previous(ctx, x.w.Header()), outer: outerHeaderOf(x.w.Header())}
	go r.cancelWhen(unwanted, cancel)

	returned := false
	defer func() {
		if !returned { // the panic goes on, to whoever would have had it without the cache
			r.breakOff(errBrokenOff)
			r.rec.release()
			r.count(r.unstored)
		}
	}()
	r.rec.record()
	returned = true
	r.ended()
}

// handlerContext returns a context with the values and the deadline of a request.
func handlerContext(request context.Context) (context.Context, context.CancelFunc) {
	if deadline, ok := request.Deadline(); ok {
		return context.WithDeadline(context.WithoutCancel(request), deadline)
	}
	return context.WithCancel(context.WithoutCancel(request))
}

// cancelWhen ends the handler's context when its client no longer wants the response. Others
// wait for the load, so that has to be over too.
func (r *run) cancelWhen(unwanted <-chan struct{}, cancel context.CancelFunc) {
	defer cancel()
	await := func(event <-chan struct{}) {
		select {
		case <-event:
		case <-r.ctx.Done():
		}
	}
	await(r.loader.Done())
	if !r.timedOut() {
		await(unwanted)
	}
}

// timedOut reports whether the load has run out of time before the client had anything. A response
// that may not be for the cache is left to go on, for its own request.
func (r *run) timedOut() bool {
	return errors.Is(r.loader.Err(), context.DeadlineExceeded) && r.limited.Load() && !r.rec.released.Load()
}

// previous returns the page that the handler is to be asked about, or nil.
func (v *visit) previous(ctx context.Context, outer http.Header) *page {
	if found := v.foundPage(); found == nil || !found.revalidates() {
		return nil
	}
	// What was found may have been invalidated since.
	if p, ok := straws.Previous[*page](ctx); ok && p.revalidates() && v.mayHave(p, outer) {
		return p
	}
	return nil
}

// finish ends the response, given what straws.CacheInline has returned.
func (r *run) finish(p *page, err error) {
	rec := r.rec
	timedOut := r.timedOut()
	r.count(r.whyUnstored())
	switch {
	case rec.status == 0 && !timedOut: // outer middleware, or the server, will make a response of it
		rec.addCacheStatus()
	case rec.released.Load() || !r.failed && !timedOut:
		rec.release()
	case err == nil && !p.Pass && r.mayHave(p, rec.outer.values):
		rec.discard()
		rec.send(p, r.report.Age, p.cacheStatus(r.report, r.miss()))
	case timedOut:
		rec.discard()
		rec.fail(context.DeadlineExceeded)
	default:
		rec.release()
	}
}

// maySpare reports whether the winner of a draw can have the old page before it runs the handler.
// Its client must then be able to tell that the response is complete. So nothing may come between
// the cache and an HTTP/1 connection, or have more to add.
func (v *visit) maySpare(old *page) bool {
	usable := old != nil && !old.Pass && time.Since(v.foundAt) < v.found.Left
	if !usable || v.Options.Foreground || v.r.Method != http.MethodGet {
		return false
	}
	server, _ := v.r.Context().Value(http.ServerContextKey).(*http.Server)
	outermost := server != nil && server.Handler == http.Handler(v.cache)
	direct := reflect.TypeOf(v.w).String() == "*http.response" && v.w.Header()["Trailer"] == nil
	return direct && (outermost || old.Header["Content-Length"] != nil)
}

// sendAndClose closes the connection, since another request on it would wait for the handler.
func (v *visit) sendAndClose(old *page) {
	v.w.Header().Set("Connection", "close")
	v.w.Header().Set("Content-Length", strconv.Itoa(len(old.Body)))
	v.send(old, v.found.Age, old.cacheStatus(straws.Report{Source: straws.FromStore, Age: v.found.Age}, ""))
	_ = http.NewResponseController(v.w).Flush() // the client has gone
}

// nowhere is the ResponseWriter of a request that has had its response.
type nowhere struct{ header http.Header }

func (n nowhere) Header() http.Header          { return n.header }
func (nowhere) WriteHeader(int)                {}
func (nowhere) Write(data []byte) (int, error) { return len(data), nil }
func (nowhere) Flush()                         {}
