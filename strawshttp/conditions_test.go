package strawshttp_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

const modified = "Fri, 31 Dec 1999 00:00:00 GMT"

var briefly = strawshttp.Config{Options: straws.Options{MaxAge: time.Millisecond}}

// file is a handler that sees to conditions and ranges itself. It says which run it is in a header.
func file(etag, body string, header ...string) handler {
	return func(w http.ResponseWriter, r *http.Request, run int64) {
		add(w.Header(), header...)
		add(w.Header(), "Etag", etag, "X-Run", fmt.Sprint(run), "X-Asked", r.Header.Get("If-None-Match"))
		at, _ := http.ParseTime(modified)
		http.ServeContent(w, r, "a.txt", at, strings.NewReader(body))
	}
}

// summary is the status, the body and some headers.
func summary(w *httptest.ResponseRecorder, names ...string) string {
	text := fmt.Sprint(w.Code, " ", w.Body)
	for _, name := range names {
		text += fmt.Sprint(" ", w.Header()[name])
	}
	return text
}

func TestAConditionOrARangeHasOneAnswerWhateverBecomesOfTheResponse(t *testing.T) {
	for want, headers := range map[string][][]string{
		"200 0123456789": {
			{"If-None-Match", `"0"`}, {"If-None-Match", `"0"`, "If-Modified-Since", modified}, {"If-Modified-Since", "Thu, 30 Dec 1999 00:00:00 GMT"},
			{"If-Modified-Since", "yesterday"}, {"Range", "bytes=1-2", "If-Range", `"0"`}, {"If-Match", `"1"`},
		},
		"304 ": {
			{"If-None-Match", `"1"`}, {"If-None-Match", `"0", W/"1"`}, {"If-None-Match", "*"}, {"If-None-Match", `"1"`, "Range", "bytes=1-2"},
			{"If-Modified-Since", modified}, {"If-Modified-Since", "Friday, 31-Dec-99 12:00:00 GMT"},
		},
		"206 12":   {{"Range", "bytes=1-2"}, {"Range", "bytes=1-2", "If-Range", `"1"`}, {"Range", "bytes=1-2", "If-Range", modified}},
		"206 6789": {{"Range", "bytes=-4"}, {"Range", "bytes=6-"}, {"Range", "bytes=6-99"}},
		"412 ":     {{"If-Match", `"0"`}, {"If-Unmodified-Since", "Thu, 30 Dec 1999 00:00:00 GMT"}},
		"416 ":     {{"Range", "bytes=99-"}},
	} {
		for _, header := range headers {
			for _, kind := range []struct {
				directives string
				maxBody    int
			}{{"max-age=60", 0}, {"no-cache", 0}, {"no-store", 0}, {"max-age=60", 8}} {
				onSite(t, strawshttp.Config{MaxBodyBytes: kind.maxBody}, file(`"1"`, "0123456789", "Cache-Control", kind.directives), func(s *site) {
					for i := range 2 {
						got := summary(s.send(0, http.MethodGet, "/", header...))
						if got != want && (want != "416 " || !strings.HasPrefix(got, want)) {
							s.Errorf("%q at %v, time %d: got %q, want %q", header, kind, i, got, want)
						}
						s.expect("0123456789", "/")
					}
					s.equal("a run for each request at most", s.runs.Load() <= 4, true)
				})
			}
		}
	}
}

func TestARequestForAPartFillsTheCacheWithTheWhole(t *testing.T) {
	for _, first := range [][]string{{"Range", "bytes=1-2"}, {"If-None-Match", `"1"`}} {
		onSite(t, strawshttp.Config{}, file(`"1"`, "page"), func(s *site) {
			s.send(0, http.MethodGet, "/", first...)
			s.expect("page", "/")
			s.expect("ge", "/", "Range", "bytes=-2")
			s.equal("HEAD", summary(s.send(1, http.MethodHead, "/"), "Content-Length", "X-Run"), "200  [4] [1]")
			s.equal("runs", s.runs.Load(), 1)
		})
	}
}

func TestAOneTimeLinkIsUsedOnlyByARequestThatGetsIt(t *testing.T) {
	for want, first := range map[string][]string{"200 , and then 200 secret": {"HEAD"}, "206 sec, and then 410 ": {"GET", "Range", "bytes=0-2"}} {
		used := false
		link := func(w http.ResponseWriter, r *http.Request, run int64) {
			if used {
				w.WriteHeader(http.StatusGone)
				return
			}
			used = r.Method == http.MethodGet
			file(`"1"`, "secret", "Cache-Control", "no-store")(w, r, run)
		}
		onSite(t, strawshttp.Config{}, link, func(s *site) {
			s.equal("answers", summary(s.send(0, first[0], "/", first[1:]...))+", and then "+summary(s.send(0, http.MethodGet, "/")), want)
		})
	}
}

func TestAResponseToHeadAnswersOnlyHead(t *testing.T) {
	onSite(t, strawshttp.Config{}, inTurn(answering(405), answering(200)), func(s *site) {
		for range 2 {
			s.equal("status", s.send(0, http.MethodHead, "/").Code, 405)
		}
		s.expect("run 2", "/")
		s.send(0, http.MethodPost, "/")
		s.equal("status after a POST", s.send(0, http.MethodHead, "/").Code, 200)
	})
}

func TestAStalePageIsConfirmedAndTakesTheNewHeaders(t *testing.T) {
	for _, directives := range []string{"max-age=10", "max-age=10, must-revalidate"} {
		first, later := file(`"1"`, "page", "Cache-Control", directives, "X-Kept", "yes"), file(`"1"`, "not sent", "Cache-Control", "max-age=100")
		onUnmarkedSite(t, strawshttp.Config{}, inTurn(first, later), func(s *site) {
			s.expect("page", "/")
			time.Sleep(20 * time.Second)
			const want = `200 page ["1"] [2] [yes] [4] [max-age=100]`
			w := s.send(1, http.MethodGet, "/")
			s.equal("Cache-Status", w.Header().Get("Cache-Status"), "straws; fwd=stale; fwd-status=304; stored")
			time.Sleep(50 * time.Second)
			for _, w := range []*httptest.ResponseRecorder{w, s.send(2, http.MethodGet, "/")} {
				s.equal("after "+directives, summary(w, "X-Asked", "X-Run", "X-Kept", "Content-Length", "Cache-Control"), want)
			}
		})
	}
}

func TestAPageIsConfirmedByItsDateToo(t *testing.T) {
	dated := func(w http.ResponseWriter, r *http.Request, run int64) {
		if r.Header.Get("If-Modified-Since") == modified {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		answering(200, "Last-Modified", modified)(w, r, run)
	}
	onSite(t, briefly, dated, func(s *site) {
		s.expect("run 1", "/")
		time.Sleep(time.Second)
		s.expect("run 1", "/")
		s.equal("runs", s.runs.Load(), 2)
	})
}

// The validator of one user's file would do for another's.
func TestAResponseThatWouldNeedConfirmingForEachRequestIsNotStored(t *testing.T) {
	for _, directives := range []string{"no-cache", "public, no-cache", "max-age=0", "max-age=0, must-revalidate"} {
		statement := func(w http.ResponseWriter, r *http.Request, run int64) {
			file(`"1"`, r.Header.Get("X-Who"), "Cache-Control", directives)(w, r, run)
		}
		onSite(t, lenient, statement, func(s *site) {
			for i, who := range []string{"alice", "bob", "carol"} {
				s.equal("under "+directives, summary(s.send(i, http.MethodGet, "/", "X-Who", who), "X-Asked"), "200 "+who+" []")
				time.Sleep(4 * time.Second)
			}
		})
	}
}

func TestAPageThatMustBeConfirmedNeverStandsIn(t *testing.T) {
	for _, directives := range []string{"no-cache", "max-age=1, must-revalidate"} {
		onSite(t, lenient, inTurn(file(`"1"`, "page", "Cache-Control", directives), answering(502)), func(s *site) {
			s.expect("page", "/")
			time.Sleep(2 * time.Second)
			s.equal("status", s.expect("run 2", "/").Code, 502)
		})
	}
}

func TestAPageThatHasChangedIsReplacedAndAClientsConditionIsItsOwn(t *testing.T) {
	onSite(t, briefly, inTurn(file(`"1"`, "old"), file(`"2"`, "new")), func(s *site) {
		s.expect("old", "/")
		time.Sleep(time.Second)
		s.equal("for a client that has the new", summary(s.send(0, http.MethodGet, "/", "If-None-Match", `"2"`), "X-Asked"), `304  ["1"]`)
		time.Sleep(time.Second)
		s.equal("for one that has the old", summary(s.send(0, http.MethodGet, "/", "If-None-Match", `"1"`), "X-Asked"), `200 new ["2"]`)
	})
}

func TestAConfirmationCannotBringBackOrShareWhatItShouldNot(t *testing.T) {
	page := file(`"1"`, "page", "Cache-Control", "max-age=10, stale-while-revalidate=5", "Cache-Tag", "red")
	each(t, map[string]handler{
		"a cookie":     answering(304, "Set-Cookie", "session=1"),
		"private":      answering(304, "Cache-Control", "private"),
		"another ETag": answering(304, "Etag", `"2"`),
	}, func(t *testing.T, confirmation handler) {
		onSite(t, strawshttp.Config{}, inTurn(page, confirmation, answering(200)), func(s *site) {
			s.expect("page", "/")
			time.Sleep(11 * time.Second) // it is due
			s.equal("status", s.expect("page", "/").Code, 200)
			s.equal("cookies", s.expect("run 3", "/").Header()["Set-Cookie"], "[]")
		})
	})
	for _, pause := range []time.Duration{500 * time.Millisecond, 2 * time.Second} {
		onSite(t, strawshttp.Config{}, inTurn(page, answering(304), answering(200)), func(s *site) {
			s.expect("page", "/")
			time.Sleep(20 * time.Second)
			go s.send(1, http.MethodGet, "/")
			time.Sleep(pause)
			s.equal("DeleteTag", s.clients[2].DeleteTag(s.Context(), "red"), nil)
			time.Sleep(time.Second)
			s.expect("run 3", "/")
		})
	}
}

func TestAHeadConfirmsTheStalePageOfAGetOnlyIfItIsTheSame(t *testing.T) {
	for etag, want := range map[string]string{`"1"`: "200 run 1 [2]", `"2"`: "200 run 3 [3]"} {
		unconditional := func(etag string) handler {
			return func(w http.ResponseWriter, r *http.Request, run int64) {
				answering(200, "Etag", etag, "Cache-Control", "max-age=10", "X-Run", fmt.Sprint(run))(w, r, run)
			}
		}
		onSite(t, strawshttp.Config{}, inTurn(unconditional(`"1"`), unconditional(etag)), func(s *site) {
			s.expect("run 1", "/")
			time.Sleep(20 * time.Second)
			s.equal("the HEAD's ETag", s.send(1, http.MethodHead, "/").Header().Get("Etag"), etag)
			s.equal("the next GET", summary(s.send(2, http.MethodGet, "/"), "X-Run"), want)
		})
	}
}

func TestAConfirmationLeavesWhatDescribesTheBody(t *testing.T) {
	page := file(`"1"`, "page", "Cache-Control", "max-age=10", "Vary", "Accept-Encoding", "Content-Type", "text/html")
	news := []string{"Vary", "Origin", "Content-Type", "text/plain", "Content-Length", "9"}
	for want, confirmation := range map[string]handler{
		"200 page [Accept-Encoding Origin] [text/html] [4]":  answering(304, news...),
		"200 page [Accept-Encoding Origin] [text/plain] [4]": answering(304, append(news, "Date", "Sat, 01 Jan 2000 00:00:21 GMT")...),
	} {
		onSite(t, strawshttp.Config{}, inTurn(page, confirmation), func(s *site) {
			s.expect("page", "/")
			time.Sleep(20 * time.Second)
			for range 2 {
				s.equal("the page", summary(s.send(0, http.MethodGet, "/"), "Vary", "Content-Type", "Content-Length"), want)
			}
		})
	}
}

func TestARangeThatTheCacheCouldNotCutIsLeftToTheHandler(t *testing.T) {
	whole := file(`"1"`, "0123456789")
	asked := func(w http.ResponseWriter, r *http.Request, run int64) {
		w.Header().Set("X-Range", r.Header.Get("Range"))
		whole(w, r, run)
	}
	onSite(t, strawshttp.Config{MaxBodyBytes: 5}, asked, func(s *site) {
		for i, ranges := range []string{"bytes=-2", "bytes=8-", "bytes=0-1,3-4"} {
			s.equal("the handler's range", s.send(0, http.MethodGet, fmt.Sprint("/", i), "Range", ranges).Header().Get("X-Range"), ranges)
		}
		s.expect("0123456789", "/")
		time.Sleep(10 * time.Second)
		s.equal("the range for a page that was too large", s.expect("01", "/", "Range", "bytes=0-1").Header().Get("X-Range"), "bytes=0-1")
	})
}

func TestARangeIsCutFromAConfirmedPage(t *testing.T) {
	onSite(t, strawshttp.Config{}, inTurn(answering(200, "Etag", `"1"`, "Accept-Ranges", "bytes", "Content-Type", "text/plain"), answering(304)), func(s *site) {
		s.expect("run 1", "/")
		time.Sleep(6 * time.Minute)
		s.expect("un", "/", "Range", "bytes=1-2")
	})
}

func TestNoRangeIsCutUnlessTheHandlerOffersThem(t *testing.T) {
	for _, header := range [][]string{nil, {"Accept-Ranges", "none"}, {"Accept-Ranges", "items"}} {
		onSite(t, strawshttp.Config{}, answering(200, header...), func(s *site) {
			for _, ranges := range []string{"bytes=1-2", "bytes=1-2", "bytes=99-", "bytes=x"} {
				s.equal(ranges, summary(s.send(0, http.MethodGet, "/", "Range", ranges)), "200 run 1")
			}
		})
	}
}

func TestARangeInAnotherUnitIsTheHandlers(t *testing.T) {
	list := func(w http.ResponseWriter, r *http.Request, _ int64) {
		w.Header().Set("Accept-Ranges", "bytes")
		_, _ = fmt.Fprint(w, "the list ", r.Header["Range"])
	}
	onSite(t, strawshttp.Config{}, list, func(s *site) {
		for range 2 {
			s.expect("the list [items=0-24]", "/", "Range", "items=0-24")
			s.expect("the list []", "/")
		}
	})
}
