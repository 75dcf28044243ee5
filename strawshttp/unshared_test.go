package strawshttp_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

func TestAURLThatIsNotSharedCostsNoTripAndNoWaitAfterItsFirstResponse(t *testing.T) {
	type url struct {
		handler handler
		toLearn int // requests
	}
	silent := func(http.ResponseWriter, *http.Request, int64) { time.Sleep(time.Second) }
	each(t, map[string]url{
		"unmarked":   {answering(200), 1},
		"a redirect": {answering(302), 1},
		"private":    {shared(answering(200, "Cache-Control", "private")), 1},
		"a cookie":   {shared(answering(200, "Set-Cookie", "a=1")), 1},
		"refusals":   {answering(401), 2},
		"nothing":    {silent, 2},
	}, func(t *testing.T, test url) {
		for _, method := range []string{http.MethodGet, http.MethodHead} {
			onUnmarkedSite(t, strawshttp.Config{Options: straws.Options{MaxLoads: 1}}, test.handler, func(s *site) {
				for i := range test.toLearn * len(s.servers) {
					s.send(i, method, "/")
				}
				time.Sleep(time.Minute) // tickets and slots are given back later
				trips := s.trips.Load()
				s.equal("trips are counted", trips > 0, true)
				for _, pause := range []time.Duration{0, 10 * time.Second, time.Hour} {
					time.Sleep(pause)
					var requests sync.WaitGroup
					start := time.Now()
					for i := range 20 {
						requests.Go(func() { s.send(i, method, "/") })
					}
					requests.Wait()
					s.equal(method+": trips and time", fmt.Sprint(s.trips.Load()-trips, time.Since(start)), "0 1s")
				}
			})
		}
	})
}

func TestAURLIsCachedSoonAfterItsResponsesAreMarked(t *testing.T) {
	each(t, marks, func(t *testing.T, marked handler) {
		onUnmarkedSite(t, strawshttp.Config{}, inTurn(answering(404), answering(404), marked), func(s *site) {
			s.expect("run 1", "/")
			s.expect("run 2", "/")
			time.Sleep(5 * time.Second)
			s.expect("run 3", "/")
			s.expect("run 4", "/")
			s.expect("run 4", "/")
		})
	})
}

func TestOneRefusalOrManyFailuresDoNotTakeAColdPageOutOfTheCache(t *testing.T) {
	for status, times := range map[int]int{429: 1, 503: 3} {
		page := func(w http.ResponseWriter, r *http.Request, run int64) {
			if run <= int64(times) {
				answering(status)(w, r, run)
				return
			}
			marks["max-age"](w, r, run)
		}
		onUnmarkedSite(t, strawshttp.Config{}, page, func(s *site) {
			for range times {
				s.send(0, http.MethodGet, "/")
			}
			bodies, _ := s.crowd(20)
			s.equal(fmt.Sprint("bodies after ", status), len(bodies), 1)
		})
	}
}

func TestRefusalsAndPrivateVariantsDoNotHideAPage(t *testing.T) {
	for _, other := range []handler{answering(429), answering(200, "Cache-Control", "private")} {
		page := func(w http.ResponseWriter, r *http.Request, run int64) {
			if r.Header["X-Who"] != nil {
				other(w, r, run)
				return
			}
			answering(200, "Cache-Control", "max-age=60", "Vary", "X-Who")(w, r, run)
		}
		onUnmarkedSite(t, strawshttp.Config{}, page, func(s *site) {
			s.expect("run 1", "/")
			for range 3 {
				s.send(0, http.MethodGet, "/", "X-Who", "a")
			}
			s.expect("run 1", "/")
		})
	}
	onUnmarkedSite(t, lenient, inTurn(marks["public"], answering(429)), func(s *site) {
		s.expect("run 1", "/")
		time.Sleep(11 * time.Second)
		for s.runs.Load() < 4 {
			s.send(0, http.MethodGet, "/")
			time.Sleep(time.Second)
		}
		bodies, _ := s.crowd(20)
		s.equal("all but a winner get the page", bodies["run 1"] >= 19, true)
	})
}

func TestASlowResponseIsNotCutOffByALimitThatNobodySet(t *testing.T) {
	each(t, map[string]handler{
		"unmarked": export(),
		"no-store": shared(export("Cache-Control", "no-store")),
		"marked":   export("Cache-Control", "max-age=600"),
		"marked, and begun": func(w http.ResponseWriter, r *http.Request, run int64) {
			w.Header().Set("Cache-Control", "max-age=600")
			w.WriteHeader(http.StatusOK)
			export()(w, r, run)
		},
	}, func(t *testing.T, slow handler) {
		onUnmarkedSite(t, strawshttp.Config{}, slow, func(s *site) {
			bodies, took := s.crowd(4)
			s.equal("bodies", bodies, "map[run 1:1 run 2:1 run 3:1 run 4:1]")
			s.equal("the others waited for one Timeout at most", took <= 150*time.Second, true)
			s.expect("run 5", "/")
		})
	})
}

func TestATimeoutThatIsSetDoesNotCutOffAResponseThatIsNotForTheCache(t *testing.T) {
	onUnmarkedSite(t, strawshttp.Config{Options: straws.Options{Timeout: time.Second}}, export(), func(s *site) {
		s.servers = s.servers[:1]
		s.expect("run 1", "/")
		bodies, took := s.crowd(3)
		s.equal("bodies and time", fmt.Sprint(bodies, took), "map[run 2:1 run 3:1 run 4:1] 1m30s")
	})
}

func TestATimeoutThatIsSetLeavesASlowErrorOfAnUnmarkedRoute(t *testing.T) {
	slowError := func(w http.ResponseWriter, r *http.Request, run int64) {
		w.WriteHeader(http.StatusServiceUnavailable)
		export()(w, r, run)
	}
	onUnmarkedSite(t, strawshttp.Config{Options: straws.Options{Timeout: time.Second}}, slowError, func(s *site) {
		s.equal("the answer", summary(s.send(0, http.MethodGet, "/")), "503 run 1")
	})
}

// That is how echo writes a handler's error.
func TestARefusalThatIsWrittenAfterTheCacheHasReturnedCountsOnce(t *testing.T) {
	var kept http.ResponseWriter
	keeping := func(w http.ResponseWriter, _ *http.Request, _ int64) { kept = w }
	onUnmarkedSite(t, strawshttp.Config{}, inTurn(keeping, marks["max-age"]), func(s *site) {
		w := s.send(0, http.MethodGet, "/")
		kept.WriteHeader(http.StatusTooManyRequests)
		s.equal("the answer", summary(w, "Cache-Status"), "429  [straws; fwd=uri-miss; detail=unmarked]")
		bodies, _ := s.crowd(20)
		s.equal("bodies", bodies, "map[run 2:20]")
	})
}

func TestEverySubscriberHasTheFirstEvent(t *testing.T) {
	for _, accept := range []string{"text/event-stream", "application/json, Text/Event-Stream"} {
		var events atomic.Int64
		subscribe := func(w http.ResponseWriter, _ *http.Request, _ int64) {
			for seen := events.Load(); events.Load() == seen; {
				time.Sleep(time.Millisecond)
			}
			w.Header().Set("Content-Type", "text/event-stream")
			_, _ = fmt.Fprint(w, "data: ", events.Load())
		}
		onSite(t, strawshttp.Config{}, subscribe, func(s *site) {
			s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				r.Header.Set("Accept", accept)
				next.ServeHTTP(w, r)
			})
			time.AfterFunc(time.Second, func() { events.Add(1) })
			defer time.AfterFunc(2*time.Second, func() { events.Add(1) }).Stop()
			bodies, _ := s.crowd(8)
			s.equal("bodies", bodies, "map[data: 1:8]")
		})
	}
}

func TestOuterMiddlewareSeesThePatternOfARouteThatIsNotCached(t *testing.T) {
	mux := http.NewServeMux()
	mux.Handle("GET /users/{name}", http.NotFoundHandler())
	client := newClient(t, straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{})})
	site := strawshttp.Middleware(strawshttp.Config{Options: straws.Options{Client: client}})(mux)
	for range 2 {
		r := httptest.NewRequest(http.MethodGet, "/users/alice", nil)
		site.ServeHTTP(httptest.NewRecorder(), r)
		if r.Pattern != "GET /users/{name}" {
			t.Errorf("the pattern is %q", r.Pattern)
		}
	}
}
