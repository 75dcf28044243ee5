// Package strawshttp caches whole HTTP responses with straws, so that a fleet runs a
// handler once for a cold page, and once each time that a busy one is due.
//
//	handler = strawshttp.Middleware(strawshttp.Config{})(handler)
//
// It is a shared cache in the sense of RFC 9111, for GET and HEAD. A response that
// sets a cookie or is marked private, by the handler or by outer middleware, only ever
// goes to the request that it was made for. A Cache-Tag header, with tags parted by
// commas, tags the response for [straws.Client.DeleteTag].
//
// The handler runs inside the request that it is given, and at most once. The cache
// changes nothing of that request but its conditional and range headers. What a
// response depends on must be in the URL or named in Vary.
package strawshttp

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/own"
)

// Config configures the middleware. The zero value is ready to use.
type Config struct {
	// Options say how pages are cached. Their ages apply to responses that set none.
	// Name starts the keys, and empty means "http". Codec is not used.
	Options straws.Options

	// Credentials is asked about each request with an Authorization or a Cookie
	// header. Requests for which it returns the same audience share their pages, and
	// the empty audience is that of anonymous visitors. If it is nil or says no,
	// the request passes through.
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
	cfg.Options.Name, cfg.Options.Codec = cmp.Or(strings.Clone(cfg.Options.Name), "http"), straws.MsgpackCodec()
	cfg.Options.Tags, cfg.Options.NotFound = slices.Clip(own.Strings(slices.Clone(cfg.Options.Tags))), slices.Clone(cfg.Options.NotFound)
	cfg.MaxBodyBytes, cfg.MaxVariants = cmp.Or(cfg.MaxBodyBytes, 1<<20), cmp.Or(cfg.MaxVariants, 16)
	return func(next http.Handler) http.Handler { return &cache{cfg, next} }
}

type cache struct {
	Config
	next http.Handler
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
		x.pass("method")
		return
	default:
		x.serveUnsafe()
		return
	}

	s, cacheable := x.shelf()
	if !cacheable {
		x.pass("bypass")
		return
	}
	if c.MayReload != nil {
		if reload, dontStore := wishesOf(r); dontStore && c.MayReload(r) {
			x.pass("request")
			return
		} else if reload && c.MayReload(r) {
			x.invalidate(s.key)
		}
	}
	miss := x.search(s)
	if miss != "" && r.Method == http.MethodHead {
		s.heads = true
		miss = x.search(s)
	}
	if miss != "" {
		x.pass(miss)
	}
}

// shelf returns where the request's pages are, unless it is not for the cache.
func (x exchange) shelf() (s shelf, cacheable bool) {
	asked, outer := x.r.Header, x.w.Header()
	switch {
	case asked["Upgrade"] != nil, x.r.ContentLength != 0,
		asked["If-Match"] != nil, asked["If-Unmodified-Since"] != nil, // only the origin can tell
		isPersonal(outer):
		return s, false
	case asked["Authorization"] == nil && asked["Cookie"] == nil:
	case x.Credentials == nil:
		return s, false
	default:
		if s.audience, cacheable = x.Credentials(x.r); !cacheable {
			return s, false
		}
	}
	hidden, cacheable := x.hiddenTerms(x.w)
	s.key, s.publicKey = x.keys()
	s.apart = oddities(x.r) + restrictionOf(outer) + hidden
	return s, cacheable
}

// pass runs the handler as if there were no cache.
func (x exchange) pass(why string) {
	x.w.Header().Add("Cache-Status", "straws; fwd="+why)
	x.next.ServeHTTP(x.w, x.r)
}
