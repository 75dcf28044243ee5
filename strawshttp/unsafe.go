package strawshttp

import (
	"cmp"
	"context"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/felixge/httpsnoop"
)

// serveUnsafe passes on a request that may change things. If it succeeds, its URL
// is invalidated before the client can learn of that.
func (x exchange) serveUnsafe() {
	key, publicKey := x.keys()
	sent := sentURL(x.r)
	status := 0
	written := 0
	invalidate := func() {
		if status < http.StatusBadRequest {
			x.invalidate(append(x.locations(sent), key, cmp.Or(publicKey, key))...)
		}
	}
	// A short response leaves when the handler returns. One that leaves earlier
	// needs an invalidation then too.
	early := sync.OnceFunc(invalidate)
	defer invalidate() // a handler that panics may have changed something too
	x.w = httpsnoop.Wrap(x.w, httpsnoop.Hooks{
		WriteHeader: func(next httpsnoop.WriteHeaderFunc) httpsnoop.WriteHeaderFunc {
			return func(code int) {
				if status == 0 && code >= http.StatusOK {
					status = code
				}
				next(code)
			}
		},
		Write: func(next httpsnoop.WriteFunc) httpsnoop.WriteFunc {
			return func(data []byte) (int, error) {
				written += len(data)
				if written >= headSize {
					early()
				}
				return next(data)
			}
		},
		ReadFrom: func(next httpsnoop.ReadFromFunc) httpsnoop.ReadFromFunc {
			return func(from io.Reader) (int64, error) { early(); return next(from) }
		},
		Flush: func(next httpsnoop.FlushFunc) httpsnoop.FlushFunc {
			return func() { early(); next() }
		},
	})
	x.pass("method", "")
}

// locations returns the keys of the URLs on the request's own host that its response points to.
func (x exchange) locations(sent *url.URL) (keys []string) {
	header := x.w.Header()
	for _, location := range slices.Concat(header["Location"], header["Content-Location"]) {
		if u, err := sent.Parse(location); err == nil && (u.Host == "" || strings.EqualFold(u.Host, x.r.Host)) {
			keys = append(keys, x.keyOf(u.RequestURI()))
		}
	}
	return keys
}

// invalidate removes every entry of the URLs that have these keys.
func (x exchange) invalidate(keys ...string) {
	keys = slices.Compact(keys)
	client := x.client()
	// The client reports a failure, and tries again by itself.
	ctx := context.WithoutCancel(x.r.Context())
	var both sync.WaitGroup
	both.Go(func() { _ = client.DeleteTag(ctx, keys...) })
	_ = client.Delete(ctx, keys...)
	both.Wait()
}
