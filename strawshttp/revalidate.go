package strawshttp

import (
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// This file is for asking the handler whether a stale page still holds: RFC 9111, section 4.3.

// revalidates reports whether the handler can be asked about p.
func (p *page) revalidates() bool {
	hasAValidator := len(p.Header["Etag"]) > 0 || len(p.Header["Last-Modified"]) > 0
	return !p.Pass && p.Status == http.StatusOK && hasAValidator
}

// askForAll makes a request ask for the whole response, unless a stale page still holds.
func askForAll(request http.Header, stale *page) {
	for _, name := range conditions {
		delete(request, name)
	}
	if stale == nil {
		return
	}
	for validator, condition := range map[string]string{"Etag": "If-None-Match", "Last-Modified": "If-Modified-Since"} {
		if values := stale.Header[validator]; len(values) > 0 {
			request.Set(condition, values[0])
		}
	}
}

// ofTheBody is the headers that describe the stored bytes, so that nothing else can update them.
var ofTheBody = []string{"Content-Length", "Content-Encoding", "Content-Range"}

// takeConfirmation turns a response that confirms the stale page into that page, with its headers brought up to date.
func (rec *recorder) takeConfirmation() {
	header := rec.Header()
	stale := rec.stale
	news := canonical(header)
	old := http.Header(stale.Header)
	maps.DeleteFunc(news, func(name string, values []string) bool { return len(values) == 0 || !rec.outer.changed(name, values) })
	switch {
	case rec.status == http.StatusNotModified:
		rec.outdated = news["Etag"] != nil && old["Etag"] != nil && !sameETag(news.Get("Etag"), old.Get("Etag"))
	case rec.status != http.StatusOK || rec.r.Method != http.MethodHead || !describes(news, stale):
		return
	}
	rec.confirmed = true
	rec.status = stale.Status
	rec.explicit = stale.has(explicitStatus, "")
	rec.body = stale.Body
	rec.outer.restore(header)
	stale.apply(header)
	if rec.outdated { // the handler cannot be run again, and it did say that the page would do
		return
	}
	delete(header, "Date")
	for name, values := range news {
		switch {
		case slices.Contains(ofTheBody, name):
		case name == "Content-Type" && news["Date"] == nil: // net/http would drop it, so only another server can mean it
		case name == "Vary": // the stored bytes depend on all that they did
			known := namesIn(header[name])
			added := slices.DeleteFunc(namesIn(values), func(name string) bool { return slices.Contains(known, name) })
			header[name] = slices.Concat(header[name], added)
		default:
			header[name] = values
		}
	}
}

// describes reports whether the header of a response to HEAD is that of p.
func describes(head http.Header, p *page) bool {
	old := http.Header(p.Header)
	length := head.Get("Content-Length")
	sameValidators := head.Get("Etag") == old.Get("Etag") && head.Get("Last-Modified") == old.Get("Last-Modified")
	return sameValidators && (length == "" || length == strconv.Itoa(len(p.Body)))
}

// sameETag is the weak comparison.
func sameETag(a, b string) bool { return strings.TrimPrefix(a, "W/") == strings.TrimPrefix(b, "W/") }
