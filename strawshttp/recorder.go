package strawshttp

import (
	"bufio"
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/drawstraws/straws/internal/host"
)

var errNobodyLeft = errors.New("strawshttp: this response cannot be stored, and no request is waiting for it")

// recorder is the ResponseWriter of a handler that runs as a load.
type recorder struct {
	maxBody  int
	cancel   context.CancelFunc // of the handler's context
	timedOut atomic.Bool

	decided chan struct{}            // closed when the handler has ended, or must pass
	offer   chan http.ResponseWriter // the request's own
	left    <-chan struct{}          // or it will make no offer
	ended   chan struct{}

	// The handler's goroutine sets these, and leaves them alone once decided is closed.
	status  int
	sent    http.Header // as it was when the status was written
	terms   terms
	body    []byte
	passes  bool
	crashed bool

	// These are its own, but for panicked, which may be read once ended is closed.
	header   http.Header
	deadline *time.Time
	direct   http.ResponseWriter // where the response goes once it passes; nil if nowhere
	panicked any
}

func newRecorder(maxBody int, cancel context.CancelFunc, left <-chan struct{}) *recorder {
	return &recorder{
		maxBody: maxBody, cancel: cancel, left: left, header: http.Header{},
		decided: make(chan struct{}), offer: make(chan http.ResponseWriter, 1), ended: make(chan struct{}),
	}
}

func (rec *recorder) run(handler http.Handler, r *http.Request) {
	defer close(rec.ended)
	defer rec.cancel()
	returned := false
	defer func() {
		if !returned {
			rec.panicked = describePanic(recover(), host.Fired(rec.left))
		}
		if !rec.passes {
			rec.crashed = !returned
			close(rec.decided)
		}
	}()
	handler.ServeHTTP(rec, r)

	rec.WriteHeader(http.StatusOK)
	length := rec.sent.Get("Content-Length")
	if length != "" && length != strconv.Itoa(len(rec.body)) {
		rec.pass() // it may be cut short
	}
	declared := listOf(rec.sent, "Trailer")
	for name, values := range rec.header {
		isTrailer := strings.HasPrefix(name, http.TrailerPrefix) || slices.ContainsFunc(declared, func(d string) bool { return strings.EqualFold(d, name) })
		if isTrailer && rec.pass() {
			rec.direct.Header()[name] = values
		}
	}
	returned = true
}

// describePanic returns what the request is to panic with, so that the server or
// outer middleware deals with it as usual. It logs one that no request will.
func describePanic(value any, nobodyLeft bool) any {
	if err, _ := value.(error); value == nil || errors.Is(err, http.ErrAbortHandler) {
		return http.ErrAbortHandler
	}
	if nobodyLeft {
		slog.Error("strawshttp: a handler panicked in the background", "panic", value, "stack", string(debug.Stack()))
	}
	return value
}

// pass gives up on storing the response. It waits for the request's own
// ResponseWriter, sends what there is so far, and reports whether there is one.
func (rec *recorder) pass() bool {
	if rec.passes {
		return rec.direct != nil
	}
	rec.passes = true
	close(rec.decided)
	select {
	case rec.direct = <-rec.offer:
	case <-rec.left:
		rec.cancel()
		return false
	}
	if rec.deadline != nil {
		_ = rec.SetWriteDeadline(*rec.deadline) // the handler was told that it had worked
	}
	if rec.status != 0 {
		merge(rec.direct.Header(), rec.sent)
		rec.direct.Header().Del("Cache-Tag")
		if rec.direct.WriteHeader(rec.status); len(rec.body) > 0 {
			_, _ = rec.direct.Write(rec.body) // the next write will fail too
		}
	}
	return true
}

func (rec *recorder) Header() http.Header { return rec.header }

func (rec *recorder) WriteHeader(status int) {
	if rec.status != 0 || rec.passes || status < http.StatusOK && status != http.StatusSwitchingProtocols {
		return
	}
	rec.status, rec.sent = status, http.Header{}
	for name, values := range rec.header { // a name in the wrong case must not hide a cookie
		name = http.CanonicalHeaderKey(name)
		rec.sent[name] = append(rec.sent[name], values...)
	}
	rec.terms = termsOf(status, rec.sent, time.Now())
	length, _ := strconv.Atoi(rec.sent.Get("Content-Length")) // zero if it does not say
	stream := rec.sent["Trailer"] != nil || strings.HasPrefix(rec.sent.Get("Content-Type"), "text/event-stream") || status < http.StatusOK
	if rec.terms.personal || !rec.terms.storable && status < http.StatusInternalServerError || stream || length > rec.maxBody {
		rec.pass()
	}
}

func (rec *recorder) Write(data []byte) (int, error) {
	if rec.WriteHeader(http.StatusOK); !rec.passes && len(rec.body)+len(data) <= rec.maxBody {
		rec.body = append(rec.body, data...)
		return len(data), nil
	}
	if !rec.pass() {
		return 0, errNobodyLeft
	}
	return rec.direct.Write(data)
}

// Flush makes a stream of the response.
func (rec *recorder) Flush() { _ = rec.FlushError() }

// FlushError is Flush for http.ResponseController.
func (rec *recorder) FlushError() error {
	if rec.WriteHeader(http.StatusOK); !rec.pass() {
		return errNobodyLeft
	}
	return http.NewResponseController(rec.direct).Flush()
}

// Hijack implements http.Hijacker.
func (rec *recorder) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if !rec.pass() {
		return nil, nil, errNobodyLeft
	}
	return http.NewResponseController(rec.direct).Hijack()
}

// SetWriteDeadline is for http.ResponseController. A stream often starts with it.
func (rec *recorder) SetWriteDeadline(deadline time.Time) error {
	if rec.deadline = &deadline; rec.direct == nil {
		return nil
	}
	return http.NewResponseController(rec.direct).SetWriteDeadline(deadline)
}
