// Package strawsgin mounts the cache of [strawshttp] in a gin engine. It is then inside gin's
// Recovery, and so knows when a handler has panicked after half a page.
//
//	engine := gin.Default()
//	engine.Use(strawsgin.Middleware(strawshttp.Config{}))
//	engine.GET("/products/:id", strawsgin.Shared, product)
package strawsgin

import (
	"net/http"

	"github.com/gin-gonic/gin"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

// Middleware is [strawshttp.Middleware] for gin. The handlers after it do not run for a
// request that gets a stored page, so those that check access belong before it.
//
// A response is not stored if they add to the Errors of their context, as gin
// does when a template fails halfway.
func Middleware(cfg strawshttp.Config) gin.HandlerFunc {
	cache := strawshttp.Middleware(cfg)
	return func(c *gin.Context) {
		ran := false
		begun := true
		cache(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			ran = true
			begun = runTheRest(c, w, r)
		})).ServeHTTP(c.Writer, c.Request)
		if begun { // a status alone does not tell gin so, and outer middleware could still change it
			c.Writer.WriteHeaderNow()
		}
		if !ran {
			c.Abort()
		}
	}
}

// runTheRest runs the handlers after the cache, and reports whether they have begun a response.
func runTheRest(c *gin.Context, w http.ResponseWriter, r *http.Request) (begun bool) {
	outer := c.Writer
	request := c.Request
	errors := len(c.Errors)
	c.Request = r
	if _, passing := w.(gin.ResponseWriter); passing {
		c.Next()
		return false // gin has seen for itself
	}

	inner := &writer{ResponseWriter: outer, cache: w, status: outer.Status(), size: unwritten}
	inner.hasStatus = inner.status != http.StatusOK // gin has found no route
	c.Writer = inner
	defer func() {
		c.Writer = outer
		if r != request { // its context ends with the cache's part
			c.Request = request
		}
	}()
	c.Next()
	begun = inner.Written()
	// Outer middleware, or gin itself, may yet give a bare error its body.
	unfinished := len(c.Errors) > errors || !begun && inner.status >= http.StatusBadRequest
	switch {
	case inner.failedLate && r.Method == http.MethodGet:
		w.WriteHeader(http.StatusInternalServerError) // only the cache sees that
	case unfinished && inner.status < http.StatusInternalServerError:
		straws.DontShare(r.Context())
	}
	if inner.hasStatus { // as for a 304 or a 204
		inner.WriteHeaderNow()
	}
	return begun
}

// Shared is [strawshttp.Shared] for gin. It marks the route or the group that has it among
// its handlers, after [Middleware].
func Shared(c *gin.Context) { mark.ServeHTTP(c.Writer, c.Request) }

var mark = strawshttp.Shared(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
