// Package strawshttp caches whole HTTP responses with straws, so that a fleet runs a
// handler once for a cold page, and once each time that a busy one is due.
//
//	handler = strawshttp.Middleware(strawshttp.Config{})(handler)
//
// A response is stored, or given to another request, only if it is marked: by a lifetime
// or public in its headers, by [Shared] on its route, or by [straws.SetAges] in its handler.
// Any other goes only to the request that it was made for, and its Cache-Status says why.
//
// It is a shared cache in the sense of RFC 9111, for GET and HEAD. A Cache-Tag header,
// with tags parted by commas, tags the response for [straws.Client.DeleteTag].
//
// The handler runs inside the request that it is given, and at most once. The cache
// changes nothing of that request but its conditional and range headers. What a marked
// response depends on must be in the URL or named in Vary.
package strawshttp

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/detach"
	"github.com/drawstraws/straws/internal/flight"
)

// Config configures the middleware. The zero value is ready to use.
type Config struct {
	// Options say how pages are cached. Their ages apply to marked responses that
	// name none, and mark nothing themselves. Name starts the keys, and empty means
	// "http". Codec is not used.
	Options straws.Options

	// Credentials is asked about each request with an Authorization or a Cookie
	// header. Requests for which it returns the same audience share their marked
	// pages, and the empty audience is that of anonymous visitors. If it is nil or says
	// no, the request passes through.
	Credentials func(*http.Request) (audience string, ok bool)
	// MayReload reports whether a request's own no-cache or no-store is obeyed.
	// Nil means never, so that visitors cannot force loads.
	MayReload func(*http.Request) bool

	// MaxBodyBytes is the size of the largest body that is stored. A larger one
	// passes through. Zero means 1 MiB.
	MaxBodyBytes int
	// MaxVariants is the most responses that are stored for one URL because of Vary.
	// Requests for others pass through. Zero means 16.
	MaxVariants int
}

// Middleware returns a function that puts the cache in front of a handler.
func Middleware(cfg Config) func(http.Handler) http.Handler {
	cfg.Options.Name = cmp.Or(strings.Clone(cfg.Options.Name), "http")
	cfg.Options.Codec = straws.MsgpackCodec()
	cfg.Options.ShareLocal = cfg.Options.Local > 0 // a page is never changed
	cfg.Options.Tags = slices.Clip(detach.Strings(slices.Clone(cfg.Options.Tags)))
	cfg.Options.NotFound = slices.Clone(cfg.Options.NotFound)
	cfg.MaxBodyBytes = cmp.Or(cfg.MaxBodyBytes, 1<<20)
	cfg.MaxVariants = cmp.Or(cfg.MaxVariants, 16)
	unshared := newUnshared() // some routers call the function for each request
	return func(next http.Handler) http.Handler { return &cache{cfg, unshared, next} }
}

type cache struct {
	Config
	unshared *unshared
	next     http.Handler
}

func (c *cache) client() *straws.Client {
	if c.Options.Client == nil {
		return straws.Default()
	}
	return c.Options.Client
}

// exchange is one request, and where its response goes.
type exchange struct {
	*cache
	w http.ResponseWriter
	r *http.Request
}

func (c *cache) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	x := exchange{c, w, r}
	switch r.Method {
	case http.MethodGet, http.MethodHead:
	case http.MethodOptions, http.MethodTrace, http.MethodConnect:
		x.pass("method", "")
		return
	default:
		x.serveUnsafe()
		return
	}

	s, why := x.shelf()
	if why != "" || flight.ScopeOf(r.Context()).Bypassed {
		x.pass("bypass", why)
		return
	}
	if c.MayReload != nil {
		if reload, dontStore := wishesOf(r); dontStore && c.MayReload(r) {
			x.pass("request", "")
			return
		} else if reload && c.MayReload(r) {
			x.invalidate(s.key)
		}
	}
	if why := c.unshared.objection(s.id); why != "" {
		x.passAndLearn(&s, why)
		return
	}
	miss := x.search(s)
	if miss != "" && r.Method == http.MethodHead {
		s.heads = true
		miss = x.search(s)
	}
	if miss != "" {
		x.pass(miss, "")
	}
}

// shelf returns where the request's pages are, or why it is not for the cache.
func (x exchange) shelf() (s shelf, why reason) {
	outer := x.w.Header()
	why = cmp.Or(onlyForTheHandler(x.r), personalBy(outer))
	if why != "" {
		return s, why
	}
	if x.r.Header["Authorization"] != nil || x.r.Header["Cookie"] != nil {
		known := false
		if x.Credentials != nil {
			s.audience, known = x.Credentials(x.r)
		}
		if !known {
			return s, credentials
		}
	}
	s.key, s.publicKey = x.keys()
	s.apart = oddities(x.r) + restrictionOf(outer)
	s.outerVary = outer["Vary"]
	why = x.addHiddenHeaders(&s, x.w)
	s.id = x.unshared.idOf(x.r.Method, &s)
	return s, why
}

// onlyForTheHandler returns why no page could answer r.
func onlyForTheHandler(r *http.Request) reason {
	asked := r.Header
	switch {
	case asked["Upgrade"] != nil, r.ContentLength != 0:
		return badRequest
	case asked["If-Match"] != nil, asked["If-Unmodified-Since"] != nil:
		return badRequest
	case asked["Range"] != nil && !strings.HasPrefix(asked.Get("Range"), "bytes="): // as for a part of a list
		return badRequest
	}
	// A subscriber's handler may write nothing until its first event, which those who waited would miss.
	for _, accepted := range asked["Accept"] {
		if strings.Contains(strings.ToLower(accepted), eventStream) {
			return aStream
		}
	}
	return ""
}

// pass runs the handler as if there were no cache.
func (x exchange) pass(forward string, why reason) {
	x.announce(forward, why)
	if isRecorded(x.r) { // it may be for a part of another page, which its SetAges must not mark
		x.serve(x.w, x.r.WithContext(new(flight.Remarks).In(x.r.Context())))
		return
	}
	x.next.ServeHTTP(x.w, x.r)
}

// announce says that the response will be the handler's own, and is not to be stored.
func (x exchange) announce(forward string, why reason) {
	x.count(why)
	x.w.Header().Add("Cache-Status", "straws; fwd="+forward+why.detail())
}

// serve runs the handler with a copy of the request. ServeMux writes its
// pattern into that, and outer middleware looks for it in the original.
func (x exchange) serve(w http.ResponseWriter, r *http.Request) {
	x.next.ServeHTTP(w, r)
	if r.Pattern != x.r.Pattern {
		x.r.Pattern = r.Pattern
	}
}
