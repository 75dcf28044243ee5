package strawshttp

import (
	"net/http"
	"reflect"
	"slices"
	"sync"
)

// http.TimeoutHandler gives its handler an empty header, and has no Unwrap. What outer middleware
// has said of a response must count all the same, so this file reads that by reflection.

// hiddenTerms returns a text that is the same for requests which may share pages, as far as the
// headers behind a TimeoutHandler go. It is empty if those make no difference.
func (x exchange) hiddenTerms(w http.ResponseWriter) (terms string, cacheable bool) {
	for reflect.TypeOf(w).String() != "*http.timeoutWriter" {
		wrapper, ok := w.(interface{ Unwrap() http.ResponseWriter })
		if !ok {
			return "", true
		}
		if w = wrapper.Unwrap(); w == nil {
			return "", true
		}
	}
	mu, timedOut := fieldOf[sync.Mutex](w, "mu"), fieldOf[error](w, "err")
	outer := fieldOf[http.ResponseWriter](w, "w")     //nolint:bodyclose // it is no http.Response
	if mu == nil || outer == nil || timedOut == nil { // in another release of Go
		return "", false
	}
	mu.Lock() // or it might time out, and write to the header
	defer mu.Unlock()
	if *timedOut != nil {
		return "", false
	}
	header := canonical((*outer).Header())
	if isPersonal(header) || restrictionOf(header) != "" {
		return "", false
	}
	terms, cacheable = x.hiddenTerms(*outer)
	if vary := slices.Collect(new(page).outerVary(header)); len(vary) > 0 {
		terms += variantOf(vary, x.r.Header, asSent)
	}
	return terms, cacheable
}

// fieldOf returns a field of the struct that w points to, or nil if there is none of that name and type.
func fieldOf[T any](w http.ResponseWriter, name string) *T {
	field := reflect.ValueOf(w).Elem().FieldByName(name)
	if !field.IsValid() || field.Type() != reflect.TypeFor[T]() {
		return nil
	}
	return (*T)(field.Addr().UnsafePointer())
}
