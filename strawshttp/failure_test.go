package strawshttp_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

var lenient = strawshttp.Config{Options: straws.Options{MinAge: 10 * time.Second, MaxAge: time.Minute, StaleIfError: time.Hour, MaxLoads: 2}}

func panics(http.ResponseWriter, *http.Request, int64) {
	time.Sleep(time.Second)
	panic("oops")
}

// halfAPage writes some of a page, and then fails.
func halfAPage(fail func(http.ResponseWriter)) handler {
	return func(w http.ResponseWriter, _ *http.Request, _ int64) {
		_, _ = io.WriteString(w, "half ")
		fail(w)
	}
}

// swallowing is middleware that passes on only the first status.
type swallowing struct{ http.ResponseWriter }

func (swallowing) WriteHeader(int) {}

func TestThoseWhoWaitedForAFailureGetItsStatusAndRetryAfterAlone(t *testing.T) {
	for _, directives := range []string{"", "public, max-age=60"} {
		onUnmarkedSite(t, strawshttp.Config{}, answering(503, "Cache-Control", directives, "Retry-After", "30", "X-Account", "alice"), func(s *site) {
			go s.send(0, http.MethodGet, "/")
			time.Sleep(time.Millisecond)
			got := summary(s.send(0, http.MethodGet, "/"), "Retry-After", "X-Account", "Cache-Control", "Cache-Status")
			s.equal("the answer", got, "503 Service Unavailable\n [30] [] [no-store] [straws; fwd=uri-miss; fwd-status=503; collapsed]")
			s.equal("the next one's own", summary(s.send(0, http.MethodGet, "/"), "X-Account"), "503 run 2 [alice]")
		})
	}
}

func TestAPersonalFailureIsNotShared(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(500, "Set-Cookie", "session=1"), func(s *site) {
		bodies, _ := s.crowd(20)
		s.equal("bodies and runs", fmt.Sprint(len(bodies), s.runs.Load()), "20 20")
	})
}

func TestAnotherServersErrorIsKeptForAMomentIfItSaysSoAndThereIsNoPage(t *testing.T) {
	down := answering(503, "Cache-Control", "max-age=3600", "Date", "Sat, 01 Jan 2000 00:00:01 GMT")
	onSite(t, lenient, inTurn(down, answering(200), down), func(s *site) {
		s.expect("run 1", "/")
		s.equal("status", s.expect("run 1", "/").Code, 503)
		s.equal("failed loads", s.clients[0].Stats().LoadErrors, 1)
		time.Sleep(6 * time.Second)
		s.expect("run 2", "/")
		time.Sleep(2 * time.Minute)
		s.expect("run 2", "/")
	})
}

func TestAPanicReachesItsOwnRequestOnly(t *testing.T) {
	onSite(t, strawshttp.Config{}, panics, func(s *site) {
		waiter := make(chan int)
		go func() { time.Sleep(time.Millisecond); waiter <- s.send(0, http.MethodGet, "/").Code }()
		defer func() { s.equal("the panic, and the waiter's status", fmt.Sprint(recover(), <-waiter), "oops500") }()
		s.send(0, http.MethodGet, "/")
	})
}

func TestARequestThatFollowsAPanicDoesNotShareIt(t *testing.T) {
	for range 100 { // the load ends on another goroutine
		onSite(t, strawshttp.Config{}, inTurn(panics, answering(200)), func(s *site) {
			func() {
				defer func() { s.equal("the panic", recover(), "oops") }()
				s.send(0, http.MethodGet, "/")
			}()
			s.expect("run 2", "/")
		})
	}
}

func TestAResponseThatBreaksOffIsNotStoredAndAnOldPageStandsIn(t *testing.T) {
	each(t, map[string]handler{
		"http.Error":              halfAPage(func(w http.ResponseWriter) { http.Error(w, "oops", http.StatusInternalServerError) }),
		"a late status":           halfAPage(func(w http.ResponseWriter) { w.WriteHeader(http.StatusBadGateway) }),
		"a late 404":              halfAPage(func(w http.ResponseWriter) { w.WriteHeader(http.StatusNotFound) }),
		"a status that is hidden": halfAPage(func(w http.ResponseWriter) { http.Error(swallowing{w}, "oops", http.StatusInternalServerError) }),
		"a short body":            answering(200, "Content-Length", "100"),
	}, func(t *testing.T, broken handler) {
		onSite(t, lenient, inTurn(broken, answering(200)), func(s *site) {
			s.send(0, http.MethodGet, "/")
			s.expect("run 2", "/")
		})
		onSite(t, lenient, inTurn(answering(200), broken, broken, answering(200)), func(s *site) {
			s.expect("run 1", "/")
			time.Sleep(30 * time.Second)
			s.expect("run 1", "/")
			time.Sleep(time.Minute)
			s.expect("run 1", "/")
			s.equal("runs", s.runs.Load(), 3)
		})
	})
}

func TestOneClientsRefusalIsItsOwnAndLeavesThePage(t *testing.T) {
	for _, status := range []int{400, 401, 403, 429} {
		for _, header := range [][]string{nil, {"Cache-Control", "no-store"}, {"Cache-Control", "max-age=60"}} {
			onSite(t, lenient, inTurn(answering(200), answering(status, header...), answering(200)), func(s *site) {
				s.expect("run 1", "/")
				time.Sleep(11 * time.Second)
				s.equal("the bot's status", s.expect("run 2", "/").Code, status)
				bodies, _ := s.crowd(40)
				s.equal("the others", bodies, "map[run 1:40]")
				time.Sleep(2 * time.Second)
				s.expect("run 3", "/")
			})
		}
	}
}

func TestThoseWhoWaitedForARefusalShareTheNextRun(t *testing.T) {
	onSite(t, lenient, inTurn(answering(429), answering(200)), func(s *site) {
		bodies, _ := s.crowd(40)
		s.equal("bodies", bodies, "map[run 1:1 run 2:39]")
	})
	onSite(t, strawshttp.Config{}, answering(429), func(s *site) {
		s.servers = s.servers[:1]
		bodies, took := s.crowd(40)
		s.equal("bodies and time, if all are refused", fmt.Sprint(len(bodies), took), "40 3s")
	})
}

func TestAPageThatHasGoneIsReplaced(t *testing.T) {
	onSite(t, lenient, inTurn(answering(200), answering(404)), func(s *site) {
		s.expect("run 1", "/")
		time.Sleep(11 * time.Second)
		s.expect("run 2", "/")
		s.equal("status", s.expect("run 2", "/").Code, 404)
	})
}

func TestARefreshThatFailsIsTriedAgainWithinSeconds(t *testing.T) {
	page := answering(200, "Cache-Control", "max-age=1, stale-while-revalidate=3600")
	onSite(t, strawshttp.Config{}, inTurn(page, answering(502), page), func(s *site) {
		s.expect("run 1", "/")
		time.Sleep(2 * time.Second)
		s.expect("run 1", "/")
		time.Sleep(2 * time.Second)
		s.expect("run 3", "/")
	})
}

func TestAHandlerThatWritesNothingIsNotStored(t *testing.T) {
	onSite(t, strawshttp.Config{}, func(http.ResponseWriter, *http.Request, int64) {}, func(s *site) {
		s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			next.ServeHTTP(w, r)
			w.WriteHeader(http.StatusUnauthorized) // as echo does with a handler's error
		})
		for range 2 {
			w := s.expect("", "/")
			s.equal("status", fmt.Sprint(w.Code, " ", w.Header().Get("Cache-Status")), "401 straws; fwd=uri-miss; detail=incomplete")
		}
	})
}

// patient takes ten seconds, unless its context ends.
func patient(w http.ResponseWriter, r *http.Request, run int64) {
	_, _ = fmt.Fprint(w, "run ", run)
	select {
	case <-time.After(10 * time.Second):
		_, _ = io.WriteString(w, ", whole")
	case <-r.Context().Done():
	}
}

func TestALoadOutlastsItsClientButNotItsDeadline(t *testing.T) {
	onSite(t, strawshttp.Config{}, patient, func(s *site) {
		s.leaveAfter(2 * time.Second)
		time.Sleep(time.Second)
		s.expect("run 1, whole", "/")

		ctx, cancel := context.WithTimeout(s.Context(), 2*time.Second)
		defer cancel()
		go s.servers[0].ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/late", nil))
		time.Sleep(time.Second)
		s.expect("run 3, whole", "/late")
	})
}

func TestALoadThatTimesOutIsA504OrTheOldPage(t *testing.T) {
	cfg := lenient
	cfg.Options.Timeout = 2 * time.Second
	onSite(t, cfg, inTurn(patient, answering(200), patient), func(s *site) {
		start := time.Now()
		s.equal("status and time", fmt.Sprint(s.send(0, http.MethodGet, "/").Code, time.Since(start)), "504 2s")
		s.expect("run 2", "/")
		time.Sleep(2 * time.Minute)
		s.equal("Cache-Status", s.expect("run 2", "/").Header().Get("Cache-Status"), "straws; hit; detail=stale-if-error")
	})
}

func TestAnOldPageStandsInForAHandlerThatHangsBeforeItBegins(t *testing.T) {
	onUnmarkedSite(t, lenient, inTurn(marks["public"], export()), func(s *site) {
		s.expect("run 1", "/")
		time.Sleep(2 * time.Minute)
		start := time.Now()
		s.expect("run 1", "/")
		s.equal("the wait", time.Since(start).Round(time.Second), time.Minute)
	})
}

func TestAPageIsRefreshedHoweverShortStaleWaitIs(t *testing.T) {
	cfg := lenient
	cfg.Options.StaleWait = time.Nanosecond
	onSite(t, cfg, answering(200), func(s *site) {
		s.expect("run 1", "/")
		time.Sleep(11 * time.Second)
		s.expect("run 2", "/")
		time.Sleep(2 * time.Minute)
		bodies, _ := s.crowd(20)
		s.equal("some did not wait for an expired page", bodies["run 2"] > 10 && bodies["run 3"] > 0, true)
		s.expect("run 3", "/")
	})
}

func TestAPageRecoversFromManyFailures(t *testing.T) {
	for _, strategy := range []straws.Strategy{straws.DrawStraws, straws.LockOnly, straws.XFetch} {
		var down atomic.Bool
		origin := func(w http.ResponseWriter, r *http.Request, _ int64) {
			answering(map[bool]int{true: 502, false: 200}[down.Load()])(w, r, time.Now().Unix()%86400/600)
		}
		onSite(t, strawshttp.Config{Options: straws.Options{Strategy: strategy, MaxAge: time.Minute, StaleIfError: time.Hour}}, origin, func(s *site) {
			s.expect("run 0", "/")
			down.Store(true)
			for range 600 {
				s.expect("run 0", "/")
				time.Sleep(time.Second)
			}
			s.equal(fmt.Sprint(s.runs.Load(), " runs under ", strategy, " spare the origin"), s.runs.Load() < 200, true)
			down.Store(false)
			for range 60 {
				s.send(0, http.MethodGet, "/")
				time.Sleep(time.Second)
			}
			s.expect("run 1", "/")
		})
	}
}

func TestARequestWithAnOldPageDoesNotWaitForAQueueOrForAnothersLoad(t *testing.T) {
	cfg := lenient
	cfg.Options.MaxLoads, cfg.Options.StaleWait = 1, 50*time.Millisecond
	for _, busy := range []string{"/", "/other"} {
		onSite(t, cfg, answering(200), func(s *site) {
			s.expect("run 1", "/")
			time.Sleep(2 * time.Minute)
			go s.send(1, http.MethodGet, busy)
			time.Sleep(100 * time.Millisecond)
			start := time.Now()
			s.expect("run 1", "/")
			s.equal("it was soon served, beside "+busy, time.Since(start) <= cfg.Options.StaleWait, true)
			time.Sleep(time.Minute)
		})
	}
}

func TestAWinnerThatLeavesBeforeItsTurnIsNoFailedLoad(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(200), func(s *site) {
		s.expect("run 1", "/")
		time.Sleep(270 * time.Second)
		s.leaveAfter(10 * time.Millisecond)
		time.Sleep(3 * time.Second)
		s.equal("failed loads", s.clients[0].Stats().LoadErrors, 0)
		s.expect("run 2", "/")
	})
}

func TestAFailureIsSharedThoughItsOwnClientHasLeft(t *testing.T) {
	onSite(t, strawshttp.Config{}, answering(500), func(s *site) {
		s.leaveAfter(500 * time.Millisecond)
		time.Sleep(time.Millisecond)
		s.equal("status and runs", fmt.Sprint(s.send(0, http.MethodGet, "/").Code, s.runs.Load()), "500 1")
	})
}

func TestAdaptLoadsAsksNoRequestForASecondRun(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := &site{T: t}
		client := newClient(t, straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{}), AdaptLoads: true})
		var atWork atomic.Int64
		s.servers = append(s.servers, strawshttp.Middleware(strawshttp.Config{Options: straws.Options{Client: client}})(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			s.runs.Add(1)
			overloaded := atWork.Add(1) > 12
			defer atWork.Add(-1)
			time.Sleep(10 * time.Millisecond)
			w.WriteHeader(map[bool]int{true: 503, false: 200}[overloaded])
		})))
		var requests sync.WaitGroup
		for i := range 1000 {
			requests.Go(func() { s.send(0, http.MethodGet, fmt.Sprint("/", i)) })
		}
		requests.Wait()
		s.equal("loads, and whether some failed", fmt.Sprint(client.Stats().Loads, client.Stats().LoadErrors > 0), fmt.Sprint(s.runs.Load(), true))
	})
}

func TestAnOldPageTakesThePlaceOfAllOfAnErrorThatIsFlushed(t *testing.T) {
	flushed := func(w http.ResponseWriter, r *http.Request, run int64) {
		answering(502, "Retry-After", "9")(w, r, run)
		w.(http.Flusher).Flush()
	}
	onSite(t, lenient, inTurn(answering(200), flushed), func(s *site) {
		s.expect("run 1", "/")
		time.Sleep(2 * time.Minute)
		s.equal("the answer", summary(s.send(0, http.MethodGet, "/"), "Retry-After"), "200 run 1 []")
	})
}
