package strawshttp_test

import (
	"context"
	"database/sql"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

var aMinute = straws.Ages{MaxAge: time.Minute}

// aged marks its response with SetAges.
func aged(next handler) handler {
	return func(w http.ResponseWriter, r *http.Request, run int64) {
		_ = straws.SetAges(r.Context(), aMinute) // it fails for a request that passes through
		next(w, r, run)
	}
}

// timed puts a TimeoutHandler around a handler, which then has a header and a goroutine of its own.
func timed(next handler) handler {
	return func(w http.ResponseWriter, r *http.Request, run int64) {
		http.TimeoutHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next(w, r, run) }), time.Hour, "").ServeHTTP(w, r)
	}
}

// marks has each way to mark a response.
var marks = map[string]handler{
	"public":                       answering(200, "Cache-Control", "public"),
	"max-age":                      answering(200, "Cache-Control", "max-age=60"),
	"s-maxage":                     answering(200, "Cache-Control", "s-maxage=60"),
	"a name in lower case":         answering(200, "cache-control", "max-age=60"),
	"Expires":                      answering(200, "Expires", "Sat, 01 Jan 2000 01:00:00 GMT"),
	"for a CDN":                    answering(200, "Cdn-Cache-Control", "max-age=60"),
	"Shared":                       shared(answering(200)),
	"Shared in a TimeoutHandler":   timed(shared(answering(200))),
	"SetAges":                      aged(answering(200)),
	"SetAges in a TimeoutHandler":  timed(aged(answering(200))),
	"Shared, and varies by Cookie": shared(answering(200, "Vary", "Cookie")),
	"public, and varies by both":   answering(200, "Cache-Control", "public", "Vary", "Cookie, Authorization"),
}

func TestAMarkedResponseIsShared(t *testing.T) {
	each(t, marks, func(t *testing.T, marked handler) {
		onUnmarkedSite(t, strawshttp.Config{}, marked, func(s *site) {
			for range 2 {
				bodies, _ := s.crowd(20)
				s.equal("bodies", bodies, "map[run 1:20]")
			}
		})
	})
}

func TestAnUnmarkedResponseGoesToItsOwnRequestWhateverIsConfigured(t *testing.T) {
	handlers := map[string]handler{
		"nothing":          answering(200),
		"validators":       answering(200, "Etag", `"1"`, "Last-Modified", modified),
		"other directives": answering(200, "Cache-Control", "must-revalidate, immutable, stale-while-revalidate=60, stale-if-error=60"),
		"a tag":            answering(200, "Cache-Tag", "red"),
		"invalid ages": func(w http.ResponseWriter, r *http.Request, run int64) {
			_ = straws.SetAges(r.Context(), straws.Ages{})
			answering(200)(w, r, run)
		},
		"after a Shared route that failed": func(w http.ResponseWriter, r *http.Request, run int64) {
			shared(func(w http.ResponseWriter, _ *http.Request, _ int64) { w.WriteHeader(http.StatusNotFound) })(swallowing{w}, r, run)
			answering(200)(w, r, run)
		},
		"a 404": answering(404),
		"a 301": answering(301),
	}
	configs := []strawshttp.Config{{}, lenient, briefly, {Credentials: everyone}, {Options: straws.Options{Local: time.Minute}}}
	each(t, handlers, func(t *testing.T, unmarked handler) {
		for _, cfg := range configs {
			onUnmarkedSite(t, cfg, unmarked, func(s *site) {
				for range 3 {
					bodies, _ := s.crowd(20)
					s.equal("bodies", len(bodies), 20)
					time.Sleep(time.Minute)
				}
				s.equal("runs", s.runs.Load(), 60)
			})
		}
	})
}

func TestOptionsGiveTheLifetimeOfAMarkedResponseThatNamesNone(t *testing.T) {
	for mark, lifetime := range map[string]time.Duration{"public": time.Hour, "Shared": time.Hour, "SetAges": time.Minute, "max-age": time.Minute} {
		onUnmarkedSite(t, strawshttp.Config{Options: straws.Options{MaxAge: time.Hour}}, marks[mark], func(s *site) {
			s.expect("run 1", "/")
			time.Sleep(lifetime * 3 / 4)
			s.expect("run 1", "/")
			time.Sleep(lifetime / 2)
			s.expect("run 2", "/")
		})
	}
}

func TestSharedChangesNoHeader(t *testing.T) {
	each(t, map[string]handler{
		"a page":      shared(answering(200)),
		"a private":   shared(answering(200, "Set-Cookie", "a=1")),
		"a failure":   shared(answering(500)),
		"nothing":     shared(func(http.ResponseWriter, *http.Request, int64) {}),
		"early hints": shared(answering(103)),
		"a late route": func(w http.ResponseWriter, r *http.Request, run int64) {
			w.WriteHeader(http.StatusOK)
			shared(answering(200))(w, r, run)
		},
	}, func(t *testing.T, route handler) {
		names := func(w *httptest.ResponseRecorder) []string {
			all := maps.Clone(w.Header())
			maps.Copy(all, w.Result().Header)
			return slices.DeleteFunc(slices.Collect(maps.Keys(all)), func(name string) bool {
				return slices.Contains([]string{"Age", "Cache-Status", "Content-Type", "Date", "Set-Cookie"}, name)
			})
		}
		onUnmarkedSite(t, strawshttp.Config{}, route, func(s *site) {
			for _, header := range [][]string{nil, nil, {"Cookie", "a=1"}} {
				s.equal("headers", names(s.send(0, http.MethodGet, "/", header...)), "[]")
			}
			w := httptest.NewRecorder()
			route(w, httptest.NewRequest(http.MethodGet, "/", nil), 0)
			s.equal("headers with no cache", names(w), "[]")
		})
	})
}

func TestTheMarkOfAPartIsNotThatOfItsPage(t *testing.T) {
	var opts straws.Options
	inner := func(part handler) func(*http.Request) {
		return func(r *http.Request) {
			cache := strawshttp.Middleware(strawshttp.Config{Options: opts})
			cache(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { part(w, r, 0) })).ServeHTTP(httptest.NewRecorder(), r)
		}
	}
	each(t, map[string]func(*http.Request){
		"a Shared route": func(r *http.Request) { shared(answering(200))(httptest.NewRecorder(), r, 0) },
		"a loader": func(r *http.Request) {
			_, _ = straws.Cache(r.Context(), "part", func(ctx context.Context) (int, error) { return 1, straws.SetAges(ctx, aMinute) }, opts)
		},
		"a cached page": inner(aged(answering(200))),
		"a page that passes through": func(r *http.Request) {
			r = r.Clone(r.Context())
			r.Header.Set("Cookie", "a=1")
			inner(aged(answering(200)))(r)
		},
		"a cached stream": inner(shared(func(w http.ResponseWriter, _ *http.Request, _ int64) {
			w.(http.Flusher).Flush()
			time.Sleep(time.Second)
		})),
	}, func(t *testing.T, renderAPart func(*http.Request)) {
		personal := func(w http.ResponseWriter, r *http.Request, run int64) {
			renderAPart(r)
			answering(200)(w, r, run)
		}
		onUnmarkedSite(t, strawshttp.Config{}, personal, func(s *site) {
			opts = straws.Options{Client: s.clients[0], Name: "part"}
			s.expect("run 1", "/")
			s.expect("run 2", "/")
		})
	})
}

func TestAResponseThatVariesByACredentialNeedsMoreThanALifetime(t *testing.T) {
	lifetime := []string{"Cache-Control", "max-age=60"}
	for _, test := range []struct {
		credential string
		mark       func(handler) handler
	}{
		{"Authorization", aged}, {"authorization", shared}, {"Cookie", aged}, {"Cookie", func(h handler) handler { return h }},
	} {
		vary := []string{"Vary", "Accept, " + test.credential}
		// In each, outer middleware has left the user in the context alone.
		each(t, map[string]func(*site){
			"by outer middleware": func(s *site) { s.identify(vary...) },
			"late": func(s *site) {
				s.identify()
				s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
					next.ServeHTTP(lateHeader{w, vary}, r)
				})
			},
			"behind a TimeoutHandler": func(s *site) {
				s.servers[0] = http.TimeoutHandler(s.servers[0], time.Minute, "")
				s.identify(vary...)
			},
		}, func(t *testing.T, setUp func(*site)) {
			onUnmarkedSite(t, strawshttp.Config{}, test.mark(greeting(lifetime...)), func(s *site) {
				setUp(s)
				s.greets("alice", "bob", "carol")
			})
		})
		onUnmarkedSite(t, strawshttp.Config{}, test.mark(greeting(append(vary, lifetime...)...)), func(s *site) {
			s.identify()
			s.greets("alice", "bob", "carol")
		})
	}
}

func TestCacheStatusAndTheStatsSayWhyAResponseIsNotStored(t *testing.T) {
	const unmarked, private, unfit = "[2 0 0]", "[0 2 0]", "[0 0 2]"
	keptBack := func(w http.ResponseWriter, r *http.Request, run int64) {
		straws.DontStore(r.Context())
		answering(200)(w, r, run)
	}
	type response struct {
		handler handler
		stats   string
		request []string
	}
	for want, test := range map[string]response{
		"unmarked":          {handler: answering(200), stats: unmarked},
		"vary-needs-public": {handler: shared(answering(200, "Vary", "Authorization")), stats: unmarked},
		"private":           {handler: shared(answering(200, "Cache-Control", "private")), stats: private},
		"no-store":          {handler: shared(answering(200, "Cache-Control", "no-store")), stats: private},
		"no-cache":          {handler: shared(answering(200, "Cache-Control", "no-cache")), stats: private},
		"stale":             {handler: shared(answering(200, "Cache-Control", "max-age=0")), stats: private},
		"set-cookie":        {handler: shared(answering(200, "Set-Cookie", "a=1")), stats: private},
		"vary-star":         {handler: shared(answering(200, "Vary", "*")), stats: private},
		"dont-store":        {handler: shared(keptBack), stats: private},
		"credentials":       {handler: shared(answering(200)), stats: private, request: []string{"Cookie", "a=1"}},
		"request":           {handler: shared(answering(200)), stats: unfit, request: []string{"If-Match", "*"}},
		"status, a 302":     {handler: shared(answering(302)), stats: unfit},
		"status, a 429":     {handler: shared(answering(429)), stats: unfit},
		"status, a 500":     {handler: shared(answering(500)), stats: unfit},
		"stream":            {handler: shared(answering(200, "Content-Type", "text/event-stream")), stats: unfit},
		"too-large":         {handler: shared(file(`"1"`, strings.Repeat("x", 101))), stats: unfit},
		"too-slow":          {handler: shared(export()), stats: unfit},
		"incomplete":        {handler: shared(answering(200, "Content-Length", "99")), stats: unfit},
	} {
		onUnmarkedSite(t, strawshttp.Config{MaxBodyBytes: 100}, test.handler, func(s *site) {
			detail, _, _ := strings.Cut(want, ",")
			for range 2 {
				status := s.send(0, http.MethodGet, "/", test.request...).Header().Get("Cache-Status")
				if !strings.HasSuffix(status, "; detail="+detail) || strings.Contains(status, "stored") {
					s.Errorf("%s: Cache-Status is %q", want, status)
				}
			}
			stats := s.clients[0].StatsByName()["http"]
			s.equal("the stats of "+want, []uint64{stats.PagesUnmarked, stats.PagesPrivate, stats.PagesUnfit}, test.stats)
		})
	}
}

func TestAPageThatInheritsDontStoreSaysSo(t *testing.T) {
	var opts straws.Options
	composed := func(w http.ResponseWriter, r *http.Request, run int64) {
		_, _ = straws.Cache(r.Context(), "part", func(ctx context.Context) (int, error) { straws.DontStore(ctx); return 1, nil }, opts)
		answering(200)(w, r, run)
	}
	onSite(t, strawshttp.Config{}, composed, func(s *site) {
		opts.Client = s.clients[0]
		s.equal("Cache-Status", s.expect("run 1", "/").Header().Get("Cache-Status"), "straws; fwd=uri-miss; detail=dont-store")
	})
}

type txKey struct{}

func TestAPageThatIsMadeInItsRequestsTransactionIsNotStored(t *testing.T) {
	var opts straws.Options
	query := func(ctx context.Context) (bool, error) { return ctx.Value(txKey{}) != nil, nil }
	each(t, map[string]func(context.Context) (bool, error){
		"by the handler": query,
		"by a part":      func(ctx context.Context) (bool, error) { return straws.Cache(ctx, "part", query, opts) },
	}, func(t *testing.T, read func(context.Context) (bool, error)) {
		onSite(t, strawshttp.Config{}, func(w http.ResponseWriter, r *http.Request, run int64) {
			if inOne, _ := read(r.Context()); inOne {
				answering(200)(w, r, run)
			}
		}, func(s *site) {
			opts.Client = s.clients[0]
			s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), txKey{}, new(sql.Tx))))
			})
			s.expect("run 1", "/")
			s.equal("Cache-Status", s.expect("run 2", "/").Header().Get("Cache-Status"), "straws; fwd=uri-miss; detail=dont-store")
		})
	})
}

func TestARequestUnderBypassReachesItsHandlerAndLeavesThePage(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(200), func(s *site) {
		s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			if r.Header["Preview"] != nil {
				r = r.WithContext(straws.Bypass(r.Context()))
			}
			next.ServeHTTP(w, r)
		})
		s.expect("run 1", "/")
		s.expect("run 2", "/", "Preview", "1")
		s.expect("run 1", "/")
	})
}

// export takes 90 seconds before it writes anything.
func export(header ...string) handler {
	return func(w http.ResponseWriter, r *http.Request, run int64) {
		add(w.Header(), header...)
		select {
		case <-time.After(90 * time.Second):
			_, _ = fmt.Fprint(w, "run ", run)
		case <-r.Context().Done():
			_, _ = io.WriteString(w, "cut off")
		}
	}
}
