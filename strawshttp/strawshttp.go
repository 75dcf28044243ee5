// Package strawshttp caches whole HTTP responses with straws, so that a fleet
// runs a handler once for a cold page, and refreshes a busy one in the background.
//
//	handler = strawshttp.Middleware(strawshttp.Config{})(handler)
//
// It is a shared cache in the sense of RFC 9111, for GET and HEAD. A response that
// sets a cookie or is marked private only ever goes to the request that it was
// made for. A Cache-Tag header, with tags parted by commas, tags the response for
// [straws.Client.DeleteTag].
//
// The handler runs on a copy of the request, and may do so after that has ended.
// What its response depends on must be in the URL or named in Vary.
package strawshttp

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strconv"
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

func (c *cache) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	switch r.Method {
	case http.MethodGet, http.MethodHead:
	case http.MethodOptions, http.MethodTrace, http.MethodConnect:
		c.pass(w, r, "method")
		return
	default:
		c.serveUnsafe(w, r)
		return
	}

	audience, cacheable := "", r.Header["Upgrade"] == nil && r.ContentLength == 0
	if cacheable && (r.Header["Authorization"] != nil || r.Header["Cookie"] != nil) {
		if cacheable = c.Credentials != nil; cacheable {
			audience, cacheable = c.Credentials(r)
		}
	}
	if !cacheable {
		c.pass(w, r, "bypass")
		return
	}
	if c.MayReload != nil {
		if reload, dontStore := wishesOf(r); dontStore && c.MayReload(r) {
			c.pass(w, r, "request")
			return
		} else if reload && c.MayReload(r) {
			c.invalidate(r.Context(), targetOf(r))
		}
	}
	c.serve(w, r, audience)
}

// pass runs the handler as if there were no cache.
func (c *cache) pass(w http.ResponseWriter, r *http.Request, why string) {
	w.Header().Add("Cache-Status", "straws; fwd="+why)
	c.next.ServeHTTP(w, r)
}

// maxProbes is how many entries besides the first a request looks at for its variant.
const maxProbes = 4

// serve answers r from the URL's first entry. If that is for another variant, it
// goes on to a few of the others, which are numbered, from one that r's hash picks.
func (c *cache) serve(w http.ResponseWriter, r *http.Request, audience string) {
	target, others := targetOf(r), max(c.MaxVariants-1, 0)
	var first uint64
	for probe := range 1 + min(others, maxProbes) {
		number := 0
		if probe > 0 {
			number = 1 + int((first+uint64(probe))%uint64(others))
		}
		other := c.serveEntry(w, r, target, audience, number)
		if other == nil {
			return
		}
		if probe == 0 {
			first = binary.BigEndian.Uint64([]byte(variantOf(other.Vary, r.Header)))
		}
	}
	c.pass(w, r, "vary-miss")
}

// serveEntry answers r from one entry, or returns that if it is for another variant.
func (c *cache) serveEntry(w http.ResponseWriter, r *http.Request, target, audience string, number int) (other *page) {
	key, opts := c.keyOf(target), c.Options
	if audience != "" || number != 0 {
		// These cannot be found from the URL alone, so its invalidation needs a tag.
		opts.Tags = append(opts.Tags, key)
		key = c.keyOf(fmt.Sprintf("%x/%d %s", sha256.Sum256([]byte(audience)), number, target))
	}
	x := newExchange(c, r)
	defer x.leave()
	var report straws.Report
	p, err := straws.Cache(straws.WithReport(r.Context(), func(got straws.Report) { report = got }), key, x.load, opts)

	miss := "uri-miss"
	if number > 0 {
		miss = "vary-miss"
	}
	failure, failed := errors.AsType[*failedResponse](err)
	switch {
	case err == nil && !p.Pass && !p.suits(r):
		x.served.Store(p)
		return p
	case err == nil && !p.Pass:
		p.write(w, r, report.Age, p.status(report, miss, x.started.Load()))
	case r.Context().Err() != nil:
		w.WriteHeader(http.StatusGatewayTimeout) // if anyone is left to see it
	case x.takeOver(w, r, miss):
	case failed && !failure.Pass && failure.suits(r):
		failure.write(w, r, 0, "straws; fwd="+miss+"; fwd-status="+strconv.Itoa(failure.Status))
	case err == nil, failed, errors.Is(err, straws.ErrClosed), errors.Is(err, straws.ErrTooLarge):
		x.leave()
		c.pass(w, r, "bypass")
	default:
		fail(w, r, err)
	}
	return nil
}

func fail(w http.ResponseWriter, r *http.Request, err error) {
	status := http.StatusInternalServerError
	switch {
	case errors.Is(err, straws.ErrOverloaded):
		status = http.StatusServiceUnavailable
		w.Header().Set("Retry-After", "1")
	case errors.Is(err, context.DeadlineExceeded):
		status = http.StatusGatewayTimeout
	case !errors.Is(err, errPanicked): // the request that it was for reports that
		slog.ErrorContext(r.Context(), "strawshttp: a request failed", "error", err)
	}
	w.Header().Set("Cache-Control", "no-store")
	http.Error(w, http.StatusText(status), status)
}

func (c *cache) keyOf(target string) string { return c.Options.Name + ":" + target }

func originOf(r *http.Request) string {
	if r.TLS != nil {
		return "https://" + strings.ToLower(r.Host)
	}
	return "http://" + strings.ToLower(r.Host)
}

// targetOf returns the URL that r is for. If outer middleware has changed the
// path, as http.StripPrefix does, it has both the old and the new.
func targetOf(r *http.Request) string {
	uri := r.URL.RequestURI()
	if r.RequestURI != uri && r.RequestURI != "" {
		if sent, err := url.ParseRequestURI(r.RequestURI); err != nil || sent.RequestURI() != uri {
			return originOf(r) + r.RequestURI + " " + uri
		}
	}
	return originOf(r) + uri
}
