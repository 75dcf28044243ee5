package strawshttp_test

import (
	"bufio"
	"bytes"
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/http/httputil"
	"net/textproto"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

// cached puts a cache around a Shared handler, for pages of up to 10 kB with the tag "all".
func cached(t *testing.T, opts straws.Options, handler http.Handler) (http.Handler, *straws.Client) {
	opts.Client, opts.Tags = newClient(t, straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{})}), []string{"all"}
	return strawshttp.Middleware(strawshttp.Config{Options: opts, MaxBodyBytes: 10_000})(strawshttp.Shared(handler)), opts.Client
}

func listen(t *testing.T, handler http.Handler) *httptest.Server {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server
}

// serve starts a real server with a cache.
func serve(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	site, _ := cached(t, straws.Options{}, handler)
	return listen(t, site)
}

func proxyTo(t *testing.T, origin http.HandlerFunc) http.HandlerFunc {
	server := listen(t, origin)
	proxy := httputil.NewSingleHostReverseProxy(&url.URL{Scheme: "http", Host: server.Listener.Addr().String()})
	proxy.Transport, proxy.ErrorLog = server.Client().Transport, log.New(io.Discard, "", 0)
	return proxy.ServeHTTP
}

func get(t *testing.T, server *httptest.Server, read func(*http.Response)) {
	getWith(t.Context(), t, server, read)
}

func getWith(ctx context.Context, t *testing.T, server *httptest.Server, read func(*http.Response), header ...string) {
	r, _ := http.NewRequestWithContext(ctx, http.MethodGet, server.URL, nil)
	add(r.Header, header...)
	resp, err := server.Client().Do(r)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = resp.Body.Close() }()
	read(resp)
}

func TestStreamsAndLargeBodiesArriveWhileTheHandlerRunsAndEndWithTheirRequest(t *testing.T) {
	for name, begin := range map[string]func(http.ResponseWriter){
		"a stream":     func(w http.ResponseWriter) { _, _ = io.WriteString(w, "first\n"); w.(http.Flusher).Flush() },
		"a large body": func(w http.ResponseWriter) { _, _ = io.WriteString(w, "first\n"); _, _ = w.Write(make([]byte, 64<<10)) },
	} {
		t.Run(name, func(t *testing.T) {
			ended := make(chan struct{}, 10)
			server := serve(t, func(w http.ResponseWriter, r *http.Request) {
				begin(w)
				<-r.Context().Done()
				ended <- struct{}{}
			})
			for range 2 {
				get(t, server, func(resp *http.Response) {
					if line, err := bufio.NewReader(resp.Body).ReadString('\n'); line != "first\n" {
						t.Errorf("read %q, %v", line, err)
					}
				})
				<-ended
			}
		})
	}
}

func TestAHandlerCanHijackAndSendTrailers(t *testing.T) {
	for want, handler := range map[string]http.HandlerFunc{
		"hijacked[]": func(w http.ResponseWriter, _ *http.Request) {
			if conn, _, err := http.NewResponseController(w).Hijack(); err == nil {
				_, _ = io.WriteString(conn, "HTTP/1.0 200 OK\r\n\r\nhijacked")
				_ = conn.Close()
			}
		},
		"body[7]": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Trailer", "X-Sum")
			_, _ = io.WriteString(w, "body")
			w.Header().Set("X-Sum", "7")
		},
		"undeclared[7]": func(w http.ResponseWriter, _ *http.Request) {
			_, _ = io.WriteString(w, "undeclared")
			w.(http.Flusher).Flush()
			w.Header().Set(http.TrailerPrefix+"X-Sum", "7")
		},
	} {
		server := serve(t, handler)
		for range 2 {
			get(t, server, func(resp *http.Response) {
				if body, _ := io.ReadAll(resp.Body); fmt.Sprint(string(body), resp.Trailer["X-Sum"]) != want {
					t.Errorf("got %q and %v, want %s", body, resp.Trailer, want)
				}
			})
		}
	}
}

// expectBody checks the whole body of a response.
func expectBody(t *testing.T, server *httptest.Server, want string, header ...string) {
	t.Helper()
	getWith(t.Context(), t, server, func(resp *http.Response) {
		if body, err := io.ReadAll(resp.Body); string(body) != want || err != nil {
			t.Errorf("got %.40q and %v, want %.40q", body, err, want)
		}
	}, header...)
}

func TestAResponseThatIsFlushedAndThenEndsIsStored(t *testing.T) {
	var runs atomic.Int64
	page := strings.Repeat("x", 9000)
	server := serve(t, proxyTo(t, func(w http.ResponseWriter, _ *http.Request) {
		runs.Add(1)
		w.Header().Set("Cache-Control", "max-age=60")
		_, _ = io.WriteString(w, page)
	}))
	for range 3 {
		expectBody(t, server, page)
	}
	if runs.Load() != 1 {
		t.Errorf("%d runs", runs.Load())
	}
}

func TestThoseWhoWaitForAStreamSoonHaveTheirOwn(t *testing.T) {
	for want, header := range map[string][]string{"10.25s": nil, "15s": {"Cache-Control", "max-age=60"}, "10s": {"Content-Type", "text/event-stream"}} {
		ticking := func(w http.ResponseWriter, _ *http.Request, run int64) {
			add(w.Header(), header...)
			for range 10 {
				_, _ = fmt.Fprint(w, run, " ")
				w.(http.Flusher).Flush()
				time.Sleep(time.Second)
			}
		}
		onSite(t, strawshttp.Config{Options: straws.Options{MaxLoads: 1}}, ticking, func(s *site) {
			s.servers = s.servers[:1]
			bodies, took := s.crowd(10)
			s.equal("streams, and time", fmt.Sprint(len(bodies), took), "10 "+want)
		})
	}
}

func TestARangeOfAHugeResponseDoesNotReadAllOfIt(t *testing.T) {
	written := make(chan int, 1)
	server := serve(t, func(w http.ResponseWriter, _ *http.Request) {
		add(w.Header(), "Content-Length", "1000000000", "Accept-Ranges", "bytes", "Content-Type", "video/mp4")
		chunk, chunks := bytes.Repeat([]byte("0123456789"), 100), 0
		for _, err := w.Write(chunk); err == nil; _, err = w.Write(chunk) {
			chunks++
		}
		written <- chunks
		panic(http.ErrAbortHandler) // as a proxy does
	})
	expectBody(t, server, "8901", "Range", "bytes=998-1001")
	if chunks := <-written; chunks > 12 {
		t.Errorf("the handler wrote %d kB", chunks)
	}
}

func TestEarlyHintsArePassedOnAndNotStored(t *testing.T) {
	server := serve(t, proxyTo(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Link", "</style.css>; rel=preload")
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Del("Link")
		_, _ = io.WriteString(w, "page")
	}))
	var seen []string
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{Got1xxResponse: func(status int, header textproto.MIMEHeader) error {
		seen = append(seen, fmt.Sprint(status, header["Link"]))
		return nil
	}})
	for range 2 {
		getWith(ctx, t, server, func(resp *http.Response) {
			_, _ = io.Copy(io.Discard, resp.Body)
			seen = append(seen, fmt.Sprint(resp.StatusCode, resp.Header["Link"], resp.Header["Cache-Status"]))
		})
	}
	if want := "[103 [</style.css>; rel=preload] 200 [] [straws; fwd=uri-miss; stored] 200 [] [straws; hit]]"; fmt.Sprint(seen) != want {
		t.Errorf("got %v, want %s", seen, want)
	}
}

func TestTheWinnerOfADrawIsSparedTheWaitOnlyIfNothingCanAddToItsResponse(t *testing.T) {
	type setUp struct {
		opts   straws.Options
		outer  func(http.ResponseWriter) http.ResponseWriter // nil if there is no outer middleware
		header []string
		spared bool
	}
	same := func(w http.ResponseWriter) http.ResponseWriter { return w }
	wrapped := func(w http.ResponseWriter) http.ResponseWriter { return lateHeader{ResponseWriter: w} }
	length := []string{"Content-Length", "5"}
	each(t, map[string]setUp{
		"outermost":               {spared: true},
		"a page with a length":    {outer: same, header: length, spared: true},
		"a page without":          {outer: same},
		"another ResponseWriter":  {outer: wrapped, header: length},
		"Foreground":              {opts: straws.Options{Foreground: true}},
		"a page to be confirmed":  {header: []string{"Cache-Control", "no-cache", "Etag", `"1"`}},
		"a page that has run out": {opts: straws.Options{MaxAge: time.Millisecond, StaleIfError: time.Hour}},
	}, func(t *testing.T, test setUp) {
		var runs atomic.Int64
		answered := make(chan struct{})
		site, client := cached(t, test.opts, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			run := runs.Add(1)
			if run == 2 && test.spared {
				<-answered
			}
			if add(w.Header(), test.header...); r.Context().Err() == nil {
				_, _ = fmt.Fprint(w, "run ", run)
			}
		}))
		handler := site
		if test.outer != nil {
			handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { site.ServeHTTP(test.outer(w), r) })
		}
		server := listen(t, handler)
		expectBody(t, server, "run 1")
		if err := client.MarkTagStale(t.Context(), "all"); err != nil {
			t.Fatal(err)
		}
		if !test.spared {
			time.Sleep(2 * test.opts.MaxAge)
			expectBody(t, server, "run 2")
			return
		}
		expectBody(t, server, "run 1")
		expectBody(t, server, "run 1") // on the same connection, it would wait for the handler
		close(answered)
		server.Close() // it waits for the handler
		w := httptest.NewRecorder()
		site.ServeHTTP(w, requestFor(server.Listener.Addr().String(), "/"))
		if w.Body.String() != "run 2" {
			t.Errorf("after the refresh: %q", w.Body)
		}
	})
}

// gone is the ResponseWriter of a client that has gone.
type gone struct{ http.ResponseWriter }

func (gone) Write([]byte) (int, error) { return 0, io.ErrClosedPipe }
func (gone) FlushError() error         { return io.ErrClosedPipe }

func TestASlowResponseWithALengthIsNoStreamAndDoesNotEndWithItsClient(t *testing.T) {
	slow := func(w http.ResponseWriter, _ *http.Request, _ int64) {
		w.Header().Set("Content-Length", "9")
		for range 9 {
			if _, err := io.WriteString(w, "x"); err != nil || http.NewResponseController(w).Flush() != nil {
				return
			}
			time.Sleep(time.Second)
		}
	}
	onSite(t, strawshttp.Config{}, slow, func(s *site) {
		s.servers[0].ServeHTTP(gone{httptest.NewRecorder()}, httptest.NewRequest(http.MethodGet, "/", nil))
		s.expect("xxxxxxxxx", "/")
		s.equal("runs", s.runs.Load(), 1)
	})
}

func TestAStreamIsToldOfTheEndOfItsClientAsGinExpects(t *testing.T) {
	stream := func(w http.ResponseWriter, _ *http.Request, _ int64) {
		w.(http.Flusher).Flush()
		<-w.(interface{ CloseNotify() <-chan bool }).CloseNotify()
	}
	onSite(t, strawshttp.Config{}, stream, func(s *site) {
		var ended atomic.Bool
		s.wrap(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			defer ended.Store(true)
			next.ServeHTTP(w, r)
		})
		s.leaveAfter(time.Hour)
		time.Sleep(time.Hour - time.Second)
		s.equal("ended, while its client is there", ended.Load(), false)
		time.Sleep(2 * time.Second)
		s.equal("ended", ended.Load(), true)
	})
}
