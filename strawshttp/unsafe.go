package strawshttp

import (
	"context"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/felixge/httpsnoop"

	"github.com/drawstraws/straws"
)

// serveUnsafe passes on a request that may change things. If it succeeds, its URL
// is invalidated before the client can learn of that.
func (c *cache) serveUnsafe(w http.ResponseWriter, r *http.Request) {
	target, status, written := targetOf(r), 0, 0
	invalidate := func() {
		if status < http.StatusBadRequest {
			c.invalidate(r.Context(), append(locations(r, w.Header()), target)...)
		}
	}
	// A short response leaves when the handler returns. One that leaves earlier
	// needs an invalidation then too.
	const buffered = 2048
	early := sync.OnceFunc(invalidate)
	c.pass(httpsnoop.Wrap(w, httpsnoop.Hooks{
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
				if written += len(data); written >= buffered {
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
	}), r, "method")
	invalidate()
}

// locations returns the URLs of r's own origin that a response points to.
func locations(r *http.Request, header http.Header) (targets []string) {
	for _, location := range slices.Concat(header["Location"], header["Content-Location"]) {
		if u, err := r.URL.Parse(location); err == nil && (u.Host == "" || strings.EqualFold(u.Host, r.Host)) {
			targets = append(targets, originOf(r)+u.RequestURI())
		}
	}
	return targets
}

// invalidate removes every entry of the targets.
func (c *cache) invalidate(ctx context.Context, targets ...string) {
	keys := make([]string, len(targets))
	for i, target := range targets {
		keys[i] = c.keyOf(target)
	}
	client := c.Options.Client
	if client == nil {
		client = straws.Default()
	}
	// The client reports a failure, and tries again by itself.
	ctx = context.WithoutCancel(ctx)
	var both sync.WaitGroup
	both.Go(func() { _ = client.DeleteTag(ctx, keys...) })
	_ = client.Delete(ctx, keys...)
	both.Wait()
}
