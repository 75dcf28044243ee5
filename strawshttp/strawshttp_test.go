package strawshttp_test

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

func TestAColdPageRunsOnceAndOnlyTheWinnerWaitsForARefresh(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(200, "Cache-Control", "max-age=100", "Vary", "Accept-Encoding"), func(s *site) {
		bodies, _ := s.crowd(200)
		s.equal("cold", bodies, "map[run 1:200]")
		time.Sleep(70 * time.Second)
		w := s.expect("run 1", "/")
		s.equal("headers", []string{w.Header().Get("Age"), w.Header().Get("Cache-Status")}, "[70 straws; hit; ttl=30]")
		time.Sleep(20 * time.Second)
		bodies, _ = s.crowd(200)
		s.equal("due", bodies, "map[run 1:199 run 2:1]")
		bodies, took := s.crowd(20)
		s.equal("after the refresh", fmt.Sprint(bodies, took), "map[run 2:20] 0s")
		for i, target := range []string{"/?q=1", "/other", "http://other.example/", "https://example.com/"} {
			s.equal("Cache-Status", s.expect(fmt.Sprint("run ", 3+i), target).Header().Get("Cache-Status"), "straws; fwd=uri-miss; stored")
		}
	})
}

func TestWhatMayNotBeSharedGoesToOneRequestAndLaterOnesDoNotQueue(t *testing.T) {
	each(t, map[string]handler{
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
		"an event stream":     answering(200, "Content-Type", "text/event-stream"),
		"private, for a CDN":  answering(200, "CDN-Cache-Control", "private", "Cache-Control", "max-age=60"),
	}, func(t *testing.T, handler handler) {
		onSite(t, strawshttp.Config{}, handler, func(s *site) {
			bodies, took := s.crowd(20)
			s.equal("bodies, runs and time", fmt.Sprint(len(bodies), s.runs.Load(), took), "20 20 2s")
			bodies, took = s.crowd(20)
			s.equal("bodies, runs and time later", fmt.Sprint(len(bodies), s.runs.Load(), took), "20 40 1s")
		})
	})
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

func TestTagsAndUnsafeMethodsInvalidate(t *testing.T) {
	handler := func(w http.ResponseWriter, r *http.Request, run int64) {
		status, _ := strconv.Atoi(r.Header.Get("X-Status"))
		answering(cmp.Or(status, 200), "Cache-Tag", "a, b", "Location", "/made")(w, r, run)
	}
	onSite(t, strawshttp.Config{}, handler, func(s *site) {
		s.equal("Cache-Tag", s.expect("run 1", "/").Header()["Cache-Tag"], "[]")
		s.equal("DeleteTag", s.clients[3].DeleteTag(context.Background(), "b"), nil)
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
		time.Sleep(time.Minute)
		s.equal("runs", s.runs.Load(), 1)
	})
}

func TestAnUnsafeRequestInvalidatesEvenIfItPanics(t *testing.T) {
	onSite(t, strawshttp.Config{}, inTurn(answering(200), panics, answering(200)), func(s *site) {
		s.expect("run 1", "/")
		func() {
			defer func() { s.equal("the panic", recover(), "oops") }()
			s.send(1, http.MethodDelete, "/")
		}()
		s.expect("run 3", "/")
	})
}

func TestAnAuditComparesTheStatusAndTheBodyOfAPage(t *testing.T) {
	var price atomic.Int64
	cfg := strawshttp.Config{Options: straws.Options{MaxAge: time.Hour, Local: time.Hour, Audit: time.Minute}}
	onSite(t, cfg, func(w http.ResponseWriter, _ *http.Request, run int64) {
		w.Header().Set("X-Request-Id", fmt.Sprint(run))
		_, _ = fmt.Fprint(w, price.Load())
	}, func(s *site) {
		audit := func(want string) {
			s.Helper()
			for runs := s.runs.Load(); s.runs.Load() == runs; time.Sleep(2 * time.Second) {
				s.send(0, http.MethodGet, "/")
			}
			stats := s.clients[0].Stats()
			if got := fmt.Sprint(stats.AuditsWrong, " of ", stats.Audits); got != want {
				s.Fatalf("wrong audits: %s, want %s", got, want)
			}
		}
		s.expect("0", "/")
		audit("0 of 1")
		price.Store(5)
		audit("1 of 2")
		s.expect("5", "/")
	})
}

func TestAHandlerCanKeepItsPagesOutOfTheCacheAndWithinMaxLoads(t *testing.T) {
	var running, peak atomic.Int64
	onSite(t, strawshttp.Config{Options: straws.Options{MaxLoads: 1}}, func(w http.ResponseWriter, r *http.Request, run int64) {
		straws.DontStore(r.Context())
		peak.Store(max(peak.Load(), running.Add(1)))
		defer running.Add(-1)
		answering(http.StatusOK)(w, r, run)
	}, func(s *site) {
		for range 2 {
			var requests sync.WaitGroup
			for i := range 3 {
				requests.Go(func() { s.send(i, http.MethodGet, fmt.Sprint("/", i)) })
			}
			requests.Wait()
		}
		if s.runs.Load() != 6 || peak.Load() != 1 {
			s.Errorf("%d runs, and %d at once", s.runs.Load(), peak.Load())
		}
	})
}
