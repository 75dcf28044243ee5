package strawshttp_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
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
	trips   atomic.Int64 // to the store
	clients []*straws.Client
	runs    atomic.Int64
}

// handler is told which run it is in.
type handler = func(w http.ResponseWriter, r *http.Request, run int64)

// onSite runs a test on a site whose only route is Shared.
func onSite(t *testing.T, cfg strawshttp.Config, handler handler, test func(*site)) {
	onUnmarkedSite(t, cfg, shared(handler), test)
}

func shared(next handler) handler {
	return func(w http.ResponseWriter, r *http.Request, run int64) {
		strawshttp.Shared(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { next(w, r, run) })).ServeHTTP(w, r)
	}
}

func onUnmarkedSite(t *testing.T, cfg strawshttp.Config, handler handler, test func(*site)) {
	synctest.Test(t, func(t *testing.T) {
		s, store := &site{T: t}, straws.NewMemoryStore(straws.MemoryConfig{})
		for range 4 {
			cfg.Options.Client = newClient(t, straws.Config{Store: store, Observer: s})
			s.clients = append(s.clients, cfg.Options.Client)
			s.servers = append(s.servers, strawshttp.Middleware(cfg)(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				handler(w, r, s.runs.Add(1))
			})))
		}
		test(s)
	})
}

// Observe implements straws.Observer.
func (*site) Observe(context.Context, straws.Event) {}

// TraceStore implements straws.StoreTracer.
func (s *site) TraceStore(context.Context, bool) func(error) {
	s.trips.Add(1)
	return nil
}

func newClient(t testing.TB, cfg straws.Config) *straws.Client {
	cfg.Logger, cfg.StrictValues = slog.New(slog.DiscardHandler), true
	client, err := straws.New(cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// answering returns a handler that takes a second, and writes its run.
func answering(status int, header ...string) handler {
	return func(w http.ResponseWriter, _ *http.Request, run int64) {
		time.Sleep(time.Second)
		add(w.Header(), header...)
		w.WriteHeader(status)
		_, _ = fmt.Fprint(w, "run ", run)
	}
}

func (s *site) send(server int, method, target string, header ...string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(method, target, nil)
	add(r.Header, header...)
	s.servers[server%len(s.servers)].ServeHTTP(w, r)
	return w
}

// leaveAfter starts a request whose client soon goes away.
func (s *site) leaveAfter(patience time.Duration) {
	ctx, cancel := context.WithCancel(s.Context())
	time.AfterFunc(patience, cancel)
	go s.servers[0].ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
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

// add takes names and values in turn, and leaves the names as they are.
func add(header http.Header, pairs ...string) {
	for pair := range slices.Chunk(pairs, 2) {
		header[pair[0]] = append(header[pair[0]], pair[1])
	}
}

// inTurn returns a handler that uses one of these for each run, and the last from then on.
func inTurn(handlers ...handler) handler {
	return func(w http.ResponseWriter, r *http.Request, run int64) {
		handlers[min(int(run), len(handlers))-1](w, r, run)
	}
}

// wrap puts middleware around the cache.
func (s *site) wrap(outer func(w http.ResponseWriter, r *http.Request, next http.Handler)) {
	for i, next := range s.servers {
		s.servers[i] = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { outer(w, r, next) })
	}
}

// each runs a subtest for each named case.
func each[C any](t *testing.T, cases map[string]C, test func(*testing.T, C)) {
	for name, c := range cases {
		t.Run(name, func(t *testing.T) { test(t, c) })
	}
}
