package strawsgin

import (
	"bufio"
	"net"
	"net/http"

	"github.com/gin-gonic/gin"
)

// unwritten is gin's Size of a response that has not begun.
const unwritten = -1

// writer is the gin.ResponseWriter of the handlers inside the cache. Like gin's own, it
// keeps the status until the body begins: handlers set that before their headers.
type writer struct {
	gin.ResponseWriter // the one outside the cache, for Pusher
	cache              http.ResponseWriter

	status     int
	hasStatus  bool // a handler has set it
	failedLate bool // one has set an error status after the response began
	size       int
}

func (w *writer) Header() http.Header { return w.cache.Header() }
func (w *writer) Status() int         { return w.status }
func (w *writer) Size() int           { return w.size }
func (w *writer) Written() bool       { return w.size != unwritten }

// Unwrap is for http.ResponseController.
func (w *writer) Unwrap() http.ResponseWriter { return w.cache }

func (w *writer) WriteHeader(status int) {
	switch {
	case status <= 0: // gin's way to leave it as it is
	case !w.Written():
		w.status = status
		w.hasStatus = true
	case status >= http.StatusBadRequest && status != w.status:
		w.failedLate = true
	}
}

func (w *writer) WriteHeaderNow() {
	if !w.Written() {
		w.size = 0
		w.cache.WriteHeader(w.status)
	}
}

func (w *writer) Write(data []byte) (int, error) {
	w.WriteHeaderNow()
	n, err := w.cache.Write(data)
	w.size += n
	return n, err
}

func (w *writer) WriteString(text string) (int, error) { return w.Write([]byte(text)) }

func (w *writer) Flush() {
	w.WriteHeaderNow()
	_ = http.NewResponseController(w.cache).Flush() // the next Write fails too
}

func (w *writer) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	w.size = max(w.size, 0)
	return http.NewResponseController(w.cache).Hijack()
}

func (w *writer) CloseNotify() <-chan bool {
	if notifier, ok := w.cache.(interface{ CloseNotify() <-chan bool }); ok {
		return notifier.CloseNotify()
	}
	return w.ResponseWriter.CloseNotify()
}
