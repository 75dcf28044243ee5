package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"time"

	"github.com/go-redis/cache/v9"
	"github.com/maypok86/otter/v2"
	"github.com/redis/go-redis/v9"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/internal/rig"
	"github.com/drawstraws/straws/strawshttp"
)

// shaped returns straws and go-redis/cache for a value of another type than Product.
func shaped[T any](value T, compress bool) []library {
	ok := rig.Product{ID: 1}
	return []library{
		{"straws", func(s setup, rdb *redis.Client) reader {
			opts := straws.Options{Client: s.client(straws.Config{Store: straws.NewRedisStore(rdb)}), MaxAge: s.maxAge, Compress: compress}
			if s.local {
				opts.Local = s.maxAge
			}
			load := func(ctx context.Context) (T, error) { _, err := s.load(ctx); return value, err }
			return func(key string) (rig.Product, error) { _, err := straws.Cache(ctx, key, load, opts); return ok, err }
		}},
		{"go-redis/cache", func(s setup, rdb *redis.Client) reader {
			c := s.redisCache(rdb)
			load := func(item *cache.Item) (any, error) { _, err := s.load(item.Context()); return value, err }
			return func(key string) (rig.Product, error) {
				return ok, c.Once(&cache.Item{Ctx: ctx, Key: key, Value: new(T), TTL: s.maxAge, Do: load})
			}
		}},
	}
}

// inOtter is otter for a value of another type than Product.
func inOtter[T any](value T) library {
	return library{"otter", func(s setup, _ *redis.Client) reader {
		c := otter.Must(&otter.Options[string, T]{MaximumSize: 100_000, ExpiryCalculator: otter.ExpiryWriting[string, T](s.maxAge)})
		var load otter.Loader[string, T] = otter.LoaderFunc[string, T](func(ctx context.Context, _ string) (T, error) { _, err := s.load(ctx); return value, err })
		return func(key string) (rig.Product, error) { _, err := c.Get(ctx, key, load); return rig.Product{ID: 1}, err }
	}}
}

type session struct {
	ID          int64
	Name, Email string
}

// localShapes compares the local hits of a value that needs no copy, and of one that does.
func (r *run) localShapes(s setup) {
	type listing struct {
		ID     int64
		Title  string
		Tags   []string
		Sizes  []int
		Labels map[string]string
	}
	type labelledProduct struct {
		Product rig.Product
		Attrs   map[string]string
	}
	flat := session{1, "Ann Example", "ann@example.test"}
	r.compare("a flat struct; 1 caller", s, 1, 1000, append(shaped(flat, false), inOtter(flat))...)
	r.compare("the same; 64 callers", s, 64, 1000, append(shaped(flat, false), inOtter(flat))...)
	listed := listing{1, "Oak dining table", []string{"oak", "table", "sale"}, []int{120, 160, 200}, map[string]string{"colour": "brown", "size": "large"}}
	r.compare("100 bytes, in two slices and a map; 1 caller", s, 1, 1000, shaped(listed, false)...)
	r.compare("the same; 64 callers", s, 64, 1000, shaped(listed, false)...)
	labelled := labelledProduct{rig.SampleProduct(1), listed.Labels}
	r.compare("a product, with two slices and a map; 1 caller", s, 1, 1000, shaped(labelled, false)...)
	r.compare("the same; 64 callers", s, 64, 1000, shaped(labelled, false)...)
}

func (r *run) shapes() {
	type article struct {
		ID    int
		Body  string
		Tags  []string
		Attrs map[string]string
	}
	// go-redis/cache stores a bare string as it is, and compresses only what it encodes.
	type page struct{ HTML string }
	s := r.setup(1)
	text := rig.SampleProduct(2).Description
	compareHeader()
	r.compare("an 800-byte string, a list and a map; 64 callers, one key", s, 64, 1,
		shaped(article{1, text[:800], []string{"oak", "table", "sale"}, map[string]string{"colour": "brown", "size": "large"}}, false)...)
	r.compare("100 bytes; 64 callers, one key", s, 64, 1, shaped(session{1, text[:40], text[40:90]}, false)...)
	r.server.Do("flushall")
	html := page{rig.SamplePage(98)}
	r.compare("a compressed page of 98 KB; 1 caller", s, 1, 1, shaped(html, true)...)
	r.compare("the same; 64 callers", s, 64, 1, shaped(html, true)...)

	fmt.Println()
	header("Library", "The page in Redis")
	admin := r.server.Client()
	for name, pattern := range map[string]string{"straws": "straws:bench:e:*", "go-redis/cache": "go-redis/cache:*"} {
		size := admin.StrLen(ctx, admin.Keys(ctx, pattern).Val()[0]).Val()
		row(name, fmt.Sprintf("%d bytes, %.2f of its size", size, float64(size)/float64(len(html.HTML))))
	}
}

// pages sets the middleware beside a handler that writes the same bytes, over real connections.
func (r *run) pages() {
	body := []byte(rig.SamplePage(10))
	served := func(name, directives string, wrap func(setup, *redis.Client, http.Handler) http.Handler) library {
		return library{name, func(s setup, rdb *redis.Client) reader {
			server := httptest.NewServer(wrap(s, rdb, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", "text/html; charset=utf-8")
				w.Header().Set("Content-Length", strconv.Itoa(len(body)))
				if directives != "" {
					w.Header().Set("Cache-Control", directives)
				}
				_, _ = w.Write(body)
			})))
			s.Cleanup(server.Close)
			browser := &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 64}}
			return func(string) (rig.Product, error) {
				resp, err := browser.Get(server.URL + "/products/42")
				if err != nil {
					return rig.Product{}, err
				}
				n, err := io.Copy(io.Discard, resp.Body)
				return rig.Product{ID: n}, errors.Join(err, resp.Body.Close())
			}
		}}
	}
	cached := func(local time.Duration) func(setup, *redis.Client, http.Handler) http.Handler {
		return func(s setup, rdb *redis.Client, next http.Handler) http.Handler {
			return strawshttp.Middleware(strawshttp.Config{Options: straws.Options{Client: s.client(straws.Config{Store: straws.NewRedisStore(rdb)}), Local: local}})(next)
		}
	}
	bare := func(_ setup, _ *redis.Client, next http.Handler) http.Handler { return next }
	const anHour = "max-age=3600"
	marked := served("the handler", anHour, bare)
	unmarked := served("the handler", "", bare)
	compareHeader()
	for _, callers := range []int{1, 16} {
		r.compare(fmt.Sprint("with Local; callers: ", callers), r.setup(1), callers, 1, served("straws", anHour, cached(time.Hour)), marked)
		r.compare(fmt.Sprint("from Redis; callers: ", callers), r.setup(1), callers, 1, served("straws", anHour, cached(0)), marked)
		r.compare(fmt.Sprint("unmarked; callers: ", callers), r.setup(1), callers, 1, served("straws", "", cached(0)), unmarked)
	}
}
