package strawshttp_test

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

// site is some servers with one handler and one store, in virtual time.
type site struct {
	*testing.T
	servers []http.Handler
	client  *straws.Client
	runs    atomic.Int64
}

// onSite runs a test on a site whose handler is told which run it is in.
func onSite(t *testing.T, cfg strawshttp.Config, handler func(w http.ResponseWriter, r *http.Request, run int64), test func(*site)) {
	synctest.Test(t, func(t *testing.T) {
		s, store := &site{T: t}, straws.NewMemoryStore(straws.MemoryConfig{})
		for range 4 {
			s.client = newClient(t, store)
			cfg.Options.Client = s.client
			s.servers = append(s.servers, strawshttp.Middleware(cfg)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				handler(w, r, s.runs.Add(1))
			})))
		}
		test(s)
		time.Sleep(time.Minute) // for handlers in the background
	})
}

func newClient(t testing.TB, store straws.Store) *straws.Client {
	client, err := straws.New(straws.Config{Store: store, Logger: slog.New(slog.DiscardHandler), StrictValues: true})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// answering returns a handler that takes a second, and writes its run.
func answering(status int, header ...string) func(http.ResponseWriter, *http.Request, int64) {
	return func(w http.ResponseWriter, _ *http.Request, run int64) {
		time.Sleep(time.Second)
		for pair := range slices.Chunk(header, 2) {
			w.Header()[pair[0]] = append(w.Header()[pair[0]], pair[1])
		}
		w.WriteHeader(status)
		_, _ = fmt.Fprint(w, "run ", run)
	}
}

func (s *site) send(server int, method, target string, header ...string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, target, nil)
	for pair := range slices.Chunk(header, 2) {
		r.Header.Add(pair[0], pair[1])
	}
	s.servers[server%len(s.servers)].ServeHTTP(w, r)
	return w
}

// expect checks the body of the response to a GET.
func (s *site) expect(want, target string, header ...string) *httptest.ResponseRecorder {
	s.Helper()
	w := s.send(0, http.MethodGet, target, header...)
	s.equal(fmt.Sprint("the body of ", target, header), w.Body.String(), want)
	return w
}

func (s *site) equal(what string, got, want any) {
	s.Helper()
	if fmt.Sprint(got) != fmt.Sprint(want) {
		s.Fatalf("%s = %v, want %v", what, got, want)
	}
}

// crowd sends n requests at once, and returns how many got each body.
func (s *site) crowd(n int) (bodies map[string]int, took time.Duration) {
	var mu sync.Mutex
	var requests sync.WaitGroup
	bodies, start := map[string]int{}, time.Now()
	for i := range n {
		requests.Go(func() {
			body := s.send(i, http.MethodGet, "/").Body.String()
			mu.Lock()
			defer mu.Unlock()
			bodies[body]++
		})
	}
	requests.Wait()
	return bodies, time.Since(start)
}

func TestAColdPageRunsOnceAndABusyOneIsRefreshedInTheBackground(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(200, "Cache-Control", "max-age=100", "Vary", "Accept-Encoding"), func(s *site) {
		bodies, _ := s.crowd(200)
		s.equal("cold", bodies, "map[run 1:200]")
		time.Sleep(90 * time.Second)
		w := s.expect("run 1", "/")
		s.equal("headers", []string{w.Header().Get("Age"), w.Header().Get("Cache-Status")}, "[90 straws; hit; ttl=10]")
		time.Sleep(2 * time.Second)
		bodies, took := s.crowd(20)
		s.equal("after the refresh", fmt.Sprint(bodies, took), "map[run 2:20] 0s")
		for i, target := range []string{"/?q=1", "/other", "http://other.example/", "https://example.com/"} {
			s.equal("Cache-Status", s.expect(fmt.Sprint("run ", 3+i), target).Header().Get("Cache-Status"), "straws; fwd=uri-miss; stored")
		}
	})
}

func TestWhatMayNotBeSharedGoesToOneRequestAndLaterOnesDoNotQueue(t *testing.T) {
	for name, handler := range map[string]func(http.ResponseWriter, *http.Request, int64){
		"a cookie":            answering(200, "Set-Cookie", "session=1", "Cache-Control", "public, max-age=60"),
		"a lower-case cookie": answering(200, "set-cookie", "session=1"),
		"private":             answering(200, "Cache-Control", "max-age=60", "Cache-Control", "Private"),
		"private, of a field": answering(200, "Cache-Control", `private="X-User"`),
		"no-store":            answering(200, "Cache-Control", "no-store"),
		"no-cache":            answering(200, "Cache-Control", "no-cache"),
		"max-age=0":           answering(200, "Cache-Control", "max-age=0"),
		"a bad max-age":       answering(200, "Cache-Control", "max-age=soon"),
		"a bad Expires":       answering(200, "Expires", "0"),
		"Vary: *":             answering(200, "Vary", "Accept, *"),
		"a redirect":          answering(302),
		"a part":              answering(206, "Cache-Control", "max-age=60"),
		"a wrong length":      answering(200, "Content-Length", "100"),
	} {
		t.Run(name, func(t *testing.T) {
			onSite(t, strawshttp.Config{}, handler, func(s *site) {
				bodies, took := s.crowd(20)
				s.equal("bodies, runs and time", fmt.Sprint(len(bodies), s.runs.Load(), took), "20 20 2s")
				bodies, took = s.crowd(20)
				s.equal("bodies, runs and time later", fmt.Sprint(len(bodies), s.runs.Load(), took), "20 40 1s")
			})
		})
	}
}

func TestCredentialsPassThroughUnlessTheUserKeysThem(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(200), func(s *site) {
		s.expect("run 1", "/", "Cookie", "session=a")
		s.expect("run 2", "/")
		s.expect("run 3", "/", "Authorization", "Bearer a")
		s.expect("run 2", "/", "Cache-Control", "no-cache", "Pragma", "no-cache")
	})
	cfg := strawshttp.Config{
		Credentials: func(r *http.Request) (string, bool) {
			return r.Header.Get("Authorization"), r.Header.Get("Cookie") != "admin"
		},
		MayReload: func(r *http.Request) bool { return r.Header.Get("X-Staff") != "" },
	}
	onSite(t, cfg, answering(200), func(s *site) {
		for range 2 {
			s.expect("run 1", "/")
			s.expect("run 1", "/", "Cookie", "analytics")
			s.expect("run 2", "/", "Authorization", "a")
			s.expect("run 3", "/", "Authorization", "b", "Cache-Control", "no-cache")
		}
		s.expect("run 4", "/", "Cookie", "admin")
		s.expect("run 5", "/", "Cache-Control", "no-cache", "X-Staff", "yes")
		s.expect("run 5", "/")
		s.expect("run 6", "/", "Authorization", "a")
	})
}

func TestVariantsAreKeptApartAndBounded(t *testing.T) {
	handler := func(w http.ResponseWriter, r *http.Request, _ int64) {
		w.Header().Set("Vary", "accept-language")
		_, _ = io.WriteString(w, r.Header.Get("Accept-Language"))
	}
	onSite(t, strawshttp.Config{MaxVariants: 3, Options: straws.Options{MaxAge: 100 * time.Second}}, handler, func(s *site) {
		visit := func(languages ...string) (runs int64) {
			before := s.runs.Load()
			for _, language := range languages {
				s.expect(language, "/", "Accept-Language", language)
			}
			return s.runs.Load() - before
		}
		s.equal("runs", []int64{visit("en", "de", "fr"), visit("fr", "de", "en"), visit("it", "it", "es")}, "[3 0 3]")
		time.Sleep(90 * time.Second)
		visit("it") // it sets off the refreshes of all three
		time.Sleep(20 * time.Second)
		s.equal("runs after the refreshes", visit("fr", "de", "en"), 0)
		s.send(1, http.MethodPut, "/")
		s.equal("runs after a PUT", visit("fr", "de", "en"), 3)
	})
}

func TestAResponsesOwnAgesAreObeyed(t *testing.T) {
	for _, test := range []struct {
		header           []string
		served, standsIn time.Duration
	}{
		{nil, time.Minute, time.Hour},
		{[]string{"Cache-Control", "max-age=10"}, 10 * time.Second, time.Hour},
		{[]string{"Cache-Control", "max-age=10, s-maxage=200"}, 200 * time.Second, 0},
		{[]string{"Cache-Control", "max-age=30", "Age", "20"}, 10 * time.Second, time.Hour},
		{[]string{"Expires", "Sat, 01 Jan 2000 00:00:21 GMT"}, 20 * time.Second, time.Hour},
		{[]string{"Cache-Control", "max-age=10, stale-while-revalidate=20, stale-if-error=7200"}, 30 * time.Second, 7180 * time.Second},
		{[]string{"Cache-Control", "max-age=10, stale-while-revalidate=20, must-revalidate"}, 10 * time.Second, 0},
	} {
		for after, want := range map[time.Duration]string{
			test.served - time.Second: "200 0s", test.served + test.standsIn - 2*time.Second: "200", test.served + test.standsIn + time.Second: "503 1s",
		} {
			handler := func(w http.ResponseWriter, r *http.Request, run int64) {
				answering(map[bool]int{true: 200, false: 503}[run == 1], test.header...)(w, r, run)
			}
			onSite(t, strawshttp.Config{Options: straws.Options{MaxAge: time.Minute, StaleIfError: time.Hour}}, handler, func(s *site) {
				s.expect("run 1", "/")
				time.Sleep(after)
				start := time.Now()
				if got := fmt.Sprint(s.send(1, http.MethodGet, "/").Code, time.Since(start)); !strings.HasPrefix(got, want) {
					s.Errorf("%q after %v: got %s, want %s", test.header, after, got, want)
				}
			})
		}
	}
}

func TestAFailureIsSharedUnlessItIsPersonalAndIsNeverStored(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(500, "Cache-Control", "max-age=60"), func(s *site) {
		s.servers = s.servers[:1]
		bodies, _ := s.crowd(10)
		s.equal("bodies", bodies, "map[run 1:10]")
		s.equal("status", s.expect("run 2", "/").Code, 500)
	})
	onSite(t, strawshttp.Config{}, answering(500, "Set-Cookie", "session=1"), func(s *site) {
		bodies, _ := s.crowd(20)
		s.equal("bodies and runs", fmt.Sprint(len(bodies), s.runs.Load()), "20 20")
	})
}

func TestAPanicReachesItsOwnRequestOnly(t *testing.T) {
	onSite(t, strawshttp.Config{}, func(http.ResponseWriter, *http.Request, int64) { time.Sleep(time.Second); panic("oops") }, func(s *site) {
		waiter := make(chan int)
		go func() { time.Sleep(time.Millisecond); waiter <- s.send(0, http.MethodGet, "/").Code }()
		defer func() { s.equal("the panic, and the waiter's status", fmt.Sprint(recover(), <-waiter), "oops500") }()
		s.send(0, http.MethodGet, "/")
	})
}

func TestConditionalRangeAndHeadRequestsAreAnsweredFromTheEntry(t *testing.T) {
	const modified = "Fri, 31 Dec 1999 00:00:00 GMT"
	handler := func(w http.ResponseWriter, r *http.Request, run int64) {
		w.Header().Set("ETag", `"1"`)
		w.Header().Set("Last-Modified", modified)
		http.ServeContent(w, r, "a.txt", time.Time{}, strings.NewReader(fmt.Sprint("run ", run)))
	}
	for _, first := range [][]string{{"Range", "bytes=1-2"}, {"If-None-Match", `"1"`}} {
		onSite(t, strawshttp.Config{}, handler, func(s *site) {
			s.send(0, http.MethodHead, "/", first...)
			s.expect("run 1", "/", "If-None-Match", `"0"`)
			s.equal("statuses", []int{
				s.expect("un", "/", "Range", "bytes=1-2").Code, s.expect("", "/", "If-None-Match", `W/"1"`).Code, s.expect("", "/", "If-Modified-Since", modified).Code,
			}, "[206 304 304]")
			head := s.send(1, http.MethodHead, "/")
			s.equal("HEAD, and runs", fmt.Sprint(head.Body.Len(), head.Header()["Content-Length"], s.runs.Load()), "0 [5] 1")
		})
	}
}

func TestTagsAndUnsafeMethodsInvalidate(t *testing.T) {
	handler := func(w http.ResponseWriter, r *http.Request, run int64) {
		status, _ := strconv.Atoi(r.Header.Get("X-Status"))
		answering(cmp.Or(status, 200), "Cache-Tag", "a, b", "Location", "/made")(w, r, run)
	}
	onSite(t, strawshttp.Config{}, handler, func(s *site) {
		s.equal("Cache-Tag", s.expect("run 1", "/").Header()["Cache-Tag"], "[]")
		s.equal("DeleteTag", s.client.DeleteTag(context.Background(), "b"), nil)
		s.expect("run 2", "/")
		s.expect("run 3", "/made")
		s.send(1, http.MethodPost, "/", "X-Status", "403")
		s.send(1, http.MethodOptions, "/")
		s.expect("run 2", "/")
		s.send(1, http.MethodPost, "/", "X-Status", "303")
		s.expect("run 7", "/")
		s.expect("run 8", "/made")
	})
}

func TestOverloadIsA503(t *testing.T) {
	slow := func(http.ResponseWriter, *http.Request, int64) { time.Sleep(20 * time.Second) }
	onSite(t, strawshttp.Config{Options: straws.Options{MaxLoads: 1}}, slow, func(s *site) {
		go s.send(0, http.MethodGet, "/first")
		time.Sleep(time.Second)
		w := s.send(1, http.MethodGet, "/second")
		s.equal("status and Retry-After", fmt.Sprint(w.Code, w.Header()["Retry-After"]), "503 [1]")
	})
}

func TestOuterMiddlewareKeepsItsOwnHeadersAndPaths(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(200), func(s *site) {
		inner := s.servers[0]
		s.servers[0] = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("Set-Cookie", "session="+r.Header.Get("X-User"))
			http.StripPrefix(r.URL.Path[:3], inner).ServeHTTP(w, r)
			clear(r.Header) // a refresh has a copy
		})
		for _, user := range []string{"a", "b"} {
			s.equal("cookies", s.expect("run 1", "/en/", "X-User", user).Header()["Set-Cookie"], "[session="+user+"]")
		}
		s.expect("run 2", "/de/")
	})
}
