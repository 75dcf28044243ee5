package strawshttp_test

import (
	"bufio"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawshttp"
)

// serve starts a real server, whose pages may be 1,000 bytes long.
func serve(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	opts := straws.Options{Client: newClient(t, straws.NewMemoryStore(straws.MemoryConfig{}))}
	server := httptest.NewServer(strawshttp.Middleware(strawshttp.Config{Options: opts, MaxBodyBytes: 1000})(handler))
	t.Cleanup(server.Close)
	return server
}

func get(t *testing.T, server *httptest.Server, read func(*http.Response)) {
	resp, err := server.Client().Get(server.URL)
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

func ExampleMiddleware() {
	client, err := straws.New(straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{})})
	if err != nil {
		log.Fatal(err)
	}
	defer client.Close()
	var handler http.Handler = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		w.Header().Set("Cache-Tag", "product:42")
		_, _ = io.WriteString(w, "Oak table")
	})
	handler = strawshttp.Middleware(strawshttp.Config{Options: straws.Options{Client: client}})(handler)

	for range 2 {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/products/42", nil))
		status, _, _ := strings.Cut(w.Header().Get("Cache-Status"), "; ttl")
		fmt.Println(w.Body, "-", status)
	}
	// Output:
	// Oak table - straws; fwd=uri-miss; stored
	// Oak table - straws; hit
}
