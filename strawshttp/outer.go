package strawshttp

import (
	"iter"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"
)

// This file is for the response headers that outer middleware has set before the cache runs.

// outerHeader is those, as they were before the handler ran.
type outerHeader struct {
	values http.Header // a copy
	slices http.Header // the very slices, which Header.Set replaces even with the same value
}

func outerHeaderOf(header http.Header) outerHeader {
	return outerHeader{values: canonical(header.Clone()), slices: maps.Clone(header)}
}

// changed reports whether the handler had a hand in a header that now has these values.
func (o *outerHeader) changed(name string, values []string) bool {
	was, present := o.values[name]
	very, spelledSo := o.slices[name]
	setAnew := spelledSo && !identical(values, very)
	return !present || !slices.Equal(values, was) || setAnew
}

func identical(a, b []string) bool { return len(a) == len(b) && (len(a) == 0 || &a[0] == &b[0]) }

func (o *outerHeader) restore(header http.Header) {
	clear(header)
	maps.Copy(header, o.slices)
}

// personalBy returns why a response with this header is for its own request, whatever its directives say.
func personalBy(header http.Header) reason {
	if len(header["Set-Cookie"]) > 0 {
		return setsACookie
	}
	for name := range items(header["Vary"]) {
		if name == "*" {
			return variesByAll
		}
	}
	return ""
}

// restrictionOf returns the directives of outer middleware, if those keep a response from being
// shared. The handler may replace them. Whether it does or not says nothing of other requests.
func restrictionOf(outer http.Header) string {
	if !slices.ContainsFunc(freshness, func(name string) bool { return outer[name] != nil }) {
		return ""
	}
	if termsOf(http.StatusOK, outer, time.Now()).forbids == "" {
		return ""
	}
	return strings.Join(outer["Cache-Control"], ",") + "\n" + strings.Join(outer["Cdn-Cache-Control"], ",")
}

// outerVary yields the names in the Vary of outer middleware that bear on p. Config.Credentials has
// answered for two. And whoever compresses a response outside the cache does that for each request.
func (p *page) outerVary(outer http.Header) iter.Seq[string] {
	return func(yield func(string) bool) {
		for name := range items(outer["Vary"]) {
			switch name = http.CanonicalHeaderKey(name); {
			case name == "", isCredential(name), name == "Accept-Encoding" && len(p.Header["Content-Encoding"]) == 0:
			case !yield(name):
				return
			}
		}
	}
}
