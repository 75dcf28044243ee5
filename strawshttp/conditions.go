package strawshttp

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// This file answers a request that has asked for less than the whole response.

// conditions is the request headers for that which the cache sees to.
var conditions = []string{"If-None-Match", "If-Modified-Since", "If-Range", "Range"}

// mayAskForAll reports whether r's part can be cut from a whole response as that passes, should
// it be too large to store. That takes one range, and little to skip before it.
func mayAskForAll(r *http.Request, maxBody int) bool {
	if r.Header["Range"] == nil {
		return true
	}
	first, last, _ := strings.Cut(strings.TrimPrefix(r.Header.Get("Range"), "bytes="), "-")
	start, err := strconv.Atoi(first)
	return err == nil && start < maxBody && !strings.Contains(last, ",")
}

// send answers with a page, which other requests may be sending too.
func (x exchange) send(p *page, age time.Duration, cacheStatus string) {
	header := x.w.Header()
	p.apply(header)
	header["Age"] = []string{strconv.FormatInt(p.InitialAge+int64(age/time.Second), 10)}
	header["Cache-Status"] = append(header["Cache-Status"], cacheStatus)
	switch {
	case x.sentNotModified(p.Status):
		return
	case x.cutsARange(p.Status) && x.r.Method == http.MethodGet:
		x.serveRange(http.MethodGet, bytes.NewReader(p.Body))
		return
	}
	hasBody := len(p.Body) > 0 && x.wantsBody()
	if p.Status != http.StatusOK || p.has(explicitStatus, "") || !hasBody {
		x.w.WriteHeader(p.Status)
	}
	if hasBody {
		_, _ = x.w.Write(p.Body) // the client has gone
	}
}

// wantsBody is true even for a HEAD on net/http, which finds the type and the length from the body and drops it.
func (x exchange) wantsBody() bool {
	return x.r.Method != http.MethodHead || x.r.Context().Value(http.ServerContextKey) != nil
}

// sentNotModified sends a 304 if the request has the response whose header is set.
func (x exchange) sentNotModified(status int) bool {
	header := x.w.Header()
	if status != http.StatusOK || !hasAlready(x.r.Header, header) {
		return false
	}
	for _, name := range []string{"Content-Type", "Content-Length", "Content-Encoding", "Accept-Ranges"} {
		delete(header, name)
	}
	if header["Etag"] != nil {
		delete(header, "Last-Modified")
	}
	x.w.WriteHeader(http.StatusNotModified)
	return true
}

func hasAlready(request, response http.Header) bool {
	if etags := request["If-None-Match"]; etags != nil {
		for etag := range items(etags) {
			if etag == "*" || etag != "" && sameETag(etag, response.Get("Etag")) {
				return true
			}
		}
		return false
	}
	if request["If-Modified-Since"] == nil {
		return false
	}
	since, asked := parseDate(request.Get("If-Modified-Since"))
	modified, known := parseDate(cmp.Or(response.Get("Last-Modified"), response.Get("Date")))
	return asked && known && !modified.After(since)
}

// cutsARange reports whether the request gets a part of the response whose header is set. It does only
// if the handler offers ranges. Otherwise outer middleware, such as a compressor, may not expect one.
func (x exchange) cutsARange(status int) bool {
	return status == http.StatusOK && x.r.Header["Range"] != nil && x.w.Header().Get("Accept-Ranges") == "bytes"
}

func (x exchange) serveRange(method string, body io.ReadSeeker) {
	modified, _ := parseDate(x.w.Header().Get("Last-Modified")) // zero if it does not say
	r := &http.Request{Method: method, Header: http.Header{"Range": x.r.Header["Range"], "If-Range": x.r.Header["If-Range"]}}
	http.ServeContent(x.w, r, "", modified, body)
}

// beginExcerpt begins a response that is still being written, and returns where its body goes.
func (x exchange) beginExcerpt(status int, explicit bool, size int64) excerpt {
	header := x.w.Header()
	e := excerpt{w: x.w, left: all, spare: int64(x.MaxBodyBytes)}
	switch {
	case x.sentNotModified(status):
		e.left = 0
	case x.cutsARange(status) && header["Content-Type"] != nil && size >= 0:
		x.serveRange(http.MethodHead, io.NewSectionReader(nil, 0, size)) // with a type, that reads nothing
		var last int64
		if _, err := fmt.Sscanf(header.Get("Content-Range"), "bytes %d-%d", &e.skip, &last); err == nil {
			e.left = last + 1 - e.skip
		} else if header["Accept-Ranges"] == nil || header["Content-Length"] == nil || header["Content-Range"] != nil {
			e.left = 0 // it was a 416
		}
	case explicit:
		x.w.WriteHeader(status)
	}
	return e
}

const all = math.MaxInt64

var errEnough = errors.New("strawshttp: the client has all that it asked for")

// excerpt passes on a part of what is written to it.
type excerpt struct {
	w          io.Writer
	skip, left int64
	spare      int64 // it takes this much after the part, and then stops the writer
	cutOff     bool
}

func (e *excerpt) Write(data []byte) (int, error) {
	if e.skip == 0 && e.left == all {
		return e.w.Write(data)
	}
	skipped := min(e.skip, int64(len(data)))
	taken := min(e.left, int64(len(data))-skipped)
	e.skip -= skipped
	e.left -= taken
	e.spare -= int64(len(data)) - skipped - taken
	if taken > 0 {
		if _, err := e.w.Write(data[skipped : skipped+taken]); err != nil {
			return 0, err
		}
	}
	if e.spare < 0 {
		e.cutOff = true
		return 0, errEnough
	}
	return len(data), nil
}
