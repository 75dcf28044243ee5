package strawshttp

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
)

// recorder is the ResponseWriter of a handler that has been asked for a whole response. It keeps
// that for as long as it may be stored, and holds it back unless the handler flushes. Then it
// makes the same calls of the request's own ResponseWriter, whose header it shares.
//
// It is not made with httpsnoop, which hooks only the methods that the next writer has.
// http.ResponseController would unwrap it, and flush past what it holds.
type recorder struct {
	exchange
	run   *run
	stale *page // that the handler is asked about; may be nil
	outer outerHeader

	status    int
	explicit  bool        // the handler has called WriteHeader
	sent      http.Header // as it was then
	body      []byte
	shared    bool // its route is Shared
	confirmed bool // the response is the stale page
	outdated  bool // which the handler has confirmed with another ETag
	broken    bool // the handler has failed after it began

	released  atomic.Bool // the header has been passed on
	announced bool        // it has its Cache-Status
	out       excerpt
	written   int // of body
}

// record runs the handler.
func (rec *recorder) record() {
	r := rec.r.WithContext(rec.run.ctx)
	r.Header = rec.r.Header.Clone()
	r.URL = new(*r.URL) // a variant goes by them as they are now
	askForAll(r.Header, rec.stale)
	defer rec.takeMark() // if the handler writes nothing
	defer func() {
		if !rec.out.cutOff {
			return
		}
		// That is how a proxy ends when it cannot write, but the client has all that it asked for.
		if p := recover(); p != nil {
			if err, _ := p.(error); !errors.Is(err, http.ErrAbortHandler) {
				panic(p)
			}
		}
	}()
	rec.serve(rec, r)
}

func (rec *recorder) Header() http.Header { return rec.w.Header() }

func (rec *recorder) WriteHeader(status int) {
	switch {
	case rec.status != 0:
		rec.broken = rec.broken || status >= http.StatusBadRequest && status != rec.status
	case status < http.StatusOK && status != http.StatusSwitchingProtocols:
		rec.takeMark()
		rec.w.WriteHeader(status)
	default:
		rec.explicit = true
		rec.begin(status)
	}
}

// takeMark removes the header of Shared, before anything can send it.
func (rec *recorder) takeMark() {
	if header := rec.Header(); header[sharedHeader] != nil {
		rec.shared = true
		delete(header, sharedHeader)
	}
}

func (rec *recorder) begin(status int) {
	rec.takeMark()
	if rec.status != 0 {
		return
	}
	rec.status = status
	if rec.stale != nil {
		rec.takeConfirmation()
	}
	rec.sent = maps.Clone(rec.Header())
	if !rec.run.decided { // echo writes its errors after the verdict
		rec.run.begun()
	}
	if !rec.run.undecided() && !rec.run.timedOut() {
		rec.release()
	}
}

func (rec *recorder) Write(data []byte) (int, error) {
	rec.begin(http.StatusOK)
	switch {
	case rec.confirmed:
		return len(data), nil
	case rec.run.timedOut():
		return 0, http.ErrHandlerTimeout
	case rec.run.undecided() && len(rec.body)+len(data) > rec.MaxBodyBytes:
		rec.run.giveUp(tooLarge)
	}
	if !rec.run.undecided() {
		rec.release()
		return rec.out.Write(data)
	}
	// http.Error sets these two. Middleware between it and the cache may swallow its status.
	rec.broken = rec.broken || rec.setSince("X-Content-Type-Options") && rec.setSince("Content-Type")
	rec.body = append(rec.body, data...)
	if rec.released.Load() {
		rec.release()
	}
	return len(data), nil
}

func (rec *recorder) setSince(name string) bool {
	now := rec.Header()[name]
	return len(now) > 0 && !identical(now, rec.sent[name])
}

// Flush implements http.Flusher.
func (rec *recorder) Flush() { _ = rec.FlushError() }

// FlushError is Flush for http.ResponseController.
func (rec *recorder) FlushError() error {
	rec.begin(http.StatusOK)
	shared := rec.run.undecided()
	if rec.run.timedOut() || shared && !rec.run.flushing() {
		return nil
	}
	rec.release()
	err := http.NewResponseController(rec.w).Flush()
	if shared && !errors.Is(err, http.ErrNotSupported) {
		return nil // others want the rest, though this client may have gone
	}
	return err
}

// Hijack implements http.Hijacker.
func (rec *recorder) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	if rec.run.undecided() {
		rec.run.giveUp(aStream)
	}
	rec.release()
	return http.NewResponseController(rec.w).Hijack()
}

// CloseNotify implements http.CloseNotifier, which gin needs. It follows the handler's context,
// so that one client's leaving does not cut a shared response short.
func (rec *recorder) CloseNotify() <-chan bool {
	closed := make(chan bool, 1)
	context.AfterFunc(rec.run.ctx, func() { closed <- true })
	return closed
}

// Unwrap is for the deadlines of http.ResponseController.
func (rec *recorder) Unwrap() http.ResponseWriter { return rec.w }

// release passes on what there is of the response.
func (rec *recorder) release() { rec.releaseUpTo(len(rec.body)) }

func (rec *recorder) releaseUpTo(size int) {
	if rec.status == 0 {
		return
	}
	if !rec.released.Swap(true) {
		header := rec.Header()
		late := maps.Clone(header)
		maps.DeleteFunc(late, func(name string, _ []string) bool { return !rec.setSince(name) })
		defer maps.Copy(header, late) // for trailers, and for writers that look at the header last
		clear(header)
		maps.Copy(header, rec.sent)
		header.Del("Cache-Tag")
		rec.addCacheStatus()
		rec.out = rec.beginExcerpt(rec.status, rec.explicit, rec.size())
		if rec.confirmed && !rec.wantsBody() {
			rec.out.w = io.Discard
		}
	}
	size = min(size, len(rec.body))
	if size > rec.written {
		_, _ = rec.out.Write(rec.body[rec.written:size]) // the handler learns of that when the response is its request's alone
		rec.written = size
	}
}

func (rec *recorder) addCacheStatus() {
	if rec.announced {
		return
	}
	rec.announced = true
	status := "straws; fwd=" + rec.run.miss()
	if rec.confirmed {
		status += "; fwd-status=304"
	}
	header := rec.Header()
	header["Cache-Status"] = append(slices.Clip(header["Cache-Status"]), status+cmp.Or(rec.run.whyUnstored().detail(), "; stored"))
}

// discard makes way for another response.
func (rec *recorder) discard() {
	rec.outer.restore(rec.Header())
	rec.status = cmp.Or(rec.status, http.StatusOK)
	rec.out = excerpt{w: io.Discard, left: all}
	rec.released.Store(true)
}

// hasSet reports whether the handler has set one of these headers.
func (rec *recorder) hasSet(names ...string) bool {
	header := canonical(rec.sent)
	return slices.ContainsFunc(names, func(name string) bool { return len(header[name]) > 0 && rec.outer.changed(name, header[name]) })
}

// size returns that of the whole body, or -1 if that is not known beforehand.
func (rec *recorder) size() int64 {
	if rec.confirmed {
		return int64(len(rec.body))
	}
	if size, err := strconv.ParseInt(rec.sent.Get("Content-Length"), 10, 64); err == nil {
		return size
	}
	return -1
}

func (rec *recorder) cutShort() bool {
	return rec.size() >= 0 && rec.size() != int64(len(rec.body)) && rec.r.Method == http.MethodGet
}

func (rec *recorder) hasTrailers() bool {
	for name := range rec.Header() {
		if strings.HasPrefix(name, http.TrailerPrefix) {
			return true
		}
	}
	return false
}
