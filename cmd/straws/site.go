package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// site is the demo's web servers, the origin behind them, and their visitors.
type site struct {
	urls     []string
	browser  *http.Client
	pool     chan struct{} // the origin's connections in use
	strict   atomic.Bool   // the origin refuses what it has no room for
	cleanUps []func()

	mu       sync.Mutex
	queries  []query
	pressure int // queries that run or wait
	requests []request
	err      error // of the first request that failed
}

type request struct {
	sent   time.Time
	took   time.Duration
	failed bool
}

type query struct {
	sent, ended time.Time
	pressure    int // itself included
}

var errRefused = errors.New("too many connections")

// startSite returns a site that needs stopping even after an error.
func startSite(ctx context.Context, address *endpoint, namespace string, a approach) (*site, error) {
	s := &site{pool: make(chan struct{}, poolSize), browser: &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: coldHerd}}}
	for range webServers {
		rdb, err := address.connect(ctx)
		if err != nil {
			return s, err
		}
		s.cleanUps = append(s.cleanUps, func() { _ = rdb.Close() })
		get, cleanUp, err := a.open(rdb, namespace, s.query)
		if err != nil {
			return s, err
		}
		s.cleanUps = append(s.cleanUps, cleanUp)
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return s, err
		}
		server := &http.Server{Handler: s.handler(get), ReadHeaderTimeout: time.Minute}
		go func() { _ = server.Serve(listener) }() // it ends with Close
		s.cleanUps = append(s.cleanUps, func() { _ = server.Close() })
		s.urls = append(s.urls, "http://"+listener.Addr().String()+"/")
	}
	return s, nil
}

func (s *site) stop() {
	s.browser.CloseIdleConnections()
	for _, cleanUp := range slices.Backward(s.cleanUps) {
		cleanUp()
	}
}

func (s *site) handler(get lookup) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		page, err := get(r.Context(), r.URL.Path)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadGateway)
			return
		}
		_, _ = io.WriteString(w, page) // the visitor reports a page that is cut off
	}
}

// query is the origin: slow, and slower still once its connections are taken.
func (s *site) query(ctx context.Context) (string, error) {
	s.mu.Lock()
	s.pressure++
	sent := time.Now()
	pressure := s.pressure
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.queries = append(s.queries, query{sent, time.Now(), pressure})
		s.pressure--
	}()
	if s.strict.Load() && pressure > poolSize+maxWaiting {
		return "", errRefused
	}
	select {
	case s.pool <- struct{}{}:
	case <-ctx.Done():
		return "", ctx.Err()
	}
	time.Sleep(queryTime)
	<-s.pool
	return "a page from the database", nil
}

// visit makes the nth request for a key, and records it.
func (s *site) visit(ctx context.Context, n int, key string) {
	sent := time.Now()
	err := s.fetch(ctx, s.urls[n%len(s.urls)]+key)
	took := time.Since(sent)
	s.mu.Lock()
	defer s.mu.Unlock()
	refused := err != nil && strings.Contains(err.Error(), errRefused.Error())
	s.requests = append(s.requests, request{sent, took, refused})
	if s.err == nil && !refused {
		s.err = err
	}
}

func (s *site) fetch(ctx context.Context, url string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	resp, err := s.browser.Do(req)
	if err != nil {
		return err
	}
	defer func() { _ = resp.Body.Close() }()
	body, err := io.ReadAll(resp.Body)
	if err == nil && resp.StatusCode != http.StatusOK {
		err = fmt.Errorf("a request failed: %s", strings.TrimSpace(string(body)))
	}
	return err
}

// load starts n requests on schedule, however slow the answers are. It returns
// them once they have ended, with the origin's calls since the last load.
func (s *site) load(ctx context.Context, n int, every time.Duration, visit func(i int)) (record, error) {
	var visitors sync.WaitGroup
	start := time.Now()
	for i := 0; i < n && ctx.Err() == nil; i++ {
		time.Sleep(time.Until(start.Add(time.Duration(i) * every)))
		visitors.Go(func() { visit(i) })
	}
	visitors.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	r := record{start, s.queries, s.requests}
	s.queries = nil
	s.requests = nil
	return r, s.err
}

// measure sends a herd at a cold key, keeps steady traffic on the hot keys,
// and then asks for many cold keys at once.
func (s *site) measure(ctx context.Context, duration time.Duration, progress io.Writer) (m measurement, err error) {
	_, _ = fmt.Fprint(progress, " a cold key,")
	cold, err := s.load(ctx, coldHerd, 0, func(i int) { s.visit(ctx, i, "cold") })
	if err != nil {
		return m, err
	}
	_, _ = fmt.Fprint(progress, " then steady traffic ")
	visitHot := func(i int) {
		if i%requestRate == requestRate-1 {
			s.mu.Lock() // each visit has a goroutine of its own
			_, _ = fmt.Fprint(progress, ".")
			s.mu.Unlock()
		}
		s.visit(ctx, i/hotKeys, fmt.Sprint("hot/", i%hotKeys))
	}
	if _, err = s.load(ctx, hotKeys, 0, visitHot); err != nil {
		return m, err
	}
	steady, err := s.load(ctx, int(duration.Seconds()*requestRate), time.Second/requestRate, visitHot)
	if err != nil {
		return m, err
	}
	_, _ = fmt.Fprint(progress, " and an avalanche")
	s.strict.Store(true)
	avalanche, err := s.load(ctx, coldKeys, time.Millisecond/2, func(i int) { s.visit(ctx, i, fmt.Sprint("flushed/", i)) })
	return measurement{
		Cold: cold.tally(), Steady: steady.tally(), Timeline: steady.timeline(duration),
		Avalanche: avalanche.tally(), AvalancheTimeline: avalanche.timeline(avalancheTime),
	}, err
}
