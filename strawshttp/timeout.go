package strawshttp

import (
	"cmp"
	"net/http"
	"reflect"
	"slices"
	"sync"
	"time"
)

// http.TimeoutHandler gives its handler an empty header, and has no Unwrap. What outer middleware
// has said of a response must count all the same, so this file reads that by reflection.

// addHiddenHeaders makes s depend on the headers behind each TimeoutHandler that w
// leads to, or returns why the request is not for the cache.
func (x exchange) addHiddenHeaders(s *shelf, w http.ResponseWriter) reason {
	for reflect.TypeOf(w).String() != "*http.timeoutWriter" {
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			return ""
		}
		w = wrapper.Unwrap()
		if w == nil {
			return ""
		}
	}
	mu := fieldOf[sync.Mutex](w, "mu")
	timedOut := fieldOf[error](w, "err")
	outer := fieldOf[http.ResponseWriter](w, "w")     //nolint:bodyclose // it is no http.Response
	if mu == nil || outer == nil || timedOut == nil { // in another release of Go
		return badRequest
	}
	mu.Lock() // or it might time out, and write to the header
	defer mu.Unlock()
	if *timedOut != nil {
		return tooSlow
	}
	header := canonical((*outer).Header())
	if why := cmp.Or(termsOf(http.StatusOK, header, time.Now()).forbids, x.addHiddenHeaders(s, *outer)); why != "" {
		return why
	}
	s.outerVary = slices.Concat(s.outerVary, header["Vary"])
	if vary := slices.Collect(new(page).outerVary(header)); len(vary) > 0 {
		s.apart += variantOf(vary, x.r.Header, asSent)
	}
	return ""
}

// fieldOf returns a field of the struct that w points to, or nil if there is none of that name and type.
func fieldOf[T any](w http.ResponseWriter, name string) *T {
	field := reflect.ValueOf(w).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[T]() {
		return nil
	}
	return (*T)(field.Addr().UnsafePointer())
}
