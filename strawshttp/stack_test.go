package strawshttp_test

import (
	"context"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/felixge/httpsnoop"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

type whoKey struct{}

// identify is outer middleware that puts X-Who in the context, and sets response headers.
func (s *site) identify(header ...string) {
	s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		add(w.Header(), header...)
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), whoKey{}, r.Header.Get("X-Who"))))
	})
}

func greeting(header ...string) handler {
	return func(w http.ResponseWriter, r *http.Request, _ int64) {
		add(w.Header(), header...)
		_, _ = fmt.Fprint(w, r.Context().Value(whoKey{}))
	}
}

// greets has each of them ask for the page.
func (s *site) greets(who ...string) {
	s.Helper()
	for _, who := range who {
		s.expect(who, "/", "X-Who", who)
	}
}

func TestAHandlerRunsAtMostOnceAndInsideItsOwnRequest(t *testing.T) {
	type visit struct {
		request    *http.Request
		runs, over atomic.Int64
	}
	type visitKey struct{}
	cfg := strawshttp.Config{Options: straws.Options{MinAge: time.Second, MaxAge: 3 * time.Second, StaleIfError: time.Minute, StaleWait: time.Millisecond, MaxLoads: 1}}
	responses := []handler{
		answering(200, "Vary", "X-Who", "Etag", `"1"`), answering(200, "Vary", "X-Who"), answering(200, "Cache-Control", "no-cache", "Etag", `"1"`),
		answering(200, "Cache-Control", "no-store"), answering(304), answering(429), answering(500), greeting("Vary", "X-Who"),
	}
	checked := func(w http.ResponseWriter, r *http.Request, run int64) {
		v := r.Context().Value(visitKey{}).(*visit)
		responses[rand.New(rand.NewPCG(1, uint64(run))).IntN(len(responses))](w, r, run)
		describe := func(r *http.Request) string { return fmt.Sprint(r.Method, r.URL, r.Header["X-Who"]) }
		if v.runs.Add(1) > 1 || v.over.Load() > 0 || describe(r) != describe(v.request) {
			t.Errorf("run %d for %s was with %s, and its request had ended: %d", v.runs.Load(), describe(v.request), describe(r), v.over.Load())
		}
	}
	onSite(t, cfg, checked, func(s *site) {
		s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			v := &visit{request: r.Clone(r.Context())}
			defer v.over.Add(1)
			patience, _ := time.ParseDuration(r.Header.Get("X-Patience"))
			ctx, cancel := context.WithCancel(context.WithValue(r.Context(), visitKey{}, v))
			defer time.AfterFunc(patience, cancel).Stop()
			next.ServeHTTP(w, r.WithContext(ctx))
		})
		random := rand.New(rand.NewPCG(1, 2))
		pick := func(from ...string) string { return from[random.IntN(len(from))] }
		var requests sync.WaitGroup
		for i := range 3000 {
			method, target := pick("GET", "GET", "HEAD"), pick("/a", "/b")
			header := []string{"X-Who", pick("a", "b", "c"), "X-Patience", pick("10ms", "500ms", "1h"), pick("Range", "If-None-Match", "X", "X"), "bytes=0-1"}
			requests.Go(func() { s.send(i, method, target, header...) })
			time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
		}
		requests.Wait()
		s.equal(fmt.Sprint(s.runs.Load(), " runs are many, and leave many hits"), s.runs.Load() > 300 && s.runs.Load() < 2700, true)
	})
}

func TestAVariantIsRefreshedOnlyByItsOwnRequests(t *testing.T) {
	onSite(t, strawshttp.Config{}, greeting("Vary", "X-Who", "Cache-Control", "max-age=100"), func(s *site) {
		s.identify()
		s.greets("a")
		time.Sleep(90 * time.Second)
		s.greets("b", "b")
		s.equal("runs", s.runs.Load(), 2)
		s.greets("a", "a", "b")
		s.equal("runs after the refresh", s.runs.Load(), 3)
	})
}

func TestTheHeadersOfOuterMiddlewareCount(t *testing.T) {
	for _, test := range []struct {
		outer []string
		runs  int
	}{
		{[]string{"Cache-Control", "private"}, 4},
		{[]string{"Cache-Control", "no-cache"}, 4},
		{[]string{"Cdn-Cache-Control", "no-store"}, 4},
		{[]string{"Expires", "0"}, 4},
		{[]string{"Set-Cookie", "session=1"}, 4},
		{[]string{"set-cookie", "session=1"}, 4},
		{[]string{"Vary", "*"}, 4},
		{[]string{"Vary", "x-who"}, 2},
	} {
		onSite(t, strawshttp.Config{}, greeting(), func(s *site) {
			s.identify(test.outer...)
			s.greets("a", "b", "a", "b")
			s.equal(fmt.Sprint("runs under ", test.outer), s.runs.Load(), test.runs)
		})
	}
}

func TestWhatOuterMiddlewareSaysOfOneRequestHoldsForThatAlone(t *testing.T) {
	for _, outer := range [][]string{{"Cache-Control", "private"}, {"Set-Cookie", "session=1"}, {"Vary", "X-Who"}} {
		onSite(t, strawshttp.Config{}, greeting(), func(s *site) {
			s.identify()
			s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				if r.Header.Get("X-Who") != "" {
					add(w.Header(), outer...)
				}
				next.ServeHTTP(w, r)
			})
			s.greets("", "a", "b", "")
			s.equal(fmt.Sprint("runs under ", outer), s.runs.Load(), 3)
		})
	}
}

func TestAHandlerMayReplaceTheDirectivesOfOuterMiddleware(t *testing.T) {
	public := func(w http.ResponseWriter, r *http.Request, run int64) {
		w.Header().Set("Cache-Control", "max-age=60")
		answering(200)(w, r, run)
	}
	onSite(t, strawshttp.Config{}, public, func(s *site) {
		s.identify("Cache-Control", "no-store")
		s.expect("run 1", "/")
		s.equal("Cache-Control", s.expect("run 1", "/").Header()["Cache-Control"], "[max-age=60]")
	})
}

// lateHeader adds a header when the response begins, as middleware for sessions does.
type lateHeader struct {
	http.ResponseWriter
	header []string
}

func (l lateHeader) Write(data []byte) (int, error) {
	add(l.Header(), l.header...)
	return l.ResponseWriter.Write(data)
}

func TestHeadersThatOuterMiddlewareAddsLateCount(t *testing.T) {
	for _, late := range [][]string{{"Set-Cookie", "session=1"}, {"Cache-Control", "private"}, {"Vary", "X-Who"}} {
		onSite(t, strawshttp.Config{}, greeting(), func(s *site) {
			s.identify()
			s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				next.ServeHTTP(lateHeader{w, late}, r)
			})
			s.greets("a", "b", "a")
		})
	}
}

func TestAHitChangesTheHeadersOfOuterMiddlewareAsTheHandlerDid(t *testing.T) {
	editing := func(w http.ResponseWriter, _ *http.Request, _ int64) {
		w.Header().Del("X-Deleted")
		w.Header().Set("X-Set", "handler")
		w.Header().Set("X-Same", "a")
		w.Header().Set("Link", "handler")
		w.Header().Add("X-Added", "handler")
		_, _ = io.WriteString(w, "<b>a note</b>")
	}
	onSite(t, strawshttp.Config{}, editing, func(s *site) {
		s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			for _, name := range []string{"X-Deleted", "X-Set", "X-Same", "Link", "X-Added", "Content-Type"} {
				w.Header().Set(name, r.Header.Get("X-Who"))
			}
			next.ServeHTTP(w, r)
		})
		for _, who := range []string{"a", "b"} {
			header := s.expect("<b>a note</b>", "/", "X-Who", who).Header()
			maps.DeleteFunc(header, func(name string, _ []string) bool { return name == "Age" || name == "Date" || name == "Cache-Status" })
			s.equal("the header", header, "map[Content-Type:["+who+"] Link:[handler] X-Added:["+who+" handler] X-Same:[a] X-Set:[handler]]")
		}
		s.equal("runs", s.runs.Load(), 1)
	})
}

func TestAURLThatOuterMiddlewareHasChanged(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(200), func(s *site) {
		s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			query := r.URL.Query()
			query.Del("utm_source")
			r.URL.RawQuery = query.Encode()
			http.StripPrefix(r.URL.Path[:3], next).ServeHTTP(w, r)
		})
		s.expect("run 1", "/en/?utm_source=a")
		s.expect("run 1", "/en/?utm_source=b")
		s.expect("run 1", "/en/")
		s.expect("run 2", "/de/")
		s.expect("run 3", "/de/?page=2")
	})
}

func TestALocationIsInvalidatedAsClientsKnowIt(t *testing.T) {
	for _, prefix := range []string{"", "/api"} {
		for _, location := range []string{prefix + "/items/1", "../1", "http://example.com" + prefix + "/items/1"} {
			onSite(t, strawshttp.Config{}, inTurn(answering(200), answering(303, "Location", location), answering(200)), func(s *site) {
				s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
					http.StripPrefix(prefix, next).ServeHTTP(w, r)
				})
				s.expect("run 1", prefix+"/items/1")
				s.send(1, http.MethodPost, prefix+"/items/1/edit")
				s.expect("run 3", prefix+"/items/1")
				s.send(1, http.MethodPut, prefix+"/items/1")
				s.expect("run 5", prefix+"/items/1")
			})
		}
	}
}

func TestAHandlerCanUseTheFunctionsOfALoader(t *testing.T) {
	tagging := func(w http.ResponseWriter, r *http.Request, run int64) {
		if err := straws.AddTags(r.Context(), "added"); err != nil {
			t.Error(err)
		}
		answering(200)(w, r, run)
	}
	onSite(t, strawshttp.Config{}, tagging, func(s *site) {
		s.expect("run 1", "/")
		s.expect("run 1", "/")
		s.equal("DeleteTag", s.clients[1].DeleteTag(s.Context(), "added"), nil)
		s.expect("run 2", "/")
	})
}

func TestAHandlersOwnCallsOfCacheDoNotWaitForItsPermit(t *testing.T) {
	var opts straws.Options
	composed := func(w http.ResponseWriter, r *http.Request, _ int64) {
		part, err := straws.Cache(r.Context(), "part", func(context.Context) (string, error) { return "a part", nil }, opts)
		_, _ = fmt.Fprint(w, part, " ", err)
	}
	onSite(t, strawshttp.Config{Options: straws.Options{MaxLoads: 1}}, composed, func(s *site) {
		opts = straws.Options{Client: s.clients[0], Name: "http", MaxLoads: 1}
		s.expect("a part <nil>", "/")
	})
}

func TestHeadersThatATimeoutHandlerHidesCount(t *testing.T) {
	for runs, outers := range map[int][][]string{
		1: {nil, {"Vary", "Accept-Encoding"}}, 2: {{"Vary", "X-Who"}}, 4: {{"Cache-Control", "private"}, {"Set-Cookie", "session=1"}},
	} {
		for _, outer := range outers {
			onSite(t, strawshttp.Config{}, greeting(), func(s *site) {
				for range 2 {
					s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
						next.ServeHTTP(httpsnoop.Wrap(w, httpsnoop.Hooks{}), r)
					})
					s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
						http.TimeoutHandler(next, time.Minute, "").ServeHTTP(w, r)
					})
				}
				s.identify(outer...)
				other := map[bool]string{true: "a", false: "b"}[runs == 1]
				s.greets("a", other, "a", other)
				s.equal(fmt.Sprint("runs under ", outer), s.runs.Load(), runs)
			})
		}
	}
}

func everyone(*http.Request) (string, bool) { return "", true }

func TestAnOuterVaryForCredentialsOrCompressionMakesNoVariants(t *testing.T) {
	for want, page := range map[string]handler{"run 1": answering(200), "run 2": answering(200, "Content-Encoding", "gzip")} {
		onSite(t, strawshttp.Config{Credentials: everyone}, page, func(s *site) {
			s.identify("Vary", "Cookie, Accept-Encoding")
			s.expect("run 1", "/", "Cookie", "a", "Accept-Encoding", "gzip")
			s.expect("run 1", "/", "Cookie", "b", "Accept-Encoding", "gzip")
			s.expect(want, "/")
		})
	}
}

func TestAnOuterLifetimeStoresNoMoreStatusesThanTheDefaultAge(t *testing.T) {
	onSite(t, strawshttp.Config{}, inTurn(answering(302), answering(200)), func(s *site) {
		s.identify("Cache-Control", "max-age=10")
		s.expect("run 1", "/")
		s.expect("run 2", "/")
		s.expect("run 3", "/page")
		s.expect("run 3", "/page")
		time.Sleep(11 * time.Second)
		s.expect("run 4", "/page")
	})
}

func TestAHeaderThatIsSetLateStillReachesAWriterThatWaits(t *testing.T) {
	onSite(t, strawshttp.Config{}, halfAPage(func(w http.ResponseWriter) { w.Header().Set("X-Late", "1") }), func(s *site) {
		s.servers[0] = http.TimeoutHandler(s.servers[0], time.Minute, "")
		s.equal("X-Late", s.expect("half ", "/").Header()["X-Late"], "[1]")
	})
}

// A ReverseProxy clears the header after a 103, and a file server deletes Cache-Control from its errors.
func TestAnOuterRestrictionThatIsMerelyDeletedHolds(t *testing.T) {
	clearing := func(w http.ResponseWriter, r *http.Request, run int64) {
		clear(w.Header())
		greeting()(w, r, run)
	}
	for _, outer := range [][]string{{"Cache-Control", "private"}, {"Vary", "X-Who"}} {
		onSite(t, strawshttp.Config{}, clearing, func(s *site) {
			s.identify(outer...)
			s.greets("a", "b", "a")
		})
	}
}

func TestACacheInsideAnotherWithTheSameKeysPassesThrough(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(200), func(s *site) {
		for _, client := range s.clients[:2] {
			s.servers[0] = strawshttp.Middleware(strawshttp.Config{Options: straws.Options{Client: client}})(s.servers[0])
		}
		s.expect("run 1", "/")
		s.expect("run 1", "/")
		time.Sleep(270 * time.Second)
		s.expect("run 2", "/")
	})
}
